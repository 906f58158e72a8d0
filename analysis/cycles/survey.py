"""What several stages of one analysis need to know about a trace's rows, found only once.

On a long trace, time goes on fetching columns from memory rather than on arithmetic, so what counts
is how often each column is read.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ..data import Floats, Integers, Trace
from ..order_statistics import quantile

# Judgements, made with the vendors' sample files and the ageing data sets in view.
REST_SHARE = 0.003  # of the largest current
_OFFSET_ONLY_A, _OFFSET_ONLY_V = 5e-3, 5e-3  # a trace within both is nothing but a rest
_BRIEF_PULSES = 0.02  # of the peak: the 99th percentile of the current is then a rest's

_BLOCK_ROWS = 32_768


class Surveyed(Trace):
    """A trace that remembers. It lasts for one call, since a caller may change the arrays later."""

    @cached_property
    def peak_a(self) -> float:
        """The largest magnitude of the current; not finite if a reading is missing."""
        blocks = (self.current_a[rows] for _, rows in intervals(len(self) + 1))
        return float(np.abs([(0, 0), *((block.min(), block.max()) for block in blocks)]).max())

    @cached_property
    def filled_current_a(self) -> Floats:
        return self.current_a if np.isfinite(self.peak_a) else filled(self.current_a)

    @cached_property
    def filled_voltage_v(self) -> Floats:
        return filled(self.voltage_v)

    @cached_property
    def rest_a(self) -> float:
        """See `rest_current`."""
        size = np.abs(self.current_a[:: len(self) // 20_000 + 1])
        size = size[size > 0]
        if not len(size):
            return 0.0
        size.sort()
        high, peak = quantile(size, 0.99), float(size[-5:][0])
        if high < _BRIEF_PULSES * peak:
            high = peak
        if high < _OFFSET_ONLY_A and np.ptp(self.filled_voltage_v) < _OFFSET_ONLY_V:
            return float(np.nanmax(np.abs(self.current_a)))
        return REST_SHARE * high

    @cached_property
    def new_step_rows(self) -> Integers:
        return _where_changed(self.step)

    @cached_property
    def new_cycle_rows(self) -> Integers:
        return _where_changed(self.cycle)


def surveyed(trace: Trace) -> Surveyed:
    if isinstance(trace, Surveyed):
        return trace
    return Surveyed(*(getattr(trace, name) for name in Trace.__match_args__))


def filled(values: Floats) -> Floats:
    """`values` with missing readings interpolated from the rows around them."""
    is_known = np.isfinite(values)
    if is_known.all() or not is_known.any():
        return values
    known = np.flatnonzero(is_known)
    return np.interp(np.arange(len(values)), known, values[known])


def zeroed(values: Floats) -> Floats:
    """As `np.nan_to_num`, but quick, and with no copy, where nothing is missing."""
    return values if np.isfinite(values).all() else np.nan_to_num(values)


def intervals(count: int) -> Iterator[tuple[slice, slice]]:
    """Every row but the first, beside the rows before them, in blocks that stay in the cache."""
    for start in range(1, count, _BLOCK_ROWS):
        stop = min(start + _BLOCK_ROWS, count)
        yield slice(start, stop), slice(start - 1, stop - 1)


def merged(*rows: Integers) -> Integers:
    """In order, each once. NumPy's own `union1d` takes longer to load than a file to summarise."""
    ordered = np.sort(np.concatenate(rows), kind="stable")
    is_first = np.ones(len(ordered), bool)
    is_first[1:] = ordered[1:] != ordered[:-1]
    return ordered[is_first]


def _where_changed(labels: Integers | None) -> Integers:
    if labels is None:
        return np.empty(0, np.int64)
    return np.flatnonzero(labels[1:] != labels[:-1]) + 1
