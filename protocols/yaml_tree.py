"""YAML text as plain data, with the line of every value, within limits on size and depth."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from ruamel.yaml import YAML, events
from ruamel.yaml.error import MarkedYAMLError, YAMLError

from .errors import ProtocolError, quoted, refusal
from .text import too_large

MOST_BYTES = 1_000_000
MOST_DEPTH = 40
MOST_VALUES = 100_000  # a lab.yaml takes 14 for each channel with its cell

_WORDS = {"": None, "~": None, "null": None, "true": True, "false": False}
_INTEGER = re.compile(r"[-+]?[0-9]{1,18}")
_FLOAT = re.compile(r"[-+]?(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][-+]?[0-9]{1,2})?")
_SPLIT_DECIMAL = re.compile(r"(?<![\w.,])([0-9]+),([0-9]+) ?[^\s0-9.,\]}]")
_MAYBE_THOUSANDS = re.compile(r"[1-9][0-9]{0,2}\.000")  # left as text, for a count to refuse
_SPLIT_AMONG_SPACED = re.compile(
    r"\[(?=[^\[{]*(?:, |;))[^\[{]*?(?<![0-9.])([0-9]++),([0-9]++)(?!\.)"
)
_SWALLOWED_ITEM = re.compile(r"\n *-[ .0-9]")
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ufffe\uffff\ud800-\udfff]")


@dataclass
class Node:
    line: int
    content: "str | list[Node] | dict[str, Node]"
    typed: bool = False  # unquoted, so it may be a number, a truth value or nothing
    size: int = field(default=1, repr=False)  # with aliases expanded
    depth: int = field(default=0, repr=False)
    file: str = ""  # where it was taken from another file than its document's

    def data(self) -> Any:
        content = self.content
        if isinstance(content, dict):
            return {key: node.data() for key, node in content.items()}
        if isinstance(content, list):
            return [node.data() for node in content]
        if not self.typed or _MAYBE_THOUSANDS.fullmatch(content):
            return content
        if _INTEGER.fullmatch(content):
            return int(content)
        return float(content) if _FLOAT.fullmatch(content) else _WORDS.get(content.lower(), content)

    def child(self, key: str | int) -> "Node | None":
        if isinstance(self.content, dict):
            return self.content.get(str(key))
        if isinstance(self.content, list) and isinstance(key, int) and key < len(self.content):
            return self.content[key]
        return None


def storable(text: str) -> str:
    """Escapes can spell half a character, which no database or terminal takes."""
    if text.isascii():
        return text
    return text.encode("utf-16", "surrogatepass").decode("utf-16", "replace")


def parse_tree(text: str, name: str) -> Node:
    if len(text) > MOST_BYTES:
        raise too_large(name, MOST_BYTES)
    text = re.sub("\r\n?", "\n", text).lstrip("\ufeff")
    if control := _CONTROL.search(text):
        line = text.count("\n", 0, control.start()) + 1
        raise refusal(
            f"{name}:{line}", f"There is a control character, {control[0]!r}.", "Delete it."
        )
    text = _with_plain_spaces(text, name)
    try:
        return _Reader(text, name).document()
    except MarkedYAMLError as error:
        raise _syntax_error(error, text, name) from None
    except (YAMLError, ValueError, OverflowError, AssertionError) as error:
        raise refusal(name, f"This is not valid YAML: {error}.", "Correct it.") from None


def _with_plain_spaces(text: str, name: str) -> str:
    """Tabs are read as indentation only where no line is indented with spaces."""
    text = re.sub("[\u00a0\u202f\u2028\u2029]", " ", text)
    tabbed = re.search(r"^ *\t[ \t]*[^\s#]", text, re.MULTILINE)
    if tabbed and re.search(r"^ [ \t]*[^\s#]", text, re.MULTILINE) and text.lstrip()[0] != "{":
        line = text.count("\n", 0, tabbed.start()) + 1
        message = (
            "This line is indented with a tab and others with spaces, so its depth is unclear."
        )
        raise refusal(f"{name}:{line}", message, "Indent with spaces only.")
    text = re.sub(r"^\t+", lambda tabs: "  " * len(tabs[0]), text, flags=re.MULTILINE)
    return text.replace("\t", " ")


def _syntax_error(error: MarkedYAMLError, text: str, name: str) -> ProtocolError:
    unclosed = any(word in (error.context or "") for word in ("flow", "quoted", "simple key"))
    mark = error.context_mark if unclosed else error.problem_mark or error.context_mark
    lines = text.split("\n")
    index = min(mark.line if mark else 0, len(lines) - 1)
    remedy = "Check the indentation, colons, quotes and brackets here and on the line above."
    if re.search(r"[:-] \{[^:{}]*\} *[^\s,}#]|[\[,] *\{[^:{}]*\} *[^\s,\]}]", lines[index]):
        remedy = "Put quotes around a value that starts with '{'."
    elif re.search(r"[:-] >=? ?[-0-9{]", lines[index]):
        remedy = "Put quotes around a value that starts with '>'."
    return refusal(f"{name}:{index + 1}", f"This is not valid YAML: {error.problem}.", remedy)


class _Reader:
    """Builds nodes from parser events, so that no tag constructs anything."""

    def __init__(self, text: str, name: str) -> None:
        self._text, self._name = text, name
        self._events: Iterator[Any] = YAML(typ="safe", pure=True).parse(text)
        self._anchors: dict[str, Node] = {}
        self._count = 0

    def document(self) -> Node:
        found = Node(1, {})
        for event in self._events:
            if isinstance(event, events.NodeEvent):
                node = self._node(event, 0)
                if node.content and found.content:
                    raise self._refusal(node.line, "A second document starts.", "Remove the '---'.")
                found = node if node.content else found
        return found

    def _refusal(self, line: int, message: str, remedy: str) -> ProtocolError:
        return refusal(f"{self._name}:{line}", message, remedy)

    def _node(self, event: Any, depth: int) -> Node:
        line, before = event.start_mark.line + 1, self._count
        alias = isinstance(event, events.AliasEvent)
        if alias and event.anchor not in self._anchors:
            message = f"The alias {quoted('*' + event.anchor)} has no finished anchor above it."
            raise self._refusal(line, message, "Define it first with &, or use quotes.")
        node = self._anchors[event.anchor] if alias else Node(line, "")
        self._count += node.size
        if self._count > MOST_VALUES:
            message = f"The file holds more than {MOST_VALUES:,} values, aliases included."
            raise self._refusal(line, message, "Shorten it, or split it.")
        if depth + node.depth > MOST_DEPTH:
            raise self._refusal(line, f"Nesting is deeper than {MOST_DEPTH} levels.", "Flatten it.")
        if alias:
            return node
        if event.tag not in (None, "tag:yaml.org,2002:str"):
            raise self._refusal(line, f"The tag {quoted(event.tag)} is not read.", "Remove it.")
        if isinstance(event, events.ScalarEvent):
            self._refuse_swallowed_item(event)
            node.content = storable(event.value)
            node.typed = event.style is None and event.tag is None
            self._count += len(event.value) // 100  # long text is no cheaper behind an alias
        else:
            self._fill(node, event, depth)
        node.size = self._count - before
        if event.anchor:
            self._anchors[event.anchor] = node
        return node

    def _refuse_swallowed_item(self, event: Any) -> None:
        """To YAML, a list item that is indented too far is more text for the value above it."""
        start, end = event.start_mark, event.end_mark
        dash = not event.style and _SWALLOWED_ITEM.search(self._text, start.index, end.index)
        if dash:
            line = start.line + 1 + self._text.count("\n", start.index, dash.end())
            message = f"This line would be read as part of the value on line {start.line + 1}."
            remedy = "Line it up with its list, with a space after each '-'; or quote the text."
            raise self._refusal(line, message, remedy)

    def _fill(self, node: Node, start: Any, depth: int) -> None:
        items = []
        while not isinstance(event := next(self._events), events.CollectionEndEvent):
            items.append(self._node(event, depth + 1))
        node.depth = 1 + max((item.depth for item in items), default=0)
        source = (
            self._text[start.start_mark.index : event.end_mark.index] if start.flow_style else ""
        )
        mapping = isinstance(start, events.MappingStartEvent)
        if mapping and items and source.startswith("{") and ":" not in source:
            node.content = source  # "{rate}" is a placeholder, not a mapping
            return
        split = _SPLIT_DECIMAL.search(source) or _SPLIT_AMONG_SPACED.match(source)
        if split and not re.search("[\"'#]", source):
            message = f"Inside brackets, the comma in {split[1]},{split[2]} separates two values."
            remedy = f"Write {split[1]}.{split[2]}, or put a space after the comma."
            raise self._refusal(node.line, message, remedy)
        node.content = self._mapping(items) if mapping else items

    def _mapping(self, items: list[Node]) -> dict[str, Node]:
        own: dict[str, Node] = {}
        merged: dict[str, Node] = {}
        for key, value in zip(items[::2], items[1::2], strict=True):
            if not isinstance(key.content, str):
                raise self._refusal(key.line, "A key must be plain text.", "Put it in quotes.")
            if key.content in own:
                message = f"{quoted(key.content)} is already given on line {own[key.content].line}."
                raise self._refusal(key.line, message, "Remove or rename one of the two.")
            if key.content != "<<":
                own[key.content] = Node(key.line, value.content, value.typed)
                continue
            for source in value.content if isinstance(value.content, list) else [value]:
                if not isinstance(source.content, dict):
                    raise self._refusal(key.line, "'<<' merges mappings only.", "Remove it.")
                merged = source.content | merged
        return merged | own
