"""Incremental capacity (dQ/dV) and differential voltage (dV/dQ)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..data import Floats
from ..errors import AnalysisError
from ..order_statistics import median
from .charges import Charge

_MOST_POINTS = 20_000
_GAUSSIAN = np.exp(-0.5 * (np.arange(-16, 17) / 4) ** 2)
_GAUSSIAN /= _GAUSSIAN.sum()

# The smoothing's width is the largest of these. They are judgements.
_SMOOTHING_OF_BODY = 0.04  # of the voltage range that holds the middle half of the charge
_SMOOTHING_OF_NOISE = 2.0  # times the noise's standard deviation
_SMOOTHING_OF_SPACING = 0.7  # of the voltage between readings
_LEAST_SMOOTHING_V = 0.001


@dataclass(frozen=True)
class IcCurve:
    """Incremental capacity, dQ/dV, against voltage."""

    voltage_v: Floats  # evenly spaced
    ic_ah_per_v: Floats
    step_v: float  # between its points


@dataclass(frozen=True)
class DvCurve:
    """Differential voltage, dV/dQ, against charge."""

    charge_ah: Floats
    dv_v_per_ah: Floats


def fixed_step_ic(charge: Charge, step_v: float = 0.05) -> IcCurve:
    """dQ/dV as published, on a fixed grid of voltages and without smoothing.

    Args:
        charge: A constant-current charge, from `find_charges`.
        step_v: The spacing of the grid, in V.

    Returns:
        The charge taken in each interval over its width, in Ah/V.

    Raises:
        AnalysisError: The step is too small.
    """
    if not step_v > 0 or (charge.high_v - charge.low_v) / step_v > _MOST_POINTS:
        raise AnalysisError(f"A voltage step of {step_v:g} V is too small. Try 0.01 to 0.1 V.")
    first, last = np.ceil(charge.low_v / step_v - 1e-6), np.floor(charge.high_v / step_v + 1e-6)
    edges = np.arange(first, last + 1) * step_v
    return IcCurve(
        edges[1:] - step_v / 2, np.diff(np.interp(edges, *charge.rising)) / step_v, step_v
    )


def smooth_ic(charge: Charge, smoothing_v: float | None = None) -> IcCurve:
    """The incremental capacity dQ/dV, smoothed by a Gaussian, which keeps each peak's area.

    Args:
        charge: A constant-current charge, from `find_charges`.
        smoothing_v: The Gaussian's standard deviation in V. By default, that of `choose_smoothing`.

    Returns:
        The curve in Ah/V, against the voltage.
    """
    smoothing_v = choose_smoothing([charge]) if smoothing_v is None else smoothing_v
    fine = fixed_step_ic(charge, smoothing_v / 4)
    return IcCurve(fine.voltage_v, _blur(fine.ic_ah_per_v), fine.step_v)


def smooth_dv(charge: Charge, smoothing: float = 0.01) -> DvCurve:
    """The differential voltage dV/dQ, smoothed by a Gaussian.

    Args:
        charge: A constant-current charge, from `find_charges`.
        smoothing: The Gaussian's standard deviation, as a share of the whole charge.

    Returns:
        The curve in V/Ah, against the charge in Ah.
    """
    voltage, held = charge.rising
    edges = np.linspace(held[0], held[-1], round(4 / smoothing) + 1)
    slope = np.diff(np.interp(edges, held, voltage)) / np.diff(edges)
    return DvCurve((edges[1:] + edges[:-1]) / 2, _blur(slope))


def choose_smoothing(charges: Sequence[Charge]) -> float:
    """One `smoothing_v` for all of these charges, so that their peaks' heights can be compared.

    It is a small share of the voltage range that holds the charge, or more where noise, the
    converter's resolution or the distance between samples calls for it.

    Args:
        charges: Constant-current charges of one cell, from `find_charges`.

    Returns:
        The standard deviation of the Gaussian, in V.
    """
    widths = []
    for charge in charges[:: len(charges) // 15 + 1]:
        voltage, held = charge.rising
        quarters = held[0] + np.array([0.25, 0.75]) * (held[-1] - held[0])
        middle = np.searchsorted(held, quarters)
        central = voltage[max(middle[0] - 1, 0) : middle[1] + 2]
        spacing = median(np.diff(central)) if len(central) > 1 else 0.0
        bends = np.abs(np.diff(charge.voltage_v, 2))
        noise = 0.6 * median(bends) if len(bends) else 0.0  # 1/(0.6745 sqrt(6))
        body = np.ptp(np.interp(quarters, held, voltage))
        scatter = max(_SMOOTHING_OF_NOISE * noise, _SMOOTHING_OF_SPACING * spacing)
        widths.append(max(_SMOOTHING_OF_BODY * body, scatter, _LEAST_SMOOTHING_V))
    return float(f"{np.median(widths):.2g}")


def _blur(values: Floats) -> Floats:
    """By a Gaussian with a deviation of four points. The ends are mirrored."""
    if not len(values):
        return values
    reach, period = len(_GAUSSIAN) // 2, 2 * len(values)
    at = np.arange(-reach, len(values) + reach) % period
    return np.convolve(values[np.minimum(at, period - 1 - at)], _GAUSSIAN, "valid")
