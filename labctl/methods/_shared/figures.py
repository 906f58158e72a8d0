"""Axes and figures that several analyses draw."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from labctl.analysis.data import Floats
from labctl.core.figures import Axis, Figure, Series

if TYPE_CHECKING:
    from labctl.analysis.ic import IcCurve


def over_cycles(
    key: str, title: str, label: str, cycle: Floats, values: Mapping[str, Floats], caption: str = ""
) -> list[Figure]:
    """A figure of points, or none if there is nothing to draw."""
    series = [
        Series(name, cycle[known], each[known], "points")
        for name, each in values.items()
        if (known := np.isfinite(each)).any()
    ]
    return [Figure(key, title, Axis("Cycle"), Axis(label), series, caption)] if series else []


def spread_by_cycle(cycle: Floats, most: int) -> list[int]:
    """At most `most` indices, as even in cycle number as the cycles at hand allow."""
    wanted = np.linspace(cycle.min(), cycle.max(), most)
    return sorted({int(np.abs(cycle - each).argmin()) for each in wanted})


def hours_or_seconds(time_s: Floats) -> tuple[Axis, Floats]:
    if np.nanmax(time_s) > 3 * 3600:
        return Axis("Time (h)"), time_s / 3600
    return Axis("Time (s)"), time_s


def voltage_axis(curves: "Sequence[IcCurve]", series: int) -> Axis:
    """Without the long steep start, which holds hardly any charge."""
    starts = [
        curve.voltage_v[np.argmax(curve.ic_ah_per_v > 0.03 * curve.ic_ah_per_v.max())]
        for curve in curves
    ]
    low, high = float(min(starts)), float(max(curve.voltage_v[-1] for curve in curves))
    label = "Voltage (V)" if series == 1 else f"Mean voltage of {series} series cells (V)"
    return Axis(label, range=(low - 0.03 * (high - low), high + 0.02 * (high - low)))
