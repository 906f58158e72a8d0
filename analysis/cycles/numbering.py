"""Number the cycles of a trace that has no cycle labels."""

import numpy as np

from ..data import Integers, Trace
from .integration import Flow, integrate
from .steps import rest_current

_SHORTEST_CHARGE_S = 180.0  # regenerative braking and test pulses are shorter
_SMALLEST_SHARE = 0.1  # of the largest charge or discharge


def cycle_numbers(trace: Trace, flow: Flow | None = None) -> Integers:
    """Each row's cycle: the trace's own, or else counted from 1.

    A cycle begins with the first charge after a discharge. A charge that starts, after a gap, far
    below where the last one ended implies a discharge that was not logged.
    """
    if trace.cycle is not None:
        return trace.cycle
    starts = cycle_starts(trace, flow or integrate(trace))
    return np.repeat(np.arange(1, len(starts) + 1), np.diff(starts, append=len(trace)))


def cycle_starts(trace: Trace, flow: Flow) -> Integers:
    """The first row of each cycle."""
    if trace.cycle is not None:
        return np.append(0, np.flatnonzero(trace.cycle[1:] != trace.cycle[:-1]) + 1)
    loaded = np.flatnonzero(np.abs(trace.current_a) > 3 * rest_current(trace))
    if not len(loaded):
        return np.zeros(1, np.int64)
    charging = trace.current_a[loaded] > 0
    turns = np.append(True, charging[1:] != charging[:-1])
    # A gap in a rest parts the loads on either side of it.
    resumed = np.searchsorted(loaded, np.flatnonzero(flow.gap_before))
    turns[resumed[resumed < len(loaded)]] = True
    firsts = np.flatnonzero(turns)
    starts, ends = loaded[firsts], loaded[np.append(firsts[1:], len(loaded)) - 1]
    moved = np.add.reduceat(flow.charge_ah, starts)
    smallest = _SMALLEST_SHARE * np.abs(moved).max()
    lasting = trace.time_s[ends] - trace.time_s[starts] >= _SHORTEST_CHARGE_S
    found, discharged, top_v, rise_v = [0], 0.0, -np.inf, 0.0
    for start, end, charge, lasts in zip(starts, ends, moved, lasting, strict=True):
        if not (lasts and charge >= smallest):
            discharged = max(discharged - charge, 0.0)
            continue
        start_v = trace.voltage_v[start]
        if discharged >= smallest or top_v - start_v > max(0.5 * rise_v, 0.03 * top_v):
            found.append(int(start))
        discharged, top_v = 0.0, trace.voltage_v[end]
        rise_v = top_v - start_v
    return np.array(found)
