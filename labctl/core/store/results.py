"""The analysis queue, and what comes out of it."""

import json
import time
from collections.abc import Mapping
from itertools import takewhile
from typing import Any

from labctl.core.records import Result
from labctl.core.store.expectations import OUTDATED
from labctl.core.store.rows import Tables

# It hops from run to run in the index, as GROUP BY would read the whole queue at every step.
_FIRST_OF_EACH_RUN = """
    WITH RECURSIVE queued (id) AS (
        SELECT min(run) FROM analysis_queue
        UNION ALL SELECT (SELECT min(run) FROM analysis_queue WHERE run > id) FROM queued WHERE id
    )
    SELECT id, (SELECT min(step) FROM analysis_queue WHERE run = id) FROM queued WHERE id
"""


class Results(Tables):
    def waiting(self, run: int | None = None) -> dict[int, int]:
        """For each run with steps still to analyse, the first of them."""
        if run is None:
            return dict(self._sql(_FIRST_OF_EACH_RUN))
        query = "SELECT run, step FROM analysis_queue WHERE run = ? ORDER BY step LIMIT 1"
        return dict(self._sql(query, [run]))

    def backlog(self, run: int) -> int:
        return int(
            self._sql("SELECT count(*) FROM analysis_queue WHERE run = ?", [run]).fetchone()[0]
        )

    def count_attempt(self, run: int, step: int, most: int = 1) -> tuple[int, int]:
        """Note that a step's analysis is starting, with up to `most` steps in all.

        Returns the number of this attempt and of the steps, or zeros if it is no longer queued.
        A step that has been tried before is tried alone, so that it takes no other down with it.
        """
        query = "SELECT step, attempts FROM analysis_queue WHERE run = ? AND step >= ?"
        queued = self._sql(f"{query} ORDER BY step LIMIT ?", [run, step, most]).fetchall()
        if not queued or queued[0][0] != step:
            return 0, 0
        untried = takewhile(lambda pair: pair[1] == (pair[0], 0), enumerate(queued, step))
        count = len(list(untried)) or 1
        self._add_attempts(run, step, step + count - 1, 1)
        return queued[0][1] + 1, count

    def take_back_attempt(self, run: int, first: int, last: int) -> None:
        self._add_attempts(run, first, last, -1)

    def _add_attempts(self, run: int, first: int, last: int, count: int) -> None:
        self._sql(
            "UPDATE analysis_queue SET attempts = max(attempts + ?, 0) "
            "WHERE run = ? AND step BETWEEN ? AND ?",
            [count, run, first, last],
        )

    def forget_attempts(self) -> None:
        self._sql("UPDATE analysis_queue SET attempts = 0 WHERE attempts")

    def dequeue(self, run: int, first: int, last: int) -> bool:
        """False if another process got there first, whose results then stand."""
        if self.waiting(run) != {run: first}:
            return False
        query = "DELETE FROM analysis_queue WHERE run = ? AND step BETWEEN ? AND ?"
        self._sql(query, [run, first, last])
        return True

    def add(self, run: int, result: Result) -> None:
        row = {"run": run, "stored_unix_s": time.time(), **vars(result)}
        row["result"] = row.pop("values")
        self._insert("results", row)

    def replace_in_cycle(self, run: int, result: Result) -> None:
        """Store it in place of what its method has said of the same cycle."""
        # The search stops at the cycle before, so the cost does not grow with the run.
        own = "results WHERE run = ?1 AND method = ?2"
        before = f"SELECT step FROM {own} AND cycle != ?3 ORDER BY step DESC LIMIT 1"
        self._sql(
            f"DELETE FROM {own} AND step > coalesce(({before}), 0)",
            [run, result.method, result.cycle],
        )
        self.add(run, result)

    def of(self, run: int, method: str, last: int | None = None) -> list[Result]:
        """A method's successful results, oldest first."""
        query = "run = ? AND method = ? AND error IS NULL ORDER BY step DESC LIMIT ?"
        return self._results(query, [run, method, -1 if last is None else last])[::-1]

    def failures(self, run: int) -> list[Result]:
        return self._results("run = ? AND error IS NOT NULL ORDER BY step", [run])

    def _results(self, condition: str, arguments: list[Any]) -> list[Result]:
        columns = 'method, step, cycle, time_s, result AS "values", curves, error'
        query = f"SELECT {columns} FROM results WHERE {condition}"
        return [Result(**row) for row in self._select(query, arguments, ("values", "curves"))]

    def counts(self, run: int) -> dict[str, int]:
        """How many results each method has, failures included."""
        query = "SELECT method, count(*) FROM results WHERE run = ? GROUP BY method"
        return dict(self._sql(query, [run]))

    def state(self, run: int, method: str) -> dict[str, Any]:
        query = "SELECT state FROM analysis_state WHERE run = ? AND method = ?"
        found = self._sql(query, [run, method]).fetchone()
        return dict(json.loads(found[0])) if found else {}

    def save_state(self, run: int, method: str, state: Mapping[str, Any]) -> None:
        self._insert("analysis_state", {"run": run, "method": method, "state": state}, "REPLACE")

    def publish(self, run: int, values: Mapping[str, float]) -> None:
        """A value that is given again is no longer marked as `OUTDATED`, unless these say so."""
        for name, value in values.items():
            if name.startswith(OUTDATED):
                mark = "REPLACE INTO published SELECT run, ?, 1 FROM published"
                self._sql(f"{mark} WHERE run = ? AND name = ?", [name, run, name[len(OUTDATED) :]])
                continue
            self._insert("published", {"run": run, "name": name, "value": value}, "REPLACE")
            self._sql("DELETE FROM published WHERE run = ? AND name = ?", [run, OUTDATED + name])

    def published(self, run: int) -> dict[str, float | None]:
        return dict(self._sql("SELECT name, value FROM published WHERE run = ?", [run]))

    def clear(self, run: int, keep_acknowledged: bool = False) -> None:
        """Drop a run's results and findings, and queue all its steps again.

        A finding that is kept is not reported again when it is found again.
        """
        for table in ("results", "analysis_state", "published", "analysis_queue"):
            self._sql(f"DELETE FROM {table} WHERE run = ?", [run])
        self._sql(
            "DELETE FROM events WHERE run = ? AND kind = 'finding' "
            "AND (acknowledged_unix_s IS NULL OR NOT ?)",
            [run, keep_acknowledged],
        )
        self._sql(
            "INSERT INTO analysis_queue SELECT run, number, 0 FROM steps WHERE run = ?", [run]
        )
