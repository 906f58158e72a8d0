"""Telling the formats apart."""

from ..yaml_tree import Node, parse_tree


def as_native(text: str, name: str) -> tuple[Node, tuple[str, ...]]:
    return parse_tree(text, name), ()
