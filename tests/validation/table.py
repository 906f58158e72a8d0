"""A line of the validation table."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Row:
    check: str  # what is measured, with its unit
    data: str  # "real: CALCE", "simulated" or "paper's table"
    default: str  # labctl's default method
    published: str = ""  # the paper's own figure
    as_published: str = ""  # the paper's method, on this data
    target: str = ""
    met: bool | None = None  # None where there is no target
