"""A table's steps and cycles: its own, unless they are shown to be wrong."""

from dataclasses import replace

import numpy as np
import polars as pl

from labctl.analysis.cycles import Flow, cycle_numbers
from labctl.analysis.data import Flags, Integers, Trace
from labctl.files.tables.headings import Column
from labctl.files.tables.sheet import Sheet

_FEWEST_UNNUMBERED_CYCLES = 3  # a judgement: a check-up may well hold two


def changes(labels: Integers) -> Flags:
    return np.append(False, labels[1:] != labels[:-1])


def held(labels: Integers, rows: Flags) -> Integers:
    """With each of `rows` given the label before it."""
    return labels[np.maximum.accumulate(np.arange(len(labels)) * ~rows)]


def labels_of(sheet: Sheet, column: Column | None) -> Integers | None:
    """A column of whole numbers. An empty cell continues the one above."""
    if column is None:
        return None
    cells = sheet.cells(column)
    if cells.dtype.is_integer() and not cells.has_nulls() and not (column.unit or column.negated):
        labels = cells.to_numpy()
        if labels.min() > -(2**31) and labels.max() < 2**31:
            return labels.astype(np.int64)
    numbers = sheet.numbers(column)
    missing = ~((numbers < 2**31) & (numbers > -(2**31)))
    if missing.all():
        return None
    numbers[missing] = numbers[missing.argmin()]
    labels = numbers.astype(np.int64)
    return held(labels, missing) if missing.any() else labels


def steps_of(sheet: Sheet) -> tuple[Integers | None, Flags]:
    """The file's step numbers, and the rows at which any of its step columns changes."""
    numbered = [labels_of(sheet, column) for column in sheet.header.all("step")]
    # Simulators call their row counter a step.
    found = [n for n in numbered if n is not None and (len(n) < 30 or changes(n).mean() < 0.9)]
    if found:
        return found[0], np.logical_or.reduce([changes(labels) for labels in found])
    begins = np.zeros(len(sheet), bool)
    for role in ("state", "step"):
        texts = (
            cells for cells in map(sheet.cells, sheet.header.all(role)) if cells.dtype == pl.String
        )
        if (cells := next(texts, None)) is not None:
            begins |= changes(cells.forward_fill().rle_id().cast(pl.Int64).to_numpy())
    return None, begins


def our_cycles(sheet: Sheet, trace: Trace, flow: Flow) -> Integers | None:
    """The file's own numbers, carried on where they go back or stay put."""
    cycle, vendor = trace.cycle, sheet.layout.vendor
    if cycle is None:
        return None
    if vendor.mend_cycles:
        cycle = vendor.mend_cycles(cycle)
    change = np.zeros_like(cycle)
    np.subtract(cycle[1:], cycle[:-1], out=change[1:])
    back = change < 0
    sheet.note(back, "the cycle number goes back; later cycles are numbered on")
    change[back] = 1
    missed = np.zeros(len(cycle), bool) if vendor.prescribed else _missed(trace, flow, change != 0)
    if not missed.any():
        return np.asarray(cycle[0] + np.cumsum(change)) if back.any() else cycle
    sheet.notes.append(
        f"The file's cycle number stays at {cycle[missed.argmax()]} from {sheet.place(missed)}, "
        f"where another cycle begins; {missed.sum()} more were counted from the current."
    )
    return np.asarray((cycle[0] if change.any() else 1) + np.cumsum(change + missed))


def _missed(trace: Trace, flow: Flow, begins: Flags) -> Flags:
    """The rows at which a cycle begins, within a number that holds several."""
    missed, starts = np.zeros(len(trace), bool), np.append(0, np.flatnonzero(begins))
    size = np.abs(trace.current_a)
    loaded = np.flatnonzero(size > 0.002 * np.nanmax(size))
    turns = loaded[1:][np.diff((trace.current_a > 0)[loaded])]
    in_each = np.bincount(np.searchsorted(starts, turns, "right"), minlength=1)
    if begins.any() and in_each.max() < 2 * (_FEWEST_UNNUMBERED_CYCLES - 1):
        return missed  # a quick way out for most files
    counted = np.flatnonzero(changes(cycle_numbers(replace(trace, cycle=None), flow)))
    owner = np.searchsorted(starts, counted, "right") - 1
    # The file's cycle may open with a rest, or with the last row of the step before.
    inner = np.searchsorted(loaded, counted) - np.searchsorted(loaded, starts[owner]) > 1
    several = np.bincount(owner[inner], minlength=len(starts)) >= _FEWEST_UNNUMBERED_CYCLES - 1
    missed[counted[inner & several[owner]]] = True
    return missed
