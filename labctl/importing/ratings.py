"""A cell's ratings as far as its data show them, for a file that comes with no datasheet."""

import numpy as np

from labctl.analysis.cycles import CycleSummary, Flow
from labctl.analysis.data import Trace
from labctl.analysis.ic import series_count
from labctl.analysis.order_statistics import median
from labctl.protocols.ratings import CellDescription, CellRatings

STAND_IN = "The rated capacity is not known"  # begins the note of a run that has a stand-in
UNKNOWN = CellRatings(
    capacity_ah=0,
    min_voltage_v=0,
    max_voltage_v=0,
    max_charge_a=0,
    max_discharge_a=0,
    cutoff_a=0,
    nominal_voltage_v=0,
)


def swing_ah(flow: Flow) -> float:
    """The most charge that passed one way between two gaps: the least that the cell holds."""
    net, starts = flow.net_charge_ah, np.append(0, np.flatnonzero(flow.gap_before))
    return float((np.maximum.reduceat(net, starts) - np.minimum.reduceat(net, starts)).max())


def first_capacity_ah(cycles: CycleSummary) -> float | None:
    measured = cycles.capacity_ah[cycles.comparable]
    return float(measured[0]) if len(measured) else None


def observed_ratings(trace: Trace, capacity_ah: float) -> CellRatings:
    """Limits that the data keep within, single stray readings aside."""
    voltage = trace.voltage_v[np.isfinite(trace.voltage_v)]
    if len(voltage) > 2:
        before, own, after = voltage[:-2], voltage[1:-1], voltage[2:]
        stray = (
            np.minimum(np.abs(own - before), np.abs(own - after)) > 0.4 * np.abs(own + before) / 2
        )
        voltage = voltage[~np.concatenate([[False], stray, [False]])]
    current = np.nan_to_num(trace.current_a)
    largest = float(np.abs(current).max())
    return CellRatings(
        capacity_ah=capacity_ah,
        min_voltage_v=_short(voltage.min()),
        max_voltage_v=_short(voltage.max()),
        max_charge_a=_short(current.max() if current.max() > 0 else largest),
        max_discharge_a=_short(-current.min() if current.min() < 0 else largest),
        cutoff_a=_short(capacity_ah / 20),
        nominal_voltage_v=_short(median(voltage)),
        series=series_count(trace),
    )


def _short(value: float | np.floating) -> float:
    return float(f"{value:.5g}")


def differ(old: CellRatings, new: CellRatings, capacity_share: float) -> bool:
    """Whether analyses made with the one would mislead beside those made with the other."""
    window_v = 0.05 * (new.max_voltage_v - new.min_voltage_v)
    return (
        any(getattr(new, name) != getattr(old, name) for name in CellDescription.model_fields)
        or abs(new.capacity_ah - old.capacity_ah) > capacity_share * new.capacity_ah
        or abs(new.min_voltage_v - old.min_voltage_v) > window_v
        or abs(new.max_voltage_v - old.max_voltage_v) > window_v
    )
