"""A cell model's tables, smoothed, extended and resampled on the integrator's even grids."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from . import kernel
from .kernel import Array

if TYPE_CHECKING:
    from .cells import CellModel

# Arrhenius slopes in kelvin, used beyond a table's temperatures. Ri doubles from 25 to 0 degC.
_RI_K, _RC_K, _TAU_K, _DEPLETION_K = 2400.0, 2400.0, 600.0, 3000.0
# The SOC over which each steep end reaches the datasheet's limit.
_LOW_END, _HIGH_END = 0.02, 0.012


@dataclass(frozen=True)
class Grids:
    curves: Array
    circuit: Array
    low_wall: float  # volts per SOC squared
    high_wall: float
    rest_curve: tuple[Array, Array]  # SOC and OCV, steep ends included


def resample(model: "CellModel") -> Grids:
    soc = np.linspace(0, 1, kernel.CURVE_POINTS)
    fresh = _smooth_ocv(model, soc)
    curves = np.column_stack(
        [fresh, _worn_ocv(soc, fresh), np.interp(soc, model.soc, model.hysteresis_v)]
    )

    depletion = _over_grid(np.array([25.0]), model.soc, np.ones((1, len(model.soc))), _DEPLETION_K)
    columns = [_over_grid(model.temperature_c, model.soc, model.r0_ohm, _RI_K)]
    columns.append(model.depletion * depletion)
    for ohm, tau in zip(model.rc_ohm, model.rc_tau_s, strict=True):
        columns.append(_over_grid(model.temperature_c, model.soc, ohm, _RC_K))
        columns.append(_over_grid(model.temperature_c, model.soc, tau, _TAU_K))

    low, high = model.datasheet["min_voltage_v"], model.datasheet["max_voltage_v"]
    least = 0.06 * (high - low)
    low_wall = max(fresh[0] - low, least) / _LOW_END**2
    high_wall = max(high - fresh[-1], least) / _HIGH_END**2
    under = np.linspace(-0.1, 0, 200, endpoint=False)
    over = np.linspace(1.0005, model.steep_above_soc + 0.1, 500)
    first, last = np.diff(fresh)[[0, -1]] / soc[1]
    steep = np.maximum(over - model.steep_above_soc, 0)
    rest_curve = (
        np.concatenate([under, soc, over]),
        np.concatenate(
            [
                fresh[0] + first * under - low_wall * under**2,
                fresh,
                fresh[-1] + last * (over - 1) + high_wall * steep**2,
            ]
        ),
    )
    return Grids(curves, np.stack(columns, axis=-1), low_wall, high_wall, rest_curve)


def _smooth_ocv(model: "CellModel", soc: Array) -> Array:
    """Through every point of the table, and straight on where it stops short of 0 or 1."""
    from scipy.interpolate import CubicSpline, PchipInterpolator

    points = np.maximum.accumulate(model.ocv_v)  # a fitted plateau can dip by its noise
    inside = np.clip(soc, model.soc[0], model.soc[-1])
    # A spline's IC curve has no corners, but on a plateau only PCHIP keeps rising.
    spline = CubicSpline(model.soc, points, bc_type=("not-a-knot", "natural"))
    secants = np.diff(points) / np.diff(model.soc)
    rising = spline(inside, 1).min() > 0.5 * secants.min() > 0
    curve = spline(inside) if rising else PchipInterpolator(model.soc, points)(inside)
    return _rising(curve + (soc - inside) * np.where(soc < inside, secants[0], secants[-1]))


def _worn_ocv(soc: Array, fresh: Array) -> Array:
    """The curve that ageing moves towards: its plateaus blurred and raised, its ends the same."""
    reach = len(soc) // 4
    bell = np.exp(-0.5 * (np.arange(-reach, reach + 1) * soc[1] / 0.08) ** 2)
    padded = np.pad(fresh, reach, mode="reflect", reflect_type="odd")
    blurred = np.convolve(padded, bell / bell.sum(), mode="valid")
    span = np.ptp(np.interp([0.1, 0.9], soc, fresh))
    return _rising(blurred + 0.03 * span * np.sin(np.pi * soc))


def _rising(voltage: Array) -> Array:
    return np.maximum.accumulate(voltage) + np.linspace(-1e-6, 1e-6, len(voltage))


def _over_grid(temperature_c: Array, soc: Array, table: Array, slope_k: float) -> Array:
    """Linear in SOC; Arrhenius between the table's temperatures, and with `slope_k` beyond."""
    grid_soc = np.linspace(0, 1, kernel.CIRCUIT_POINTS)
    grid_c = kernel.COLDEST_C + kernel.GRID_STEP_C * np.arange(kernel.TEMPERATURE_POINTS)
    wanted, given = -1 / (grid_c + 273.15), -1 / (temperature_c + 273.15)
    logs = np.log(np.maximum([np.interp(grid_soc, soc, row) for row in table], 1e-12))
    between = np.array([np.interp(wanted, given, column) for column in logs.T]).T
    beyond = np.clip(wanted, given[0], given[-1]) - wanted
    return np.asarray(np.exp(between + slope_k * beyond[:, None]))
