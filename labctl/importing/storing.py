"""Write a prepared test into its run, adding only what the run lacks."""

from dataclasses import dataclass
from pathlib import PurePath

import numpy as np

from labctl.analysis.data import Trace
from labctl.importing.preparing import Prepared
from labctl.importing.ratings import differ
from labctl.protocols.ratings import CellRatings
from labctl.records import StepRecord
from labctl.store import Store


@dataclass(frozen=True)
class Added:
    rows: int = 0
    steps: int = 0
    rewritten: bool = False


def write(store: Store, run: int, prepared: Prepared, still_open: bool, afresh: bool) -> Added:
    """Call it within a transaction. With `still_open`, the last step has not ended.

    Analyses carry state from step to step, so if anything that they saw has changed, such as a
    last step that has since grown, the whole run is written and analysed again.
    """
    recording, trace = prepared.recording, prepared.recording.trace
    steps = prepared.steps[:-1] if still_open else prepared.steps
    old_steps, old_trace = store.steps.of(run), store.samples.trace(run)
    ratings = CellRatings(**store.runs.get(run).ratings) if old_steps else prepared.ratings
    rewritten = (
        afresh
        or list(map(_essence, old_steps)) != list(map(_essence, prepared.steps[: len(old_steps)]))
        or not _begins_with(trace, old_trace)
        or any(
            not np.array_equal(old.impedance_ohm, prepared.spectra[step].impedance_ohm, True)
            for step, old in store.spectra.of(run).items()
        )
        or differ(ratings, prepared.ratings, 0.1 if still_open else 1e-3)
    )
    if rewritten:
        _forget(store, run)
        ratings = prepared.ratings
    rows, done = (0, 0) if rewritten else (len(old_trace), len(old_steps))
    if trace is not None:
        store.samples.append(run, trace[rows:])
    for step in steps[done:]:
        store.steps.add(run, step)
        if step.number in prepared.spectra:
            store.spectra.add(run, step.number, prepared.spectra[step.number])
    started, ended_s = recording.started_unix_s, prepared.steps[-1].ended_s
    metadata = {
        **store.runs.get(run).metadata,
        "files": [PurePath(placement.part.path).name for placement in prepared.placements],
        "format": recording.format,
        "notes": list(recording.notes),
    }
    store.runs.update(
        run,
        state="running" if still_open else "completed",
        reason="following its file" if still_open else "",
        ratings=ratings.model_dump(),
        metadata=metadata,
        started_unix_s=started,
        ended_unix_s=None if still_open or started is None else started + ended_s,
    )
    new_rows = len(trace or ()) - len(old_trace)
    return Added(new_rows, max(len(steps) - len(old_steps), 0), rewritten and bool(old_steps))


def _essence(step: StepRecord) -> tuple[object, ...]:
    return step.kind, step.cycle, step.ended_s, step.capacity_ah is None, step.end_soc is None


def _begins_with(trace: Trace | None, old: Trace) -> bool:
    if trace is None or not len(old):
        return not len(old)
    for name, new in vars(trace[: len(old)]).items():
        stored = getattr(old, name)
        if name == "gap_before":  # later rows can show that a silence was a gap, or was none
            continue
        if stored is None or new is None:
            if new is not None and not np.isnan(new).all():
                return False
        elif stored.shape != new.shape or not np.allclose(stored, new, 0, 1e-9, equal_nan=True):
            return False
    return True


def _forget(store: Store, run: int) -> None:
    for table in ("samples", "chunks", "spectra", "steps"):
        store.connection.execute(f"DELETE FROM {table} WHERE run = ?", [run])
    store.results.clear(run)
