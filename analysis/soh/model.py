"""SOH from the voltage's rise over 10 to 20 minutes of charge."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from pydantic import NonNegativeFloat

from ..data import Floats
from ..errors import AnalysisError
from ..ic.calibration import (
    Frame,
    Lives,
    doubt_factor,
    placing_error,
    placing_trials,
    with_sensitivity,
)
from ..ic.charges import Charge
from ..ic.estimator import CapacityModel, Estimate, Window, Windows
from ..ic.examples import Life
from ..ic.readings import ChargeStack, Readings, WindowFeatures
from ..ic.training import Examples, fit_windows, prune_windows, with_temperature
from .network import fit_network
from .synthetic import synthetic_examples

SohMethod = Literal["ridge", "network"]

# Naha and others (2020) read ten voltages, 1.5% of the rated capacity apart.
_PUBLISHED_SPAN, _PUBLISHED_POINTS = 9 * 0.015, 10

# The rest are judgements, made with the four ageing data sets of docs/validation.md in view.
_EARLY_LIFE = 0.92  # cells that never fell below this share of their first capacity
# Shares of the minutes allowed, and their parts. The first leaves room for a row at either end;
# one of the others fits into a charge of 20, 15 or 10 minutes wherever that begins.
_LENGTHS = ((0.95, 20), (0.83, 15), (0.6, 12), (0.37, 6))
_LARGEST_SPAN = 0.4  # SOC
_FOOT_PENALTY = 2.0  # on the error of a window there, when one is advised. LFP has little else
_CANDIDATES = 12  # of the best windows, for the one that is advised
_GRID = 0.0025  # SOC
_SPACING_V = 0.015
# The foot of the curve depends on where the discharge ended, which early life cannot foretell.
_LOWEST_START_SOC, _LOWEST_SYNTHETIC_START_SOC = 0.01, 0.1
_SYNTHETIC_SCATTER_V = 0.02  # they only guess at an aged shape, so a curve is placed less surely
_SYNTHETIC_PENALTIES = (2e-3, 1e-2)  # a stiff fit cannot learn the quirks of synthetic curves

# Judgements that were checked on simulated cells only.
_FURTHEST_RATE = 1.6  # a factor, from the rate that was fitted
_SD_PER_LOG_RATE = {"ridge": 0.05, "network": 0.2}  # SOH; Rf is only part of the resistance


class SohModel(CapacityModel):
    """Capacity from minutes of charge, for any size and series count, near the rate fitted."""

    KIND = "soh"

    method: SohMethod
    extrapolated: bool  # fitted on synthetic curves made from early life
    resistance_ohm_ah: NonNegativeFloat | None  # times rated capacity. "network": the mean Rf

    @property
    def as_published(self) -> bool:
        return self.method == "network"

    @property
    def best_window_v(self) -> tuple[float, float]:
        low_v, high_v = super().best_window_v
        if self.method == "ridge":
            return low_v, high_v
        drop_v = (self.resistance_ohm_ah or 0.0) * self.conditions.c_rate
        return low_v + drop_v, high_v + drop_v

    def estimate_all(
        self,
        charges: Sequence[Charge],
        capacity_ah: float | None = None,
        rf_ohm: float | None = None,
    ) -> list[Estimate]:
        """`estimate` for each of many charges, at once.

        "network" uses the cell's own `rf_ohm`, per series cell, or else the training cells'.
        """
        current_a = np.array([charge.current_a for charge in charges])
        rates = current_a / [self._unit_ah(charge, capacity_ah) for charge in charges]
        if self.method == "ridge":
            rates -= self.conditions.c_rate
        elif rf_ohm is not None and self.resistance_ohm_ah is not None:
            return self._estimates(charges, capacity_ah, rf_ohm * current_a)
        return self._estimates(charges, capacity_ah, (self.resistance_ohm_ah or 0.0) * rates)

    def _rate_tolerance(self) -> tuple[float, float]:
        if self.resistance_ohm_ah is None:
            return super()._rate_tolerance()
        return _FURTHEST_RATE, _SD_PER_LOG_RATE[self.method]


def fit_soh_model(
    lives: Sequence[Life],
    method: SohMethod = "ridge",
    *,
    minutes: float = 20.0,
    start_v: float | None = None,
    extrapolate: bool | None = None,
    spacing_v: float = _SPACING_V,
) -> SohModel:
    """Fit a model that tells the capacity from 10 to 20 minutes of a constant-current charge.

    Args:
        lives: One for each training cell, from `ic.life_of`. The commonest charge rate is used.
        method: "ridge" regresses on the voltage's rise. "network" is the published method: ten
            values of v - Rf i, 1.5% of the capacity apart, and a 10-100-1 network.
        minutes: The longest window that "ridge" reads.
        start_v: Where every window starts, per series cell. By default the best are chosen.
        extrapolate: Fit on synthetic curves down to 75% SOH. By default this is done if the cells
            have only seen early life.
        spacing_v: Between the start voltages that are tried.

    Returns:
        A model that can be saved, with each window's cross-validated error.

    Raises:
        AnalysisError: The charges are too short to train on.
    """
    if not minutes >= 1:
        raise AnalysisError("A model needs at least a minute of charge.")
    published = method == "network"
    cells = Lives.of(lives)
    examples = cells.by_rate[0]
    examples.require_fade()
    each = np.array([life.rf_ohm if published else life.resistance_ohm for life in lives], float)
    each = each[examples.cell] * examples.unit_ah
    resistance = float(np.nanmedian(each)) if np.isfinite(each).any() else None
    if published and resistance is not None:
        examples = examples.moved(-np.nan_to_num(each, nan=resistance) * examples.c_rate)
    if extrapolate is None:
        extrapolate = all(
            min(life.capacity_ah) > _EARLY_LIFE * life.new_ah for life in lives if life.charges
        )
    if published and not extrapolate:
        frame = Frame.of(examples, levelled=False)
    elif not extrapolate:
        frame, examples, shaken = cells.levelled(0)
    conditions, stack = examples.conditions, examples.stack

    longest = min(minutes / 60 * conditions.c_rate, _LARGEST_SPAN * examples.new_soh)
    straight = examples.few and not extrapolate
    lengths = [(share * longest, 2 if straight else parts) for share, parts in _LENGTHS]
    lowest_start = _LOWEST_SYNTHETIC_START_SOC if extrapolate else _LOWEST_START_SOC
    held = np.arange(lowest_start, 1, _GRID) * examples.new_soh
    stride = max(0.1 * longest / examples.new_soh, 0.01) / _GRID * spacing_v / _SPACING_V
    starts = _starts(stack, held, spacing_v, stride) if start_v is None else np.array([start_v])
    readings = _readings(
        stack, starts, [(_PUBLISHED_SPAN, _PUBLISHED_POINTS)] if published else lengths, published
    )
    if not readings:
        where = "" if start_v is None else f" from {start_v:g} V"
        raise AnalysisError(f"The charges do not go on for long enough{where}.")
    real, real_stack = examples, stack
    if extrapolate:
        examples = synthetic_examples(examples, published=published)
        frame = Frame.of(examples, levelled=not published).scattered(_SYNTHETIC_SCATTER_V)
        stack = ChargeStack(examples.charges, examples.unit_ah)
        conditions = conditions.model_copy(update={"soh": (examples.soh.min(), examples.soh.max())})
    if published:
        known = conditions.temperature_c is not None
        readings = [reading.model_copy(update={"temperature": known}) for reading in readings]
    elif not extrapolate:
        readings = with_temperature(readings, conditions)
    if extrapolate:
        windows = fit_windows(readings, examples, stack, penalties=_SYNTHETIC_PENALTIES)
        misses = Windows(windows).read(real_stack)[..., 0] - real.soh
        windows = list(map(_with_real_error, windows, misses))
        windows.sort(key=lambda window: window.error)
    elif published:
        windows = fit_windows(readings, examples, stack)
    else:
        windows = fit_windows(readings, shaken, shaken.stack)
    if published:
        windows = [_as_network(windows[0], examples, stack)]
    kept = with_sensitivity(prune_windows(windows, examples), examples)
    advised = _advised(kept, frame, examples, -np.inf if extrapolate else conditions.foot_v)
    model = SohModel(
        conditions=conditions,
        windows=(advised, *(each for each in kept if each is not advised)),
        references=frame.references,
        method=method,
        extrapolated=extrapolate,
        resistance_ohm_ah=resistance,
    )
    if published or extrapolate:
        return model
    return model.model_copy(update={"doubt_factor": doubt_factor(model, frame, examples)})


def _advised(windows: Sequence[Window], frame: Frame, examples: Examples, foot_v: float) -> Window:
    """The window to aim a short charge at: a sure one, whose shape shows a drop in the leads."""

    def error(window: Window) -> float:
        return window.error * (_FOOT_PENALTY if window.reading.start_v < foot_v else 1.0)

    trials, advised, least = placing_trials(examples), windows[0], np.inf
    for window in sorted(windows, key=error)[:_CANDIDATES]:
        if error(window) >= least:
            break  # placing can only add to it
        if (total := np.hypot(error(window), placing_error(window, frame, trials))) < least:
            advised, least = window, total
    return advised


def _starts(stack: ChargeStack, held: Floats, spacing_v: float, stride: float) -> Floats:
    """The usual voltages at `held`, thinned to `spacing_v` apart, or on a plateau to `stride`."""
    usual = _medians(stack.voltage_at(held))
    chosen: list[int] = []
    for index in np.flatnonzero(np.isfinite(usual)).tolist():
        if (
            not chosen
            or usual[index] - usual[chosen[-1]] > spacing_v
            or index - chosen[-1] + 1 > stride
        ):
            chosen.append(index)
    return np.unique(usual[chosen].round(3))


def _readings(
    stack: ChargeStack, starts: Floats, lengths: list[tuple[float, int]], published: bool
) -> list[WindowFeatures]:
    readings = []
    for span, points in lengths:
        ends = _medians(stack.voltage_at(stack.held_at(starts) + span))
        readings += [
            WindowFeatures(
                kind="differences" if published else "rise",
                start_v=start,
                end_v=round(end, 4),
                points=points,
                span=span,
            )
            for start, end in zip(starts, ends, strict=True)
            if end > start + 1e-4
        ]
    return readings


def _medians(values: Floats) -> Floats:
    """Of each column that most rows have."""
    known = np.isfinite(values).sum(axis=0)
    middles = np.take_along_axis(np.sort(values, axis=0), np.array([known - 1, known]) // 2, axis=0)
    return np.where(2 * known >= len(values), middles.mean(axis=0), np.nan)


def _with_real_error(window: Window, miss: Floats) -> Window:
    """The window with its error on the real curves added to that on the synthetic ones."""
    miss = miss[np.isfinite(miss)]
    error = np.hypot(window.error, np.sqrt(np.mean(miss**2))) if len(miss) else 1.0
    return window.model_copy(update={"error": float(error)})


def _as_network(window: Window, examples: Examples, stack: ChargeStack) -> Window:
    readings = Readings([window.reading])
    features = readings.measure(stack)
    seen = np.isfinite(features[0]).all(axis=1)
    network = fit_network(features[0, seen], readings.scale(features)[0], examples.soh[seen])
    return window.model_copy(update={"regression": network})
