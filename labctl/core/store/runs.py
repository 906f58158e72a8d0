"""Runs: what was asked for, how far it has got, and its protocol's revisions."""

import json
import time
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from labctl import __version__
from labctl.core.errors import InputError
from labctl.core.store.rows import Tables, to_column

State = Literal["queued", "running", "paused", "completed", "stopped", "failed"]
Mode = Literal["real", "scaled", "virtual", "imported"]
ENDED: tuple[State, ...] = ("completed", "stopped", "failed")
OPEN: tuple[State, ...] = ("queued", "running", "paused")

_JSON = ("ratings", "params", "instruments", "metadata", "recurrence", "live")
_QUERY = "SELECT runs.*, live, updated_unix_s FROM runs LEFT JOIN progress ON run = id"


@dataclass(frozen=True)
class Run:
    id: int
    cell: str
    protocol: str
    state: State
    reason: str  # why it is in that state
    mode: Mode | None  # None: whichever controller starts it decides
    channel: str | None
    campaign: str | None
    ratings: Mapping[str, Any]  # the fields of CellRatings
    params: Mapping[str, Any]
    instruments: Mapping[str, str]  # name: identity
    metadata: Mapping[str, Any]
    version: str
    predicted_s: float | None
    submitted_unix_s: float
    not_before_unix_s: float | None
    recurrence: Mapping[str, Any] | None
    started_unix_s: float | None
    ended_unix_s: float | None
    live: Mapping[str, Any] | None  # the latest reading and place
    updated_unix_s: float | None  # when `live` was written, by the wall clock

    @property
    def simulated(self) -> bool:
        return self.mode in ("scaled", "virtual") or bool(self.metadata.get("simulated"))


class Runs(Tables):
    def add(
        self, cell: str, protocol: str, ratings: Mapping[str, Any], state: State, **columns: Any
    ) -> int:
        """`columns` are further fields of `Run`."""
        row = {"cell": cell, "protocol": protocol, "ratings": ratings, "state": state}
        given = {"version": __version__, "submitted_unix_s": time.time(), **row, **columns}
        return self._insert("runs", given)

    def repeat(self, run: int, not_before_unix_s: float, recurrence: Mapping[str, Any]) -> None:
        """Queue the same test again."""
        kept = "cell, protocol, mode, campaign, ratings, params, metadata, version, predicted_s"
        new = self._sql(
            f"INSERT INTO runs ({kept}, state, submitted_unix_s, not_before_unix_s, recurrence) "
            f"SELECT {kept}, 'queued', ?, ?, ? FROM runs WHERE id = ?",
            [time.time(), not_before_unix_s, to_column(recurrence), run],
        ).lastrowid
        self.add_program(new or 0, self.program(run) or "")
        self._sql(
            "INSERT INTO models SELECT ?, method, model FROM models WHERE run = ?", [new, run]
        )

    def update(self, run: int, **columns: Any) -> None:
        settings = ", ".join(f"{name} = ?" for name in columns)
        self._sql(
            f"UPDATE runs SET {settings} WHERE id = ?", [*map(to_column, columns.values()), run]
        )

    def get(self, run: int) -> Run:
        found = self._runs("id = ?", [run]) if abs(run) < 2**63 else []
        if not found:
            raise InputError(f"There is no run {run} in this lab. `labctl status` lists them.")
        return found[0]

    def all(self, states: Collection[State] | None = None, after: int = 0) -> list[Run]:
        if states is None:
            return self._runs("id > ?", [after])
        return self._runs(f"id > ? AND state IN ({', '.join('?' * len(states))})", [after, *states])

    def _runs(self, condition: str, arguments: list[Any]) -> list[Run]:
        rows = self._select(f"{_QUERY} WHERE {condition} ORDER BY id", arguments, _JSON)
        return [Run(**row) for row in rows]

    def last_on_channels(self, mode: Mode) -> dict[str, tuple[str, bool]]:
        """The cell that each channel was given last, and whether it was then really measured.

        A deleted or restored run proves nothing, but it does cast doubt on the runs before it.
        """
        query = """
            SELECT channel, cell, json_extract(position, '$.last') IS NOT NULL AND id NOT IN (
                SELECT json_extract(evidence, '$.run') FROM events
                WHERE run IS NULL AND kind = 'restored'
            ) AND json_extract(position, '$.trip') IS NOT 'connect_cell', started_unix_s
            FROM runs JOIN progress ON run = id WHERE mode = ?1
            UNION ALL -- a cell that is yet to be moved
            SELECT json_extract(metadata, '$.moved_from'), cell, 1, started_unix_s
            FROM runs JOIN progress ON run = id
            WHERE mode = ?1 AND json_extract(position, '$.trip') = 'connect_cell'
            UNION ALL
            SELECT json_extract(evidence, '$.channel'), json_extract(evidence, '$.cell'), 0,
                json_extract(evidence, '$.started_unix_s')
            FROM events
            WHERE run IS NULL AND kind = 'deleted' AND json_extract(evidence, '$.mode') = ?1
            ORDER BY 4
        """
        rows = self._sql(query, [mode])
        return {channel: (cell, bool(seen)) for channel, cell, seen, _ in rows if channel}

    def add_program(self, run: int, program: str, note: str = "") -> None:
        self._sql(
            "INSERT INTO programs SELECT ?1, count(*) + 1, ?2, ?3, ?4 FROM programs WHERE run = ?1",
            [run, time.time(), note, program],
        )

    def program(self, run: int) -> str | None:
        """The latest revision's JSON. Imported runs have none."""
        query = "SELECT program FROM programs WHERE run = ? ORDER BY revision DESC LIMIT 1"
        found = self._sql(query, [run]).fetchone()
        return str(found[0]) if found else None

    def revisions(self, run: int) -> list[dict[str, Any]]:
        query = "SELECT revision, unix_s, note FROM programs WHERE run = ? ORDER BY revision"
        return self._select(query, [run])

    def add_model(self, run: int, method: str, model: Mapping[str, Any]) -> None:
        self._insert("models", {"run": run, "method": method, "model": model}, "REPLACE")

    def models(self, run: int) -> dict[str, Any]:
        return {method: json.loads(text) for method, text in self.model_texts(run).items()}

    def model_texts(self, run: int) -> dict[str, str]:
        return dict(self._sql("SELECT method, model FROM models WHERE run = ?", [run]))

    def save_progress(self, run: int, live: str, position: str) -> None:
        """Both are JSON already: the engine takes them at one instant."""
        self.save_all_progress([(run, live, position)])

    def save_all_progress(self, saved: Sequence[tuple[int, str, str]]) -> None:
        """As `save_progress`, for each in turn."""
        now = time.time()
        self._insert_rows("progress", [(run, now, *texts) for run, *texts in saved], "REPLACE")

    def position(self, run: int) -> dict[str, Any] | None:
        found = self._sql("SELECT position FROM progress WHERE run = ?", [run]).fetchone()
        return dict(json.loads(found[0])) if found else None

    def last_position(self, cell: str, mode: Mode) -> dict[str, Any] | None:
        """Where the cell's most recent finished run left it."""
        query = (
            "SELECT id FROM runs JOIN progress ON run = id WHERE cell = ? AND mode = ? "
            "AND ended_unix_s IS NOT NULL AND json_extract(position, '$.last') IS NOT NULL "
            "ORDER BY updated_unix_s DESC LIMIT 1"
        )
        found = self._sql(query, [cell, mode]).fetchone()
        return self.position(found[0]) if found else None
