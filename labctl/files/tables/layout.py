"""Find the column names, and where the data begins, among the first rows of a table."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice, pairwise

from labctl.core.errors import InputError
from labctl.files.tables import limits
from labctl.files.tables.column_map import MAP_NAME, ColumnMap, ProfileMap
from labctl.files.tables.dialects import PLAIN, Vendor
from labctl.files.tables.headings import Header, key, meanings, recognise, unit_of
from labctl.files.tables.vocabulary import MAP_ROLES, Role

Rows = Sequence[Sequence[str]]

_STARTS_AS_NUMBER = re.compile(r"\s*[-+−(]?\s*[.,]?\d")
_BARE_SPECTRUM = ("Frequency / Hz", "Real / ohm", "Imaginary / ohm")
_MOST_LINES_OF_LABELS = 4  # between the names and the data: units, channels, a count of points
_MOST_UNUSED_LOADED = 8
_ENOUGH_NUMBERS = 3  # in a column below its name


class NoTableError(InputError):
    """The file holds no table of measurements that can be recognised."""


@dataclass(frozen=True)
class Conventions:
    """What is known before a table is seen: the user's column map, and the makers' dialects."""

    column_map: ColumnMap
    vendors: Sequence[Vendor]

    def identify(self, headings: Sequence[str], preamble: Rows = ()) -> Vendor:
        above = "\n".join(" ".join(row).strip() for row in preamble)
        for vendor in self.vendors:
            if vendor.marks and re.search(vendor.marks, above, re.MULTILINE | re.IGNORECASE):
                return vendor
        keys = set(map(key, headings))
        for vendor in self.vendors:
            if any(keys.issuperset(map(key, signature)) for signature in vendor.signatures) and any(
                re.search(vendor.spelling, heading, re.IGNORECASE) for heading in headings
            ):
                return vendor
        return PLAIN

    def may_be_header(self, row: Sequence[str]) -> bool:
        """A quick test, since every line above a table is tried."""
        own = (key(cell[:40]).startswith(self._own_names) for cell in row)
        known = sum(bool(meanings(cell)) or mine for cell, mine in zip(row, own, strict=True))
        return known > 1 or bool(self.column_map.columns(row))

    @cached_property
    def _own_names(self) -> tuple[str, ...]:
        return tuple(key(name) for vendor in self.vendors for name in vendor.names)


@dataclass(frozen=True)
class Layout:
    header: Header
    vendor: Vendor
    column_map: ColumnMap
    first_row: int = 0  # of data, counted from 0
    preamble: Rows = ()
    indent: int = 0  # of the records, where rows for cycles and steps lie between them
    notes: Sequence[str] = ()
    typed: bool = False  # people can add rows to it

    @property
    def kept(self) -> list[int]:
        """The columns worth loading. Any column of a plain spectrum may be a label."""
        header = self.header
        if header.has_impedance and not header.has("current", "voltage"):
            return list(range(len(header.headings)))
        leading = max(self.indent, self.typed)  # where people write "Total"
        columns = (*header.columns, *header.rivals, *header.unused[:_MOST_UNUSED_LOADED])
        return sorted({*range(leading), *(column.index for column in columns)})


def is_number(text: str) -> bool:
    return _STARTS_AS_NUMBER.match(text) is not None


def layout_of(
    headings: Sequence[str],
    conventions: Conventions,
    preamble: Rows = (),
    units: Sequence[str] = (),
    vendor: Vendor | None = None,
) -> Layout | None:
    """The layout of a table with these headings, if they are enough for a series or a spectrum."""
    limits.check_size(len(headings), limits.MOST_COLUMNS, "columns")
    column_map = conventions.column_map
    given = column_map.columns(headings, units)
    if given is None or not (vendor or conventions.may_be_header(headings)):
        return None
    vendor = vendor or conventions.identify(headings, preamble)
    own_names = {key(name): MAP_ROLES[meant] for name, meant in vendor.names.items()}
    header = recognise(headings, units, given, own_names)
    if isinstance(column_map, ProfileMap):
        header = Header(headings, [c for c in header.columns if c.role != "voltage"])
        fit = header.has_time and header.has_current
        return Layout(header, PLAIN, column_map, preamble=preamble) if fit else None
    derivable = vendor.current_optional and any(c.unit for c in header.all("voltage"))
    series = header.has("voltage") and header.has_time and (header.has_current or derivable)
    if not (header.has_impedance or series):
        return None
    header = replace(header, unused=[c for c in header.unused if not vendor.is_routine(c.heading)])
    return Layout(header, vendor, column_map, preamble=preamble)


def layout_at(rows: Rows, at: int, conventions: Conventions) -> Layout | None:
    """The layout, if `rows[at]` names the columns of the rows below it."""
    headings = rows[at]
    if sum(map(is_number, headings)) > len(headings) / 2:
        return None
    first_row, units = at + 1, list[str]()
    filled = (n for n in range(at + 1, min(at + 9, len(rows))) if any(map(str.strip, rows[n])))
    for number in islice(filled, _MOST_LINES_OF_LABELS):
        if not units and _are_units(headings, rows[number]):
            units = list(rows[number])
        elif sum(map(is_number, rows[number])) > (len(headings) > 2):
            break
        elif not units and any(c.unit for cell in rows[number] for c in meanings(cell)):
            break  # another table's names
        first_row = number + 1
    found = layout_of(headings, conventions, rows[:at], units)
    if found is None:
        return None
    following = [row for row in rows[first_row : first_row + 200] if any(map(str.strip, row))]
    numbers = max(_numbers_in(following, anchor.index) for anchor in found.header.anchors[:8])
    if numbers < min(len(following) / 4, _ENOUGH_NUMBERS) or (
        first_row > at + 1 + bool(units) and not numbers
    ):
        return None
    return replace(found, first_row=first_row, indent=_indent(rows, at), typed=True)


def _numbers_in(rows: Rows, column: int) -> int:
    found = (row for row in rows if column < len(row) and is_number(row[column]))
    return len(list(islice(found, _ENOUGH_NUMBERS)))


def _are_units(headings: Sequence[str], row: Sequence[str]) -> bool:
    roles: tuple[Role, ...] = ("time", "current", "voltage", "frequency", "real", "modulus")
    cells = [cell for cell in row[: len(headings)] if cell.strip() not in ("", "1")]
    return not any(map(is_number, cells)) and any(unit_of(c, r) for c in cells for r in roles)


def _indent(rows: Rows, at: int) -> int:
    """Some cyclers nest records in steps, and steps in cycles, each under its own header."""

    def indent(row: Sequence[str]) -> int:
        return next((index for index, cell in enumerate(row) if cell.strip()), 0)

    own = indent(rows[at])
    outer = [row[indent(row)] for row in rows[max(at - 2, 0) : at] if row and indent(row) < own]
    nested = any(column.role in ("cycle", "step") for text in outer for column in meanings(text))
    return own if nested else 0


def layout_without_header(rows: Rows, conventions: Conventions) -> Layout | None:
    """Columns known by their position: from a map, from a dialect, or in a bare spectrum."""
    numeric = [at for at, row in enumerate(rows) if len(row) > 2 and all(map(is_number, row[:3]))]
    if not numeric:
        return None
    width = len(rows[numeric[-1]])
    numeric = [at for at in numeric if len(rows[at]) == width]
    preamble, notes = rows[: numeric[0]], []
    vendor = conventions.identify((), preamble)
    headings: Sequence[str]
    if conventions.column_map.by_position:
        headings = [f"column {number}" for number in range(1, width + 1)]
    elif width == len(vendor.unnamed_columns):
        headings = vendor.unnamed_columns
    elif width == 3 and not any(map(any, preamble)) and _is_sweep([rows[at][0] for at in numeric]):
        headings = _BARE_SPECTRUM
        notes = ["The columns have no names: taken as frequency, real and imaginary part."]
    else:
        return None
    found = layout_of(headings, conventions, preamble, vendor=vendor)
    return found and replace(found, first_row=numeric[0], notes=notes)


def _is_sweep(cells: Sequence[str]) -> bool:
    """Frequencies are evenly spaced in their logarithm, as times never are."""
    try:
        values = [float(cell.replace(",", ".")) for cell in cells[:12]]
    except ValueError:
        return False
    if len(values) < 6 or min(values) <= 0:
        return False
    ratios = [after / before for before, after in pairwise(values)]
    return max(ratios) < 0.95 or (min(ratios) > 1.1 and max(ratios) < 1.3 * min(ratios))


def no_table(candidates: Rows, column_map: ColumnMap) -> NoTableError:
    """Say what is missing from the row that looks most like a header."""

    def likeness(row: Sequence[str]) -> tuple[int, int]:
        named = sum(entry.find(row) is not None for _, entry in column_map.entries)
        words = sum(bool(cell.strip()) and not is_number(cell) for cell in row)
        return named + sum(bool(meanings(cell)) for cell in row), min(words, 3)

    best = max(candidates, key=likeness, default=())
    if likeness(best)[1] < 2:
        return NoTableError(
            "No table with column names was found. Give an instrument's export, or number the "
            f"columns in a {MAP_NAME} beside the file, such as `time: 1`."
        )
    shown = ", ".join(repr(cell.strip()[:40]) for cell in best[:20] if cell.strip())
    absent = [repr(entry.column) for _, entry in column_map.entries if entry.find(best) is None]
    if absent:
        return NoTableError(
            f"The column map names {', '.join(absent)}, but the columns are {shown}. "
            "Correct the map."
        )
    needed: tuple[Role, ...] = ("time", "current", "voltage")
    found = {column.role for cell in best for column in meanings(cell)}
    found |= {role for role, _ in column_map.entries}
    if found & {"date", "step_time"}:
        found.add("time")
    if found & {"charge_current", "discharge_current"}:
        found.add("current")
    if "frequency" in found and not found >= {"time", "voltage"}:
        needed = ("frequency", "real", "imaginary")
    missing = [role for role in needed if role not in found]
    if not missing:
        return NoTableError(
            f"No numbers were found below the columns {shown}. Check that the rows use the "
            "header's separator, and that their units suit the columns."
        )
    return NoTableError(
        f"No column of {' or '.join(missing)} in a known unit was found among {shown}. "
        f"Name it in a {MAP_NAME} beside the file, such as `{missing[0]}: {{column: NAME}}`."
    )
