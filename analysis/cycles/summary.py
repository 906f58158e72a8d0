"""Totals for each cycle, and which cycles measured the capacity."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..data import Flags, Floats, Integers, Trace
from ..errors import AnalysisError
from .integration import Flow, filled, integrate
from .numbering import HalfCycles, cycle_starts, half_cycles
from .steps import split_totals


@dataclass(frozen=True)
class CycleSummary:
    """A value for each cycle; NaN where it has none."""

    cycle: Integers
    start: Integers  # rows
    stop: Integers
    started_s: Floats
    ended_s: Floats
    charge_ah: Floats
    discharge_ah: Floats  # magnitude
    charge_wh: Floats
    discharge_wh: Floats
    temperature_c: Floats  # mean
    capacity_ah: Floats  # the cycle's largest full discharge
    capacity_current_a: Floats  # magnitude
    capacity_stop: Integers  # one past that discharge's last row; 0 if there is none
    reason: tuple[str, ...]  # why it has no capacity
    measured_on: Literal["discharge", "charge"]  # on charge where a trace holds nothing else
    halves: HalfCycles
    full: Flags  # for each of `halves`: it measured the capacity

    def __len__(self) -> int:
        return len(self.cycle)

    @property
    def complete(self) -> Flags:
        return np.isfinite(self.capacity_ah)

    @property
    def coulombic_efficiency(self) -> Floats:
        return ratio(self.discharge_ah, self.charge_ah, self._round_trip)

    @property
    def energy_efficiency(self) -> Floats:
        return ratio(self.discharge_wh, self.charge_wh, self._round_trip)

    @property
    def _round_trip(self) -> Flags:
        return is_round_trip(self.charge_ah, self.discharge_ah)

    @property
    def comparable(self) -> Flags:
        """The complete cycles at the commonest rate, whose capacities make one fade curve."""
        return self.complete & at_usual_rate(self.capacity_current_a)


def summarize(trace: Trace, flow: Flow | None = None) -> CycleSummary:
    """Summarise each cycle. A trace without cycle labels is numbered as by `cycle_numbers`."""
    if not len(trace):
        raise AnalysisError("The trace has no rows.")
    flow = flow or integrate(trace)
    halves = half_cycles(trace, flow)
    starts = cycle_starts(trace, halves)
    stops = np.append(starts[1:], len(trace))
    charge_ah, discharge_ah = split_totals(flow.charge_ah, starts)
    charge_wh, discharge_wh = split_totals(flow.energy_wh, starts)
    temperature = np.full(len(starts), np.nan)
    if trace.temperature_c is not None:
        temperature = np.add.reduceat(filled(trace.temperature_c), starts) / (stops - starts)

    on_charge = len(halves) > 1 and bool((halves.charge_ah > 0).all())
    faults: list[str | None] = ["no voltage"] * len(halves)
    if not np.isnan(halves.end_voltage_v).any():
        faults = _charge_faults(trace, flow, halves) if on_charge else _discharge_faults(halves)
    capacity, current = np.full((2, len(starts)), np.nan)
    capacity_stop = np.zeros(len(starts), np.int64)
    reasons = [
        "hardly any discharge" if ah else "no discharge" for ah in discharge_ah > 0.01 * charge_ah
    ]
    owners = np.searchsorted(starts, (halves.start + halves.stop) // 2, side="right") - 1
    for half in np.argsort(np.abs(halves.charge_ah)).tolist():  # the largest has the last word
        owner, fault = owners[half], faults[half]
        if fault == "":
            capacity[owner], current[owner] = halves.charge_ah[half], halves.current_a[half]
            capacity_stop[owner], reasons[owner] = halves.stop[half], ""
        elif fault is not None and reasons[owner]:
            reasons[owner] = fault
    return CycleSummary(
        cycle=np.arange(1, len(starts) + 1) if trace.cycle is None else trace.cycle[starts],
        start=starts,
        stop=stops,
        started_s=trace.time_s[starts],
        ended_s=trace.time_s[stops - 1],
        charge_ah=charge_ah,
        discharge_ah=discharge_ah,
        charge_wh=charge_wh,
        discharge_wh=discharge_wh,
        temperature_c=temperature,
        capacity_ah=np.abs(capacity),
        capacity_current_a=np.abs(current),
        capacity_stop=capacity_stop,
        reason=tuple(reasons),
        measured_on="charge" if on_charge else "discharge",
        halves=halves,
        full=np.array([fault == "" for fault in faults], bool),
    )


def ratio(top: Floats, bottom: Floats, where: Flags | None = None) -> Floats:
    valid = bottom > 0 if where is None else where & (bottom > 0)
    return np.asarray(np.divide(top, bottom, out=np.full(len(top), np.nan), where=valid))


def is_round_trip(charge_ah: Floats, discharge_ah: Floats) -> Flags:
    """Whether a cycle came back near enough to where it began for an efficiency to mean much."""
    return (discharge_ah > 0.5 * charge_ah) & (discharge_ah < 1.2 * charge_ah)


def at_usual_rate(current_a: Floats) -> Flags:
    """The currents within 10% of the one that most others are near."""
    known = np.sort(current_a[current_a > 0])
    if not len(known):
        return np.zeros(len(current_a), bool)
    near = np.searchsorted(known, known * 1.1) - np.searchsorted(known, known / 1.1)
    usual = known[near.argmax()]
    return np.asarray((current_a > usual / 1.1) & (current_a < usual * 1.1))


def rate_groups(current_a: Floats) -> list[Integers]:
    """The indices at each rate, the commonest first."""
    groups, left = [], np.flatnonzero(current_a > 0)
    while len(left):
        usual = at_usual_rate(current_a[left])
        groups.append(left[usual])
        left = left[~usual]
    return groups


def _reached(depth_v: Floats, window_v: float) -> Flags:
    """Which half-cycles went as far as the cut-off, `depth_v` growing in their direction.

    The cut-off is the furthest level that recurs through the test, so that check-ups count and
    the partial cycles between them do not. Failing that, it is the usual level.
    """
    far = np.flatnonzero(depth_v >= np.sort(depth_v)[-3:][0] - 0.2 * window_v)
    if len(depth_v) < 5:
        return np.asarray(depth_v >= depth_v.max() - 0.1 * window_v)
    levels = depth_v[far] if np.ptp(far) >= len(depth_v) / 2 else depth_v
    cutoff = np.median(levels)
    scatter = np.median(np.abs(levels - cutoff))
    return np.asarray(depth_v >= cutoff - min(max(0.03 * window_v, 12 * scatter), 0.2 * window_v))


def _window(halves: HalfCycles) -> float:
    return float(np.ptp(np.quantile([halves.start_voltage_v, halves.end_voltage_v], [0.02, 0.98])))


def _from_empty(trace: Trace, flow: Flow, rows: slice) -> bool:
    """Whether a charge opens with the steep foot that every chemistry has."""
    held, voltage = np.cumsum(flow.charge_ah[rows]), filled(trace.voltage_v[rows])
    foot, middle = np.interp(np.array([0.05, 0.5]) * held[-1], held, voltage)
    return bool((foot - voltage[0]) / 0.05 > 2 * (middle - foot) / 0.45)


def _charge_faults(trace: Trace, flow: Flow, halves: HalfCycles) -> list[str | None]:
    window = _window(halves)
    whole = _reached(-halves.start_voltage_v, window) & _reached(halves.end_voltage_v, window)
    whole &= [_from_empty(trace, flow, rows) for rows in map(slice, halves.start, halves.stop)]
    faults = np.where(halves.interrupted, "gap in the charge", np.where(whole, "", "part charge"))
    return list(faults.tolist())


def _discharge_faults(halves: HalfCycles) -> list[str | None]:
    """For each discharge, why it did not measure the capacity, or ""; None for a charge."""
    faults: list[str | None] = [None] * len(halves)
    charging = halves.charge_ah > 0
    if charging.all():
        return faults
    window = _window(halves)
    emptied, topped, tapered = np.ones((3, len(halves)), bool)
    emptied[~charging] = _reached(-halves.end_voltage_v[~charging], window)
    if charging.any():
        topped[charging] = _reached(halves.end_voltage_v[charging], window)
        ends, rates = halves.end_current_a, halves.current_a
        usual = np.sort(ends[charging & topped])[(np.count_nonzero(charging & topped) - 1) // 2]
        tapered = ends <= np.maximum(np.minimum(3 * usual, 0.8 * rates), 1.2 * usual)
        if np.median((ends / rates)[charging & topped]) > 0.8:
            tapered[:] = True  # this test has no CV stage
    charged = np.append(False, charging[:-1]) & ~charging
    # A discharge whose charge was not logged must start as high as the others do.
    known = charged & np.roll(topped & tapered, 1)
    high_v = np.quantile(halves.start_voltage_v[known if known.any() else ~charging], 0.5)
    if not known.any() and charging.any():
        high_v = max(high_v, halves.end_voltage_v[charging].max() - 0.1 * window)
    for half in np.flatnonzero(~charging).tolist():
        if halves.interrupted[half]:
            faults[half] = "gap in the discharge"
        elif not emptied[half]:
            faults[half] = "discharge cut short"
        elif not charged[half]:
            full = halves.start_voltage_v[half] >= high_v - 0.03 * window
            faults[half] = "" if full else "not charged before"
        elif not topped[half - 1]:
            faults[half] = "charge cut short"
        else:
            faults[half] = "" if tapered[half - 1] else "CV stage missing or cut short"
    return faults
