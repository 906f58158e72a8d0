"""Charge and energy between rows."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..data import Flags, Floats, Integers, Trace

_SHORTEST_GAP_S = 60.0
_GAP_RATIO = 10.0  # to the longer intervals around it
_ENDLESS_S = 4 * 3600.0
_PROFILE_S = 120.0
_BLOCK_ROWS = 16_384
_AROUND = np.array([*range(-8, 0), *range(1, 9)])


@dataclass(frozen=True)
class Flow:
    """What passed between each row and the one before: zero at the first row and after a gap."""

    charge_ah: Floats  # signed
    energy_wh: Floats  # signed
    duration_s: Floats
    gap_before: Flags  # flagged by the trace, or evident from its time stamps

    @property
    def net_charge_ah(self) -> Floats:
        return np.cumsum(self.charge_ah)


def integrate(trace: Trace) -> Flow:
    """Integrate a trace row by row, from the instrument's counter where it has one.

    Within a step the rule is the trapezoid. Cyclers log a step's last row as it ends, so an
    interval in which the current jumps belongs to the step that follows. In a profile, which
    keeps jumping, so does every interval: a mixture of the two rules would be biased.
    """
    if len(trace) < 2:
        zeros = np.zeros(len(trace))
        return Flow(zeros, zeros, zeros, np.zeros(len(trace), bool))
    if not np.isfinite(trace.current_a.sum() + trace.time_s[-1]):
        return _around_missing_rows(trace)
    duration = _changes(trace.time_s)
    gap = _gaps(trace, duration)
    duration[gap] = 0.0
    charge, voltage = _midpoints(trace.current_a), _midpoints(filled(trace.voltage_v))
    jump = _jumps(trace, charge)
    restless = _between_jumps(trace.time_s, jump)
    charge[restless] = trace.current_a[restless]
    charge *= duration
    charge[jump] = _across_jumps(trace.current_a, duration, jump)
    charge *= 1 / 3600
    known = jump[np.isfinite(trace.voltage_v[jump])]
    voltage[known] = trace.voltage_v[known]
    if trace.net_charge_ah is not None:
        charge = _counted(trace.net_charge_ah, charge, gap)
    voltage *= charge
    return Flow(charge, voltage, duration, gap)


def filled(values: Floats) -> Floats:
    """`values` with missing readings interpolated from the rows around them."""
    if np.isfinite(values.sum()):
        return values
    known = np.flatnonzero(np.isfinite(values))
    if not len(known):
        return values
    return np.interp(np.arange(len(values)), known, values[known])


def _blocks(count: int) -> Iterator[slice]:
    """Temporaries of this size stay in the cache. Fresh memory costs more than the arithmetic."""
    return (slice(start, start + _BLOCK_ROWS) for start in range(0, count, _BLOCK_ROWS))


def _largest_and_total(values: Floats) -> tuple[float, float]:
    """Of the magnitudes."""
    sizes = (np.abs(values[rows]) for rows in _blocks(len(values)))
    largest, total = np.transpose([(size.max(), size.sum()) for size in sizes])
    return float(largest.max()), float(total.sum())


def _changes(values: Floats) -> Floats:
    result = np.empty(len(values))
    result[0] = 0.0
    np.subtract(values[1:], values[:-1], out=result[1:])
    return result


def _midpoints(values: Floats) -> Floats:
    result = np.empty(len(values))
    result[0] = values[0]
    np.add(values[1:], values[:-1], out=result[1:])
    result[1:] *= 0.5
    return result


def _around_missing_rows(trace: Trace) -> Flow:
    rows = np.flatnonzero(np.isfinite(trace.current_a) & np.isfinite(trace.time_s))
    known = trace[rows]
    if trace.gap_before is not None:
        known = replace(known, gap_before=np.diff(np.cumsum(trace.gap_before)[rows], prepend=0) > 0)
    part = integrate(known)
    charge, energy, duration = np.zeros((3, len(trace)))
    gap = np.zeros(len(trace), bool)
    charge[rows], energy[rows], duration[rows] = part.charge_ah, part.energy_wh, part.duration_s
    gap[rows] = part.gap_before
    return Flow(charge, energy, duration, gap)


def _jumps(trace: Trace, mean_current: Floats) -> Integers:
    """Rows that begin a step: by their label, or because the current halved or doubled."""
    jump = np.empty(len(trace), bool)
    for rows in _blocks(len(trace)):
        mean = mean_current[rows]
        jump[rows] = 3 * np.abs(trace.current_a[rows] - mean) > np.abs(mean)
    if trace.step is not None:
        jump[1:] |= trace.step[1:] != trace.step[:-1]
    return np.flatnonzero(jump)


def _between_jumps(time_s: Floats, jumps: Integers) -> Integers:
    """The rows between jumps that follow each other closely."""
    close = np.diff(time_s[jumps]) < _PROFILE_S
    firsts, counts = jumps[:-1][close], np.diff(jumps)[close]
    return np.asarray(
        np.repeat(firsts - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())
    )


def _across_jumps(current: Floats, duration: Floats, rows: Integers) -> Floats:
    """Ampere-seconds up to each step's first row.

    A step that is then logged much faster cannot have begun long before that row, so the rest
    of the interval gets the current that both steps have in common.
    """
    old, new, interval = current[rows - 1], current[rows], duration[rows]
    following = np.minimum(rows[:, None] + np.arange(1, 4), len(current) - 1)
    own_pace = duration[following].max(axis=1)
    goes_on = np.abs(current[following[:, 0]] - new) <= 0.5 * np.abs(new)
    own = np.where(goes_on & (own_pace > 0) & (interval > 3 * own_pace), own_pace, interval)
    common = np.where(old * new > 0, np.where(np.abs(old) < np.abs(new), old, new), 0.0)
    return np.asarray(new * own + common * (interval - own))


def _counted(counter: Floats, integrated: Floats, gap: Flags) -> Floats:
    """The counter's increments, except where it is missing, was reset or does not count."""
    counted = _changes(counter)
    counted[gap] = 0.0
    largest, throughput = _largest_and_total(integrated)
    largest_counted, total = _largest_and_total(counted)
    # A reset undoes many rows at once; a coarse counter or a sparsely logged profile does not.
    if not largest_counted <= 10 * largest:
        size = np.abs(counted)
        ticks = size[size > 0]
        tick = float(np.median(ticks)) if len(ticks) > 2 else 0.0
        wrong = ~(size <= 10 * largest + 2 * tick)
        counted[wrong] = integrated[wrong]
        _, total = _largest_and_total(counted)
    return counted if total >= 0.1 * throughput else integrated


def _gaps(trace: Trace, duration: Floats) -> Flags:
    gap = duration < 0 if trace.gap_before is None else trace.gap_before | (duration < 0)
    gap[0] = False
    rows = np.flatnonzero(duration > _SHORTEST_GAP_S)
    nearest = np.minimum(duration[rows - 1], duration[np.minimum(rows + 1, len(duration) - 1)])
    rows = rows[(duration[rows] > 2 * nearest) | _endless(trace, duration, rows)]
    if not len(rows):
        return gap
    around = rows[:, None] + _AROUND
    inside = (around > 0) & (around < len(duration))
    around = np.clip(around, 1, len(duration) - 1)
    intervals = np.sort(np.where(inside, duration[around], 0.0), axis=1)
    # The upper quartile of the intervals that are not zero: other gaps may be among them.
    logged = (intervals > 0).sum(axis=1)
    usual = intervals[np.arange(len(rows)), -1 - logged // 4]
    long = (logged > 1) & (duration[rows] > _GAP_RATIO * usual)
    long |= _endless(trace, duration, rows)
    rows, around = rows[long], around[long]
    gap[rows[~_sparsely_logged(trace, duration, rows, around)]] = True
    return gap


def _endless(trace: Trace, duration: Floats, rows: Integers) -> Flags:
    """Intervals under load that are far too long for this log, even among other gaps."""
    endless = (duration[rows] > _ENDLESS_S) & (
        trace.current_a[rows] * trace.current_a[rows - 1] > 0
    )
    if endless.any():
        endless &= duration[rows] > 100 * np.median(duration[:: len(duration) // 5000 + 1])
    return endless


def _sparsely_logged(trace: Trace, duration: Floats, rows: Integers, around: Integers) -> Flags:
    """Long intervals that the counter accounts for, or in a log kept by voltage change."""
    current, voltage = trace.current_a, trace.voltage_v
    same = np.abs(current[rows] - current[rows - 1]) < 0.05 * np.abs(current[rows])
    for labels in (trace.step, trace.cycle):
        if labels is not None:
            same &= labels[rows] == labels[rows - 1]
    if trace.net_charge_ah is not None:
        counted = trace.net_charge_ah[rows] - trace.net_charge_ah[rows - 1]
        expected = current[rows] * duration[rows] / 3600
        return np.asarray(np.abs(counted - expected) < 0.1 * np.abs(expected))
    near = around[:, 5:11]
    moves, pace = np.abs(voltage[near] - voltage[near - 1]), duration[near]
    move = (voltage[rows] - voltage[rows - 1]) * np.sign(current[rows])
    even_in_voltage = np.abs(moves - move[:, None]).max(axis=1) < 0.3 * move
    uneven_in_time = pace.max(axis=1) > 1.5 * pace.min(axis=1)
    return np.asarray(
        same & even_in_voltage & uneven_in_time & (duration[rows] < 50 * pace.max(axis=1))
    )
