"""A capacity model during a run: the cell's saved one, or one fitted to its own check-ups."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any

import numpy as np
from pydantic_core import from_json, to_json

from labctl.analysis import AnalysisError
from labctl.analysis.ic import Charge, Estimate, Life, find_charges
from labctl.analysis.ic.calibration import Lives
from labctl.analysis.ic.estimator import CapacityModel
from labctl.analysis.ic.training import SPENT
from labctl.analysis.order_statistics import median
from labctl.core.figures import Figure
from labctl.core.records import StepRecord
from labctl.methods._shared.anodes import NO_CAPACITY_MODEL
from labctl.methods._shared.estimates import estimate_figure
from labctl.methods._shared.headlines import conditions_text, latest_near_room
from labctl.methods._shared.tables import (
    column,
    cycles_of,
)
from labctl.methods.contract import Forecast, Handover, Outcome, RunResults, StepContext
from labctl.protocols.units import Dimension

PUBLISHES: dict[str, Dimension] = {"estimated_capacity": "charge", "estimated_soh": "fraction"}

_STEPS_BACK = 16
_MOST_POINTS = 24
_MOST_CONDITIONS = 4
# These are judgements. Shares are of the rated capacity.
_LEAST_CHARGE = 0.1  # a smaller one between a check-up and the next charge is an adjustment
_LEAST_CHANGE, _SURE_CHANGE = 0.003, 0.02  # between these, a check-up may have something to teach
_LEAST_FILLED = 0.75  # of what the usual charge puts in
SAME_RATE = 0.05  # the relative difference of two currents that count as one
_SAME_TEMPERATURE_C = 5.0
_UNCALIBRATED = "not calibrated yet at this rate and temperature: that takes more check-ups"


def is_charge(step: StepRecord) -> bool:
    constant = step.kind in ("current", "cccv", "schedule")
    return constant and step.charge_ah > step.discharge_ah and step.purpose not in ("pulse", "soc")


def charge_of(
    context: StepContext, step: int | None = None, run: int | None = None
) -> Charge | None:
    """The longest constant-current part of a step: by default this one, and of this run."""
    number = step or context.step.number

    def find() -> Charge | None:
        trace = context.earlier_trace(run, number) if run else context.trace(number, number)
        charges = find_charges(trace, context.cell.series)
        longest = max(charges, key=lambda charge: charge.total_ah, default=None)
        return longest and replace(longest, began_here=True)

    return context.remembered((__name__, run, number), find)


@dataclass(frozen=True)
class Calibration:
    """Its state holds, for each rate and temperature, some points and their model.

    A point is a charge's step and the capacity at the time, then its run if that is an earlier one.
    """

    name: str
    kind: type[CapacityModel]
    fit: Callable[[Lives], CapacityModel]
    fewest_check_ups: int

    def estimate(self, context: StepContext, charge: Charge) -> Estimate:
        if context.cell.is_anode:
            return Estimate(reason=NO_CAPACITY_MODEL)
        condition = _matching(
            context.state(self.name).get("conditions", ()),
            charge.current_a,
            charge.mean_temperature_c,
        )
        found = context.model_text(self.name) or (condition and condition["model"])
        if not found:
            return Estimate(reason=_UNCALIBRATED)
        text = (
            found if isinstance(found, str) else to_json(found).decode()
        )  # as the release left it
        model = _parsed(self.kind, text, f"The cell's {self.name} model")
        return model.estimate(charge, context.cell.capacity_ah)

    def preview(self, context: StepContext) -> Outcome | None:
        """The estimate so far, from a charge that is still running."""
        wanted = is_charge(context.step) and has_model(context, self.name)
        charge = charge_of(context) if wanted else None
        return Outcome(publish=published(self.estimate(context, charge))) if charge else None

    def learn(self, context: StepContext) -> dict[str, Any] | None:
        """The new state, if a check-up came just before this charge and had something to teach.

        The charges on both sides of its discharge get its capacity. The next may be the first at
        an ageing rate or temperature that no check-up uses.
        """
        return self._learned(context, context.remembered)

    def foresee(self, context: StepContext) -> Forecast | None:
        """The fits that `learn` will ask for, if each of them succeeds."""
        step, jobs = context.step, {}
        _, capacity_ah = _last_check_up(context, context.earlier(_STEPS_BACK))
        conditions = context.state(self.name).get("conditions", ())
        usual = _matching(conditions, step.setpoint or 0.0, step.temperature_c)
        if usual and not (
            capacity_ah and _is_news(usual["points"], capacity_ah, context.cell.capacity_ah)
        ):
            return None  # most charges need not even be read

        def put_off(key: Hashable, job: Callable[[], str | None]) -> str:
            jobs[key] = job
            return "foreseen"

        return Forecast(self._learned(context, put_off), jobs)

    def _learned(
        self,
        context: StepContext,
        model_of: Callable[[Hashable, Callable[[], str | None]], str | None],
    ) -> dict[str, Any] | None:
        if context.model_text(self.name) or context.cell.is_anode:
            return None
        state = context.state(self.name)
        lessons = list(state.get("untaught", ()))
        charges, capacity_ah = _last_check_up(context, context.earlier(_STEPS_BACK))
        if capacity_ah:
            lessons += [[number, capacity_ah] for number in (*charges, context.step.number)]
        conditions = [dict(each) for each in state.get("conditions", ())]
        taught = _teach(context, conditions, lessons)
        if not taught and "untaught" not in state:
            return None
        for condition in taught:
            *known, latest = dict.fromkeys(point[1] for point in condition["points"])
            if len(known) + 1 < self.fewest_check_ups:
                continue
            if condition["model"] and known and min(known) < latest < max(known):
                continue  # the cell has recovered, and the model has seen it so before
            points = tuple(map(tuple, condition["points"]))
            with suppress(AnalysisError):  # a charge of an earlier run can no longer be read
                job = partial(_fitted, self.fit, _lives(context, points))
                condition["model"] = model_of((self.name, points), job) or condition["model"]
        conditions.sort(key=lambda each: each not in taught)
        return {"conditions": conditions[:_MOST_CONDITIONS]}

    def carry(self, ended: Handover) -> dict[str, Any] | None:
        """The points and their models, and a check-up that no charge has followed yet."""
        state = ended.state(self.name)

        def dated(points: Sequence[Sequence[float]]) -> list[Sequence[float]]:
            return [[*point, ended.run][:3] for point in points]

        conditions = [
            each | {"points": dated(each["points"])} for each in state.get("conditions", ())
        ]
        charges, capacity_ah = _last_check_up(ended, [*ended.earlier(_STEPS_BACK), ended.step])
        last = [[number, capacity_ah] for number in charges if capacity_ah]
        untaught = [*state.get("untaught", ()), *dated(last)][-_MOST_POINTS:]
        return {"conditions": conditions, "untaught": untaught} if conditions or untaught else None


def _fitted(fit: Callable[[Lives], CapacityModel], lives: Lives) -> str | None:
    """The model as text, which is quick to pass on, or None if the charges share too little."""
    try:
        model = fit(lives).to_mapping()
    except AnalysisError:
        return None
    model["conditions"]["between_cells"] = 0.0  # it serves this cell alone
    return to_json(model).decode()


@lru_cache(maxsize=64)
def _parsed(kind: type[CapacityModel], text: str, what: str) -> CapacityModel:
    return kind.from_mapping(from_json(text), what)


def _teach(
    context: StepContext, conditions: list[dict[str, Any]], lessons: Sequence[list[Any]]
) -> list[dict[str, Any]]:
    """Add the lessons that are news to their conditions' points, and return those conditions."""
    taught: list[dict[str, Any]] = []
    for point in lessons:
        number, capacity_ah, *run = point
        charge = charge_of(context, number, *run)
        if charge is None:
            continue
        condition = _matching(conditions, charge.current_a, charge.mean_temperature_c)
        if condition is None:
            condition = {
                "current_a": charge.current_a,
                "temperature_c": charge.mean_temperature_c,
                "points": [],
                "model": None,
            }
            conditions.append(condition)
        points = condition["points"]
        if condition not in taught and _is_news(points, capacity_ah, context.cell.capacity_ah):
            taught.append(condition)
        if condition in taught and [number, *run] not in [[p[0], *p[2:]] for p in points]:
            condition["points"] = _thinned([*points, point])
    return taught


def _last_check_up(
    context: StepContext, steps: Sequence[StepRecord]
) -> tuple[list[int], float | None]:
    """The number of the last charge among `steps`, if any, and a capacity measured since."""
    least_ah = _LEAST_CHARGE * context.cell.capacity_ah
    last = [step.number for step in steps if is_charge(step) and step.charge_ah > least_ah][-1:]
    after = last[0] if last else 0
    since = [step.capacity_ah for step in steps if step.number > after and step.capacity_ah]
    return last, since[-1] if since else None


def has_model(context: StepContext, method: str) -> bool:
    conditions = context.state(method).get("conditions", ())
    return bool(context.model_text(method)) or any(each["model"] for each in conditions)


def published(estimate: Estimate) -> dict[str, float]:
    if estimate.capacity_ah is None or estimate.soh is None:
        return {}
    return {"estimated_capacity": estimate.capacity_ah, "estimated_soh": estimate.soh}


def run_figure(run: RunResults, key: str, title: str) -> list[Figure]:
    results, checks = run.results, [step for step in run.steps if step.capacity_ah]
    estimates = (
        cycles_of(results),
        column(results, "estimated_capacity_ah"),
        column(results, "uncertainty_ah"),
    )
    measured = np.array([(step.cycle, step.capacity_ah) for step in checks], float).reshape(-1, 2)
    return estimate_figure(key, title, estimates, (measured[:, 0], measured[:, 1]))


def run_headline(run: RunResults, title: str) -> dict[str, str]:
    estimated = [result for result in run.results if result.values.get("estimated_soh") is not None]
    if not estimated:
        return {}
    result = latest_near_room(run, estimated)
    soh, doubt = (
        result.values["estimated_soh"],
        2 * result.values["uncertainty_ah"] / run.cell.capacity_ah,
    )
    where = f"in cycle {result.cycle}, {conditions_text(run, result)}"
    return {title: f"{soh:.1%} ± {100 * doubt:.1f} {where}"}


def _matching(
    conditions: Sequence[Mapping[str, Any]], current_a: float, own_c: float | None
) -> Any:
    for condition in conditions:
        fitted_c = condition["temperature_c"]
        apart_c = 0.0 if fitted_c is None or own_c is None else abs(fitted_c - own_c)
        same_rate = abs(current_a / condition["current_a"] - 1) < SAME_RATE
        if same_rate and not apart_c > _SAME_TEMPERATURE_C:
            return condition
    return None


def _is_news(points: Sequence[Sequence[float]], capacity_ah: float, rated_ah: float) -> bool:
    """The longer the history, the larger the change that is worth another fit."""
    if not points:
        return True
    if max(capacity_ah, points[-1][1]) < SPENT * points[0][1]:
        return False
    lost_ah = abs(points[0][1] - points[-1][1])
    least_ah = min(max(0.9 * lost_ah, _LEAST_CHANGE * rated_ah), _SURE_CHANGE * rated_ah)
    return abs(capacity_ah - points[-1][1]) >= least_ah


def _thinned(points: list[list[float]]) -> list[list[float]]:
    half = _MOST_POINTS // 2
    return points if len(points) <= _MOST_POINTS else points[:half:2] + points[half:]


def _lives(context: StepContext, points: tuple[tuple[Any, ...], ...]) -> Lives:
    """The same for both analyses, which mostly learn from the same points."""
    return context.remembered((__name__, points), lambda: Lives([_life(context, points)]))


def _life(context: StepContext, points: Sequence[Sequence[Any]]) -> Life:
    pairs = [
        (charge, ah) for step, ah, *run in points if (charge := charge_of(context, step, *run))
    ]
    # A run's first charge often starts part full, and would only narrow what all have in common.
    share = [charge.total_ah / ah for charge, ah in pairs]
    least = _LEAST_FILLED * median(np.array(share)) if share else 0.0
    pairs = [pair for pair, own in zip(pairs, share, strict=True) if own >= least]
    return Life([charge for charge, _ in pairs], [ah for _, ah in pairs], context.cell.capacity_ah)
