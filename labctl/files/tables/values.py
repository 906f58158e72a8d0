"""Numbers and durations from the text of a table's cells."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np
import polars as pl

from labctl.files.tables.headings import Column, Unit, unit_of
from labctl.files.tables.vocabulary import Role

_NUMBER = r"^([-+]?[\d.,' ]*\d[.,]?(?:[eE][-+]?\d+)?)\s*(\D*)$"
_DURATION = (
    r"^(?:(?<d>\d+)(?:\s*d(?:ays?)?,?\s*|[-. ]))?(?<h>\d+):\s?(?<m>\d+)"
    r"(?::\s?(?<s>\d+(?:[.,]\d*)?)(?::(?<last>\d+(?:[.,]\d*)?))?)?(?: ?(?<half>[AaPp])[Mm])?$"
)
TEXT_MARKS = " \t'=\""  # what keeps a spreadsheet from reformatting a cell
_MOST_UNITS_IN_A_COLUMN = 20
_SPEAKS_FOR_COMMA = re.compile(r",|\.\d{3}\.")
_DIGITS = 14  # that are kept of a number whose unit is changed
_POWERS_OF_TEN = np.array([float(10**power) for power in range(23)])  # all that are exact
_BLOCK_ROWS = 8192  # whose temporaries stay in the cache
_LAST_MARK = re.compile(r"[-+]?[\d.,]*([.,])\d+([eE][-+]?\d+)?")


def _grouped(mark: str) -> str:
    """A number whose thousands may be marked with `mark`."""
    return rf"^[-+]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+(?:[^\d{mark}]\d*)?$"


_GROUPED = {mark: re.compile(_grouped(mark)) for mark in ",."}


def uses_decimal_comma(sample: Iterable[tuple[Column, Sequence[str]]]) -> bool:
    """Numbers such as 1,234 could be either, so they count only where no others settle it."""
    sample = list(sample)
    every = [cell for _, cells in sample for cell in cells]
    if not _SPEAKS_FOR_COMMA.search("\n".join(every)) and any(
        _LAST_MARK.fullmatch(cell) and not _GROUPED["."].match(cell) for cell in every
    ):
        return False  # one sure point settles it, with nothing sure against it
    sure = by_voltage = by_others = 0
    for column, cells in sample:
        doubtful, whole = 0, False
        for cell, count in Counter(map(str.strip, cells)).items():
            whole = whole or cell.lstrip("-+").isdecimal()
            if found := _LAST_MARK.fullmatch(cell):
                vote = count if found[1] == "," else -count
                if not _GROUPED[found[1]].match(cell):
                    sure += vote
                elif cell.count(found[1]) > 1:
                    sure -= vote
                else:
                    doubtful += vote
        large = _runs_to_thousands(column.role, column.unit or Unit())
        if column.role == "voltage":  # 3,712 is a cell's voltage in one way only
            by_voltage += (-doubtful if large else doubtful) * (column.unit is not None)
        else:  # a format with three decimals gives them to whole numbers too
            by_others += -doubtful if large and whole else doubtful
    return (sure or by_voltage or by_others) > 0


def _runs_to_thousands(role: Role, unit: Unit) -> bool:
    return unit.scale <= 1 if role in ("time", "step_time") else unit.scale <= 1e-3


def plain_numbers(text: pl.Series, decimal_comma: bool) -> pl.Series | None:
    """The quick way, for a column that holds nothing but well-formed numbers."""
    if decimal_comma:
        if text.str.contains(".", literal=True).any():
            return None
        text = text.str.replace(",", ".", literal=True)
    values = text.cast(pl.Float64, strict=False)
    return values if values.null_count() == text.null_count() else None


def numbers(cells: pl.Series, role: Role, unit: Unit, decimal_comma: bool) -> pl.Series:
    """The cells in our units, or null. A unit typed in a cell overrides the column's."""
    if cells.dtype != pl.String:
        is_ready = cells.dtype == pl.Float64
        return _scaled(cells if is_ready else cells.cast(pl.Float64, strict=False), unit)
    text = cells.str.strip_chars()
    if (values := plain_numbers(text, decimal_comma)) is not None:
        return _scaled(values, unit)
    fields = (
        text.str.normalize("NFKC")
        .str.replace_all("[−–]", "-")
        .str.replace(r"^\((.*)\)$|^(.*\d)-$", "-${1}${2}")
        .str.extract_groups(_NUMBER)
    )
    digits, typed = fields.struct.field("1").str.replace_all("[' ]", ""), fields.struct.field("2")
    digits = _without_thousands(digits, decimal_comma, _runs_to_thousands(role, unit))
    values = digits.cast(pl.Float64, strict=False)
    spellings = typed.drop_nulls().unique(maintain_order=True).head(_MOST_UNITS_IN_A_COLUMN)
    units = {name: found for name in spellings if (found := unit_of(name, role))} | {"": unit}
    scales = {name: found.scale for name, found in units.items()}
    offsets = {name: found.offset for name, found in units.items()}
    scale, offset = (
        typed.replace_strict(by_name, default=None, return_dtype=pl.Float64)
        for by_name in (scales, offsets)
    )
    return _tidied(values * scale + offset)


def _scaled(values: pl.Series, unit: Unit) -> pl.Series:
    return values if unit == Unit() else _tidied(values * unit.scale + unit.offset)


def _tidied(values: pl.Series) -> pl.Series:
    """So that 163 mA is 0.163 A, and not 0.16300000000000001.

    This is `round_sig_figs` to the last bit, which takes four times as long over a long column.
    """
    numbers = values.to_numpy()
    tidy = np.empty(len(numbers))
    for start in range(0, len(numbers), _BLOCK_ROWS):
        block, size = numbers[start : start + _BLOCK_ROWS], tidy[start : start + _BLOCK_ROWS]
        np.abs(block, out=size)
        size[size == 0] = 1.0
        if not (size.min() > 2e-9 and size.max() < 1e13):
            return values.round_sig_figs(_DIGITS)  # also where one is missing
        factor = _POWERS_OF_TEN[(_DIGITS - 1 - np.floor(np.log10(size))).astype(np.intp)]
        np.divide(np.trunc(block * factor + np.copysign(0.5, block)), factor, out=size)
    return pl.Series(values.name, tidy)


def _without_thousands(digits: pl.Series, decimal_comma: bool, large: bool) -> pl.Series:
    mark = "." if decimal_comma else ","
    grouped = digits.str.contains(_grouped(mark))
    marked = digits.str.contains(mark, literal=True)
    # Volts written wholly as 3.712 have decimals, whatever the other columns use.
    only_marked = marked.all() and not digits.str.contains(r"[.,].*[.,]").any()
    if (grouped == marked).all() and (large or not only_marked):
        digits = digits.str.replace_all(mark, "", literal=True)
    return digits.str.replace(",", ".", literal=True)


def is_duration(cells: pl.Series) -> bool:
    if cells.dtype != pl.String:
        return cells.dtype in (pl.Duration, pl.Time)
    sample = _with_hours(cells.drop_nulls().head(50))
    return sample.str.contains(_DURATION).sum() > len(sample) / 2


def has_two_fields(cells: pl.Series) -> bool:
    """Whether durations are like 12:30, which may be hours and minutes or minutes and seconds."""
    sample = cells.drop_nulls().head(50)
    return cells.dtype == pl.String and bool(sample.str.contains(r"^\s*\d+:\d\d\s*$").all())


def _with_hours(cells: pl.Series) -> pl.Series:
    """A spreadsheet shows minutes and seconds alone where there are tenths."""
    return cells.str.strip_chars(TEXT_MARKS).str.replace(r"^(\d+:\d+[.,]\d+)$", "0:${1}")


def durations(cells: pl.Series, heading: str = "") -> pl.Series:
    """Seconds from 26:03:04.5, 1d 02:03:04.5, 1.02:03:04, 26:03:04:500, 03:04.5 or 2:03 PM."""
    if cells.dtype == pl.Time:
        return cells.cast(pl.Int64) / 1e9
    if cells.dtype != pl.String:
        return cells.dt.total_microseconds() / 1e6
    text = _with_hours(cells)
    if re.search(r"(?i)(?<![:a-z])m(m|in)?:s", heading):
        text = text.str.replace(r"^(\d+:\d+)$", "0:${1}")
    fields = text.str.extract_groups(_DURATION).struct.unnest()
    d, h, m, s, last = (
        pl.col(name).str.replace(",", ".", literal=True).cast(pl.Float64)
        for name in ("d", "h", "m", "s", "last")
    )
    half = pl.col("half")
    hour = pl.when(half.is_null()).then(h).otherwise(h % 12 + 12 * half.is_in(["P", "p"]))
    seconds = d.fill_null(0) * 86400 + hour * 3600 + m * 60 + s.fill_null(0)
    seconds += last.fill_null(0) / 1000
    days_lead = fields["last"].str.contains(r"^\d\d(?:[.,]\d*)?$").all()  # d:hh:mm:ss
    if days_lead and not re.search(r"(?i):ms", heading):
        seconds = (h * 86400 + m * 3600 + s * 60 + last).fill_null(seconds)
    return fields.select(seconds).to_series()
