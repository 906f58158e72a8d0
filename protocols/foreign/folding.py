"""Finding the loops in a sequence that was written out in full."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

_MOST_PERIODS_TRIED = 32


@dataclass(frozen=True)
class Loop:
    count: int
    body: "list[int | Loop]"


def fold(keys: Sequence[Hashable]) -> list[int | Loop]:
    """Indices into `keys`, and loops of them, that unroll to an equal sequence."""
    numbers: dict[Hashable, int] = {}
    tokens = [numbers.setdefault(key, len(numbers)) for key in keys]
    following, last = [0] * len(tokens), dict[int, int]()
    for index in reversed(range(len(tokens))):
        following[index] = last.get(tokens[index], len(tokens))
        last[tokens[index]] = index

    def longest_loop(start: int, stop: int) -> tuple[int, int]:
        best, again, tried = (1, 1), following[start], 0
        while 2 * again - start <= stop and tried < _MOST_PERIODS_TRIED:
            period = again - start
            if period >= best[0] * best[1]:  # a shorter one only regroups the best so far
                tried, end = tried + 1, again
                if tokens[again - 1] == tokens[again + period - 1]:
                    body = tokens[start:again]
                    while end + period <= stop and tokens[end : end + period] == body:
                        end += period
                if end > again:
                    best = period, (end - start) // period
            again = following[again]
        return best

    def between(start: int, stop: int) -> list[int | Loop]:
        folded: list[int | Loop] = []
        while start < stop:
            period, count = longest_loop(start, stop)
            folded.append(Loop(count, between(start, start + period)) if count > 1 else start)
            start += period * count
        return folded

    return between(0, len(tokens))
