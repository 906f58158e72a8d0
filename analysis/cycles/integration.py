"""Charge and energy between rows."""

from dataclasses import dataclass, replace

import numpy as np

from ..data import Flags, Floats, Integers, Trace
from .survey import Surveyed, intervals, merged, surveyed
from .survey import filled as filled

# The thresholds here are judgements, checked on the public logs that docs/validation.md lists.

# A gap is an interval that is far longer than those around it.
_SHORTEST_GAP_S = 60.0
_GAP_RATIO = 10.0  # to the upper quartile of the intervals around it
_NEIGHBOURS = 8  # intervals on each side
_ENDLESS_S = 4 * 3600.0  # under load, a gap even among other gaps ...
_ENDLESS_RATIO = 100.0  # ... if it is this many of the log's median intervals
# A shorter one is an outage if the voltage, which was moving steadily, resumes where it was.
_OUTAGE_RATIO = 3.0  # to the longest interval near it
_STALLED_SHARE = 0.4  # of the move that the slower of the slopes on either side would give
_TELLING_MOVE_V = 0.005  # that move must be at least this

# A long interval is no gap where the counter accounts for it ...
_COUNTER_TOLERANCE = 0.1
# ... or the log is kept by voltage change: a steady current, equal moves, and unequal intervals.
_NEAREST = 3  # intervals on each side that show it
_STEADY_CURRENT = 0.05
_EQUAL_MOVES = 0.3
_UNEQUAL_INTERVALS = 1.5  # the longest to the shortest
_LONGEST_PLATEAU = 50.0  # to the longest interval near it

_PROFILE_S = 120.0  # jumps of the current that follow each other sooner belong to a profile
_FASTER_LOGGING = 3.0  # of a new step, to the interval in which it began
_HELD_V = 1e-3  # a voltage that moves less is being held ...
_LEAST_DECAY = 0.03  # ... if the current falls by more than this share from row to row
_DECAY_POWERS = (-2.0, 1.0)  # from Cottrell's root, through an exponential at 0, to a line
_RESET_RATIO = 10.0  # of a counter's move, to the most that the current passes in any one row
_LEAST_COUNTED_SHARE = 0.1  # of the integral: a counter that moves less may be standing still

_AROUND = np.array([*range(-_NEIGHBOURS, 0), *range(1, _NEIGHBOURS + 1)])


@dataclass(frozen=True)
class Flow:
    """What passed between each row and the one before: zero at the first row and after a gap.

    After a gap, only what a counter shows to have passed since the log resumed is kept.
    """

    charge_ah: Floats  # signed
    energy_wh: Floats  # signed
    duration_s: Floats
    gap_before: Flags  # flagged by the trace, or evident from its time stamps

    @property
    def net_charge_ah(self) -> Floats:
        return np.cumsum(self.charge_ah)


def integrate(trace: Trace) -> Flow:
    """Integrate a trace row by row, from the instrument's counters where it has them.

    Within a step the rule is the trapezoid. Cyclers log a step's last row as it ends, so an
    interval in which the current jumps belongs to the step that follows. In a profile, which
    keeps jumping, so does every interval: a mixture of the two rules would be biased. While
    a voltage is held, the current falls along a curve, which neither rule would follow.

    Args:
        trace: The samples.

    Returns:
        The charge (Ah), energy (Wh) and time (s) of the interval before each row, and the gaps.
    """
    if len(trace) < 2:
        zeros = np.zeros(len(trace))
        return Flow(zeros, zeros, zeros, np.zeros(len(trace), bool))
    trace = surveyed(trace)
    if not (np.isfinite(trace.peak_a) and np.isfinite(trace.time_s[-1])):
        return _around_missing_rows(trace)
    jumps = _jumps(trace)
    # In one piece, which the system hands over much faster than three.
    charge, energy, duration = columns = np.empty((3, len(trace)))
    columns[:, 0] = 0.0
    gap = _gaps(trace, duration, _fill_durations(trace.time_s, duration))
    gaps = np.flatnonzero(gap)
    duration[gaps] = 0.0
    if trace.net_charge_ah is None:
        _fill_integral(trace, duration, jumps, charge)
    else:
        _fill_counted_charge(trace, duration, jumps, gaps, charge)
    _fill_energy(trace, charge, jumps, energy)
    if trace.net_energy_wh is not None:
        _prefer_counted_energy(trace.net_energy_wh, gaps, energy)
    return Flow(charge, energy, duration, gap)


def _fill_durations(time_s: Floats, duration: Floats) -> Integers:
    """Gives the rows that may follow a gap: time went back, or far forward."""
    odd = np.zeros(len(time_s), bool)
    for rows, before in intervals(len(time_s)):
        block = np.subtract(time_s[rows], time_s[before], out=duration[rows])
        np.logical_or(block < 0, block > _SHORTEST_GAP_S, out=odd[rows])
    return np.flatnonzero(odd)


def _fill_products(values: Floats, factors: Floats, scale: float, out: Floats) -> None:
    """The trapezoid rule: each interval's mean of `values`, times its factor and `scale`."""
    for rows, before in intervals(len(values)):
        block = np.add(values[rows], values[before], out=out[rows])
        block *= factors[rows]
        block *= scale / 2


def _fill_integral(trace: Trace, duration: Floats, jumps: Integers, charge: Floats) -> None:
    current, hours = trace.current_a, 1 / 3600
    _fill_products(current, duration, hours, charge)
    restless = _between_jumps(trace.time_s, jumps)
    charge[restless] = current[restless] * duration[restless] * hours
    charge[jumps] = _across_jumps(current, duration, jumps) * hours
    if trace.net_charge_ah is None and len(held := _decays(trace, duration)):
        charge[held] = _mean_of_decay(current, duration, held) * duration[held] * hours


def _fill_energy(trace: Surveyed, charge: Floats, jumps: Integers, energy: Floats) -> None:
    _fill_products(trace.filled_voltage_v, charge, 1.0, energy)
    energy[0] *= trace.filled_voltage_v[0]  # unknown too, in a trace with no voltage
    known = jumps[np.isfinite(trace.voltage_v[jumps])]
    energy[known] = trace.voltage_v[known] * charge[known]


def _largest_and_total(values: Floats) -> tuple[float, float]:
    """Of the magnitudes, after the first row."""
    sizes = (np.abs(values[rows]) for rows, _ in intervals(len(values)))
    largest, total = np.transpose([(size.max(), np.einsum("i->", size)) for size in sizes])
    return float(largest.max()), float(total.sum())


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


def _jumps(trace: Surveyed) -> Integers:
    """Rows that begin a step: by their label, or because the current halved or doubled."""
    current, near = trace.current_a, np.zeros(len(trace), bool)
    for rows, before in intervals(len(trace)):
        # A quicker test, which passes a few rows too many and is the same for either sign.
        twice = 1.99 * current[before.start : rows.stop]
        np.equal(current[rows] > twice[:-1], twice[1:] >= current[before], out=near[rows])
    found = np.flatnonzero(near)
    mean = (current[found] + current[found - 1]) * 0.5
    return merged(found[3 * np.abs(current[found] - mean) > np.abs(mean)], trace.new_step_rows)


def _between_jumps(time_s: Floats, jumps: Integers) -> Integers:
    """The rows between jumps that follow each other closely."""
    close = np.diff(time_s[jumps]) < _PROFILE_S
    if not close.any():
        return jumps[:0]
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
    faster = interval > _FASTER_LOGGING * own_pace
    own = np.where(goes_on & (own_pace > 0) & faster, own_pace, interval)
    common = np.where(old * new > 0, np.where(np.abs(old) < np.abs(new), old, new), 0.0)
    return np.asarray(new * own + common * (interval - own))


def _decays(trace: Trace, duration: Floats) -> Integers:
    """Rows up to which the current fell at a held voltage, as it did just before or just after.

    A step down to a lower constant current falls only once, even if the voltage hardly shows it.
    """
    current, voltage = trace.current_a, trace.voltage_v
    falls = np.zeros(len(trace), bool)
    for rows, before in intervals(len(trace)):
        size = np.abs(current[before.start : rows.stop])
        np.less(size[1:], (1 - _LEAST_DECAY) * size[:-1], out=falls[rows])
    found = np.flatnonzero(falls)
    found = found[np.abs(voltage[found] - voltage[found - 1]) < _HELD_V]
    found = found[(current[found] * current[found - 1] > 0) & (duration[found] > 0)]
    sample = voltage[:: len(voltage) // 100 + 1]
    if not len(found) or not (np.abs(sample - np.round(sample, 2)) > 1e-6).any():
        return found[:0]  # a voltage in steps of 10 mV or more only seems to be held
    adjacent = np.diff(found) == 1
    return np.asarray(found[np.append(adjacent, False) | np.append(False, adjacent)])


def _mean_of_decay(current: Floats, duration: Floats, rows: Integers) -> Floats:
    """Taking I**p as linear in time, with the power p that the intervals beside each one show."""
    fall = np.log(current[rows] / current[rows - 1])
    adjacent = np.diff(rows) == 1
    shown = -np.diff(np.log(-fall / duration[rows])) / ((fall[1:] + fall[:-1]) / 2)
    sums, counts = np.zeros((2, len(rows)))
    for side in (slice(1, None), slice(None, -1)):
        sums[side] += np.clip(shown, *_DECAY_POWERS) * adjacent
        counts[side] += adjacent
    power = sums / counts

    def growth(exponent: Floats) -> Floats:
        exponent = np.where(np.abs(exponent) < 1e-6, 1e-6, exponent)
        return np.asarray(np.expm1(exponent * fall) / exponent)

    return np.asarray(current[rows - 1] * growth(power + 1) / growth(power))


def _fill_counted_charge(
    trace: Surveyed, duration: Floats, jumps: Integers, gaps: Integers, counted: Floats
) -> None:
    assert trace.net_charge_ah is not None
    counter, total_ah, peaks = trace.net_charge_ah, 0.0, []
    for rows, before in intervals(len(trace)):
        size = np.abs(np.subtract(counter[rows], counter[before], out=counted[rows]))
        if len(gaps):
            size[gaps[(gaps >= rows.start) & (gaps < rows.stop)] - rows.start] = 0.0
        peaks.append(rows.start + int(size.argmax()))
        total_ah += np.einsum("i->", size)
    if len(gaps):
        # The first reading after a pause is taken a moment after the current is back.
        usual_s = duration[np.clip(gaps[:, None] + _AROUND, 0, len(trace) - 1)].max(axis=1)
        most = (1 + _COUNTER_TOLERANCE) * trace.current_a[gaps] * usual_s / 3600
        resumed = (counted[gaps] * most > 0) & (np.abs(counted[gaps]) <= np.abs(most))
        counted[gaps[~resumed]] = 0.0
    if _is_plainly_sound(trace, duration, gaps, counted, np.append(gaps, peaks), total_ah):
        return
    integrated = np.zeros(len(trace))
    _fill_integral(trace, duration, jumps, integrated)
    total, throughput = _mend(counted, integrated)
    if total >= _LEAST_COUNTED_SHARE * throughput:
        return
    # Brief pulses that are logged at their edges make the integral far too large.
    least_a = np.minimum(np.abs(trace.current_a[1:]), np.abs(trace.current_a[:-1]))
    least_ah = float(least_a @ duration[1:]) / 3600
    if not total > (1 - _COUNTER_TOLERANCE) * least_ah:
        counted[:] = integrated


def _is_plainly_sound(
    trace: Surveyed,
    duration: Floats,
    gaps: Integers,
    counted: Floats,
    peaks: Integers,
    least_total_ah: float,
) -> bool:
    """Whether bounds on the integral show that the counter was never reset, and did not stand.

    By any of the rules, an interval's current is no more than the peak, and no less than the
    smaller of its two ends if those have one sign. The largest count is in one of the rows `peaks`.
    """
    time_s, old, new = trace.time_s, trace.current_a[peaks - 1], trace.current_a[peaks]
    least_ah = np.minimum(np.abs(old), np.abs(new)) * (old * new > 0) * duration[peaks] / 3600
    logged_s = time_s[-1] - time_s[0] - (time_s[gaps] - time_s[gaps - 1]).sum()
    return bool(
        np.abs(counted[peaks]).max() <= _RESET_RATIO * least_ah.max()
        and least_total_ah > _LEAST_COUNTED_SHARE * trace.peak_a * logged_s / 3600
    )


def _prefer_counted_energy(counter: Floats, gaps: Integers, energy: Floats) -> None:
    counted = np.diff(counter, prepend=0.0)
    counted[0], counted[gaps] = 0.0, energy[gaps]
    total, throughput = _mend(counted, energy)
    if total >= _LEAST_COUNTED_SHARE * throughput:
        energy[:] = counted


def _mend(counted: Floats, integrated: Floats) -> tuple[float, float]:
    """Fill in where the counter is missing or was reset. Gives the sums of both magnitudes."""
    largest, throughput = _largest_and_total(integrated)
    largest_counted, total = _largest_and_total(counted)
    # A reset undoes many rows at once; a coarse counter or a sparsely logged profile does not.
    if not largest_counted <= _RESET_RATIO * largest:
        size = np.abs(counted)
        ticks = size[size > 0]
        tick = float(np.median(ticks)) if len(ticks) > 2 else 0.0
        wrong = ~(size <= _RESET_RATIO * largest + 2 * tick)
        counted[wrong] = integrated[wrong]
        _, total = _largest_and_total(counted)
    return total, throughput


def _gaps(trace: Trace, duration: Floats, odd: Integers) -> Flags:
    gap = np.zeros(len(trace), bool)
    if trace.gap_before is not None:
        gap[1:] = trace.gap_before[1:]
    if not len(odd):
        return gap
    is_back = duration[odd] < 0
    gap[odd[is_back]], rows = True, odd[~is_back]
    nearest = np.minimum(duration[rows - 1], duration[np.minimum(rows + 1, len(duration) - 1)])
    rows = rows[(duration[rows] > 2 * nearest) | _endless(trace, duration, rows)]
    if not len(rows):
        return gap
    around = rows[:, None] + _AROUND
    inside = (around > 0) & (around < len(duration))
    around = np.clip(around, 1, len(duration) - 1)
    ordered = np.sort(np.where(inside, duration[around], 0.0), axis=1)
    # The upper quartile of the intervals that are not zero: other gaps may be among them.
    logged = (ordered > 0).sum(axis=1)
    usual = ordered[np.arange(len(rows)), -1 - logged // 4]
    long = (logged > 1) & (duration[rows] > _GAP_RATIO * usual)
    long |= _endless(trace, duration, rows) | _stalled(trace, duration, rows)
    if not len(rows := rows[long]):
        return gap
    explained = _logged_by_voltage if trace.net_charge_ah is None else _accounted_for
    gap[rows[~explained(trace, duration, rows)]] = True
    return gap


def _endless(trace: Trace, duration: Floats, rows: Integers) -> Flags:
    """Intervals under load that are far too long for this log, even among other gaps."""
    endless = (duration[rows] > _ENDLESS_S) & (
        trace.current_a[rows] * trace.current_a[rows - 1] > 0
    )
    if endless.any():
        usual_s = np.median(duration[:: len(duration) // 5000 + 1])
        endless &= duration[rows] > _ENDLESS_RATIO * usual_s
    return endless


def _stalled(trace: Trace, duration: Floats, rows: Integers) -> Flags:
    """Intervals amid a steady current over which the cell stood still."""
    inside = (rows > _NEAREST) & (rows + _NEAREST < len(duration))
    inside &= trace.current_a[rows] * trace.current_a[rows - 1] > 0
    if not inside.any():
        return inside
    near = np.clip(rows[:, None] + np.arange(-_NEAREST - 1, _NEAREST + 1), 0, len(duration) - 1)
    current, voltage, time_s = trace.current_a[near], trace.voltage_v[near], trace.time_s[near]
    steady = np.ptp(current, axis=1) < _STEADY_CURRENT * np.abs(trace.current_a[rows])
    others_s = np.delete(np.diff(time_s), _NEAREST, axis=1).max(axis=1)
    ends = [0, _NEAREST, _NEAREST + 1, -1]  # of the stretch before, the interval, and that after
    moves = np.diff(voltage[:, ends]) * np.sign(current[:, :1])
    slopes = moves / np.maximum(np.diff(time_s[:, ends]), 1e-9)
    due_v = np.minimum(slopes[:, 0], slopes[:, 2]) * duration[rows]
    stood = (due_v > _TELLING_MOVE_V) & (moves[:, 1] < _STALLED_SHARE * due_v)
    return np.asarray(inside & steady & stood & (duration[rows] > _OUTAGE_RATIO * others_s))


def _accounted_for(trace: Trace, duration: Floats, rows: Integers) -> Flags:
    """Long intervals over which the counter moved as the current at their ends would have it."""
    assert trace.net_charge_ah is not None
    old, new = trace.current_a[rows - 1], trace.current_a[rows]
    old = np.where(old * new > 0, old, new)
    mean_a = 3600 * (trace.net_charge_ah[rows] - trace.net_charge_ah[rows - 1]) / duration[rows]
    nearest_a = np.clip(mean_a, np.minimum(old, new), np.maximum(old, new))
    return np.asarray(np.abs(mean_a - nearest_a) < _COUNTER_TOLERANCE * np.abs(nearest_a))


def _logged_by_voltage(trace: Trace, duration: Floats, rows: Integers) -> Flags:
    """Long intervals on a plateau, in a log that takes a row whenever the voltage has moved."""
    current, voltage = trace.current_a, trace.voltage_v
    steady = np.abs(current[rows] - current[rows - 1]) < _STEADY_CURRENT * np.abs(current[rows])
    for labels in (trace.step, trace.cycle):
        if labels is not None:
            steady &= labels[rows] == labels[rows - 1]
    near = np.clip(rows[:, None] + _AROUND[np.abs(_AROUND) <= _NEAREST], 1, len(duration) - 1)
    moves, near_s = np.abs(voltage[near] - voltage[near - 1]), duration[near]
    move = (voltage[rows] - voltage[rows - 1]) * np.sign(current[rows])
    equal_moves = np.abs(moves - move[:, None]).max(axis=1) < _EQUAL_MOVES * move
    longest = near_s.max(axis=1)
    unequal_intervals = longest > _UNEQUAL_INTERVALS * near_s.min(axis=1)
    return np.asarray(
        steady & equal_moves & unequal_intervals & (duration[rows] < _LONGEST_PLATEAU * longest)
    )
