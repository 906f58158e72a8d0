"""A table's cells, whatever kind of file they came from."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import polars as pl
import polars.selectors as cs

from labctl.analysis.data import Flags, Floats
from labctl.core.errors import InputError
from labctl.files.tables import limits, values
from labctl.files.tables.column_map import ColumnMap
from labctl.files.tables.headings import Column, Header, Unit, key, meanings, unit_of
from labctl.files.tables.layout import Layout, NoTableError
from labctl.files.tables.vocabulary import Role

LINE = "line"
T = TypeVar("T")

_TOTAL = r"(?i)^\s*((grand )?totals?|sum|summe|average|avg|mean|min\w*|max\w*|합계|평균|合计)\W*$"
_MOST_TOTALS = 8
_MEASURED = ("time", "current", "real", "imaginary", "modulus", "phase")
_OVERFLOW = 1e30  # instruments mark one with 9.9e37 and the like


@dataclass(frozen=True)
class Sheet:
    """`frame` has a column for each of `layout.kept`, named by its index, and one of lines."""

    layout: Layout
    frame: pl.DataFrame
    notes: list[str] = field(default_factory=list)
    decimal_comma: bool = False
    line_word: str = "line"
    guessed_encoding: str = ""  # the code page of its text, where nothing bears that out
    _parsed: dict[object, Any] = field(default_factory=dict, init=False, repr=False)

    @property
    def column_map(self) -> ColumnMap:
        return self.layout.column_map

    @property
    def header(self) -> Header:
        return self.layout.header

    def __len__(self) -> int:
        return self.frame.height

    def cells(self, column: Column) -> pl.Series:
        return self.frame[str(column.index)]

    def parsed(self, name: object, parse: Callable[[], T]) -> T:
        """`parse()`, done once for these rows."""
        if name not in self._parsed:
            self._parsed[name] = parse()
        found: T = self._parsed[name]
        return found

    def with_columns(self, columns: Sequence[Column], *cells: pl.Series) -> "Sheet":
        """The same rows, with other roles for the columns, and any further cells."""
        layout = replace(self.layout, header=replace(self.header, columns=columns))
        return replace(self, layout=layout, frame=self.frame.with_columns(cells))

    @property
    def free_index(self) -> int:
        """For a column that is added."""
        loaded = (int(name) + 1 for name in self.frame.columns if name != LINE)
        return max(len(self.header.headings), *loaded)

    def numbers(self, column: Column) -> Floats:
        """A column in our units, with NaN for whatever is not a finite number."""
        cells, unit = self.cells(column), column.unit or Unit()
        read = partial(values.numbers, cells, column.role, unit, self.decimal_comma)
        is_slow = cells.dtype == pl.String or unit != Unit()  # the others are not worth the memory
        found = self.parsed((column.index, column.role, unit), read) if is_slow else read()
        numbers = found.to_numpy(writable=True)
        if self.parsed(("overflows", column.index, column.role, unit), lambda: _overflows(numbers)):
            numbers[np.abs(numbers) > _OVERFLOW] = np.nan
        return -numbers if column.negated else numbers

    def measured(self, column: Column) -> Floats:
        """The numbers of a column that must have some, with a note on those that it lacks."""
        numbers = self.numbers(column)
        self.account_for(column, np.isnan(numbers), "left empty")
        return numbers

    def account_for(self, column: Column, missing: Flags, outcome: str) -> None:
        if not missing.any():
            return
        cell = self.cells(column)[int(missing.argmax())]
        shown = "nothing" if cell is None else repr(str(cell)[:40])
        if missing.all():
            raise NoTableError(
                f"Column {column.heading!r} has no readable value: {self.place(missing)} holds "
                f"{shown}. Correct the column, or name another in a column map."
            )
        self.note(missing, f"no readable {column.heading!r} (such as {shown}); {outcome}")

    def place(self, rows: Flags) -> str:
        return f"{self.line_word} {self.frame[LINE][int(rows.argmax())]}"

    def note(self, rows: Flags, what: str) -> None:
        """Announce a repair of `rows`, if there are any."""
        if count := int(rows.sum()):
            place = self.place(rows)
            where = place.capitalize() if count == 1 else f"{count} rows, from {place}"
            self.notes.append(f"{where}: {what}.")

    def where(self, rows: Flags) -> "Sheet":
        return self if rows.all() else replace(self, frame=self.frame.filter(rows))


def _overflows(numbers: Floats) -> bool:
    return not (numbers.min(initial=0) >= -_OVERFLOW and numbers.max(initial=0) <= _OVERFLOW)


def numbered(frame: pl.DataFrame, first_line: int) -> pl.DataFrame:
    return frame.with_row_index(LINE, first_line)


def sheet_of(frame: pl.DataFrame | pl.LazyFrame, layout: Layout) -> Sheet:
    """From columns that have types of their own, and no lines."""
    kept = frame.lazy().select(pl.nth(index).alias(str(index)) for index in layout.kept)
    cells = kept.with_columns(pl.col(pl.Categorical, pl.Enum).cast(pl.String)).collect()
    if any(kind.is_nested() or kind in (pl.Binary, pl.Object) for kind in cells.dtypes):
        raise InputError("A column holds lists or bytes. Save the table with one value in a cell.")
    return Sheet(layout, numbered(cells, 1), line_word="row")


def stacked(frames: Iterable[pl.DataFrame], decimal_comma: bool = False) -> pl.DataFrame:
    """Blocks of a table as one. A column that is text in any block becomes text in all."""
    blocks = list(frames)
    limits.check_size(sum(block.height for block in blocks), limits.MOST_ROWS, "rows")
    if len(blocks) == 1:
        return blocks[0]
    mixed = [name for name in blocks[0].columns if len({b[name].dtype for b in blocks}) > 1]

    def as_text(cells: pl.Series) -> pl.Series:
        text = cells.cast(pl.String)
        return text.str.replace(r"\.", ",") if decimal_comma and cells.dtype.is_float() else text

    return pl.concat(
        [block.with_columns(as_text(block[name]) for name in mixed) for block in blocks]
    )


def records_of(sheet: Sheet) -> Sheet:
    """Only the rows of measurements: no empty rows, repeated headers, summaries or footers."""
    sheet = _unnested(sheet) if sheet.layout.indent else sheet
    header = sheet.header
    anchors = header.anchors
    is_record = np.zeros(len(sheet), bool)
    for column in [*anchors, *header.all("time")]:
        is_record |= np.isfinite(sheet.numbers(column))
        if is_record.all():
            break
    is_record &= ~_is_padding(sheet)
    if not is_record.any():
        raise InputError("The table has column names but no rows of data. Export it again.")
    if not is_record.all():
        others = sheet.where(~is_record)
        text = (~cs.by_name(LINE) & ~cs.duration()).cast(pl.String).str.strip_chars().fill_null("")
        written = others.frame.select(pl.any_horizontal(text != "")).to_series().to_numpy()
        _refuse_other_header(others, anchors[0])
        others.note(written, "not a measurement, and left out")
    sheet = sheet.where(is_record)
    return _without_totals(sheet)


def _is_padding(sheet: Sheet) -> Flags:
    """Rows of zeros, with which a fixed array or a formula fills a table up."""
    roles: tuple[Role, ...] = ("voltage", "current", "time")
    zeros = np.full(len(sheet), sheet.header.has(*roles))
    for role in roles:
        if zeros.any():
            zeros &= sheet.numbers(sheet.header.all(role)[0]) == 0
    return zeros


def _without_totals(sheet: Sheet) -> Sheet:
    """Last rows such as "Total" and "Average", which people add in a spreadsheet."""
    if pl.String not in sheet.frame.dtypes:
        return sheet
    last = sheet.frame.tail(_MOST_TOTALS).select(pl.col(pl.String).str.contains(_TOTAL))
    marked = last.select(pl.any_horizontal(pl.all())).to_series().fill_null(False).to_numpy()
    footer = np.zeros(len(sheet), bool)
    footer[-len(marked) :] = np.logical_and.accumulate(marked[::-1])[::-1]
    if footer[-len(marked) :].all():
        return sheet
    sheet.note(footer, "a summary below the table, and left out")
    return sheet.where(~footer)


def _refuse_other_header(others: Sheet, anchor: Column) -> None:
    """A header may come again, but not with other columns or units."""
    again = (others.cells(anchor).cast(pl.String).str.strip_chars() == anchor.heading).fill_null(
        False
    )
    measured = [c for c in others.header.columns if c.unit and c.role in _MEASURED]
    for column in (anchor, *measured):
        headers = others if column is anchor else others.where(again.to_numpy())
        if headers.cells(column).dtype != pl.String:
            continue
        cells = headers.cells(column)
        for text in cells.drop_nulls().unique(maintain_order=True).head(100):
            same = key(text) == key(column.heading) or unit_of(text, column.role) == (
                column.unit or Unit()
            )
            if not same and any(c.unit for c in meanings(text)):
                place = headers.place((cells == text).fill_null(False).to_numpy())
                raise InputError(
                    f"Another table, with other columns, begins at {place}. "
                    "Save each table as a file of its own."
                )


def _unnested(sheet: Sheet) -> Sheet:
    """Give each record the numbers of the cycle and the step that it is listed under."""
    layout, width = sheet.layout, len(sheet.header.headings)
    outer = [
        pl.col(str(index)).cast(pl.String).str.strip_chars().replace("", None)
        for index in range(layout.indent)
    ]
    is_outer = pl.any_horizontal(cell.is_not_null() for cell in outer)
    added = [Column(width, "step rows", "step", None)]
    top = next((row[0] for row in layout.preamble[-2:] if row and row[0].strip()), "")
    if any(column.role == "cycle" for column in meanings(top)):
        added.append(Column(width + 1, top, "cycle", None))
    frame = sheet.frame.with_columns(
        is_outer.cum_sum().rle_id().alias(str(width)), outer[0].forward_fill().alias(str(width + 1))
    ).filter(~is_outer)
    header = replace(sheet.header, columns=[*sheet.header.columns, *added])
    return replace(sheet, layout=replace(layout, header=header, indent=0), frame=frame)
