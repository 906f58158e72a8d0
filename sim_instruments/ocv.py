"""A smooth, rising OCV through a table's points, with steep ends beyond them."""

import numpy as np

from .splines import Array, hermite, pchip_slopes, spline_slopes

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


def _interpolate(soc: Array, voltage: Array, wanted: Array) -> Array:
    """Straight on where the table stops short."""
    secants, slopes = np.diff(voltage) / np.diff(soc), pchip_slopes(soc, voltage)
    if 4 <= len(soc) <= 50:  # a spline's IC curve has no corners, but on a plateau it would dip
        smoother = spline_slopes(soc, voltage)
        ends = np.array([smoother[:-1], smoother[1:]])
        if ((ends > 0.3 * secants) & (ends < 2 * secants)).all():
            slopes = smoother
    beyond = wanted - np.clip(wanted, soc[0], soc[-1])
    straight = beyond * np.where(beyond < 0, secants[0], secants[-1])
    return np.asarray(hermite(soc, voltage, slopes, wanted) + straight)
