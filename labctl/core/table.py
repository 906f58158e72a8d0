"""The shape of every command's answer."""

import importlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import PurePath
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from labctl.core.display import MOST_ROWS, Display

if TYPE_CHECKING:
    import polars as pl
    import typing_extensions

    from labctl.core.figures import Figure

    Row = typing_extensions.TypeVar("Row", bound=Mapping[str, Any], default=Any, covariant=True)
else:
    Row = TypeVar("Row", covariant=True)  # a default needs Python 3.13

_PLAIN = frozenset({str, int, bool, type(None)})


@dataclass(frozen=True)
class Table(Generic[Row]):
    """A summary and rows, as `--json` prints them, and the figures that `--plot` draws.

    `labctl.rows` has the types of the rows. In a notebook, a table shows itself and its figures.
    """

    summary: Mapping[str, Any]
    rows: "Sequence[Row] | pl.DataFrame" = ()
    figures: "Sequence[Figure]" = ()
    notes: Sequence[str] = ()
    shown: Sequence[str] = field(default=(), repr=False)  # the columns that fit a terminal

    def __post_init__(self) -> None:
        if self.figures and self.summary.get("simulated") is True:
            marked = [replace(figure, simulated=True) for figure in self.figures]
            object.__setattr__(self, "figures", marked)

    def records(self) -> list[Row]:
        """The rows as dictionaries of plain values, with None where a number is not known."""
        rows = self.rows if isinstance(self.rows, Sequence) else self.rows.to_dicts()
        return [plain(row) for row in rows]

    def to_polars(self) -> "pl.DataFrame":
        """The rows as a Polars data frame."""
        import polars as pl

        if isinstance(self.rows, pl.DataFrame):
            return self.rows
        return pl.DataFrame(self.records(), infer_schema_length=None, strict=False)

    def to_pandas(self) -> Any:
        """The rows as a pandas data frame. Needs the `pandas` extra."""
        return self.to_polars().to_pandas()

    def to_json(self) -> dict[str, Any]:
        """What `--json` prints: the summary, with any notes, and the rows."""
        notes = {"notes": list(self.notes)} if self.notes else {}
        return {"summary": plain({**self.summary, **notes}), "rows": self.records()}

    def _repr_html_(self) -> str:
        return display_of(self).as_html(self.notes)

    def _ipython_display_(self) -> None:
        """An output holds one figure at most, so each is sent by itself."""
        display = importlib.import_module("IPython.display").display
        text = "\n".join([display_of(self).as_text(), *(f"note: {note}" for note in self.notes)])
        display({"text/html": self._repr_html_(), "text/plain": text}, raw=True)
        for figure in self.figures:
            display(figure)


def display_of(table: Table) -> Display:
    """As much of a table as people are shown."""
    count, half = len(table.rows), MOST_ROWS // 2
    parts = [table.rows[:half], table.rows[-half:]] if count > MOST_ROWS else [table.rows]
    rows = [row for part in parts for row in Table({}, part).records()]
    return Display(plain(table.summary), rows, count, table.shown)


def plain(value: Any) -> Any:
    """`value` as strict JSON data: arrays become lists, and NaN and infinities None."""
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if value is None or isinstance(value, (str, int)):
        return value
    if isinstance(value, (dict, Mapping)):
        return {str(key): x if type(x) in _PLAIN else plain(x) for key, x in value.items()}
    if isinstance(value, (list, tuple)):
        return [item if type(item) in _PLAIN else plain(item) for item in value]
    if isinstance(value, PurePath):
        return str(value)
    return plain(value.tolist())


def spoken_duration(seconds: float | None) -> str | None:
    if seconds is None:
        return None
    minutes = round(seconds / 60)
    days, hours = divmod(minutes // 60, 24)
    if days:
        return f"{days} d {hours} h"
    if hours:
        return f"{hours} h {minutes % 60} min"
    return f"{minutes} min" if seconds >= 90 else f"{seconds:.0f} s"
