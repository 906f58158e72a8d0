"""`cycles` during a run: each cycle's row, as a result and for protocols' conditions."""

import math
from collections.abc import Mapping
from typing import Any

from labctl.core.figures import Figure
from labctl.core.store.expectations import OUTDATED
from labctl.methods.contract import Method, Outcome, RunResults, StepContext
from labctl.methods.cycles.history import History
from labctl.methods.cycles.options import CyclesOptions
from labctl.methods.cycles.rate import RATE

_PLACE = ("run", "cycle", "first_step", "last_step", "emptying_step")


def _analyse(context: StepContext) -> Outcome | None:
    """A cycle has a result once the cell has been emptied, which its later steps revise."""
    row = context.cycle()
    if row is None or (row["emptying_step"] or math.inf) > context.step.number:
        return None
    # Conditions see the latest efficiency that there is, however far analysis lags behind.
    state = context.state("cycles")
    earlier = state.get("earlier" if state.get("cycle") == row["cycle"] else "latest")
    latest = row["coulombic_efficiency"] or earlier
    published = {"coulombic_efficiency": latest or math.nan}
    if earlier and not row["coulombic_efficiency"]:
        published[f"{OUTDATED}coulombic_efficiency"] = 1.0
    return Outcome(
        {name: value for name, value in row.items() if name not in _PLACE},
        state={"cycle": row["cycle"], "earlier": earlier, "latest": latest},
        publish=published | _of_formation(context, row),
        step=row["emptying_step"],
    )


def _of_formation(context: StepContext, row: Mapping[str, Any]) -> dict[str, float]:
    """An opening discharge may be cycle 1, so either of the first two can be the first."""
    if row["cycle"] > 2:
        return {}
    results = [one for one in context.results("cycles", 2) if one.cycle < row["cycle"]]
    history = History([*({**one.values, "cycle": one.cycle} for one in results), row], context.cell)
    return {
        "first_cycle_efficiency": history.first_cycle_efficiency or math.nan,
        "irreversible_capacity": history.formation().get("irreversible_capacity_ah", math.nan),
    }


def _history(run: RunResults) -> History:
    return History(run.cycles, run.cell)


def _figures(run: RunResults) -> list[Figure]:
    history = run.remembered(_history)
    return [*history.figures(), *history.curves(run.trace)]


METHODS = (
    Method(
        "cycles",
        "Capacity and efficiency",
        10,
        lambda context: True,
        _analyse,
        _figures,
        lambda run: run.remembered(_history).headlines(),
        options=CyclesOptions,
        publishes={
            "coulombic_efficiency": "fraction",
            "first_cycle_efficiency": "fraction",
            "irreversible_capacity": "charge",
        },
    ),
    RATE,
)
