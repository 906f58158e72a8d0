"""SOC from current and voltage, by an unscented Kalman filter on the fused model."""

from collections.abc import Collection
from dataclasses import astuple, dataclass, replace
from itertools import pairwise
from typing import Literal

import numpy as np

from ..data import Flags, Floats, Trace
from ..ecm import EcmModel
from ..ecm.circuit import branch_at_start
from ..ecm.load import Load, check_start, load_of
from ..errors import AnalysisError
from ..saved import Part
from .randles import RandlesModel
from .tuning import ESTIMATING, PUBLISHED, Tuning

Method = Literal["default", "published"]
MODELS = ("ocv", "thevenin", "randles")

_SPARSE_S = 2.0
_TEMPERATURE_STEP_C = 2.0
_LONGEST_SILENCE_S = 60.0  # between one trace and the next


class FilterState(Part):
    """Where a filter has got to. It is plain JSON, so it survives a restart."""

    time_s: float
    mean: tuple[float, ...]  # of the filter's states, SOC first
    covariance: tuple[tuple[float, ...], ...]
    memory: tuple[float, ...]  # of the load, such as the hysteresis state
    weights: dict[str, float]
    variances_v2: dict[str, float]
    pair_voltages_v: tuple[float, ...]


@dataclass(frozen=True)
class SocEstimate:
    """One entry per row. Each voltage was predicted before its row was read."""

    soc: Floats
    soc_sd: Floats
    capacity_ah: Floats
    resistance_factor: Floats  # on the model's
    fused_voltage_v: Floats
    model_voltage_v: dict[str, Floats]
    weights: dict[str, Floats]
    interval_s: Floats
    charge_ah: Floats  # counted since the row before
    gap_before: Flags
    state: FilterState


def estimate_soc(
    model: EcmModel,
    trace: Trace,
    *,
    initial_soc: float | None = None,
    capacity_ah: float | None = None,
    randles: RandlesModel | None = None,
    state: FilterState | None = None,
    method: Method = "default",
    only: Collection[str] = MODELS,
) -> SocEstimate:
    """Filter a trace, afresh or from the `state` in which an earlier one ended.

    `initial_soc` is a guess, which the voltage corrects. `only` names the models to fuse.
    """
    tuning = tuning_for(method, ESTIMATING)
    return run_filter(model, trace, tuning, initial_soc, capacity_ah, randles, state, only)


def tuning_for(method: str, default: Tuning) -> Tuning:
    if method not in ("default", "published"):
        raise AnalysisError(f"The method {method!r} is unknown. Use default or published.")
    return default if method == "default" else PUBLISHED


def run_filter(
    model: EcmModel,
    trace: Trace,
    tuning: Tuning,
    initial_soc: float | None,
    capacity_ah: float | None,
    randles: RandlesModel | None,
    state: FilterState | None,
    only: Collection[str] = MODELS,
) -> SocEstimate:
    from . import kernel as k

    check_start(capacity_ah, initial_soc)
    model = model.for_capacity(capacity_ah)
    names = [name for name in MODELS if name in only and (name != "randles" or randles)]
    if not names:
        raise AnalysisError(f"There is no model to run. Name some of: {', '.join(MODELS)}.")
    if state is None and not np.isfinite(trace.voltage_v).any():
        raise AnalysisError(
            "There is no voltage to tell the SOC from. Give a time series with one."
        )
    load, charge = _measured(trace)
    capacity = capacity_ah or model.capacity_ah
    cells = model.series_scale
    tuning = replace(tuning, noise_v=cells * tuning.noise_v, offset_v=cells * tuning.offset_v)
    place, curves, circuit = _tables(model, randles, load.temperature_c)
    measured = (load.interval_s, load.current_a, load.mean_current_a, charge, load.voltage_v)
    rows = np.stack([*measured, place, model.depletion_per_a(load.temperature_c)])
    gap = load.gap_before.copy()

    carried = np.zeros(k.PAIR_V + (circuit.shape[2] - 2) // 3)
    odds = np.array([1.0, tuning.thevenin_odds, 1.0]) * [name in names for name in MODELS]
    carried[k.WEIGHTS : k.VARIANCES] = odds / odds.sum()
    x = np.array([0.5 if initial_soc is None else initial_soc, 0.0, 1.0, 1.0, 0.0, 0.0])
    doubt = tuning.soc if initial_soc is not None else 1.0
    p = np.diag([doubt, tuning.offset_v, tuning.resistance, tuning.counting, 0.0, 0.0]) ** 2
    if state is not None:
        sizes = {len(state.mean), len(state.covariance), *map(len, state.covariance)}
        if sizes != {k.STATES} or len(state.memory) != k.WEIGHTS:  # the kernel checks no index
            raise AnalysisError("The filter's state is damaged. Start afresh, without it.")
        x, p = np.array(state.mean), np.array(state.covariance)
        _restore(state, names, carried)
        since = max(float(np.nanmin(trace.time_s)) - state.time_s, 0.0)
        gap[0] = since > _LONGEST_SILENCE_S or bool(
            trace.gap_before is not None and trace.gap_before[0]
        )
        rows[k.INTERVAL, 0] = since
        rows[k.MEAN_CURRENT, 0] = 0.0 if gap[0] else load.current_a[0]
        rows[k.MOVED, 0] = charge[0] = rows[k.MEAN_CURRENT, 0] * since / 3600
    rows[k.MOVED] /= capacity

    settings, scratch = np.array(astuple(tuning)), np.zeros((3, k.STATES))
    pieces = []
    for start, stop in pairwise(sorted({0, *np.flatnonzero(gap).tolist(), len(load)})):
        if gap[start]:
            busy = max(abs(carried[k.LAST_CURRENT]), abs(load.current_a[start]), 0.01 * capacity)
            p[k.SOC, k.SOC] += min(busy * rows[k.INTERVAL, start] / 3600 / capacity, 0.5) ** 2
        if gap[start] or (state is None and start == 0):
            _locate(model, load, slice(start, stop), tuning, x, p, carried)
        out = np.empty((k.OUTPUTS, stop - start))
        part = np.ascontiguousarray(rows[:, start:stop])
        width = 2 / model.hysteresis_width
        k.run(part, curves, circuit, model.pairs, width, settings, x, p, carried, scratch, out)
        pieces.append(out)
    out = pieces[0] if len(pieces) == 1 else np.concatenate(pieces, axis=1)

    used = {name: MODELS.index(name) for name in names}
    return SocEstimate(
        soc=np.clip(out[k.SOC], min(model.ocv_soc[0], 0.0), max(model.ocv_soc[-1], 1.0)),
        soc_sd=out[k.SOC_SD],
        capacity_ah=capacity / out[k.COUNTING],
        resistance_factor=out[k.RESISTANCE],
        fused_voltage_v=out[k.FUSED_V],
        model_voltage_v={name: out[k.MODEL_V + at] for name, at in used.items()},
        weights={name: out[k.WEIGHT + at] for name, at in used.items()},
        interval_s=rows[k.INTERVAL],
        charge_ah=charge,
        gap_before=gap,
        state=FilterState(
            time_s=float(np.nanmax(trace.time_s)),
            mean=tuple(x),
            covariance=p.tolist(),
            memory=tuple(carried[: k.WEIGHTS]),
            weights={name: carried[k.WEIGHTS + at] for name, at in used.items()},
            variances_v2={name: carried[k.VARIANCES + at] for name, at in used.items()},
            pair_voltages_v=tuple(carried[k.PAIR_V :]),
        ),
    )


def _measured(trace: Trace) -> tuple[Load, Floats]:
    """The load, and the charge in each interval.

    An instrument's counter is what such an estimate is checked against, so it serves only where
    the log is too sparse to show the current.
    """
    load = load_of(trace)
    charge, sparse = load.mean_current_a * load.interval_s / 3600, load.interval_s > _SPARSE_S
    charge[sparse] = np.diff(load.net_charge_ah, prepend=0.0)[sparse]
    return load, charge


def _restore(state: FilterState, names: list[str], carried: Floats) -> None:
    """A model that has newly joined makes the weights start again, and its pairs from rest."""
    from . import kernel as k

    carried[: k.WEIGHTS] = state.memory
    if set(state.weights) == set(names):
        carried[k.WEIGHTS : k.VARIANCES] = [state.weights.get(name, 0.0) for name in MODELS]
        carried[k.VARIANCES : k.PAIR_V] = [state.variances_v2.get(name, 0.0) for name in MODELS]
    voltages = state.pair_voltages_v[: len(carried) - k.PAIR_V]
    carried[k.PAIR_V : k.PAIR_V + len(voltages)] = voltages


def _tables(
    model: EcmModel, randles: RandlesModel | None, temperature_c: Floats
) -> tuple[Floats, Floats, Floats]:
    """Even grids over SOC and over the temperatures met, and each row's place among those."""
    from .kernel import HIGHEST_SOC, LOWEST_SOC

    met = np.nan_to_num(temperature_c, nan=model.usual_temperature_c) / _TEMPERATURE_STEP_C
    steps = np.arange(np.floor(met.min()), np.floor(met.max()) + 2)
    fine, coarse = (np.linspace(LOWEST_SOC, HIGHEST_SOC, count) for count in (1601, 161))
    curves, circuit = [], []
    for temperature in steps * _TEMPERATURE_STEP_C:
        found = model.circuit(fine, temperature)
        # A cell's last few points depend on its load and its past more than any table shows.
        doubt = found.ocv_v * np.interp(
            fine - model.lowest_soc(temperature), [-0.01, 0.05], [0.05, 0]
        )
        # On a plateau a fitted curve may dip, and there the filter would be driven the wrong way.
        down, up = (_rising(found.ocv_v + side * found.hysteresis_v) for side in (-1, 1))
        curves.append(np.column_stack([(up + down) / 2, (up - down) / 2, doubt]))
        columns = [found.r0_ohm[::10], np.zeros(len(coarse))]
        for pair in zip(found.r_ohm, found.tau_s, found.saturation_per_v, strict=True):
            columns += [column[::10] for column in pair]
        if randles is not None:
            columns[1], r_ohm, tau_s = randles.circuit(coarse, temperature)
            for pair in zip(r_ohm, tau_s, np.zeros_like(r_ohm), strict=True):
                columns += pair
        circuit.append(np.column_stack(columns))
    return met - steps[0], np.array(curves), np.array(circuit)


def _rising(values: Floats) -> Floats:
    ceiling = np.minimum.accumulate(values[::-1])[::-1]
    return np.asarray((np.maximum.accumulate(values) + ceiling) / 2)


def _locate(
    model: EcmModel, load: Load, rows: slice, tuning: Tuning, x: Floats, p: Floats, carried: Floats
) -> None:
    """Apply the first voltage exactly, on a grid: sigma points go astray over so wide a guess.

    It also tells how much the cell may still feel of what went before.
    """
    from . import kernel as k

    measured = np.flatnonzero(np.isfinite(load.voltage_v[rows]))
    if not len(measured):
        return
    first = rows.start + measured[0]
    grid = np.linspace(model.ocv_soc[0] - 0.005, model.ocv_soc[-1] + 0.005, 1001)
    circuit = model.circuit(grid, load.temperature_c[first])
    current = float(load.current_a[first])
    branch = np.array([branch_at_start(soc) for soc in grid])
    rested = circuit.ocv_v + branch * circuit.hysteresis_v + current * circuit.r0_ohm
    unexplained = load.voltage_v[first] - rested
    unknown_v = circuit.hysteresis_v * (branch == 0)
    error = np.hypot(2 * tuning.offset_v + tuning.noise_v, unknown_v)
    # Either the cell had rested, or it is part polarised: by this current, or else a discharge.
    loaded = abs(current) > 0.05 * model.capacity_ah
    usual, present = (
        amperes * float(np.median((circuit.r_ohm * circuit.share_at(amperes)).sum(axis=0)))
        for amperes in (-0.5 * model.capacity_ah, current)
    )
    full = present if loaded else usual
    # One current of a profile says little of those before it.
    doubt_v = np.hypot(0.35 * full, 0.7 * usual * loaded * tuning.caution)
    cases = [
        (0.2 if loaded else 0.8, 0.0, error),
        (0.8 if loaded else 0.2, 0.7 * full, np.hypot(error, doubt_v)),
    ]
    scores = [
        np.log(odds / sd) - 0.5 * ((unexplained - mean) / sd) ** 2 for odds, mean, sd in cases
    ]
    score = np.logaddexp(*scores) - 0.5 * (grid - x[0]) ** 2 / p[0, 0]
    chance = np.exp(score - score.max())
    chance /= chance.sum()
    afresh = [k.SOC, k.OFFSET, k.PAST_LOAD, k.PAST_BRANCH]
    p[afresh], p[:, afresh] = 0.0, 0.0
    lean = tuning.caution * (0.8 if loaded else 0.4)
    x[afresh] = chance @ grid, 0.0, lean, 0.0
    p[afresh, afresh] = (
        chance @ (grid - x[k.SOC]) ** 2 + 1e-6,
        tuning.offset_v**2 + chance @ (tuning.offset_hysteresis * circuit.hysteresis_v) ** 2,
        tuning.caution * tuning.past_load**2,
        tuning.caution * tuning.past_branch**2,
    )
    # At either end the past is known: the cell has just come there.
    known, unknown = chance @ branch, tuning.caution * (chance @ (branch == 0))
    carried[[k.LOW, k.HIGH, k.FELT, k.LEAN]] = known - unknown, known + unknown, unknown, lean
    carried[[k.SINCE_AS, k.SINCE_SOC, k.SINCE_S]] = 0.0
    unsettled_v = 2 * min(float(np.sqrt(chance @ unexplained**2)), max(abs(full), abs(usual)))
    carried[k.UNSETTLED] = tuning.caution * unsettled_v
