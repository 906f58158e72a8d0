"""Name the series cell that leaves the others, under any load and despite faulty telemetry."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Literal

import numpy as np

from ..cycles import rest_current
from ..data import Flags, Floats, Trace
from .voltages import beyond_peers, clean_voltages, row_medians

_BLOCK_S = 600.0
_BAND_V = 0.05
_BLOCKS_TO_LEARN = 6
_DRIFT_V = 0.025
_BLOCKS_TO_CONFIRM = 6
_OFFSET_V = 0.06
_CLEAR_OFFSET_V = 0.035
_LAST_BLOCKS = 3
_MANY_CELLS = 20
_COLLAPSE_V = 0.3
_ONE_EVENT_S = 3600.0


@dataclass(frozen=True)
class Departure:
    """A cell that drifts from its own past, stands far apart, or suddenly collapses."""

    cell: int  # from 1
    kind: Literal["drift", "offset", "collapse"]
    time_s: float  # when it began
    deviation_v: float  # from the median cell


def find_departures(trace: Trace, voltages: Floats | None = None) -> list[Departure]:
    """The cells to name in a whole log, in order of time. `voltages` saves cleaning them again."""
    voltages = clean_voltages(trace) if voltages is None else voltages
    watch = DriftWatch()
    found = watch.feed(trace, voltages)
    named = {each.cell for each in found}
    found += [each for each in watch.offsets() if each.cell not in named]
    return sorted(found, key=lambda each: each.time_s)


class DriftWatch:
    """Takes a log piece by piece, never looking ahead; `state` is plain data.

    Cells of a healthy pack differ by an amount that depends on SOC and load. So each cell's range
    is learnt for every band of voltage and direction of current, and only leaving it is drift.
    """

    def __init__(self, state: Mapping[str, Any] | None = None) -> None:
        state = state or {}
        self._ranges: dict[str, list[Any]] = dict(state.get("ranges", {}))  # count, bounds
        self._suspects: dict[str, list[float]] = dict(state.get("suspects", {}))  # count, since
        self._named: list[str] = list(state.get("named", ()))
        self._collapsed_s: float | None = state.get("collapsed_s")
        self._blocks: list[tuple[float, Floats]] = []

    @property
    def state(self) -> dict[str, Any]:
        return {
            "ranges": self._ranges,
            "suspects": self._suspects,
            "named": self._named,
            "collapsed_s": self._collapsed_s,
        }

    def feed(self, trace: Trace, voltages: Floats) -> list[Departure]:
        """What is new in this piece. It takes three cells to tell which one is out."""
        if voltages.shape[1] < 3 or not len(trace):
            return []
        median = row_medians(voltages)
        median[np.isfinite(voltages).mean(axis=1) <= 0.5] = np.nan
        deviation = voltages - median[:, None]
        rest_a = 5 * rest_current(trace)
        events = [self._collapsed_s] if self._collapsed_s is not None else []
        found = []
        for collapse in _collapses(trace, deviation, trace.current_a < -rest_a):
            # Heat and broken sense wires upset other cells' readings too: the first is the cause.
            if not events or not 0 < collapse.time_s - events[-1] < _ONE_EVENT_S:
                events.append(collapse.time_s)
                found.append(collapse)
        self._collapsed_s = events[-1] if events else None
        edges = np.flatnonzero(np.diff(trace.time_s // _BLOCK_S, prepend=np.nan, append=np.nan))
        for start, stop in pairwise(edges):
            time_s, level = float(trace.time_s[start]), row_medians(median[None, start:stop])[0]
            if np.isnan(level) or any(-_BLOCK_S < time_s - each < _ONE_EVENT_S for each in events):
                continue
            current = row_medians(trace.current_a[None, start:stop])[0]
            load = "+" if current > rest_a else "-" if current < -rest_a else "0"
            block = row_medians(deviation[start:stop].T)
            self._blocks.append((time_s, block))
            found += self._judge(time_s, load, int(level // _BAND_V), block)
        fresh = []
        for each in found:
            if (name := f"{each.kind} {each.cell}") not in self._named:
                self._named.append(name)
                fresh.append(each)
        return fresh

    def offsets(self) -> list[Departure]:
        """The cells that stood far apart through most of what was fed.

        Many peers show what is normal at any SOC, so among them a smaller offset counts too, and
        one that the log ends with. That finds a fault in a log too short to learn the bands from.
        """
        if not self._blocks:
            return []
        times, blocks = (np.array(each) for each in zip(*self._blocks, strict=True))
        usual = row_medians(blocks.T)
        apart = beyond_peers(usual, _OFFSET_V, 2.5) != 0
        found = [(cell, 0, usual[cell]) for cell in np.flatnonzero(apart)]
        if len(usual) >= _MANY_CELLS:
            clear = beyond_peers(usual, _CLEAR_OFFSET_V, 5.0) < 0
            found += [(cell, 0, usual[cell]) for cell in np.flatnonzero(clear)]
            latest = beyond_peers(blocks[-_LAST_BLOCKS:], _OFFSET_V, 4.0).max(axis=0)
            for cell in np.flatnonzero(latest < 0):
                near = np.flatnonzero(blocks[:, cell] > max(latest[cell] / 2, -_OFFSET_V))
                found.append((cell, near[-1] + 1 if len(near) else 0, latest[cell]))
        return [
            Departure(int(cell) + 1, "offset", float(times[first]), float(deviation_v))
            for cell, first, deviation_v in {each[0]: each for each in reversed(found)}.values()
        ]

    def _known(self, keys: list[str]) -> list[Floats]:
        """Each cell's lowest and highest deviation, for those of these bands that were seen."""
        texts = [self._ranges[key][1] for key in keys if key in self._ranges]
        return [np.array(text.split(), float).reshape(2, -1) for text in texts]

    def _judge(self, time_s: float, load: str, band: int, block: Floats) -> Iterator[Departure]:
        key = f"{load}{band}"
        count = self._ranges.get(key, [0])[0]
        if count < _BLOCKS_TO_LEARN:
            seen = np.vstack([block, *self._known([key])])
            bounds = np.append(np.fmin.reduce(seen), np.fmax.reduce(seen))
            # As text, since a large pack's thousands of numbers are stored after every step.
            self._ranges[key] = [count + 1, " ".join(f"{each:.4f}" for each in bounds)]
            return
        seen = np.vstack(self._known([f"{load}{band + near}" for near in (-1, 0, 1)]))
        low, high = np.fmin.reduce(seen), np.fmax.reduce(seen)
        # Moving back towards the others, as balancing does, is no fault.
        excess = beyond_peers(block - np.clip(block, low, high), _DRIFT_V, 2.0)
        out = excess * beyond_peers(block, _DRIFT_V, 1.5) > 0
        for cell in {*np.flatnonzero(out).tolist(), *map(int, self._suspects)}:
            score, since = self._suspects.pop(str(cell), (0, time_s))
            score += 1 if out[cell] else -0.5
            if score >= _BLOCKS_TO_CONFIRM:
                yield Departure(cell + 1, "drift", since, float(block[cell]))
            elif score > 0:
                self._suspects[str(cell)] = [score, since]


def _collapses(trace: Trace, deviation: Floats, discharging: Flags) -> list[Departure]:
    """Lasting falls that running empty does not explain, by time; at one time, the deepest."""
    time, found = trace.time_s, []
    for cell in np.flatnonzero((deviation < -_COLLAPSE_V).any(axis=0)).tolist():
        rows = np.flatnonzero(np.isfinite(deviation[:, cell]))
        own = deviation[rows, cell]
        bounds = np.flatnonzero(np.diff(own < -_COLLAPSE_V, prepend=False, append=False))
        for first, stop in bounds.reshape(-1, 2).tolist():
            row, count = rows[first], stop - first
            lasting = count >= 8 and time[rows[stop - 1]] - time[row] >= 60
            if first == 0 or not (lasting or (stop == len(own) and count >= 3)):
                continue
            earlier = min(int(np.searchsorted(time[rows], time[row] - _BLOCK_S)), first - 1)
            abrupt = own[max(first - 2, 0) : first].max() > -_COLLAPSE_V / 3
            if discharging[rows[earlier] : row + 1].any():
                # A cell that runs empty falls ever faster, and the discharge then ends.
                cut_off = discharging[row] and not discharging[row : row + 8].all()
                collapsed = abrupt and not cut_off
            else:
                collapsed = own[earlier:first].max() > -_COLLAPSE_V / 3
            if collapsed:
                depth = float(np.median(own[first:stop][:8]))
                found.append(Departure(cell + 1, "collapse", float(time[row]), depth))
                break
    found.sort(key=lambda each: (each.time_s, each.deviation_v))
    deepest = {each.time_s: each.deviation_v for each in reversed(found)}
    return [each for each in found if each.deviation_v <= 0.8 * deepest[each.time_s]]
