"""Write a prepared test into its run, adding only what the run lacks."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import PurePath

import numpy as np

from labctl.analysis.data import Trace
from labctl.core.records import StepRecord
from labctl.core.store import Run, Store
from labctl.core.store.run_tables import delete_rows
from labctl.core.store.samples import Chunk
from labctl.importing.preparing import Prepared
from labctl.importing.ratings import differ
from labctl.protocols.ratings import CellRatings


@dataclass(frozen=True)
class Change:
    """Worked out beforehand, since live runs pause if the database stays locked for long."""

    chunks: Sequence[Chunk]
    steps: Sequence[StepRecord]
    ratings: CellRatings
    still_open: bool  # the last step has not ended
    rewrites: bool
    new_rows: int
    new_steps: int


def plan(
    store: Store, run: Run | None, prepared: Prepared, still_open: bool, afresh: bool
) -> Change:
    """What `run`, or a new one, lacks.

    Analyses carry state from step to step, so if anything that they saw has changed, such as a
    last step that has since grown, the whole run is written and analysed again.
    """
    trace, ratings = prepared.recording.trace, prepared.ratings
    rows, done, rewrites = 0, 0, False
    if run is not None:
        old_steps, old_trace = store.steps.of(run.id), store.samples.trace(run.id)
        rows, done = len(old_trace), len(old_steps)
        old_ratings = CellRatings(**run.ratings) if done else ratings
        rewrites = (
            afresh
            or list(map(_essence, old_steps)) != list(map(_essence, prepared.steps[:done]))
            or not _begins_with(trace, old_trace)
            or any(
                not np.array_equal(old.impedance_ohm, prepared.spectra[step].impedance_ohm, True)
                for step, old in store.spectra.of(run.id).items()
            )
            or differ(old_ratings, ratings, 0.1 if still_open else 1e-3)
        )
        ratings = ratings if rewrites else old_ratings
    steps = prepared.steps[:-1] if still_open else prepared.steps
    chunks = prepared.chunks if run is None else None
    if chunks is None:
        chunks = [] if trace is None else store.samples.encode(trace[0 if rewrites else rows :])
    return Change(
        chunks=chunks,
        steps=steps[0 if rewrites else done :],
        ratings=ratings,
        still_open=still_open,
        rewrites=rewrites,
        new_rows=len(trace or ()) - rows,
        new_steps=max(len(steps) - done, 0),
    )


def write(store: Store, run: Run, prepared: Prepared, change: Change) -> None:
    """Call it within a transaction."""
    if change.rewrites:
        _forget(store, run.id)
    store.samples.append_encoded(run.id, change.chunks)
    recording = prepared.recording
    started, ended_s = recording.started_unix_s, prepared.steps[-1].ended_s
    metadata = {
        **run.metadata,
        "files": [PurePath(placement.part.path).name for placement in prepared.placements],
        "format": recording.format,
        "notes": list(recording.notes),
    }
    for name, holds in (("simulated", recording.simulated), ("counted_steps", recording.steps)):
        metadata.pop(name, None)
        metadata |= {name: True} if holds else {}
    store.runs.update(
        run.id,
        state="running" if change.still_open else "completed",
        reason="following its file" if change.still_open else "",
        ratings=change.ratings.model_dump(),
        metadata=metadata,
        started_unix_s=started,
        ended_unix_s=None if change.still_open or started is None else started + ended_s,
    )
    store.steps.add(run.id, *change.steps)
    for step in change.steps:
        if step.number in prepared.spectra:
            store.spectra.add(run.id, step.number, prepared.spectra[step.number])


def latest(prepared: Prepared, change: Change) -> dict[str, float | None]:
    """How far the test has got, as `status` shows it."""
    last, rated_ah = prepared.steps[-1], change.ratings.capacity_ah
    ended = prepared.steps[:-1] if change.still_open else prepared.steps
    capacity_ah = next((step.capacity_ah for step in reversed(ended) if step.capacity_ah), None)
    soh = capacity_ah / rated_ah if capacity_ah and rated_ah else None
    return {"time_s": last.ended_s, "cycle": last.cycle, "step": last.number, "soh": soh}


def _essence(step: StepRecord) -> tuple[object, ...]:
    marks = (step.capacity_ah is None, step.end_soc is None, step.end_reason, step.remark)
    return step.kind, step.cycle, round(step.ended_s, 5), *marks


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


def remove(store: Store, run: int) -> None:
    """Drop a run whose samples another has taken over. Call it within a transaction."""
    delete_rows(store.connection, run)


def _forget(store: Store, run: int) -> None:
    for table in ("samples", "chunks", "spectra", "steps", "cycles", "cycle_accounts"):
        store.connection.execute(f"DELETE FROM {table} WHERE run = ?", [run])
    store.results.clear(run)
