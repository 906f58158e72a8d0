"""Which earlier run a run's analyses start from."""

from collections.abc import Mapping
from typing import Any

from labctl.core.records import StepRecord
from labctl.core.store import Run, Store
from labctl.core.store.life import earlier_runs
from labctl.core.store.runs import ENDED
from labctl.pipeline.context import StoredContext
from labctl.pipeline.turn import RunFacts, Turn
from labctl.protocols.ratings import CellDescription, CellRatings

# An imported run's other ratings may be no more than what its file happened to show.
_RATINGS_OF_A_FILE = {"capacity_ah", "series", "parallel"}


def runs_before(store: Store, run: int) -> list[int]:
    """The earlier runs of its cell's life, whose analysis must finish before its own begins."""
    return [each.id for each in earlier_runs(store, store.runs.get(run))]


class StoredHandover(StoredContext):
    """The last step of one run, seen from the first step of the cell's next."""

    def __init__(self, store: Store, old: Run, new: Run, first: StepRecord) -> None:
        count = store.steps.count(old.id)
        facts, models = RunFacts.read(store, old.id), store.runs.models(new.id)
        [last] = store.steps.of(old.id, count, count)
        super().__init__(Turn(store, facts, [last]), last)
        self.run = old.id
        self.changed_models = {
            name for name in {*models, *facts.models} if models.get(name) != facts.models.get(name)
        }
        self.idle_s: float | None = None
        self.renewed = False
        if old.started_unix_s is not None and new.started_unix_s is not None:
            idle_s = new.started_unix_s + first.started_s - old.started_unix_s - self.step.ended_s
            # Simulators that are started again begin with new cells, and their calendar anew.
            self.renewed = new.simulated and idle_s < -1.0
            self.idle_s = max(idle_s, 0.0)


def handover_to(store: Store, run: int, first: StepRecord) -> StoredHandover | None:
    """From the latest earlier run that has steps, if it has ended and tested this very cell."""
    new = store.runs.get(run)
    old = next((r for r in reversed(earlier_runs(store, new)) if store.steps.count(r.id)), None)
    if old is None or old.state not in ENDED or not _same_cell(old, new):
        return None
    return StoredHandover(store, old, new, first)


def _same_cell(old: Run, new: Run) -> bool:
    compared = CellRatings.model_fields.keys() - CellDescription.model_fields.keys()
    if "imported" in (old.mode, new.mode):
        compared = _RATINGS_OF_A_FILE
    one, other = (_identity(run, compared) for run in (old, new))
    return all(one[key] == other[key] for key in one if None not in (one[key], other[key]))


def _identity(run: Run, ratings: set[str]) -> Mapping[str, Any]:
    """None where nothing was stated: a mass that is filled in later makes no other cell."""
    cell = CellRatings(**run.ratings)
    stated = cell.model_dump(include=ratings | {"active_mass_g", "area_cm2"})
    return stated | {"half_cell": cell.half_cell or "no", "serial": cell.labels.get("serial")}
