"""Tell which files are parts of one test, from a small sketch of each."""

import hashlib
import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from difflib import SequenceMatcher
from pathlib import PurePath

import numpy as np
from numpy.typing import NDArray

from labctl.files.finding import natural_order
from labctl.files.reading import FileRecording
from labctl.recording import Recording

_PART_MARK = re.compile(
    r"(?<![a-z])(?:part|pt|wb|teil|cont(?:d|inued|inuation)?|resumed?|restart(?:ed)?)[ _.-]*\d*"
    r"(?![a-z])"
)
_CLOCK_SLACK_S = 2.0
_SAME_VOLTAGE = 0.03
_SOON_S = 3600.0


@dataclass(frozen=True)
class Part:
    """A file, in as few numbers as will place it among others."""

    path: str
    kind: str  # the format and its columns
    digest: str  # of the measurements
    rows: int = 0
    first_s: float = 0.0
    last_s: float = 0.0
    pace_s: float = 0.0  # the longest of the intervals near either end
    zero_unix_s: float | None = None
    first_v: float = 0.0
    last_v: float = 0.0
    dated: bool = False  # its time is only that of its dates
    # The rows whose hash is the least so far, counting from either end. Where the end of one
    # file is the start of another, the least of the shared rows is in both lists.
    opening: Sequence[int] = ()
    closing: Sequence[int] = ()

    @property
    def begins_late(self) -> bool:
        return self.first_s > 3 * self.pace_s

    def wall(self, time_s: float) -> float | None:
        return None if self.zero_unix_s is None else self.zero_unix_s + time_s


def sketch(recording: FileRecording, path: str) -> Part:
    content = hashlib.sha256()
    for spectrum in recording.spectra:
        content.update(spectrum.frequency_hz.tobytes() + spectrum.impedance_ohm.tobytes())
        content.update(repr(dict(spectrum.labels)).encode())
    kind = f"{recording.format}: {' '.join(sorted(recording.columns))}"
    trace, zero = recording.trace, recording.started_unix_s
    if trace is None:
        return Part(path, kind, content.hexdigest(), zero_unix_s=zero)
    dated = zero is not None and trace.time_s[0] == 0 and "time" not in recording.columns
    hashes = row_hashes(recording, dated)
    content.update(hashes.tobytes())
    ends = np.concatenate([np.diff(trace.time_s[:10]), np.diff(trace.time_s[-10:]), [0.0]])
    voltage = trace.voltage_v[np.isfinite(trace.voltage_v)]
    return Part(
        path,
        kind,
        content.hexdigest(),
        len(trace),
        float(trace.time_s[0]),
        float(trace.time_s[-1]),
        float(ends.max()),
        zero,
        float(voltage[0]),
        float(voltage[-1]),
        bool(dated),
        _least_so_far(hashes),
        _least_so_far(hashes[-2::-1]),  # the very last row may have been cut short
    )


def row_hashes(recording: Recording, dated: bool) -> NDArray[np.uint64]:
    trace = recording.require_trace()
    time_s = trace.time_s + (recording.started_unix_s or 0.0) if dated else trace.time_s
    hashes = np.zeros(len(trace), np.uint64)
    for column, decimals in ((time_s, 3), (trace.voltage_v, 9), (trace.current_a, 12)):
        hashes ^= (np.round(np.nan_to_num(column), decimals) + 0.0).view(np.uint64)
        for _ in range(2):
            hashes ^= hashes >> np.uint64(31)
            hashes *= np.uint64(0x9E3779B97F4A7C15)
    return hashes >> np.uint64(11)  # so that JSON holds them exactly


def _least_so_far(hashes: NDArray[np.uint64]) -> list[int]:
    least = np.minimum.accumulate(hashes)
    return [int(value) for value in least[np.diff(least, prepend=least[:1] + 1) != 0]]


def group(
    parts: Sequence[Part], load: Callable[[Part], Recording], copies: bool = True
) -> list[list[Part]]:
    """Sort files into tests. With `copies`, a file belongs with any that it repeats from the start.

    `load` is asked only for files whose sketches overlap.
    """
    tests = list(range(len(parts)))

    def test_of(index: int) -> int:
        while tests[index] != index:
            tests[index] = index = tests[tests[index]]
        return index

    def unite(one: int, other: int) -> None:
        low, high = sorted((test_of(one), test_of(other)))
        tests[high] = low

    twins: dict[str, int] = {}
    closings = defaultdict(list)
    for index, part in enumerate(parts):
        if (first := twins.setdefault(part.digest, index)) == index:
            for value in part.closing:
                closings[value].append(index)
        elif copies:
            unite(first, index)
    has_next, has_previous = set[int](), set[int]()
    for later in twins.values():
        sharing = {index for value in parts[later].opening for index in closings.get(value, ())}
        for earlier in sorted(sharing - {later}):
            same_start = parts[earlier].opening[0] == parts[later].opening[0]
            if (copies or not same_start) and _overlaps(parts[earlier], parts[later], load):
                unite(earlier, later)
                has_next.add(earlier)
                if not same_start:
                    has_previous.add(later)
    for earlier, later in _sequels(parts, list(twins.values())):
        if earlier not in has_next and later not in has_previous:
            has_next.add(earlier)
            has_previous.add(later)
            unite(earlier, later)
    grouped = defaultdict(list)
    for index, part in enumerate(parts):
        grouped[test_of(index)].append(part)
    return list(grouped.values())


def _overlaps(earlier: Part, later: Part, load: Callable[[Part], Recording]) -> bool:
    """Whether `earlier` ends with the very rows that `later` begins with."""
    if not earlier.dated and not earlier.first_s <= later.first_s <= earlier.last_s <= later.last_s:
        return False
    before, after = (row_hashes(load(part), part.dated) for part in (earlier, later))
    for start in np.flatnonzero(before == after[0])[:3]:
        shared = before[start:-1]
        if len(shared) and np.array_equal(shared, after[: len(shared)]):
            return True
    return False


def _sequels(parts: Sequence[Part], distinct: Sequence[int]) -> list[tuple[int, int]]:
    """Pairs of which the second seems to carry on from the first, the likeliest first."""
    series = [index for index in distinct if parts[index].rows]
    ends = np.array([parts[index].last_s for index in series])
    wall_ends = np.array([parts[i].wall(parts[i].last_s) or np.nan for i in series], float)
    named = defaultdict(list)
    for index in sorted(series, key=lambda index: natural_order(_marked_name(parts[index]))):
        named[_PART_MARK.sub("", _marked_name(parts[index])).strip(" _.-")].append(index)
    pairs = []
    for members in named.values():
        if any(_PART_MARK.search(_stem(parts[index])) for index in members):
            pairs += [(2.0, 0.0, *pair) for pair in zip(members, members[1:], strict=False)]  # noqa: RUF007
    for later in series:
        part = parts[later]
        waits = (
            part.first_s - ends if part.begins_late else (part.wall(part.first_s) or 0) - wall_ends
        )
        near = np.flatnonzero(waits >= -_CLOCK_SLACK_S)
        for at in near[np.argsort(waits[near], kind="stable")][:200]:
            earlier = parts[series[at]]
            if series[at] != later and _carries_on(earlier, part, float(waits[at])):
                likeness = SequenceMatcher(None, earlier.path, part.path).ratio()
                pairs.append((round(likeness, 1), -float(waits[at]), series[at], later, likeness))
    pairs = [pair for pair in pairs if parts[pair[2]].kind == parts[pair[3]].kind]
    pairs.sort(key=lambda pair: (pair[0], pair[1] // _SOON_S, *pair[4:], pair[1]), reverse=True)
    return [(pair[2], pair[3]) for pair in pairs]


def _stem(part: Part) -> str:
    return re.sub(r"(\.[a-z]\w*)+$", "", PurePath(part.path).name.casefold())


def _marked_name(part: Part) -> str:
    return str(PurePath(part.path).parent / _stem(part))


def _carries_on(earlier: Part, later: Part, wait_s: float) -> bool:
    same_voltage = abs(later.first_v - earlier.last_v) <= _SAME_VOLTAGE * abs(earlier.last_v)
    same_family = len({re.sub(r"\d+", "", _marked_name(part)) for part in (earlier, later)}) == 1
    promptly = wait_s <= max(10 * earlier.pace_s, 10 * later.pace_s, 60)
    if not later.begins_late:  # its test time starts afresh, so only the dates connect them
        return same_family and same_voltage and promptly
    if earlier.zero_unix_s is not None and later.zero_unix_s is not None:
        shift = later.zero_unix_s - earlier.zero_unix_s  # a pause moves it on
        if abs(shift) <= _CLOCK_SLACK_S:
            return same_family or (promptly and same_voltage)
        return shift > 0 and promptly and same_family
    return promptly and (same_family or same_voltage)
