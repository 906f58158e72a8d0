"""Put rows back in order, where another order makes a better test than the file's."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from labctl.analysis.cycles.survey import filled
from labctl.analysis.data import Floats, Integers
from labctl.files.judging.time_axis import LONGEST_GLITCH_ROWS, unwrapped, without_summer_time
from labctl.files.tables.clocks import main_clock, wall_clock
from labctl.files.tables.dates import Dates
from labctl.files.tables.headings import Column
from labctl.files.tables.sheet import Sheet

# Judgements. Moving one block of rows makes three seams, and time goes back at one or two.
_SEAMS_PER_SETBACK = 3
_ROUGHNESS_PER_SEAM = 3.0  # in usual moves: what noise may add to an order that is right


def in_order(sheet: Sheet) -> Sheet:
    """Time advances, and the readings run on smoothly.

    Sorting a test that started again would interleave its halves, and sorting a row with a wrong
    time would tear it from its neighbours. Both show as seams or roughness, and are left alone.
    """
    clock, as_given = main_clock(sheet), slice(None)
    time = filled(clock.seconds)
    setbacks = _setbacks(time, clock.dates, as_given)
    if not setbacks or len(sheet) < 3:
        return sheet
    if setbacks > max(3 * _setbacks(time, clock.dates, slice(None, None, -1)), 1):
        sheet.notes.append("The file lists the newest row first; it was turned round.")
        return in_order(replace(sheet, frame=sheet.frame.reverse()))
    readings = [_tamed(sheet.numbers(column)) for column in sheet.header.anchors]
    dates = None if clock.dates else wall_clock(sheet)
    wall = None if dates is None else filled(dates.unix_s)
    for order, column in _orders(sheet, clock.column, time, wall):
        seams = int(np.count_nonzero(np.abs(np.diff(order)) != 1))
        # Rows out of place may hide a restart of the step time.
        worse = _setbacks(time, clock.dates, order) > setbacks + (clock.column.role == "step_time")
        if worse or not 0 < seams <= _SEAMS_PER_SETBACK * setbacks + 1:
            continue
        if wall is not None and _setbacks(wall, dates, order):
            continue
        if column.role == "row" or (
            _is_smooth(order, readings, seams) and not _leaves_holes(order, time)
        ):
            sheet.note(
                order != np.arange(len(order)), f"out of place; sorted by {column.heading!r}"
            )
            return replace(sheet, frame=sheet.frame[order])
    return sheet


def _setbacks(seconds: Floats, dates: Dates | None, order: Integers | slice) -> int:
    """How often time goes back in this order, other than at midnight or as clocks change."""
    time = seconds[order]
    if not (time[1:] < time[:-1]).any():
        return 0
    time = unwrapped(time) if dates is None else without_summer_time(time, dates)[0]
    return int(np.count_nonzero(time[1:] < time[:-1]))


def _orders(
    sheet: Sheet, clock: Column, time: Floats, wall: Floats | None
) -> Iterator[tuple[Integers, Column]]:
    if column := sheet.header.get("row"):
        numbers = sheet.numbers(column)
        if np.isfinite(numbers).all() and len(np.unique(numbers)) == len(numbers):
            yield np.argsort(numbers), column
    yield _by_time(time), clock
    if wall is not None and (column := sheet.header.get("date")):
        yield _by_time(wall), column


def _by_time(time: Floats) -> Integers:
    """Of two rows at one moment, such as at a change of step, each stays with its neighbour."""
    order = np.argsort(time, kind="stable")
    at = np.flatnonzero((np.diff(time[order]) == 0) & (np.diff(order) != 1))
    at = at[(at > 0) & (at < len(order) - 2)]
    at = at[(order[at + 1] == order[at - 1] + 1) | (order[at + 2] == order[at] + 1)]
    at = at[np.diff(at, prepend=-2) > 1]
    order[at], order[at + 1] = order[at + 1], order[at]
    return order


def _tamed(readings: Floats) -> Floats:
    """As shares of their range, without the wild values."""
    known = readings[np.isfinite(readings)]
    if not len(known):
        return np.zeros(len(readings))
    low, high = np.quantile(known, [0.02, 0.98], method="nearest")
    wild = (readings < 2 * low - high) | (readings > 2 * high - low)
    return np.nan_to_num(filled(np.where(wild, np.nan, readings))) / ((high - low) or 1.0)


def _leaves_holes(order: Integers, time: Floats) -> bool:
    """Whether a few rows that were taken out are missed there: then only their time was wrong."""
    skipped, intervals = np.diff(order) - 1, np.abs(np.diff(time[order]))
    at = np.flatnonzero((skipped > 0) & (skipped <= LONGEST_GLITCH_ROWS))
    near = intervals[np.clip(at[:, None] + [-2, -1, 1, 2], 0, len(intervals) - 1)]
    return bool(len(at) and (intervals[at] > 1.5 * near.max(axis=1)).mean() > 0.5)


def _is_smooth(order: Integers, readings: list[Floats], seams: int) -> bool:
    before = sum(np.abs(np.diff(column)) for column in readings)
    after = sum(np.abs(np.diff(column[order])) for column in readings)
    noise = _ROUGHNESS_PER_SEAM * min(seams, 6) * np.median(after)
    return bool(np.sum(after) <= np.sum(before) + noise + 1e-9)
