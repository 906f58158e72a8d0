"""`ic` after each constant-current charge: its curve, its peaks and a capacity estimate."""

from collections.abc import Mapping
from dataclasses import astuple
from typing import Any

import numpy as np

from labctl.analysis import AnalysisError, ic
from labctl.analysis.cycles import outliers
from labctl.analysis.cycles.summary import rate_groups
from labctl.core.figures import Figure
from labctl.core.records import Result
from labctl.methods._shared import calibration
from labctl.methods._shared.estimates import estimate_values
from labctl.methods._shared.headlines import conditions_text, latest_near_room
from labctl.methods._shared.tables import column, cycles_of
from labctl.methods.contract import Method, Outcome, RunResults, StepContext
from labctl.methods.ic import figures as draw
from labctl.methods.ic.options import IcOptions
from labctl.methods.scaling import SMALL_AH_PER_V

# Two check-ups would leave nothing to choose the window by.
_CALIBRATION = calibration.Calibration("ic", ic.IcModel, ic.fit_ic_model, 3)

# These are judgements.
_LEAST_SHARE = 0.15  # of the rated capacity: less holds no peak
_MUCH_LONGER = 1.25  # a charge this much longer than those before it gets a smoothing of its own
_USUAL_SHARE = 0.8  # of the longest charge: a shorter one began at an unusual SOC
_FEWEST_FOR_OUTLIERS = 5
_STORED_POINTS = 120


def _applies(context: StepContext) -> bool:
    step = context.step
    return calibration.is_charge(step) and step.charge_ah >= _LEAST_SHARE * context.cell.capacity_ah


def _analyse(context: StepContext) -> Outcome | None:
    charge = calibration.charge_of(context)
    if charge is None:
        return None
    smoothing_v = _smoothing(context, charge)
    curve = ic.smooth_ic(charge, smoothing_v)
    if len(curve.voltage_v) < 3:
        return None
    peaks = ic.find_peaks(curve)
    top = max(peaks, key=lambda peak: peak.height_ah_per_v, default=None)
    estimate = _CALIBRATION.estimate(context, charge)
    values = {
        "current_a": charge.current_a,
        "temperature_c": charge.mean_temperature_c,
        "charge_ah": charge.total_ah,
        "smoothing_v": smoothing_v,
        "peak_voltage_v": top and top.voltage_v,
        "peak_ah_per_v": top and top.height_ah_per_v,
        **estimate_values(estimate),
    }
    curves = {**_packed(curve), "peaks": [[float(f"{x:.5g}") for x in astuple(p)] for p in peaks]}
    publish = calibration.published(estimate) | ({"ic_peak": top.height_ah_per_v} if top else {})
    return Outcome(values, curves, _CALIBRATION.learn(context), publish=publish)


def _smoothing(context: StepContext, charge: ic.Charge) -> float:
    """That of the like charges before it, or the peaks' heights could not be compared."""
    for result in reversed(context.results("ic", last=8)):
        values = result.values
        same_rate = abs(values["current_a"] / charge.current_a - 1) < calibration.SAME_RATE
        if same_rate and charge.total_ah < _MUCH_LONGER * values["charge_ah"]:
            return float(values["smoothing_v"])
    return ic.choose_smoothing([charge])


def _packed(curve: ic.IcCurve) -> dict[str, Any]:
    """The curve as small integers, without the steep ends that hold hardly any charge."""
    height = float(curve.ic_ah_per_v.max())
    held = np.cumsum(curve.ic_ah_per_v)
    first, last = np.searchsorted(held, held[-1] * np.array([0.003, 0.999]))
    stride = min(4, (last - first) // _STORED_POINTS + 1)
    return {
        "start_v": round(float(curve.voltage_v[first]), 5),
        "step_v": stride * curve.step_v,
        "unit_ah_per_v": height / 2000,
        "ic": np.rint(curve.ic_ah_per_v[first : last + 1 : stride] / height * 2000).astype(int),
    }


def _unpacked(result: Result) -> ic.IcCurve:
    stored = result.curves
    voltage = stored["start_v"] + stored["step_v"] * np.arange(len(stored["ic"]))
    return ic.IcCurve(voltage, stored["unit_ah_per_v"] * np.array(stored["ic"]), stored["step_v"])


def _by_rate(run: RunResults) -> list[list[Result]]:
    """The commonest rate first, each without the charges that began at an unusual SOC."""
    groups = []
    for group in rate_groups(column(run.results, "current_a")):
        held = column(run.results, "charge_ah")[group]
        usual = (
            ~outliers(held)
            if len(held) >= _FEWEST_FOR_OUTLIERS
            else held >= _USUAL_SHARE * held.max()
        )
        groups.append([run.results[index] for index in (group[usual] if usual.any() else group)])
    return groups


def design_of(run: RunResults) -> list[ic.Factor]:
    """Factor design on the stored curves, each with the capacity between its two check-ups."""
    checks = np.array([(s.number, s.capacity_ah) for s in run.steps if s.capacity_ah], float)
    if len(checks) < 3 or not run.results:
        return []
    results = [result for group in run.remembered(_by_rate) for result in group]
    charges, capacities = [], []
    for result in sorted(results, key=lambda result: result.step):
        if checks[0, 0] - 3 <= result.step <= checks[-1, 0]:
            curve = _unpacked(result)
            held = np.cumsum(curve.ic_ah_per_v + 1e-9) * curve.step_v
            charges.append(
                ic.Charge(held, curve.voltage_v + curve.step_v / 2, result.values["current_a"])
            )
            capacities.append(float(np.interp(result.step, checks[:, 0], checks[:, 1])))
    try:
        life = ic.Life(charges, capacities, run.cell.capacity_ah)
        return ic.design_factors([life])
    except AnalysisError:  # too little fade so far
        return []


def _figures(run: RunResults) -> list[Figure]:
    if not run.results:
        return []
    groups, series = run.remembered(_by_rate), run.cell.series
    usual = groups[0]
    tracks = ic.track_peaks([[ic.Peak(*p) for p in result.curves["peaks"]] for result in usual])
    rates = [group[0].values["current_a"] / run.cell.capacity_ah for group in groups]
    caption = f"At {rates[0]:.2g}C, smoothed over {1000 * usual[-1].values['smoothing_v']:g} mV."
    by_rate = {
        f"{rates[k]:.2g}C": _unpacked(max(groups[k], key=lambda r: r.values["charge_ah"]))
        for k in np.argsort(rates)
    }
    life = draw.life_figures(cycles_of(usual), list(map(_unpacked, usual)), tracks, series, caption)
    return [
        *(figure for figure in life if figure.key != "ic-peak-area"),
        *draw.by_rate_figure(by_rate, series),
        *(draw.design_figures(factors) if (factors := design_of(run)) else ()),
        *calibration.run_figure(run, "ic-estimate", "Capacity from IC"),
    ]


def _headlines(run: RunResults) -> Mapping[str, str]:
    lines = {}
    usual = run.remembered(_by_rate)[0] if run.results else []
    if peaked := [result for result in usual if result.values["peak_ah_per_v"]]:
        result = latest_near_room(run, peaked)
        height, where_v = result.values["peak_ah_per_v"], result.values["peak_voltage_v"]
        size = (
            f"{1e3 * height:.3g} mAh/V"
            if round(height, 3) < SMALL_AH_PER_V
            else f"{height:.3g} Ah/V"
        )
        lines["IC peak"] = f"{size} at {where_v:.3f} V, {conditions_text(run, result)}"
    return lines | calibration.run_headline(run, "SOH from IC")


METHODS = (
    Method(
        "ic",
        "Incremental capacity",
        20,
        _applies,
        _analyse,
        _figures,
        _headlines,
        _CALIBRATION.preview,
        IcOptions,
        publishes={**calibration.PUBLISHES, "ic_peak": "number"},
        carry=_CALIBRATION.carry,
        foresee=_CALIBRATION.foresee,
    ),
)
