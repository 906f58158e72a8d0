"""Telling the formats apart by their content."""

import json
import re
from contextlib import suppress
from typing import Literal

from ..errors import ProtocolError, refusal
from ..yaml_tree import Node, parse_tree
from . import pybamm_in, unicycler_in
from .json_tree import parse_json, to_tree

Format = Literal["yaml", "unicycler", "pybamm"]

_SENTENCE = re.compile(r"\s*(?:rest|charge|discharge|hold|go) [^:]*", re.IGNORECASE)


def as_native(text: str, name: str) -> tuple[Node, Format, tuple[str, ...]]:
    """A labctl protocol's tree, the format that it was read from, and what was left behind."""
    root = _tree(text.lstrip("\ufeff"), name)
    keys = set(root.content) if isinstance(root.content, dict) else set()
    steps = root.child("steps")
    items = steps.content if steps and isinstance(steps.content, list) else []
    notes: list[str] = []
    try:
        if "method" in keys and "steps" not in keys:
            return to_tree(unicycler_in.read(root, name, notes)), "unicycler", tuple(notes)
        if isinstance(root.content, list) and any(map(_is_native_step, root.content)):
            message = "A bare list is a PyBaMM experiment, but this one has labctl's keys."
            raise refusal(f"{name}:{root.line}", message, "Put `steps:` on the line above it.")
        if isinstance(root.content, list):
            root, keys = Node(root.line, {"cycles": root}), {"cycles"}
        typed = any(item.child("type") for item in items)
        if not keys >= {"cycles", "steps"} and (typed or {"cycles"} <= keys <= pybamm_in.TOP_KEYS):
            data = pybamm_in.read(root, name, notes)
            return to_tree(data), "pybamm", tuple(dict.fromkeys(notes))
    except RecursionError:
        raise refusal(name, "The loops are nested too deeply.", "Flatten them.") from None
    return root, "yaml", ()


def _is_native_step(item: Node) -> bool:
    return isinstance(item.content, dict) and "type" not in item.content


def _tree(text: str, name: str) -> Node:
    if text.lstrip().startswith(("{", "[")):
        try:
            return parse_json(text, name)
        except json.JSONDecodeError as error:
            with suppress(ProtocolError):  # YAML forgives a last comma and single quotes
                return parse_tree(text, name)
            message = f"This is not valid JSON: {error.msg.removesuffix(' at')}."
            raise refusal(f"{name}:{error.lineno}", message, "Correct it there.") from None
    lines = [
        (k, line) for k, line in enumerate(text.splitlines(), 1) if line.strip()[:1] not in "#"
    ]
    if lines and _SENTENCE.fullmatch(lines[0][1]):  # one sentence to a line
        return Node(1, [Node(number, line.strip()) for number, line in lines])
    return parse_tree(text, name)
