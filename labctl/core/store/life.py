"""A cell outlives its runs: which runs are its life, in what order, and their steps joined."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import takewhile
from typing import TYPE_CHECKING, Any

from labctl.core.errors import InputError
from labctl.core.records import StepRecord
from labctl.core.store.runs import Run
from labctl.core.store.store import Store

if TYPE_CHECKING:
    from labctl.core.recording import Recording, RunSpan
    from labctl.protocols.ratings import CellRatings

CELL_PREFIX = "cell:"


def lives(store: Store) -> list[list[Run]]:
    """The runs of each cell that has been tested, oldest first.

    Simulated runs count only while the cell has no measured one. A file that was imported without
    `--cell` is named after itself, which proves nothing, so it is a life of its own.
    """
    by_cell: defaultdict[object, list[Run]] = defaultdict(list)
    for (cell, simulated), runs in _histories(store).items():
        if not simulated or cell not in by_cell:
            by_cell[cell] = runs
    return list(by_cell.values())


def is_named(store: Store, run: Run) -> bool:
    """Whether somebody said which cell it is of. An import's may be only its file's name."""
    return run.mode != "imported" or "cell" in (store.runs.position(run.id) or {}).get("given", {})


def _histories(store: Store, cell: str | None = None) -> dict[tuple[object, bool], list[Run]]:
    query = (
        f"SELECT id FROM runs WHERE {'?1 IS NULL' if cell is None else 'cell = ?1'} "
        "AND (started_unix_s IS NOT NULL OR mode = 'imported') ORDER BY id"
    )
    found: defaultdict[tuple[object, bool], list[Run]] = defaultdict(list)
    for (number,) in store.connection.execute(query, [cell]).fetchall():
        run = store.runs.get(number)
        found[run.cell if is_named(store, run) else number, run.simulated].append(run)
    return {key: sorted(runs, key=_when) for key, runs in found.items()}


def _when(run: Run) -> tuple[float, int]:
    """Each simulation in virtual time begins its calendar anew."""
    dated = run.started_unix_s is not None and run.mode != "virtual"
    return (run.started_unix_s or 0.0) if dated else run.submitted_unix_s, run.id


def runs_of(store: Store, cell: str) -> list[Run]:
    """The life of the cell of that name."""
    histories = _histories(store, cell)
    if named := histories.get((cell, False)) or histories.get((cell, True)):
        return named
    if len(histories) > 1:
        numbers = ", ".join(str(runs[0].id) for runs in histories.values())
        raise InputError(
            f"Runs {numbers} come from different files called {cell}. Give one of those numbers, "
            "or import the files with --cell if they are of one cell."
        )
    if not histories:
        raise InputError(f"No run has tested a cell '{cell}'. `labctl cells` lists the cells.")
    return next(iter(histories.values()))


def life_of(store: Store, run: Run) -> list[Run]:
    """The life that a run is part of, measured or simulated as it is. Empty until it starts."""
    if not is_named(store, run):
        return [run]
    found = _histories(store, run.cell).values()
    return next((runs for runs in found if any(each.id == run.id for each in runs)), [])


def earlier_runs(store: Store, run: Run) -> list[Run]:
    return list(takewhile(lambda each: each.id != run.id, life_of(store, run)))


def is_run_name(name: object) -> bool:
    """Whether this is a run's number, or `cell:ID`."""
    return str(name).isdecimal() or str(name).startswith(CELL_PREFIX)


def runs_named(store: Store, names: Iterable[int | str]) -> list[Run]:
    """The runs with these numbers, and the life of each `cell:ID`, each run once."""
    runs: list[Run] = []
    for name in names:
        if isinstance(name, str) and name.startswith(CELL_PREFIX):
            runs += runs_of(store, name.removeprefix(CELL_PREFIX))
        elif str(name).removeprefix("-").isdecimal():
            runs.append(store.runs.get(int(name)))
        else:
            raise InputError(f"{name!r} is no run. Give a number from `labctl status`, or cell:ID.")
    return list({run.id: run for run in runs}.values())


@dataclass(frozen=True)
class Life:
    """Runs joined end to end. Steps, cycles and time run on from each to the next."""

    runs: Sequence[Run]
    cell: "CellRatings"
    steps: Sequence[StepRecord]
    spans: "Sequence[RunSpan]"  # one for each run

    @classmethod
    def read(cls, store: Store, runs: Sequence[Run]) -> "Life":
        from labctl.core.recording import RunSpan

        steps: list[StepRecord] = []
        spans: list[RunSpan] = []
        last_step, last_cycle, ended_s, zero_unix_s = 0, None, 0.0, None
        for run in runs:
            own = store.steps.of(run.id)
            first_s, last_s = store.samples.span(run.id) or (0.0, 0.0)
            later_s = ended_s - first_s if spans else 0.0
            if run.started_unix_s is not None:
                zero_unix_s = run.started_unix_s - later_s if zero_unix_s is None else zero_unix_s
                later_s = max(later_s, run.started_unix_s - zero_unix_s)
            cycles = [step.cycle for step in own if step.charge_ah or step.discharge_ah]
            # A cycler's own numbers may run on already. A run without any current is no cycle.
            onward = (
                0 if last_cycle is None or not own else last_cycle + bool(cycles) - own[0].cycle
            )
            span = RunSpan(run.id, last_step, max(onward, 0), later_s)
            steps += [span.in_life(step) for step in own]
            spans.append(span)
            last_step += len(own) + 1  # its last samples may be of a step that never finished
            last_cycle = steps[-1].cycle if cycles else last_cycle
            ended_s = later_s + max(last_s, own[-1].ended_s if own else -math.inf)
        return cls(runs, description(runs), steps, spans)

    @property
    def name(self) -> str:
        return self.runs[0].cell

    def cycles(self) -> list[dict[str, Any]]:
        """Rows as in the table `cycles`, each with its `run`, `run_cycle` and `age_days`."""
        from labctl.core.store.cycles import life_rows

        return life_rows(self.steps, self.cell, self.spans)

    def recording(self, store: Store) -> "Recording":
        """With every sample and spectrum."""
        import numpy as np

        from labctl.core.store import columns

        own = [store.recording(run.id) for run in self.runs]
        parts: list[columns.Columns] = []
        net_ah = 0.0
        for span, each in zip(self.spans, own, strict=True):
            if each.trace is None:
                continue
            part = columns.from_trace(each.trace)
            shifts = {"step": span.steps, "cycle": span.cycles, "time_s": span.time_s}
            part |= {name: part[name] + shift for name, shift in shifts.items()}
            if "net_charge_ah" in part:
                part["net_charge_ah"] = part["net_charge_ah"] + net_ah
                net_ah = float(np.nan_to_num(part["net_charge_ah"][-1]))
            part.setdefault("gap_before", np.zeros(len(each.trace)))[0] = bool(parts)
            parts.append(part)
        dates = zip(self.spans, (each.started_unix_s for each in own), strict=True)
        numbers = ", ".join(str(run.id) for run in self.runs)
        return replace(
            own[-1],
            name=f"{CELL_PREFIX}{self.name}",
            trace=columns.to_trace(columns.join(parts)) if parts else None,
            spectra=[spectrum for each in own for spectrum in each.spectra],
            capacity_ah=self.cell.capacity_ah or None,
            started_unix_s=next((at - span.time_s for span, at in dates if at is not None), None),
            metadata={**own[-1].metadata, "runs": numbers},
            cell=self.cell,
            steps=self.steps,
            spans=self.spans,
        )


def description(runs: Sequence[Run]) -> "CellRatings":
    """The latest datasheet, where a file's ratings are only what it showed, and all else known."""
    from labctl.protocols.ratings import CellDescription, CellRatings

    described = [run for run in runs if run.mode != "imported"][-1:]
    ratings = dict(
        (described or [run for run in runs if run.ratings["capacity_ah"]] or runs)[0].ratings
    )
    for name in CellDescription.model_fields:
        stated = [run.ratings[name] for run in runs if run.ratings.get(name)]
        if name == "labels":
            ratings[name] = {key: text for labels in stated for key, text in labels.items()}
        elif stated:
            ratings[name] = stated[-1]
    return CellRatings(**ratings)
