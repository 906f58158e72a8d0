"""Tables in text files: find their separator from the first lines, then read them in blocks."""

import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from labctl.core.errors import InputError
from labctl.files.tables import limits, values
from labctl.files.tables.encodings import Encoding, table_encoding
from labctl.files.tables.fields import SPACES, WRAPPED, Splitter, refuse_shifted, unwrap
from labctl.files.tables.layout import (
    Conventions,
    Layout,
    NoTableError,
    is_number,
    layout_at,
    layout_without_header,
    no_table,
)
from labctl.files.tables.sheet import Sheet, numbered, stacked
from labctl.files.tables.streams import Stream

_MARKS = "\t;,|"
_SEPARATORS = _MARKS + SPACES
_WORDS = re.compile(r"[^\W\d_eE]")
_TEXTS = ("state", "cell", "channel")
_BEYOND = "beyond"  # the field after the header's last
_LINES_BELOW_HEADER = 200
_MOST_HEADER_TRIALS = 300
_MOST_LINES_IN_A_FIELD = 10
_SHORT_TEXT = 15_000  # characters: beyond about this many, Polars is quicker


def read_delimited(stream: Stream, conventions: Conventions, growing: bool) -> Sheet:
    """With `growing`, a last line without its line end is taken to be half written."""
    stated = conventions.column_map.encoding
    encoding = Encoding(stated) if stated else table_encoding(stream.head)
    blocks = stream.text_blocks(encoding.name)
    head = next(blocks, "")
    if len(stream.head) < limits.HEAD_BYTES:
        head += "".join(blocks)
    lines = head.split("\n", limits.HEAD_LINES)[: limits.HEAD_LINES]
    try:
        layout, splitter = _find_table_or_mended(lines, conventions)
    except NoTableError as refusal:
        if not encoding.guessed or str(refusal).isascii():
            raise
        raise NoTableError(
            f"{refusal} The file is not UTF-8, and was read as {encoding.name}: if those names "
            "are garbled, save it as UTF-8."
        ) from None
    if not stream.packed:  # half the estimate, since later lines may be longer
        rows = stream.size * head.count("\n") // len(stream.head) // 2
        limits.check_size(rows, limits.MOST_ROWS, "rows")
    sample = [splitter.split(line) for line in lines[layout.first_row :][:_LINES_BELOW_HEADER]]
    comma = values.uses_decimal_comma(
        (column, [row[column.index] for row in sample if column.index < len(row)])
        for column in layout.header.columns
    )
    body = "".join(head.split("\n", layout.first_row)[layout.first_row :])
    texts: Iterable[str] = itertools.chain([body], blocks)
    if layout.vendor.own_rows and splitter.separator == "\t":
        texts = [layout.vendor.own_rows("".join(texts), lines[: layout.first_row])]
    notes: list[str] = []
    frames, line, surplus = [], layout.first_row + 1, None
    for text in _whole_lines(texts, splitter, stream, growing, notes):
        frame = _parse(text, layout, splitter)
        beyond = _filled(frame.drop_in_place(_BEYOND))
        if not (layout.indent or layout.vendor.own_rows):
            refuse_shifted(text, beyond, line, layout, splitter, sample)
            surplus = surplus or (line + beyond.arg_true()[0] if beyond.any() else None)
        frames.append(numbered(_compact(frame, layout, comma), line))
        line += frame.height
        limits.check_size(line, limits.MOST_ROWS, "rows")
    if not frames:
        raise InputError("The table has column names but no rows of data. Export it again.")
    if surplus:
        notes.append(
            f"Line {surplus} has more fields than the header; those beyond it are ignored."
        )
    guess = encoding.name if encoding.guessed else ""
    return Sheet(layout, stacked(frames, comma), notes, comma, guessed_encoding=guess)


def _filled(cells: pl.Series) -> pl.Series:
    if cells.null_count() == len(cells):  # nearly always, and a query of Polars's takes a while
        return pl.Series(np.zeros(len(cells), bool))
    return cells.str.strip_chars().fill_null("") != ""


def _find_table_or_mended(lines: list[str], conventions: Conventions) -> tuple[Layout, Splitter]:
    try:
        return _find_table(lines, conventions)
    except NoTableError:
        if (mended := _without_breaks_in_fields(lines)) == lines:
            raise
        return _find_table(mended, conventions)


def _find_table(lines: Sequence[str], conventions: Conventions) -> tuple[Layout, Splitter]:
    candidates: list[Sequence[str]] = []
    trials = 0
    # Spaces come last, because a sentence above the table can look like a header.
    for separators, (at, line) in itertools.product((_MARKS, SPACES), enumerate(lines)):
        if not _WORDS.search(line) or trials > _MOST_HEADER_TRIALS:
            continue
        found: list[tuple[Layout, Splitter]] = []
        for splitter in _splitters_of(line, separators):
            headings = splitter.split(line)
            if sum(map(is_number, headings)) > len(headings) / 2:
                break
            if separators == _MARKS or not any(mark in line for mark in "\t;,"):
                candidates.append(headings)
            if conventions.may_be_header(headings):
                trials += 1
                found += _layouts_under(lines, at, headings, splitter, conventions)
        if found:
            return max(found, key=lambda pair: len(pair[0].header.columns))
    for separator in _SEPARATORS:
        splitter = Splitter(separator)
        rows = [splitter.split(line) for line in lines[:_LINES_BELOW_HEADER]]
        if layout := layout_without_header(rows, conventions):
            return layout, splitter
    raise no_table(candidates, conventions.column_map)


def _without_breaks_in_fields(lines: Sequence[str]) -> list[str]:
    """A heading may have its unit on a second line. Each line keeps its number."""
    mended, held = [], ""
    for line in lines[:_LINES_BELOW_HEADER]:
        held += line
        if held.count('"') % 2:
            mended.append("")
            held += " "
        else:
            mended.append(held)
            held = ""
    return list(lines) if held else [*mended, *lines[_LINES_BELOW_HEADER:]]


def _splitters_of(line: str, separators: str) -> list[Splitter]:
    wrapped = WRAPPED.fullmatch(line) is not None
    inner = unwrap(line)
    return [Splitter(separator, wrapped) for separator in separators if separator in inner]


def _layouts_under(
    lines: Sequence[str],
    at: int,
    headings: list[str],
    splitter: Splitter,
    conventions: Conventions,
) -> Iterator[tuple[Layout, Splitter]]:
    below = lines[at + 1 : at + _LINES_BELOW_HEADER]
    splitters = [splitter]
    if splitter.separator == SPACES:  # the names may be parted so, and the numbers otherwise
        splitters = [replace(splitter, separator=separator) for separator in _SEPARATORS]
    for candidate in splitters:
        rows = [candidate.split(line) for line in below]
        if splitter.separator == SPACES and not any(len(row) == len(headings) for row in rows[:5]):
            continue
        if below and below[0].startswith('"1"') and len(rows[0]) == len(headings) + 1:
            headings = ["", *headings]  # R gives its row names no heading
        spaced = candidate.separator == SPACES
        above = [[line] if spaced else candidate.split(line) for line in lines[:at]]
        if layout := layout_at([*above, headings, *rows], at, conventions):
            yield layout, candidate
            return


def _whole_lines(
    texts: Iterable[str], splitter: Splitter, stream: Stream, growing: bool, notes: list[str]
) -> Iterator[str]:
    recent: list[str] = []
    for text in texts:
        end = text.rfind("\n") + 1
        whole, last = text[:end], text[end:]
        recent = whole.rsplit("\n", 21)[-21:-1] or recent
        if last.strip() and (growing or stream.cut_short or _is_cut(last, recent, splitter)):
            if not growing:  # or else the rest of it is on its way
                notes.append(f"The last line is cut short ({last[-40:]!r}), and left out.")
            text = whole
        if text.strip():
            yield text
    if stream.cut_short:
        notes.append("The compressed file ends early; the rows up to there were read.")


def _is_cut(last: str, recent: Sequence[str], splitter: Splitter) -> bool:
    """A line with fewer fields than those before it, or a last field with fewer decimals."""
    rows = [splitter.split(line) for line in recent if line.strip()]
    fields = splitter.split(last)
    if not rows or not fields:
        return False
    width = max(map(len, rows[-3:]), key=[len(row) for row in rows].count)
    if len(fields) != width:
        return len(fields) < width

    def decimals(field: str) -> int:
        found = re.fullmatch(r"\s*[-+]?\d*[.,](\S*)", field)
        return len(found[1]) if found else -1 if field.strip(" -") else -2

    usual = {decimals(row[-1]) for row in rows if len(row) == width}
    fixed = len(usual) == 1 and len(rows) > 8 and any(row[-1].endswith("0") for row in rows)
    return decimals(fields[-1]) < min(usual) and (fixed or decimals(fields[-1]) == -2)


def _parse(text: str, layout: Layout, splitter: Splitter) -> pl.DataFrame:
    separator = splitter.separator
    if splitter.wrapped:
        text = unwrap(text)
    if separator == SPACES:
        separator = "\t"
        text = "\n".join("\t".join(Splitter(SPACES).split(line)) for line in text.split("\n"))
    names = [str(index) for index in range(len(layout.header.headings))]

    def parse(lines: str, quote: str | None) -> pl.DataFrame:
        return pl.read_csv(
            f"{separator.join([*names, _BEYOND])}\n{lines}".encode(errors="replace"),
            separator=separator,
            quote_char=quote,
            columns=[*layout.kept, len(names)],
            infer_schema=False,
            truncate_ragged_lines=True,
        )

    if '"' not in text:
        if len(text) < _SHORT_TEXT and text.isascii() and "\r" not in text:
            return _split_by_hand(text, separator, layout.kept, len(names))
        return parse(text, None)
    try:
        frame = parse(text, '"')
        if frame.height >= text.count("\n") and f'{separator} "' not in text:
            return frame
    except pl.exceptions.PolarsError:
        pass
    return parse("\n".join(_unquoted(text.split("\n"), Splitter(separator), len(names))), None)


def _split_by_hand(text: str, separator: str, kept: Sequence[int], width: int) -> pl.DataFrame:
    """What Polars makes of text without quotes, in less time than it takes to set about it."""
    rows = [line.split(separator) for line in text.removesuffix("\n").split("\n")]
    columns = list(itertools.islice(itertools.zip_longest(*rows), width + 1))
    columns += [(None,) * len(rows)] * (width + 1 - len(columns))
    names = {index: str(index) for index in kept} | {width: _BEYOND}
    return pl.DataFrame(
        [pl.Series(name, [c or None for c in columns[at]], pl.String) for at, name in names.items()]
    )


def _unquoted(lines: list[str], splitter: Splitter, width: int) -> Iterator[str]:
    """Mend text that has line breaks in its fields, or stray quotes, one line for each."""
    for at, line in enumerate(lines):
        if line.count('"') % 2:
            ends = range(at + 1, min(at + _MOST_LINES_IN_A_FIELD, len(lines)))
            end = next((end for end in ends if lines[end].count('"') % 2), at)
            joined = " ".join(lines[at : end + 1])
            if end > at and joined.count(splitter.separator) < 2 * (width - 1):  # not two rows
                line, lines[at + 1 : end + 1] = joined, [""] * (end - at)
            else:
                line = line.replace('"', "")
        # Within a field, the separator can only be a decimal comma or part of some text.
        inner = "." if splitter.separator == "," else " "
        fields = splitter.split(line)
        yield splitter.separator.join(field.replace(splitter.separator, inner) for field in fields)


def _compact(frame: pl.DataFrame, layout: Layout, decimal_comma: bool) -> pl.DataFrame:
    """Numbers take a third of the memory of their text."""
    header = layout.header
    numeric = {
        c.index for c in (*header.columns, *header.rivals, *header.unused) if c.role not in _TEXTS
    }
    numeric &= set(layout.kept)
    if layout.typed and not layout.header.has_impedance:  # whose labels may be 007
        numeric.add(0)
    for name in map(str, numeric):
        if (column := values.plain_numbers(frame.get_column(name), decimal_comma)) is not None:
            frame.replace_column(frame.get_column_index(name), column)
    return frame
