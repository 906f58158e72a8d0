"""What the protocol language refuses, and why."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Problem:
    """One fault in a file: where it is, what it is and what to do about it."""

    place: str  # "aging.yaml:12"
    message: str
    remedy: str

    def __str__(self) -> str:
        return f"{self.place}: {self.message} {self.remedy}".rstrip()


class ProtocolError(Exception):
    """A protocol, or a file read the same way, that cannot be used."""

    def __init__(self, problems: Problem | Sequence[Problem]) -> None:
        self.problems = (problems,) if isinstance(problems, Problem) else tuple(problems)
        super().__init__("\n".join(map(str, self.problems)))
