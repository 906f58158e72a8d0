"""JSON text, and protocols made from it, as the same tree of lines that YAML gives."""

import json
import re
from collections.abc import Iterator
from typing import Any

from ..errors import quoted, refusal
from ..text import too_large
from ..yaml_tree import MOST_DEPTH, Node, storable

MOST_JSON_BYTES = 10_000_000  # PyBaMM writes every cycle out
MOST_JSON_VALUES = 500_000

_MARKS = re.compile(r'"[^"\\]*(?:\\.[^"\\]*)*"(?P<key>(?=\s*:))?|[{}\n]')


class Lined(dict[str, Any]):
    """A mapping that remembers the line that it came from."""

    def __init__(self, line: int, items: dict[str, Any]) -> None:
        super().__init__(items)
        self.line = line
        self.key_lines: dict[str, int] = {}


def to_tree(data: Any, line: int = 1, depth: int = 0) -> Node:
    if depth > MOST_DEPTH:
        raise RecursionError
    line = getattr(data, "line", line)
    if isinstance(data, dict):
        lines = getattr(data, "key_lines", {})
        return Node(
            line, {k: to_tree(item, lines.get(k, line), depth + 1) for k, item in data.items()}
        )
    if isinstance(data, list):
        return Node(line, [to_tree(item, line, depth + 1) for item in data])
    if isinstance(data, str):
        return Node(line, storable(data))
    return Node(line, json.dumps(data), typed=True)


def _opening_lines(text: str) -> Iterator[list[int]]:
    """Of each object and then of its keys, in the order in which the decoder finishes them."""
    line, opened = 1, list[list[int]]()
    for mark in _MARKS.finditer(text):
        if mark[0] == "\n":
            line += 1
        elif mark[0] == "{":
            opened.append([line])
        elif mark["key"] is not None:
            opened[-1].append(line)
        elif mark[0] == "}":
            yield opened.pop()


def parse_json(text: str, name: str) -> Node:
    """Raises `json.JSONDecodeError` for what is not JSON."""
    if len(text) > MOST_JSON_BYTES:
        raise too_large(name, MOST_JSON_BYTES)
    if text.count(",") > MOST_JSON_VALUES:
        raise refusal(name, f"The file holds more than {MOST_JSON_VALUES:,} values.", "Split it.")
    lines = _opening_lines(text)

    def mapping(pairs: list[tuple[str, Any]]) -> Lined:
        opening, *key_lines = next(lines)
        found = Lined(opening, {})
        for (key, value), line in zip(pairs, key_lines, strict=True):
            if key in found:
                message = f"{quoted(key)} is given twice."
                raise refusal(f"{name}:{line}", message, "Remove one of the two.")
            found[key], found.key_lines[key] = value, line
        return found

    def whole(digits: str) -> float:
        return int(digits) if len(digits) < 19 else float(digits)

    try:
        return to_tree(json.loads(text, object_pairs_hook=mapping, parse_int=whole))
    except RecursionError:
        raise refusal(name, f"Nesting is deeper than {MOST_DEPTH} levels.", "Flatten it.") from None
