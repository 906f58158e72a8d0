"""Numbers and durations from the text of a table's cells."""

import re
from collections.abc import Iterable

import polars as pl

from labctl.files.headings import Unit, unit_of
from labctl.files.vocabulary import Role

_NUMBER = r"^([-+]?[\d.,' ]*\d[.,]?(?:[eE][-+]?\d+)?)\s*(\D*)$"
_DURATION = (
    r"^(?:(?<d>\d+)(?:\s*d(?:ays?)?,?\s*|[-. ]))?(?<h>\d+):\s?(?<m>\d+)"
    r"(?::\s?(?<s>\d+(?:[.,]\d*)?)(?::(?<last>\d+(?:[.,]\d*)?))?)?$"
)
_MOST_UNITS_IN_A_COLUMN = 20


def _grouped(mark: str) -> str:
    """A number whose thousands may be marked with `mark`."""
    return rf"^[-+]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+(?:[^\d{mark}]\d*)?$"


def uses_decimal_comma(cells: Iterable[str]) -> bool:
    """Numbers such as 1,234 could be either, so they count only where no others settle it."""
    cells = list(cells)
    if not any("," in cell for cell in cells):
        return False
    sure = unsure = 0
    for cell in map(str.strip, cells):
        if found := re.fullmatch(r"[-+]?[\d.,]*([.,])\d+([eE][-+]?\d+)?", cell):
            vote = 1 if found[1] == "," else -1
            if re.match(_grouped(found[1]), cell):
                unsure += vote
            else:
                sure += vote
    return (sure or unsure) > 0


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
        return _scaled(cells.cast(pl.Float64, strict=False), unit)
    text = cells.str.strip_chars()
    if (values := plain_numbers(text, decimal_comma)) is not None:
        return _scaled(values, unit)
    parts = (
        text.str.normalize("NFKC")
        .str.replace_all("[−–]", "-")
        .str.replace(r"^\((.*)\)$|^(.*\d)-$", "-${1}${2}")
        .str.extract_groups(_NUMBER)
    )
    digits, typed = parts.struct.field("1").str.replace_all("[' ]", ""), parts.struct.field("2")
    values = _without_thousands(digits, decimal_comma).cast(pl.Float64, strict=False)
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
    """So that 163 mA is 0.163 A, and not 0.16300000000000001."""
    return values.round_sig_figs(14)


def _without_thousands(digits: pl.Series, decimal_comma: bool) -> pl.Series:
    mark = "." if decimal_comma else ","
    grouped = digits.str.contains(_grouped(mark))
    marked = digits.str.contains(mark, literal=True)
    # A column written wholly as 3.712 has decimals, whatever the other columns use.
    only_marked = marked.all() and not digits.str.contains(r"[.,].*[.,]").any()
    if (grouped == marked).all() and not only_marked:
        digits = digits.str.replace_all(mark, "", literal=True)
    return digits.str.replace(",", ".", literal=True)


def is_duration(cells: pl.Series) -> bool:
    if cells.dtype != pl.String:
        return cells.dtype in (pl.Duration, pl.Time)
    sample = _with_hours(cells.drop_nulls().head(50))
    return sample.str.contains(_DURATION).sum() > len(sample) / 2


def _with_hours(cells: pl.Series) -> pl.Series:
    """A spreadsheet shows minutes and seconds alone where there are tenths."""
    return cells.str.strip_chars().str.replace(r"^(\d+:\d+[.,]\d+)$", "0:${1}")


def durations(cells: pl.Series) -> pl.Series:
    """Seconds from 26:03:04.5, 1d 02:03:04.5, 1.02:03:04, 26:03:04:500 or 03:04.5."""
    if cells.dtype == pl.Time:
        return cells.cast(pl.Int64) / 1e9
    if cells.dtype != pl.String:
        return cells.dt.total_microseconds() / 1e6
    parts = _with_hours(cells).str.extract_groups(_DURATION).struct.unnest()
    d, h, m, s, last = (
        pl.col(name).str.replace(",", ".", literal=True).cast(pl.Float64) for name in parts.columns
    )
    days_lead = pl.col("last").str.contains(r"^\d\d(?:[.,]\d*)?$")  # d:hh:mm:ss, not h:mm:ss:ms
    return parts.select(
        pl.when(days_lead)
        .then(h * 86400 + m * 3600 + s * 60 + last)
        .otherwise(
            d.fill_null(0) * 86400 + h * 3600 + m * 60 + s.fill_null(0) + last.fill_null(0) / 1000
        )
    ).to_series()
