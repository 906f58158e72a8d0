"""The voltage that a model gives for a trace's current."""

from dataclasses import dataclass

import numpy as np

from ..data import Floats, Trace
from ..errors import AnalysisError
from .circuit import branch, branch_at_start, midway, relaxed, surface_lead
from .load import Load, check_start, load_of, temperatures
from .model import EcmModel


@dataclass(frozen=True)
class Prediction:
    """One entry per row."""

    soc: Floats  # counted from the first row's
    voltage_v: Floats
    residual_v: Floats  # measured minus model; NaN where nothing was measured

    def rmse_v(self, above_soc: float = -np.inf) -> float:
        """NaN if no measured row lies above that SOC."""
        errors = self.residual_v[(self.soc > above_soc) & np.isfinite(self.residual_v)]
        return float(np.sqrt(np.mean(errors**2))) if len(errors) else np.nan


def predict(
    model: EcmModel,
    trace: Trace,
    initial_soc: float | None = None,
    capacity_ah: float | None = None,
) -> Prediction:
    """Run the model from rest. The measured voltage serves only to find a missing `initial_soc`."""
    check_start(capacity_ah, initial_soc)
    model, load = model.for_capacity(capacity_ah), load_of(trace)
    if initial_soc is None:
        initial_soc = opening_soc(model, load)
    return follow(
        model, load, initial_soc + load.net_charge_ah / (capacity_ah or model.capacity_ah)
    )


def follow(model: EcmModel, load: Load, soc: Floats) -> Prediction:
    now = model.circuit(soc, load.temperature_c)
    lead = model.depletion_per_a(load.temperature_c) * load.mean_current_a
    surface = soc + surface_lead(load.interval_s, lead)
    r0_ohm = model.circuit(surface, load.temperature_c).r0_ohm if lead.any() else now.r0_ohm
    during = model.circuit(midway(surface), load.temperature_c)
    voltage = now.ocv_v + r0_ohm * load.current_a
    if model.has_hysteresis:
        voltage += now.hysteresis_v * branch(soc, model.hysteresis_width)
    share = during.share_at(load.mean_current_a)
    steady = during.r_ohm * share * load.mean_current_a
    for decay, target in zip(
        np.exp(-load.interval_s / (during.tau_s * share)), steady, strict=True
    ):
        voltage += relaxed(decay, (1 - decay) * target)
    return Prediction(soc, voltage, load.voltage_v - voltage)


def opening_soc(model: EcmModel, load: Load) -> float:
    """The SOC that explains the first readings, taking the cell to have rested before them."""
    measured = np.flatnonzero(np.isfinite(load.voltage_v))
    if not len(measured):
        raise AnalysisError("There is no voltage to tell the SOC from. Give --initial-soc.")
    first = measured[0]
    grid = np.linspace(model.ocv_soc[0], model.ocv_soc[-1], 2001)
    circuit = model.circuit(grid, load.temperature_c[first])
    current = float(load.current_a[first])
    # A row logged under load comes about one interval after the load began.
    pace_s = float(load.interval_s[min(first + 1, len(load) - 1)])
    expected = circuit.ocv_v + circuit.hysteresis_v * [branch_at_start(soc) for soc in grid]
    if current:
        expected += current * circuit.dcir_ohm(abs(current), pace_s)
    found = grid[np.argmin(np.abs(expected - load.voltage_v[first]))]
    return float(found - load.net_charge_ah[first] / model.capacity_ah)


def typical_temperature_c(model: EcmModel, trace: Trace) -> float:
    return float(np.nan_to_num(np.median(temperatures(trace)[0]), nan=model.usual_temperature_c))


def misgivings(model: EcmModel, trace: Trace, soc: Floats) -> list[str]:
    """The ways in which a trace, at these SOCs, lies outside what the model was fitted to."""
    notes = []
    voltage = trace.voltage_v[np.isfinite(trace.voltage_v)]
    if (
        len(voltage)
        and not 0.9 * model.min_voltage_v < np.median(voltage) < 1.1 * model.max_voltage_v
    ):
        notes.append(
            f"its voltage is near {np.median(voltage):.3g} V, but the model's cell works from "
            f"{model.min_voltage_v:.3g} to {model.max_voltage_v:.3g} V. Is it the right model?"
        )
    low, high = model.ocv_soc[0], model.ocv_soc[-1]
    if soc.min() < low - 0.03 or soc.max() > high + 0.03:
        notes.append(
            f"its SOC goes from {soc.min():.2f} to {soc.max():.2f}, but the model knows only "
            f"{low:.2f} to {high:.2f}. Check --initial-soc and --capacity."
        )
    elif high - low < 0.25:
        notes.append(f"the model knows only SOC {low:.3f} to {high:.3f}. Is the capacity in Ah?")
    typical = typical_temperature_c(model, trace)
    nearest = model.nearest_isotherm(typical)
    if nearest.reason:
        notes.append(f"the model's fit is {nearest.verdict}. {nearest.reason}")
    if (
        typical < model.isotherms[0].temperature_c - 10
        or typical > model.isotherms[-1].temperature_c + 10
    ):
        notes.append(
            f"it is at {typical:.0f} degC, and the model is extrapolated from "
            f"{nearest.temperature_c:.0f} degC. Add a test at that temperature to the fit."
        )
    return notes
