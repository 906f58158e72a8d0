"""Strict readers for the fields of a reply. Each refuses with `ValueError`."""

import math
import re
from collections.abc import Callable

_NUMBER = re.compile(r"[+-]?[0-9]+(?:\.[0-9]+)?(?:[eE][+-]?[0-9]{1,3})?")
_READING = re.compile(r"[+-]?[0-9]\.[0-9]{4,}[eE][+-][0-9]{2,3}")
_INTEGER = re.compile(r"[+-]?[0-9]{1,10}")
_NO_VALUE = 9.9e37


def number(text: str) -> float:
    """A decimal number and nothing else: `float` alone takes "1_0", " 1", "nan" and ".5"."""
    if not _NUMBER.fullmatch(text) or math.isinf(value := float(text)):
        raise ValueError(f"{text!r} is not a number")
    return value


def reading(text: str) -> float:
    """A measurement in full scientific form, so that one cut short is refused. NaN if none."""
    if _READING.fullmatch(text):
        value = float(text)
        return value if abs(value) < _NO_VALUE else math.nan
    if abs(number(text)) >= _NO_VALUE:
        return math.nan
    raise ValueError(f"{text!r} is not a whole reading")


def integer(text: str) -> int:
    if not _INTEGER.fullmatch(text):
        raise ValueError(f"{text!r} is not an integer")
    return int(text)


def flag(text: str) -> bool:
    if text not in ("0", "1", "ON", "OFF"):
        raise ValueError(f"{text!r} is neither on nor off")
    return text in ("1", "ON")


def one_of(*words: str) -> Callable[[str], str]:
    def parse(text: str) -> str:
        if text not in words:
            raise ValueError(f"{text!r} is none of {', '.join(words)}")
        return text

    return parse
