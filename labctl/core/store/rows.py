"""Between SQLite's rows and Python's values."""

import json
import sqlite3
from collections.abc import Collection, Mapping, Sequence
from functools import lru_cache
from itertools import chain
from typing import Any

from labctl.core.table import plain

_MOST_ROWS_AT_ONCE = 64  # within the 999 values that an old SQLite takes
_NATIVE = frozenset({str, bytes, int, float, bool, type(None)})
_encode = json.JSONEncoder(separators=(",", ":"), allow_nan=False).encode


class Tables:
    """Queries on a few related tables."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._sql = connection.execute

    def _insert(self, table: str, row: Mapping[str, Any], verb: str = "INSERT") -> int:
        """Table and column names come from the code, never from a user."""
        values = [x if type(x) in _NATIVE else to_column(x) for x in row.values()]
        cursor = self._sql(_insertion(verb, table, tuple(row)), values)
        return cursor.lastrowid or 0

    def _insert_rows(self, table: str, rows: Sequence[Sequence[Any]], verb: str = "INSERT") -> None:
        """Many in each statement: a statement gives up the interpreter, and must wait for it."""
        done = 0
        while left := len(rows) - done:
            # Few sizes, so that the statements stay in SQLite's cache.
            count = min(1 << left.bit_length() - 1, _MOST_ROWS_AT_ONCE)
            marks = ", ".join([f"({', '.join('?' * len(rows[0]))})"] * count)
            values = list(chain.from_iterable(rows[done : done + count]))
            self._sql(f"{verb} INTO {table} VALUES {marks}", values)
            done += count

    def _select(
        self, query: str, arguments: Collection[Any] = (), parse: Collection[str] = ()
    ) -> list[dict[str, Any]]:
        """Rows as dictionaries, with the JSON in the `parse` columns parsed."""
        cursor = self._sql(query, tuple(arguments))
        names = [column[0] for column in cursor.description]
        rows = [dict(zip(names, row, strict=True)) for row in cursor]
        for row in rows:
            for name in parse:
                if row[name] is not None:
                    row[name] = json.loads(row[name])
        return rows


@lru_cache(maxsize=128)
def _insertion(verb: str, table: str, columns: tuple[str, ...]) -> str:
    return f"{verb} INTO {table} ({', '.join(columns)}) VALUES ({', '.join('?' * len(columns))})"


def to_json(value: Any) -> str:
    try:
        return _encode(value)
    except (TypeError, ValueError):  # it holds an array, a NaN or the like
        return _encode(plain(value))


def to_column(value: Any) -> Any:
    if value is None or isinstance(value, str | bytes | int | float):
        return value
    value = value if isinstance(value, dict | list) else plain(value)
    return to_json(value) if isinstance(value, dict | list) else value
