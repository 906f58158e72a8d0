"""The constant-current part of each charge, as charge against voltage."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from ..cycles import Flow, Step, cycle_numbers, find_steps, integrate
from ..cycles.integration import filled
from ..data import Flags, Floats, Trace
from ..errors import AnalysisError
from ..order_statistics import quantile

# Judgements of what lithium-ion cells and their logs look like.
_FEWEST_ROWS = 5
_LOWEST_CELL_V, _HIGHEST_CELL_V = 0.5, 5.0
_FULL_CELL_V = 4.25  # a bare pack voltage is taken for cells of no more than this
_MOST_V_FOR_ONE = 60.0  # beyond it, grids in millivolts would cost far more than the rows do
_LFP_PLATEAU_V = 3.3
# A plateau: the middle half of the charge lies within this share of its voltage, and the top is
# this many times as far above it.
_FLAT, _STEEP_TOP = 0.03, 1.5
_SAME_CURRENT, _NEW_CURRENT = 0.01, 0.05  # relative changes: within one charge, and as it begins
_SPIKE_V = 0.05  # per cell: a reading this far from both of its neighbours is dropped
_STEEP_OPENING = 3.0  # the slope in the first minute, over that in the fourth and fifth


@dataclass(frozen=True)
class Charge:
    """A constant-current charge. For a pack, voltage is the mean over its series cells."""

    charge_ah: Floats  # from the first row
    voltage_v: Floats  # as measured
    current_a: float
    temperature_c: Floats | None = None
    cycle: int = 1
    start: int = 0  # rows of its trace
    stop: int = 0
    began_here: bool = False  # the current was seen to begin, rather than the log

    @cached_property
    def rising(self) -> tuple[Floats, Floats]:
        """Strictly rising voltages, and the charge at each.

        Sorting leaves a clean curve as it is and untangles a noisy one. Equal readings, as a
        coarse converter gives, become one point at their middle.
        """
        if (self.voltage_v[1:] > self.voltage_v[:-1]).all():
            return self.voltage_v, self.charge_ah
        voltage = np.sort(self.voltage_v)
        firsts = np.flatnonzero(np.append(True, voltage[1:] > voltage[:-1]))
        lasts = np.append(firsts[1:], len(voltage)) - 1
        return voltage[firsts], (self.charge_ah[firsts] + self.charge_ah[lasts]) / 2

    @property
    def low_v(self) -> float:
        return float(self.rising[0][0])

    @property
    def high_v(self) -> float:
        return float(self.rising[0][-1])

    @property
    def total_ah(self) -> float:
        return float(self.charge_ah[-1] - self.charge_ah[0])

    @property
    def mean_temperature_c(self) -> float | None:
        return None if self.temperature_c is None else float(self.temperature_c.mean())

    @property
    def opens_steeply(self) -> bool:
        """Whether it starts with a steep rise, as from empty or where a current has just begun."""
        voltage, charge = self.rising
        minute_ah = min(self.current_a / 60, (charge[-1] - charge[0]) / 5)
        at = np.interp(charge[0] + np.array([0, 1, 3, 5]) * minute_ah, charge, voltage)
        return bool(at[1] - at[0] > _STEEP_OPENING * (at[3] - at[2]) / 2 > 0)

    def moved(self, by_v: float) -> "Charge":
        """The same charge, that much higher in voltage."""
        if not by_v:
            return self
        moved = replace(self, voltage_v=self.voltage_v + by_v)
        vars(moved)["rising"] = self.rising[0] + by_v, self.rising[1]  # saves sorting it again
        return moved

    def voltage_at(self, charge_ah: ArrayLike) -> Floats:
        """The voltage at each charge from the first row; NaN outside the curve."""
        voltage, charge = self.rising
        return np.asarray(np.interp(np.asarray(charge_ah, float), charge, voltage, np.nan, np.nan))


def series_count(trace: Trace) -> int:
    """The series cells that a trace logs; for a bare pack voltage, the likeliest count.

    That is the fewest cells of up to 4.25 V, unless the curve is as flat as only LFP's is: then the
    count that puts its plateau at LFP's voltage.

    Args:
        trace: The samples of a cell or a pack.

    Returns:
        The number of cells in series, which is 1 for a single cell.
    """
    top = _nearly_highest(trace.voltage_v)
    if top <= _HIGHEST_CELL_V:
        return 1
    cell_v = 0.0 if trace.cell_voltages_v is None else _nearly_highest(trace.cell_voltages_v)
    if cell_v > _LOWEST_CELL_V:
        return max(round(top / cell_v), 1)
    plateau_v = _plateau_v(trace)
    return round(plateau_v / _LFP_PLATEAU_V) if plateau_v else int(np.ceil(top / _FULL_CELL_V))


def _plateau_v(trace: Trace) -> float | None:
    """The voltage of a flat plateau below a steep top, if the trace has one."""
    every = slice(None, None, len(trace) // 5000 + 1)
    voltage, current = trace.voltage_v[every], trace.current_a[every]
    moved = np.nan_to_num(current * np.gradient(trace.time_s[every]) if len(voltage) > 1 else 0.0)
    middles = []
    for own in (moved > 0, moved < 0):
        own &= np.isfinite(voltage)
        if own.sum() >= _FEWEST_ROWS:
            quartiles = np.quantile(
                voltage[own], [0.25, 0.5, 0.75], weights=abs(moved[own]), method="inverted_cdf"
            )
            body_v, above_v = np.ptp(quartiles), np.nanmax(voltage) - quartiles[2]
            if body_v > _FLAT * quartiles[1] or above_v <= _STEEP_TOP * body_v:
                return None
            middles.append(quartiles[1])
    return float(np.mean(middles)) if middles else None


def _nearly_highest(values: Floats) -> float:
    sample = values[:: len(values) // 5000 + 1]
    sample = sample[np.isfinite(sample)]
    return quantile(sample, 0.99) if len(sample) else 0.0


def find_charges(
    trace: Trace, series: int | None = None, flow: Flow | None = None, *, discharges: bool = False
) -> list[Charge]:
    """Find the constant-current part of every charge.

    Args:
        trace: It needs no step or cycle labels.
        series: The cells in series, by which the voltage is divided. By default, `series_count`.
        flow: The trace's, from `cycles.integrate`, to save integrating it again.
        discharges: Find the discharges instead, each reversed so that its voltage rises.

    Returns:
        The charges in order of time.

    Raises:
        AnalysisError: The voltage is too high for that number of cells in series.
    """
    if len(trace) < _FEWEST_ROWS or not np.isfinite(trace.voltage_v).any():
        return []
    flow = flow or integrate(trace)
    series = series or series_count(trace)
    if _nearly_highest(trace.voltage_v) > series * _MOST_V_FOR_ONE:
        raise AnalysisError(
            f"{_nearly_highest(trace.voltage_v):.0f} V is too much for {series} in series. "
            "Give the number of series cells, or check the voltage's unit."
        )
    cycles = cycle_numbers(trace, flow)
    breaks = flow.gap_before | (np.diff(cycles, prepend=cycles[0]) != 0)
    found = (
        _charge(trace, flow, slice(start, stop), series, int(cycles[(start + stop) // 2]))
        for start, stop in _constant_spans(find_steps(trace, flow), breaks, -1 if discharges else 1)
    )
    return [charge for charge in found if charge is not None]


def _constant_spans(steps: list[Step], breaks: Flags, sign: int) -> list[tuple[int, int]]:
    """Rows at one current with no break, however many steps they were labelled as."""
    joined: list[tuple[int, int]] = []
    level = np.inf
    for step in steps:
        if sign * step.current_a <= 0 or step.constant_stop == step.start:
            continue
        same_current = abs(level / step.current_a - 1) < _SAME_CURRENT
        goes_on = joined and joined[-1][1] == step.start and same_current
        joined.append((joined.pop()[0] if goes_on else step.start, step.constant_stop))
        level = step.current_a
    spans: list[tuple[int, int]] = []
    for start, stop in joined:
        cuts = start + 1 + np.flatnonzero(breaks[start + 1 : stop])
        spans.extend(pairwise([start, *cuts.tolist(), stop]))
    return spans


def _charge(trace: Trace, flow: Flow, rows: slice, series: int, cycle: int) -> Charge | None:
    voltage = trace.voltage_v[rows] / series
    charge = np.cumsum(flow.charge_ah[rows])
    seconds = float(flow.duration_s[rows][1:].sum())
    if len(voltage) < _FEWEST_ROWS or seconds <= 0:
        return None
    current = float(charge[-1] - charge[0]) * 3600 / seconds
    sound = np.isfinite(voltage) & np.isfinite(trace.current_a[rows])
    rise = np.diff(voltage)
    lone = np.flatnonzero(np.abs(rise[1:]) > _SPIKE_V)
    sound &= np.abs(voltage) <= _MOST_V_FOR_ONE
    sound[1 + lone[rise[lone] * np.sign(rise[lone + 1]) < -_SPIKE_V]] = False
    order = slice(None, None, 1 if current > 0 else -1)
    voltage, charge = voltage[sound][order], charge[sound][order]
    if len(voltage) < _FEWEST_ROWS or voltage[-1] <= voltage[0] or current == 0:
        return None
    temperature = None
    if trace.temperature_c is not None and np.isfinite(trace.temperature_c[rows]).any():
        temperature = filled(trace.temperature_c[rows])[sound][order]
    began = rows.start > 0 and not flow.gap_before[rows.start]
    began = began and bool(abs(trace.current_a[rows.start - 1] / current - 1) > _NEW_CURRENT)
    # A coarse counter stands still between its ticks.
    if not (charge[1:] > charge[:-1]).all():
        charge = abs(current) / 3600 * np.cumsum(flow.duration_s[rows])[sound][order] * order.step
    charge = charge - charge[0]
    return Charge(charge, voltage, abs(current), temperature, cycle, rows.start, rows.stop, began)
