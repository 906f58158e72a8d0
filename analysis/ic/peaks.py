"""The peaks of IC curves, and their course through life."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Literal

import numpy as np

from ..data import Flags, Floats
from .curves import IcCurve

_MOST_TRIED = (
    300  # ways to share out the peaks; loading SciPy takes as long as a thousand times that
)
_UNMATCHED = 3.0  # more than any match costs

# Judgements.
_PROMINENCE = 0.025  # of the curve's height
_FURTHEST_MOVE_V = 0.06  # from one curve to the next
_RECENT_CURVES, _CLAIM_PER_SIGHTING = 8, 0.05  # what a track's recent sightings take off its cost
_LEAST_SEEN = 0.15  # of the curves: a peak in fewer is dropped
_GONE_FOR = 0.05  # of the curves: a peak that the last of these lack has merged or vanished
_MERGING_V = 0.12  # it has merged if another is then this near


@dataclass(frozen=True)
class Peak:
    """One peak of an IC curve."""

    voltage_v: float
    height_ah_per_v: float
    area_ah: float  # between the valleys on either side


@dataclass(frozen=True)
class PeakTrack:
    """One peak, with a value for each curve: NaN where it was not seen."""

    number: int  # from 1, by rising voltage
    voltage_v: Floats
    height_ah_per_v: Floats
    area_ah: Floats
    fate: Literal["persists", "merged", "vanished"]
    last_seen: int  # the index of a curve


def find_peaks(curve: IcCurve) -> list[Peak]:
    """Find the peaks of an incremental-capacity curve that stand clear of their surroundings.

    Args:
        curve: What `smooth_ic` or `fixed_step_ic` gave.

    Returns:
        Each peak's voltage, height (Ah/V) and area (Ah), by rising voltage.
    """
    ic = curve.ic_ah_per_v
    if len(ic) < 3:
        return []
    tops = prominent_tops(ic, _PROMINENCE * ic.max())
    if not tops:
        return []
    bounds = [0, *tops, len(ic)]
    valleys = [
        bounds[k] + int(ic[bounds[k] : bounds[k + 1]].argmin()) for k in range(len(tops) + 1)
    ]
    peaks = []
    for index, top in enumerate(tops):
        left, middle, right = ic[top - 1 : top + 2].tolist()
        bend = left - 2 * middle + right
        offset = (left - right) / (2 * bend) if bend < 0 else 0.0  # a parabola's vertex
        peaks.append(
            Peak(
                float(curve.voltage_v[top] + offset * curve.step_v),
                middle - (left - right) * offset / 4,
                float(ic[valleys[index] : valleys[index + 1]].sum() * curve.step_v),
            )
        )
    return peaks


def prominent_tops(values: Floats, prominence: float) -> list[int]:
    """The indices that `scipy.signal.find_peaks` gives, whose import alone takes a second."""
    moves = np.flatnonzero(np.diff(values))
    rising = values[moves + 1] > values[moves]
    turns = np.flatnonzero(rising[:-1] & ~rising[1:])
    tops = []
    for top in ((moves[turns] + 1 + moves[turns + 1]) // 2).tolist():
        # On each side, the lowest point before the curve is higher than this top.
        sides = (values[top::-1], values[top:])
        bases = [side[: (side > side[0]).argmax() or len(side)].min() for side in sides]
        if values[top] - max(bases) >= prominence:
            tops.append(top)
    return tops


def track_peaks(peaks: Sequence[Sequence[Peak]]) -> list[PeakTrack]:
    """Follow each peak through a cell's life.

    Args:
        peaks: What `find_peaks` gave for each curve, in order of age.

    Returns:
        A track for each peak, by rising voltage. Peaks that are seldom seen are dropped.
    """
    tracks: list[Floats] = []
    latest = np.empty((0, 3))
    for index, found in enumerate(peaks):
        seen = np.array([[p.voltage_v, p.height_ah_per_v, p.area_ah] for p in found]).reshape(-1, 3)
        move = np.abs(latest[:, None, 0] - seen[:, 0]) / _FURTHEST_MOVE_V
        change = np.abs(np.log(latest[:, None, 1] / seen[:, 1]))
        # An established peak has the first claim, or a passing ripple would take over its track.
        standing = np.array(
            [np.isfinite(t[max(index - _RECENT_CURVES, 0) : index, 0]).sum() for t in tracks]
        )
        cost = move + change - _CLAIM_PER_SIGHTING * standing.reshape(-1, 1)
        allowed = (move <= 1) & (change < 1)
        owners = _owners(cost, allowed)
        for peak, values in enumerate(seen):
            if peak not in owners:
                owners[peak] = len(tracks)
                tracks.append(np.full((len(peaks), 3), np.nan))
                latest = np.vstack([latest, values])
            tracks[owners[peak]][index] = values
            latest[owners[peak]] = (latest[owners[peak]] + values) / 2
    least = max(_LEAST_SEEN * len(peaks), min(2, len(peaks) - 1))
    kept = [track for track in tracks if np.isfinite(track[:, 0]).sum() >= least]
    kept.sort(key=lambda track: float(np.nanmedian(track[:, 0])))
    # While a faint peak drops out of sight, its neighbours' areas would take in its own.
    for index, track in enumerate(kept):
        sightings = np.cumsum(np.isfinite(track[:, 0]))
        hidden = np.isnan(track[:, 0]) & (sightings > 0) & (sightings < sightings[-1])
        for neighbour in kept[max(index - 1, 0) : index + 2]:
            neighbour[hidden, 2] = np.nan
    return [_track(number, track, kept) for number, track in enumerate(kept, 1)]


def _owners(cost: Floats, allowed: Flags) -> dict[int, int]:
    """The track of each peak that has one. Rows are tracks, and columns are peaks."""
    choices = [[*np.flatnonzero(column).tolist(), -1] for column in allowed.T]
    firsts = [own[0] for own in choices if len(own) > 1]
    if len({*firsts}) == len(firsts) == allowed.sum():  # none is contested
        return {peak: own[0] for peak, own in enumerate(choices) if len(own) > 1}
    if math.prod(map(len, choices)) > _MOST_TRIED:
        from scipy.optimize import linear_sum_assignment

        tracks, peaks = linear_sum_assignment(np.where(allowed, cost, _UNMATCHED))
        return {int(p): int(t) for t, p in zip(tracks, peaks, strict=True) if allowed[t, p]}
    gains = (_UNMATCHED - cost).tolist()
    ways = ({p: t for p, t in enumerate(way) if t >= 0} for way in product(*choices))
    possible = (way for way in ways if len({*way.values()}) == len(way))
    return max(possible, key=lambda way: sum(gains[t][p] for p, t in way.items()))


def _track(number: int, track: Floats, everyone: list[Floats]) -> PeakTrack:
    last = int(np.flatnonzero(np.isfinite(track[:, 0]))[-1])
    fate: Literal["persists", "merged", "vanished"] = "persists"
    if len(track) - 1 - last > max(1, _GONE_FOR * len(track)):
        after = np.concatenate([other[last + 1 : last + 4, 0] for other in everyone])
        fate = "merged" if (np.abs(after - track[last, 0]) < _MERGING_V).any() else "vanished"
    return PeakTrack(number, track[:, 0], track[:, 1], track[:, 2], fate, last)
