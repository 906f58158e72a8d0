"""A smooth, rising OCV through a table's points, with steep ends beyond them.

This needs only numpy, because commands that merely read a lab's cells use it.
"""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

POINTS = 1001
# The SOC over which each steep end reaches the datasheet's limit.
_LOW_END, _HIGH_END = 0.02, 0.012


class OcvCurve:
    def __init__(
        self, soc: Array, ocv_v: Array, window_v: tuple[float, float], steep_above_soc: float
    ) -> None:
        self.soc = np.linspace(0, 1, POINTS)
        # A fitted plateau can dip by its noise.
        self.fresh = fresh = _rising(_interpolate(soc, np.maximum.accumulate(ocv_v), self.soc))
        low, high = window_v
        least = 0.06 * (high - low)
        self.low_wall = max(fresh[0] - low, least) / _LOW_END**2  # volts per SOC squared
        self.high_wall = max(high - fresh[-1], least) / _HIGH_END**2

        under = np.linspace(-0.1, 0, 200, endpoint=False)
        over = np.linspace(1.0005, steep_above_soc + 0.1, 500)
        first, last = np.diff(fresh)[[0, -1]] / self.soc[1]
        steep = np.maximum(over - steep_above_soc, 0)
        self.whole_soc = np.concatenate([under, self.soc, over])
        self.whole_v = np.concatenate(
            [
                fresh[0] + first * under - self.low_wall * under**2,
                fresh,
                fresh[-1] + last * (over - 1) + self.high_wall * steep**2,
            ]
        )

    def worn(self) -> Array:
        """The curve that ageing moves towards: plateaus blurred and raised, ends the same."""
        reach = POINTS // 4
        bell = np.exp(-0.5 * (np.arange(-reach, reach + 1) * self.soc[1] / 0.08) ** 2)
        padded = np.pad(self.fresh, reach, mode="reflect", reflect_type="odd")
        blurred = np.convolve(padded, bell / bell.sum(), mode="valid")
        span = np.ptp(np.interp([0.1, 0.9], self.soc, self.fresh))
        return _rising(blurred + 0.03 * span * np.sin(np.pi * self.soc))


def _rising(voltage: Array) -> Array:
    return np.maximum.accumulate(voltage) + np.linspace(-1e-6, 1e-6, len(voltage))


def _interpolate(x: Array, y: Array, wanted: Array) -> Array:
    """Cubic pieces, and straight on where the table stops short."""
    widths = np.diff(x)
    secants = np.diff(y) / widths
    inside = np.clip(wanted, x[0], x[-1])
    piece = np.clip(np.searchsorted(x, inside) - 1, 0, len(widths) - 1)
    t = (inside - x[piece]) / widths[piece]
    slopes, secant = _slopes(widths, secants), secants[piece]
    bend = (1 - t) * (slopes[piece] - secant) - t * (slopes[piece + 1] - secant)
    curve = y[piece] + widths[piece] * t * (secant + (1 - t) * bend)
    return np.asarray(curve + (wanted - inside) * secant)


def _slopes(widths: Array, secants: Array) -> Array:
    """A spline's, whose IC curve has no corners; on plateaus, where that would dip, PCHIP's."""
    before, after = secants[:-1], secants[1:]
    left, right = widths[:-1], widths[1:]
    if 3 <= len(widths) <= 50:
        inner = np.arange(1, len(widths))
        system = np.zeros((len(widths) + 1, len(widths) + 1))
        system[inner, inner - 1], system[inner, inner + 1] = right, left
        system[inner, inner] = 2 * (left + right)
        # The first piece goes on bending as the second does; the last ends straight.
        both = widths[0] + widths[1]
        system[0, :2], system[-1, -2:] = (widths[1], both), (1, 2)
        first = ((widths[0] + 2 * both) * widths[1] * before[0] + widths[0] ** 2 * after[0]) / both
        known = [first, *(3 * (right * before + left * after)), 3 * secants[-1]]
        slopes = np.linalg.solve(system, known).astype(np.float64)
        ends = np.array([slopes[:-1], slopes[1:]])
        if ((ends > 0.3 * secants) & (ends < 2 * secants)).all():
            return slopes
    weight = (left + 2 * right) / (3 * (left + right))
    means = before * after / np.maximum(weight * after + (1 - weight) * before, 1e-30)
    if not len(means):
        return np.repeat(secants, 2)
    first = max(2 * secants[0] - means[0], 0.0)
    last = max(2 * secants[-1] - means[-1], 0.0)
    return np.array([first, *means, last])
