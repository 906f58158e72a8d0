"""Which of a file's half-cycles went from full to empty.

A run knows its cell's limits and why each step ended. A file says neither, so both are inferred
here, from the voltages that recur through the whole test.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..data import Flags, Floats, Trace
from ..order_statistics import median, quantile
from .closure import NEAR_END, Ending
from .integration import Flow
from .numbering import HalfCycles
from .survey import filled

# Shares of the test's voltage window. They were chosen with the CALCE, NASA, Oxford and Samsung
# 30Q files in view, so that their logged ends count, and cycles that were cut short do not.
_SAME_LEVEL = 0.03
_SAME_LEVEL_AMONG_FEW = 0.1
_ANOTHER_LEVEL = 0.2
_SCATTERS = 12  # times the ends' median deviation: a sparse log's ends have a long tail
_FEW = 5  # half-cycles, too few to show a scatter
_SAME_END = 0.002  # two half-cycles that end this close were ended by one limit
_ABOVE_A_FRESH_CELL = 0.8  # or in one that was first charged from near 0 V
_LITHIATED = 0.2  # the part of an anode's window that holds most of its charge
# A hold was cut short if its last current is above these shares of the usual one and of its first.
_TAPER_OF_USUAL, _TAPER_OF_RATE = (1.2, 3.0), 0.8
# Every chemistry is this many times steeper in its last twentieth than through its middle.
_STEEP_END, _END_SHARE = 2.0, 0.05


@dataclass(frozen=True)
class Verdicts:
    """For each half-cycle."""

    endings: list[Ending]
    faults: list[str | None]  # why it did not measure the capacity, or ""; None: it never could
    on_filling: bool  # a trace of charges alone measures capacity by them


def judge(
    trace: Trace, flow: Flow, halves: HalfCycles, anode: bool, rated_v: tuple[float, float] | None
) -> Verdicts:
    """`rated_v` is the cell's lower and upper limit, where a datasheet gives them."""
    filling = (halves.charge_ah > 0) != anode
    on_filling = len(halves) > 1 and bool(filling.all())
    if not len(halves) or np.isnan(halves.end_voltage_v).any():
        return Verdicts([""] * len(halves), ["no voltage"] * len(halves), on_filling)
    if anode:  # the mirror image of a full cell
        halves = replace(
            halves,
            current_a=-halves.current_a,
            start_voltage_v=-halves.start_voltage_v,
            end_voltage_v=-halves.end_voltage_v,
        )
    ends_v = halves.end_voltage_v
    # A fresh cell starts far outside its window, so starts count only where ends cannot show it.
    levels = (
        ends_v if 0 < filling.sum() < len(halves) else np.append(halves.start_voltage_v, ends_v)
    )
    lowest_v, highest_v = quantile(levels, 0.02), quantile(levels, 0.98)
    window_v = highest_v - lowest_v
    at_cutoff, beyond, repeated = np.zeros((3, len(halves)), bool)
    for like, heading in ((filling, 1), (~filling, -1)):
        if like.any():
            scale_v = window_v * (_LITHIATED if anode and heading > 0 else 1)
            at_cutoff[like], beyond[like] = _reached(heading * ends_v[like], scale_v)
            same = np.abs(np.diff(ends_v[like])) <= _SAME_END * window_v
            repeated[like] = np.append(same, False) | np.append(False, same)
    if filling.tolist()[-2:] == [True, False] and np.count_nonzero(~filling) == 1:
        # The only emptying has no other to be judged by, and the test may still be running.
        rise_v, swing_v = ends_v[[-1, -2]] - halves.start_voltage_v[-2]
        steep = _is_steep(trace, flow, halves.start[-1], halves.stop[-1], -1)
        at_cutoff[-1] = rise_v <= (_ABOVE_A_FRESH_CELL if steep else NEAR_END) * swing_v
    low = ends_v <= lowest_v + NEAR_END * window_v
    if rated_v and not anode:
        low = ends_v <= rated_v[0] + NEAR_END * (rated_v[1] - rated_v[0])
        at_cutoff &= filling | low
    endings = np.where(repeated, "limit", "").astype(object)
    endings[at_cutoff] = np.where(beyond, "edge", "cutoff")[at_cutoff]
    for half in np.flatnonzero(~filling & ~at_cutoff & low & (halves.stop < len(trace))).tolist():
        if _is_steep(trace, flow, halves.start[half], halves.stop[half], -1):
            endings[half] = "edge"  # as formation may, it stopped at a limit of its own
    words = ("discharge", "charge") if anode else ("charge", "discharge")
    faults = (
        _filling_faults(trace, flow, halves, at_cutoff, window_v, words[0])
        if on_filling
        else _emptying_faults(halves, filling, at_cutoff, window_v, *words)
    )
    return Verdicts(endings.tolist(), faults, on_filling)


def _reached(depth_v: Floats, window_v: float) -> tuple[Flags, Flags]:
    """Which half-cycles went as far as the cut-off, and which went well beyond it.

    `depth_v` grows in their direction. The cut-off is the furthest level that recurs through the
    test, so that check-ups count and the partial cycles between them do not. Failing that, it is
    the usual level.
    """
    if len(depth_v) < _FEW:
        reached = depth_v >= depth_v.max() - _SAME_LEVEL_AMONG_FEW * window_v
        return reached, depth_v > depth_v[reached].min() + _SAME_LEVEL * window_v
    far = np.flatnonzero(depth_v >= np.sort(depth_v)[-3] - _ANOTHER_LEVEL * window_v)
    levels = depth_v[far] if np.ptp(far) >= len(depth_v) / 2 else depth_v
    cutoff = median(levels)
    scatter = median(np.abs(levels - cutoff))
    allowed = min(max(_SCATTERS * scatter, _SAME_LEVEL * window_v), _ANOTHER_LEVEL * window_v)
    return depth_v >= cutoff - allowed, depth_v > cutoff + allowed


def _is_steep(trace: Trace, flow: Flow, start: int, stop: int, heading: int) -> bool:
    """Whether a half-cycle begins (`heading` 1) or ends (-1) with an empty cell's steep foot."""
    passed = np.abs(np.cumsum(flow.charge_ah[start:stop]))
    shares = np.array([0, _END_SHARE, 0.5]) if heading > 0 else np.array([1, 1 - _END_SHARE, 0.5])
    end, foot, middle = np.interp(shares * passed[-1], passed, filled(trace.voltage_v[start:stop]))
    return bool(abs(foot - end) / _END_SHARE > _STEEP_END * abs(middle - foot) / (0.5 - _END_SHARE))


def _filling_faults(
    trace: Trace, flow: Flow, halves: HalfCycles, topped: Flags, window_v: float, word: str
) -> list[str | None]:
    whole = topped & _reached(-halves.start_voltage_v, window_v)[0]
    whole &= [
        _is_steep(trace, flow, *rows, 1) for rows in zip(halves.start, halves.stop, strict=True)
    ]
    faults = np.where(halves.interrupted, f"gap in the {word}", np.where(whole, "", f"part {word}"))
    return list(faults.tolist())


def _emptying_faults(
    halves: HalfCycles, filling: Flags, at_cutoff: Flags, window_v: float, fill: str, empty: str
) -> list[str | None]:
    faults: list[str | None] = [None] * len(halves)
    if filling.all():
        return faults
    tapered = _tapered(halves, filling & at_cutoff & np.append(~filling[1:], False))
    follows_filling = np.append(False, filling[:-1]) & ~filling
    # One whose filling was not logged must start as high as the others do.
    known = follows_filling & np.append(False, (at_cutoff & tapered)[:-1])
    high_v = median(halves.start_voltage_v[known if known.any() else ~filling])
    if not known.any() and filling.any():
        high_v = max(high_v, halves.end_voltage_v[filling].max() - _SAME_LEVEL_AMONG_FEW * window_v)
    interrupted, reached, follows, held = np.array(
        [halves.interrupted, at_cutoff, follows_filling, tapered]
    ).tolist()
    for half in np.flatnonzero(~filling).tolist():
        if interrupted[half]:
            faults[half] = f"gap in the {empty}"
        elif not reached[half]:
            faults[half] = f"{empty} cut short"
        elif not follows[half]:
            full = halves.start_voltage_v[half] >= high_v - _SAME_LEVEL * window_v
            faults[half] = "" if full else f"not {fill}d before"
        elif not reached[half - 1]:
            faults[half] = f"{fill} cut short"
        else:
            faults[half] = "" if held[half - 1] else "CV stage missing or cut short"
    return faults


def _tapered(halves: HalfCycles, topped: Flags) -> Flags:
    """Which half-cycles held their voltage as long as the test's full ones do, if those do."""
    ends, rates = halves.end_current_a, halves.current_a
    if not topped.any() or median((ends / rates)[topped]) > _TAPER_OF_RATE:
        return np.ones(len(halves), bool)
    usual = np.sort(ends[topped])[(np.count_nonzero(topped) - 1) // 2]
    low, high = _TAPER_OF_USUAL
    slow = rates <= high * usual  # as in formation: it needs no hold
    return np.asarray(slow | (ends <= np.clip(_TAPER_OF_RATE * rates, low * usual, high * usual)))
