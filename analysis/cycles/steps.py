"""Find a trace's steps, with or without step labels, and tell what each one was."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

import numpy as np

from ..data import Flags, Floats, Integers, Trace
from ..order_statistics import median
from .integration import Flow, integrate
from .survey import merged, surveyed, zeroed

StepKind = Literal["rest", "current", "voltage", "cccv", "power", "profile"]

_NOISE_ROWS = 50
_RAMP_S = 3.0  # a current may take this long to reach its set-point
_BRIEF_S = 60.0
_BRIEF_IN_A_PROFILE = 6  # this many brief pieces in a row are one profile; a pulse pair has three
# The rest are judgements, made with the vendors' sample files and the ageing data sets in view.
_CONSTANT = 0.004  # the range of a current that is plainly constant, over its mean
_STEADY = 0.03  # the scatter of one that is constant but noisy; also the least change of level
_SUDDEN = 0.5  # a change of this share of the current is a step, whatever the noise
_OVER_NEIGHBOURS, _OVER_NOISE = 5.0, 15.0  # what a smaller change must exceed, in multiples
_HELD_V = 1e-3  # between rows
_HELD_DRIFT = (0.003, 0.006)  # of the voltage, through a brief taper and through a long one
_CONSTANT_POWER = 0.01  # scatter


@dataclass(frozen=True)
class Step:
    """Rows `start` to `stop`, the last excluded. Totals include the interval before `start`."""

    kind: StepKind
    start: int
    stop: int
    constant_stop: int  # where the constant current ends; `start` if there is none
    started_s: float
    ended_s: float
    current_a: float  # of the constant part, or else the mean
    start_voltage_v: float
    end_voltage_v: float
    charge_ah: float
    discharge_ah: float  # magnitude
    charge_wh: float
    discharge_wh: float
    interrupted: bool  # a gap lies within it

    @property
    def rows(self) -> slice:
        return slice(self.start, self.stop)

    @property
    def constant_rows(self) -> slice:
        return slice(self.start, self.constant_stop)

    @property
    def duration_s(self) -> float:
        return self.ended_s - self.started_s


def rest_current(trace: Trace) -> float:
    """The largest current that is taken for an instrument's offset and noise.

    Args:
        trace: The samples.

    Returns:
        Its magnitude in A. Any smaller current counts as a rest.
    """
    return surveyed(trace).rest_a


def find_steps(trace: Trace, flow: Flow | None = None) -> list[Step]:
    """Split a trace into rests, constant currents, holds and other steps.

    Args:
        trace: The samples.
        flow: What `integrate` gave for it, to save integrating again.

    Returns:
        The steps in order, covering every row, each with its charge in Ah and its energy in Wh.
    """
    if not len(trace):
        return []
    trace = surveyed(trace)
    flow = flow or integrate(trace)
    current, voltage, rest_a = zeroed(trace.filled_current_a), trace.filled_voltage_v, trace.rest_a
    starts = step_starts(trace, flow)
    stops = np.append(starts[1:], len(trace))
    totals = np.column_stack(
        [*split_totals(flow.charge_ah, starts), *split_totals(flow.energy_wh, starts)]
    ).tolist()
    interrupted = np.add.reduceat(flow.gap_before, starts, dtype=int) > flow.gap_before[starts]
    low, high = np.minimum.reduceat(current, starts), np.maximum.reduceat(current, starts)
    mean = np.add.reduceat(current, starts) / (stops - starts)
    resting = np.maximum(-low, high) <= rest_a
    constant = high - low <= _CONSTANT * np.abs(mean)
    steps = []
    for index, (start, stop) in enumerate(zip(starts.tolist(), stops.tolist(), strict=True)):
        kind: StepKind
        if resting[index]:
            kind, held, level = "rest", 0, 0.0
        elif constant[index]:
            kind, held, level = "current", stop - start, float(mean[index])
        else:
            kind, held, level = _classify(
                trace.time_s[start:stop], current[start:stop], voltage[start:stop], rest_a
            )
        charge_ah, discharge_ah, charge_wh, discharge_wh = totals[index]
        steps.append(
            Step(
                kind=kind,
                start=start,
                stop=stop,
                constant_stop=start + held,
                started_s=float(trace.time_s[start] - flow.duration_s[start]),
                ended_s=float(trace.time_s[stop - 1]),
                current_a=level,
                start_voltage_v=float(voltage[start]),
                end_voltage_v=float(voltage[stop - 1]),
                charge_ah=charge_ah,
                discharge_ah=discharge_ah,
                charge_wh=charge_wh,
                discharge_wh=discharge_wh,
                interrupted=bool(interrupted[index]),
            )
        )
    return steps


def split_totals(signed: Floats, starts: Integers) -> tuple[Floats, Floats]:
    """The positive and the negative part's sums, as magnitudes, from each start to the next."""
    if not (np.minimum.reduceat(signed, starts) * np.maximum.reduceat(signed, starts) < 0).any():
        net = np.add.reduceat(signed, starts)  # the usual case, which needs no copy of every row
        return np.maximum(net, 0.0), np.maximum(-net, 0.0) + 0.0
    part = np.maximum(signed, 0.0)
    inward = np.add.reduceat(part, starts)
    np.subtract(part, signed, out=part)
    return inward, np.add.reduceat(part, starts)


def step_starts(trace: Trace, flow: Flow) -> Integers:
    """The first row of each step."""
    trace = surveyed(trace)
    found = trace.new_step_rows
    if not len(found) and len(trace) > 1:
        current, voltage = zeroed(trace.filled_current_a), trace.filled_voltage_v
        begins = _level_changes(trace.time_s, current, voltage, trace.rest_a)
        found = np.flatnonzero(begins | flow.gap_before if trace.step is None else begins)
    return merged(np.zeros(1, np.int64), found, trace.new_cycle_rows)


def _level_changes(time: Floats, current: Floats, voltage: Floats, rest_a: float) -> Flags:
    size = np.abs(current)
    larger = np.maximum(size[1:], size[:-1])
    change = np.abs(np.diff(current))
    smaller = np.minimum(size[1:], size[:-1])
    loaded = (current[1:] * current[:-1] > 0) & (smaller > rest_a)
    sudden = change > _SUDDEN * larger
    # A change of level under load must stand out from those beside it and the noise around it.
    levels = np.flatnonzero((change > _STEADY * larger) & loaded)
    margin = np.zeros(_NOISE_ROWS)
    minor = np.concatenate([margin, np.where(sudden, 0.0, change), margin])
    beside = np.minimum(minor[levels + _NOISE_ROWS - 1], minor[levels + _NOISE_ROWS + 1])
    total = np.append(0.0, np.cumsum(minor))
    noise = total[levels + 2 * _NOISE_ROWS + 1] - total[levels] - minor[levels + _NOISE_ROWS]
    sudden[levels] = change[levels] > np.maximum(
        _OVER_NEIGHBOURS * beside, _OVER_NOISE * noise / (2 * _NOISE_ROWS)
    )
    tapering = loaded & (size[1:] < size[:-1])
    tapering &= np.abs(np.diff(voltage)) < _HELD_V
    rows = np.flatnonzero(sudden & ~tapering & (change > 2 * rest_a)) + 1

    # One stray reading within a steady load is not a step.
    stray = np.flatnonzero(np.diff(rows) == 1)
    before, after = current[rows[stray] - 1], current[rows[stray] + 1]
    stray = stray[
        (np.abs(after - before) < _STEADY * np.abs(before)) & (np.abs(before) > 3 * rest_a)
    ]
    rows = np.delete(rows, np.concatenate([stray, stray + 1]))

    edges = np.concatenate([[0], rows, [len(time)]])
    brief = (np.diff(time[np.maximum(edges - 1, 0)]) < _BRIEF_S) | (np.diff(edges) < 3)
    begins = np.zeros(len(time), bool)
    begins[rows] = True
    bounds = np.flatnonzero(np.diff(brief, prepend=False, append=False))
    for first, last in list(pairwise(bounds))[::2]:
        if last - first >= _BRIEF_IN_A_PROFILE:
            begins[edges[first] + 1 : edges[last]] = False
    return begins


def _classify(
    time: Floats, current: Floats, voltage: Floats, rest_a: float
) -> tuple[StepKind, int, float]:
    """A step's kind, its count of leading rows at constant current, and its current."""
    mean = float(current.mean())
    if np.mean(np.abs(current) <= 2 * rest_a) >= 0.9 and abs(mean) <= 2 * rest_a:
        return "rest", 0, 0.0
    ramp = int(np.searchsorted(time, time[0] + min(_RAMP_S, 0.1 * (time[-1] - time[0]))))
    ramp = ramp if ramp < len(time) - 2 else 0
    held, level = _constant_part(current[ramp:])
    steady = _scatter(current[ramp : ramp + held]) if held else np.inf
    held += ramp if held else 0
    if held > 4 and _scatter((current * voltage)[ramp:]) < 0.5 * min(
        _scatter(current[ramp:]), 0.02
    ):
        return "power", 0, mean
    if held >= len(current) - 1 and held > 1 and steady < _STEADY:
        return "current", held, level
    if _is_held_voltage(current[held:], voltage[held:]):
        climb = (np.median(voltage[held:]) - voltage[0]) * np.sign(level)
        if held > 2 and steady < _STEADY and climb > 0.001 * abs(voltage[0]):
            return "cccv", held, level
        return "voltage", 0, mean
    if _scatter(current * voltage) < _CONSTANT_POWER:
        return "power", 0, mean
    if steady < _STEADY and held > 2 and time[held - 1] - time[0] > 0.97 * (time[-1] - time[0]):
        return "current", held, level
    return "profile", 0, mean


def _constant_part(current: Floats) -> tuple[int, float]:
    """How many rows the opening current lasts, overlooking stray readings."""
    level = median(current[:7])
    changes = np.abs(np.diff(current[:200]))
    # A coarse converter flickers between two readings, however seldom.
    flicker = changes[changes > 0].min(initial=0.01 * abs(level)) if changes.any() else 0.0
    noise = 6 * median(changes) if len(current) > 20 else 0.0
    tolerance = min(max(0.005 * abs(level), noise, 1.5 * flicker), 0.05 * abs(level))
    # The end is where rows at the level most outnumber those that are not.
    lead = np.cumsum(np.where(np.abs(current - level) <= tolerance, 1, -1))
    held = int(lead.argmax()) + 1
    return (held, median(current[:held])) if lead[held - 1] > 0 else (0, level)


def _scatter(values: Floats) -> float:
    """The relative width of the middle nine tenths."""
    ordered = np.sort(values)
    trim = len(ordered) // 20
    middle = abs(float(ordered[len(ordered) // 2]))
    return float(ordered[-1 - trim] - ordered[trim]) / middle / 2 if middle else np.inf


def _is_held_voltage(current: Floats, voltage: Floats) -> bool:
    if len(current) < 2:
        return False
    # Sparse logs cannot hide a drift in noise, and noisy rigs may swing about their set-point.
    parts = min(4, len(current))
    levels = np.array([np.median(part) for part in np.array_split(voltage, parts)])
    sizes = np.array([np.abs(part).mean() for part in np.array_split(current, parts)])
    tolerance = _HELD_DRIFT[int(sizes[-1] <= 0.5 * sizes[0])]
    return bool(
        np.ptp(levels) < tolerance * np.abs(levels).max() + _HELD_V
        and _scatter(voltage) < 0.01 + 1e-3 / max(np.abs(levels).max(), 1e-3)
        and sizes[-1] < 0.98 * sizes[0]
        and (np.diff(sizes) < 0.05 * sizes[0]).all()
        and abs(current.mean()) > 0.9 * np.abs(current).mean()
    )
