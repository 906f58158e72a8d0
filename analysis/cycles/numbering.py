"""Part a trace into half-cycles, and number its cycles where it has no labels."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..data import Flags, Floats, Integers, Trace
from .integration import Flow, integrate
from .survey import REST_SHARE, Surveyed, intervals, surveyed, zeroed

_SMALLEST_SHARE = 0.1  # of the largest unbroken charge or discharge
_SHORTEST_S = 60.0  # at the largest current: regenerative braking and test pulses move less
_BEYOND_THE_THIRD = 3.0  # a judgement: times the third largest load that crosses the window
_WINDOW_END = 0.1  # of the window
# Against lithium, from the usual test windows of graphite, silicon, hard carbon and oxides.
_LITHIATED_V = (-0.3, 0.25)  # lithium plates on copper a little below 0 V
_DELITHIATED_V = (0.4, 3.6)  # a fresh electrode rests near 3 V
_HIGHEST_MEAN_LITHIATION_V = 1.1
_LOW_IN_ITS_RANGE = 0.35
# Judgements. A load that resumes after a gap is another half-cycle if its voltage has gone back by:
_SETBACK_OF_ITS_SWING, _SETBACK_OF_ITS_VOLTAGE = 0.5, 0.03
# As shares of a half-cycle's largest load:
_SUBSTANTIAL, _NOISE = 0.02, 2e-4
_BUT_FOR_ROUNDING = 1 - 1e-9  # the largest load must count, in whatever order it is added up
_SAMPLED_SHARES = np.arange(32) / 32


@dataclass(frozen=True)
class HalfCycles:
    """Charges and discharges in order, each with the rests and brief reversals within it."""

    start: Integers  # the first row under load
    stop: Integers  # one past the last
    charge_ah: Floats  # net, signed
    energy_wh: Floats
    current_a: Floats  # at which most of its largest load passed
    end_current_a: Floats  # magnitude
    start_voltage_v: Floats
    end_voltage_v: Floats  # the furthest at which a load ended
    interrupted: Flags  # a gap lies within it

    def __len__(self) -> int:
        return len(self.start)


def cycle_numbers(trace: Trace, flow: Flow | None = None, *, anode: bool | None = None) -> Integers:
    """Number the cycles of a trace.

    A cycle begins with the first charge after a discharge, or the reverse in an anode half cell. A
    charge that starts, after a gap, far below where the last one ended implies a discharge that was
    not logged; so does any gap, in a trace of several charges and nothing else.

    Args:
        trace: The samples.
        flow: What `integrate` gave for it, to save integrating again.
        anode: Whether it is an anode half cell's. By default the data decide.

    Returns:
        Each row's cycle, which is the trace's own or else counted from 1.
    """
    trace = surveyed(trace)
    anode = looks_like_anode(trace, flow) if anode is None else anode
    if trace.cycle is not None and not anode:
        return trace.cycle
    starts, numbers = find_cycles(trace, half_cycles(trace, flow or integrate(trace)), anode)
    return np.repeat(numbers, np.diff(starts, append=len(trace)))


def find_cycles(trace: Trace, halves: HalfCycles, anode: bool) -> tuple[Integers, Integers]:
    """The first row of each cycle, and its number."""
    filling = (halves.charge_ah > 0) != anode
    if trace.cycle is not None and not (anode and _parts_the_halves(trace.cycle, halves, filling)):
        starts = np.append(0, surveyed(trace).new_cycle_rows)
        return starts, trace.cycle[starts]
    starts = np.append(0, halves.start[1:][filling[1:] | ~filling[:-1]])
    return starts, np.arange(1, len(starts) + 1)


def _parts_the_halves(cycle: Integers, halves: HalfCycles, filling: Flags) -> bool:
    """Whether the labels mostly put a filling in another cycle than the emptying after it."""
    labels = cycle[(halves.start + halves.stop) // 2]
    pairs = filling[:-1] & ~filling[1:]
    return bool(2 * np.count_nonzero(pairs & (labels[1:] != labels[:-1])) > pairs.sum())


def is_anode(halves: HalfCycles) -> bool:
    """Whether the data are those of an anode against lithium, such as graphite or silicon.

    It is discharged almost to 0 V. A capacitor is too, but it begins with a charge, and its mean
    voltage lies in the middle of its range.
    """
    discharges = np.flatnonzero(halves.charge_ah < 0)
    if not len(discharges):
        return False
    lowest_v = np.min(halves.end_voltage_v[discharges])
    highest_v = np.max(np.maximum(halves.start_voltage_v, halves.end_voltage_v))
    mean_v = halves.energy_wh[discharges].sum() / halves.charge_ah[discharges].sum()
    return bool(
        _LITHIATED_V[0] <= lowest_v <= _LITHIATED_V[1]
        and _DELITHIATED_V[0] <= highest_v <= _DELITHIATED_V[1]
        and mean_v < _HIGHEST_MEAN_LITHIATION_V
        and (discharges[0] == 0 or mean_v < lowest_v + _LOW_IN_ITS_RANGE * (highest_v - lowest_v))
    )


def looks_like_anode(trace: Trace, flow: Flow | None = None) -> bool:
    """As `is_anode`, but quick to say no."""
    nears_lithium = bool((trace.voltage_v <= _LITHIATED_V[1]).any())
    return nears_lithium and is_anode(half_cycles(trace, flow or integrate(trace)))


def half_cycles(trace: Trace, flow: Flow) -> HalfCycles:
    """Part a trace at the turning points of the charge that the cell holds."""
    trace = surveyed(trace)
    edges = load_edges(trace, flow)
    moved, energy = (np.add.reduceat(column, edges) for column in (flow.charge_ah, flow.energy_wh))
    return joined_loads(trace, flow, edges, moved, energy)


def load_edges(trace: Surveyed, flow: Flow) -> Integers:
    """The first row of each unbroken charge, discharge or rest."""
    current, rest_a, begins = trace.filled_current_a, trace.rest_a, flow.gap_before.copy()
    begins[:1] = True
    for rows, before in intervals(len(trace)):
        direction = _directions(current[before.start : rows.stop], rest_a)
        begins[rows] |= direction[1:] != direction[:-1]
    return np.flatnonzero(begins)


def joined_loads(
    trace: Surveyed, flow: Flow, edges: Integers, net_ah: Floats, net_wh: Floats
) -> HalfCycles:
    """Half-cycles, from what passed between each of the `load_edges` and the next."""
    current, voltage, rest_a = trace.filled_current_a, trace.filled_voltage_v, trace.rest_a
    gap_rows, loaded = np.flatnonzero(flow.gap_before), np.abs(current[edges]) > rest_a
    starts, stops = edges[loaded], np.append(edges[1:], len(trace))[loaded]
    moved, energy = net_ah[loaded], net_wh[loaded]
    gaps = np.searchsorted(gap_rows, starts, side="right")
    after_gap = gaps > np.append(0, gaps[:-1])

    # A load that resumes far behind where it stopped is another half-cycle.
    sign, sign_before = _directions(current[[starts, starts - 1]], rest_a)
    first_v, last_v = voltage[starts], voltage[stops - 1]
    anew = after_gap.copy()
    setback = (last_v[:-1] - first_v[1:]) * sign[1:]
    least_v = np.maximum(
        _SETBACK_OF_ITS_SWING * np.abs(last_v - first_v), _SETBACK_OF_ITS_VOLTAGE * np.abs(last_v)
    )
    anew[1:] &= (sign[1:] == sign[:-1]) & (setback > least_v[:-1])
    if len(sign) > 2 and (sign > 0).all():  # excerpts of charges may begin anywhere
        anew = after_gap

    least_ah = rest_a / REST_SHARE * _SHORTEST_S / 3600
    most_ah = _most_credible(moved, np.abs(last_v - first_v))
    firsts, lasts = _swings(moved, anew, _at_window_end(last_v, sign), least_ah, most_ah)
    main, final, furthest = np.array([firsts] * 3)
    for index in np.flatnonzero(lasts > firsts + 1).tolist():
        first, last = int(firsts[index]), int(lasts[index])
        forward = moved[first:last] * np.sign(moved[first:last].sum())
        substantial = first + np.flatnonzero(forward > _SUBSTANTIAL * forward.max())
        main[index], final[index] = first + forward.argmax(), substantial[-1]
        furthest[index] = first + np.argmax(
            np.where(forward > 0, last_v[first:last] * sign[main[index]], -np.inf)
        )
        # Noise at either end, and trifles beyond a gap, are no part of it.
        near = (gaps[first:last] >= gaps[substantial[0]]) & (
            gaps[first:last] <= gaps[substantial[-1]]
        )
        kept = first + np.flatnonzero(near & (forward > _NOISE * forward.max()))
        firsts[index], lasts[index] = kept[0], kept[-1] + 1

    closing = np.maximum(stops[final, None] - np.arange(1, 17), starts[final, None] + 1)
    closing = np.minimum(closing, stops[final, None] - 1)

    def total(values: Floats) -> Floats:
        running = np.append(0.0, np.cumsum(zeroed(values)))
        return np.asarray(running[lasts] - running[firsts])

    return HalfCycles(
        start=starts[firsts],
        stop=stops[lasts - 1],
        charge_ah=total(moved),
        energy_wh=total(energy),
        current_a=_typical_currents(current, flow, starts[main], stops[main]),
        end_current_a=np.abs(current[closing]).min(axis=1),
        start_voltage_v=first_v[firsts],
        end_voltage_v=last_v[furthest],
        interrupted=(gaps[lasts - 1] > gaps[firsts])
        | (flow.gap_before[starts] & ~anew & (sign_before == sign))[firsts],
    )


def _directions(current: Floats, rest_a: float) -> NDArray[np.int8]:
    """For each row: 1 on charge, -1 on discharge and 0 at rest."""
    return (current > rest_a).view(np.int8) - (current < -rest_a).view(np.int8)


def _typical_currents(current: Floats, flow: Flow, starts: Integers, stops: Integers) -> Floats:
    """The current at which most of each load's charge passed, from a sample of its rows."""
    rows = starts[:, None] + (_SAMPLED_SHARES * (stops - starts)[:, None]).astype(int)
    sample, loads = current.take(rows), np.arange(len(rows))
    order = np.argsort(sample, axis=1) + loads[:, None] * len(_SAMPLED_SHARES)
    weight = np.abs(flow.charge_ah.take(rows)).take(order).cumsum(axis=1)
    middle = (weight >= weight[:, -1:] / 2).argmax(axis=1)
    return np.asarray(sample.take(order[loads, middle]))


def _at_window_end(end_v: Floats, sign: Integers) -> Flags:
    """Which loads ended near the furthest voltage that any reached in their direction."""
    low_v, high_v = end_v.min(initial=np.inf), end_v.max(initial=-np.inf)
    short_v = np.where(sign > 0, high_v - end_v, end_v - low_v)
    return np.asarray(short_v < _WINDOW_END * (high_v - low_v))


def _most_credible(moved: Floats, swing_v: Floats) -> float:
    """So that one or two loads which a fault has made huge do not dwarf all the full ones."""
    full_ah = np.sort(np.abs(moved[swing_v >= (1 - _WINDOW_END) * swing_v.max(initial=0)]))
    return _BEYOND_THE_THIRD * full_ah[-3] if len(full_ah) >= 5 else np.inf


def _swings(moved: Floats, anew: Flags, at_end: Flags, least_ah: float, most_ah: float) -> Integers:
    """Ranges of loads between the turning points of the charge held, ignoring small reversals.

    One that crosses the whole voltage window is never small: the cell has lost its capacity.
    Gives the first load of each range, and one past the last.
    """
    if not len(moved):
        return np.empty((2, 0), np.int64)
    unbroken = np.flatnonzero(anew | np.append(True, moved[1:] * moved[:-1] < 0))
    largest = min(float(np.abs(np.add.reduceat(moved, unbroken)).max()), most_ah)
    smallest = max(_SMALLEST_SHARE * largest, min(least_ah, _BUT_FOR_ROUNDING * largest), 1e-12)
    if (moved[1:] * moved[:-1] < 0).all() and np.abs(moved).min() >= smallest:
        return np.add.outer([0, 1], np.arange(len(moved), dtype=np.int64))
    spans: list[tuple[int, int]] = []
    # The swing under way holds loads `first` to `last`; `since` has passed since its extreme.
    first = last = heading = 0
    since = 0.0
    for index, (charge, parted) in enumerate(zip(moved.tolist(), anew.tolist(), strict=True)):
        if parted:
            if heading:
                spans.append((first, last))
            last, heading, since = index, 0, 0.0
        since += charge
        if since * heading > 0:
            last, since = index + 1, 0.0
        elif abs(since) >= smallest or (
            heading and abs(since) >= least_ah and at_end[index] and at_end[last - 1]
        ):
            if heading:
                spans.append((first, last))
            first = next(k for k in range(last, index + 1) if moved[k] * since > 0)
            last, heading, since = index + 1, 1 if since > 0 else -1, 0.0
    return np.array([*spans, (first, last)] if heading else spans, np.int64).reshape(-1, 2).T
