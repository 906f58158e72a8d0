"""Split a line of text into fields, and notice where a stray separator has shifted them."""

import csv
import math
import re
from dataclasses import dataclass

import polars as pl

from labctl.core.errors import InputError
from labctl.files.tables.layout import Layout, Rows, is_number

SPACES = " "
WRAPPED = re.compile(r'^"((?:[^"\n]|"")*)"[;,\t]*$', re.MULTILINE)
# Where spaces part the fields, a unit stays with its name and a time of day with its date.
_SPACED_FIELD = re.compile(
    r'"[^"]*"|\d+[-./]\d+[-./]\d+ \d+:\d\S*(?: [AP]M)?|\S+(?: / \S+| [(\[][^\s)\]]*[)\]])?'
)
_POINTED = re.compile(r"\s*-?\d*\.\d+\S*")
_GROUPED = re.compile(r"(?<![^,])\s?-?[1-9]\d{0,2},(?=\d{3}(?:\.\d+)?(?:,|$))")
_MOST_LINES_WEIGHED = 200
_NEARER = 10.0


@dataclass(frozen=True)
class Splitter:
    separator: str
    wrapped: bool = False  # each line is in quotes, as a spreadsheet of another locale saves it

    def split(self, line: str) -> list[str]:
        if self.wrapped:
            line = unwrap(line)
        if self.separator == SPACES:
            return [field.strip('"') for field in _SPACED_FIELD.findall(line)]
        if '"' in line and len(line) < csv.field_size_limit():
            return next(csv.reader([line], delimiter=self.separator, skipinitialspace=True), [])
        return line.split(self.separator)


def unwrap(text: str) -> str:
    return WRAPPED.sub(lambda found: found[1].replace('""', '"'), text)


def refuse_shifted(
    text: str, beyond: pl.Series, first_line: int, layout: Layout, splitter: Splitter, sample: Rows
) -> None:
    """Fields beyond the header are harmless, unless a stray separator has pushed them there.

    `beyond` marks the lines of `text` that have one filled, and `sample` is the table's first rows.
    """
    width, commas = len(layout.header.headings), splitter.separator == ","
    if commas and _all_have_thousands(sample, layout):
        wide = next(at for at, row in enumerate(sample) if len(row) > width)
        raise _commas(layout.first_row + wide + 1, "thousands")
    long = _long_lines(text, beyond, max(width, len(sample[0]) if sample else 0), splitter)
    lines = text.split("\n") if long else []
    rows = {at: splitter.split(lines[at]) for at in long if at < len(lines)}
    if rows and commas:
        first = min(rows)
        numeric = [row for row in rows.values() if row and is_number(row[-1])]
        pointed = any(_POINTED.fullmatch(cell) for row in numeric for cell in row)
        if len(numeric) > min(len(lines), _MOST_LINES_WEIGHED) / 4 and not pointed:
            raise _commas(first_line + first, "decimals")
        if not first and all(_GROUPED.search(lines[at]) for at in rows):
            raise _commas(first_line, "thousands")
    header = layout.header
    for at, row in rows.items():
        above = splitter.split(lines[at - 1]) if at and at - 1 not in rows else []
        if not width <= len(above) < len(row):
            continue
        for index in range(width) if commas else ():
            pair = row[index : index + 2]
            if _GROUPED.match(",".join(pair)) and (
                _goes_on(above[index], pair[0], "".join(pair), 1)
                or (pair[1].startswith("0") and pair[1] not in above)  # the 000 of 300,000
            ):
                raise _commas(first_line + at, "thousands")
        for index in (column.index for column in (*header.anchors, *header.all("row"))):
            if _goes_on(above[index], row[index], row[index + len(row) - len(above)], _NEARER):
                raise InputError(
                    f"Line {first_line + at} has more fields than the header, and its values have "
                    f"moved to the right. Remove or quote the stray {splitter.separator!r}."
                )


def _commas(line: int, marked: str) -> InputError:
    remedy = "with decimal points" if marked == "decimals" else "without thousands marks"
    return InputError(
        f"Line {line} has more fields than the header: commas seem to mark both {marked} and "
        f"columns. Save the file with semicolons or {remedy}."
    )


def _long_lines(text: str, beyond: pl.Series, usual_width: int, splitter: Splitter) -> list[int]:
    """The first lines with a field beyond the header, or more fields than is usual."""
    long = set(beyond.arg_true().head(_MOST_LINES_WEIGHED) if beyond.any() else ())
    separator = splitter.separator
    if separator != SPACES and text.count(separator) > len(beyond) * (usual_width - 1):
        lines = pl.Series(text.split("\n"))
        unquoted = lines if splitter.wrapped else lines.str.replace_all('"[^"]*"', "")
        wide = unquoted.str.count_matches(separator, literal=True) >= usual_width
        long |= set(wide.arg_true().head(_MOST_LINES_WEIGHED))
    return sorted(long)


def _all_have_thousands(sample: Rows, layout: Layout) -> bool:
    """In the rows that are too wide, a reading looks like the 3 of 3,712.5."""
    header = layout.header
    measured = [c.index for c in header.columns if c.role.endswith(("date", "current", "voltage"))]
    wide = [row for row in sample if len(row) > len(header.headings)]
    split = sum(any(_GROUPED.match(",".join(row[at : at + 2])) for at in measured) for row in wide)
    return split > max(0.9 * len(wide), len(sample) / 4)


def _goes_on(above: str, in_place: str, elsewhere: str, nearer: float) -> bool:
    """Whether the value of the row above is continued elsewhere, and not in its place."""

    def distance(cell: str) -> float:
        try:
            return abs(float(cell.replace(",", ".")) - float(above.replace(",", ".")))
        except ValueError:
            return math.inf

    return nearer * distance(elsewhere) < distance(in_place)
