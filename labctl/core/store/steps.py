"""Finished steps, and the cycles that they add up to."""

import json
import logging
import sqlite3
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

from labctl.core.records import StepRecord
from labctl.core.store.rows import Tables

if TYPE_CHECKING:
    from labctl.core.store.cycles import Cycles

LAST = 2**62

_log = logging.getLogger(__name__)


class Steps(Tables):
    def __init__(self, connection: sqlite3.Connection) -> None:
        super().__init__(connection)
        self._connection = connection
        self.has_cycle_table = True  # not in a database that is still of format 1

    @cached_property
    def _cycles(self) -> "Cycles":
        from labctl.core.store.cycles import Cycles  # it needs NumPy, and `status` does not

        return Cycles(self._connection)

    def add(self, run: int, *steps: StepRecord) -> None:
        """Store steps, add them to their cycles, and queue their analysis.

        Their samples must be in the same transaction.
        """
        for step in steps:
            self._insert("steps", {"run": run, **vars(step)})
        self._insert_rows("analysis_queue", [(run, step.number, 0) for step in steps])
        try:
            if steps and steps[0].number == 1:
                self._cycles.count_afresh(run, steps)
            elif steps and not self._cycles.count_on(run, steps):
                self.count_cycles(run)
        except (ArithmeticError, TypeError, ValueError, sqlite3.IntegrityError):
            # Cycles can be added up again later, but a run that cannot store its steps is lost.
            _log.exception("run %d: step %d was not added to its cycle", run, steps[-1].number)
            self._sql("DELETE FROM cycle_accounts WHERE run = ?", [run])

    def revise(self, run: int, steps: Sequence[StepRecord]) -> None:
        """Replace stored steps by their numbers. Call it within a transaction."""
        for step in steps:
            self._insert("steps", {"run": run, **vars(step)}, "REPLACE")
        self.count_cycles(run)

    def count_cycles(self, run: int) -> None:
        """Add up all of a run's steps again, as for the cell that it now has."""
        self._cycles.count_afresh(run, self.of(run))

    def of(self, run: int, first: int = 1, last: int = LAST) -> list[StepRecord]:
        query = "SELECT * FROM steps WHERE run = ? AND number BETWEEN ? AND ? ORDER BY number"
        rows = self._select(query, [run, first, last])
        return [_record(row) for row in rows]

    def count(self, run: int) -> int:
        query = "SELECT coalesce(max(number), 0) FROM steps WHERE run = ?"
        return int(self._sql(query, [run]).fetchone()[0])

    def cycles(self, run: int, first: int = -LAST, last: int = LAST) -> list[dict[str, Any]]:
        """The rows of the table `cycles`, from cycle `first` to `last`."""
        from labctl.core.store.cycles import cycle_row, cycles_of, without_absent_units

        if self.has_cycle_table:
            query = "SELECT * FROM cycles WHERE run = ? AND cycle BETWEEN ? AND ? ORDER BY cycle"
            return list(map(without_absent_units, self._select(query, [run, first, last])))
        cell = self._cycles.cell(run)
        found = (each for each in cycles_of(self.of(run), cell) if first <= each.cycle <= last)
        return [{"run": run, **cycle_row(cycle, cell)} for cycle in found]

    def cycle(self, run: int, number: int) -> dict[str, Any] | None:
        return next(iter(self.cycles(run, number, number)), None)


def _record(row: dict[str, Any]) -> StepRecord:
    del row["run"]
    row["interrupted"], row["uncounted"] = bool(row["interrupted"]), bool(row.get("uncounted"))
    row["variables"] = {} if row["variables"] == "{}" else json.loads(row["variables"])
    if row["analyses"] is not None:
        row["analyses"] = tuple(json.loads(row["analyses"]))
    return StepRecord(**row)
