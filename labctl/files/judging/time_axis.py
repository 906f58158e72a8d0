"""Make one test time, which never decreases, from whichever clocks a table has."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from labctl.analysis.data import Flags, Floats
from labctl.core.errors import InputError
from labctl.files.tables.clocks import (
    DAY_S,
    RawClock,
    elapsed,
    note_doubts,
    span_text,
    wall_clock,
)
from labctl.files.tables.dates import Dates, from_serial_numbers
from labctl.files.tables.headings import Column
from labctl.files.tables.sheet import Sheet

# The thresholds are judgements.
_HOUR_S = 3600.0
_DATES_SAMPLED = 2000
LONGEST_GLITCH_ROWS = 3
_COARSEST_TICK_S = 60.0  # of a clock that stands still in most rows
_SHORTEST_PAUSE_S = 120.0
_MOST_RESTARTS = 0.15  # for each row
_WILD_LAST_TIME = 100.0  # times all the rest of the log
_HELD = "time is out of order; held at the row before"
_MOST_RESTARTS_WEIGHED = 5
_LONGEST_TEST_S = 30 * 365 * DAY_S
# Nearly everywhere, clocks change in the night between Thursday and Monday, in these months.
_CHANGING_MONTHS, _CHANGING_WEEKDAYS, _CHANGING_HOURS = (3, 4, 9, 10, 11), (4, 5, 6), (22, 5)


@dataclass(frozen=True)
class TimeAxis:
    time_s: Floats
    started_unix_s: float | None
    gap_before: Flags
    repeated: Flags  # rows that the file had already given
    step_restarts: Flags  # rows at which the step time starts again


def check_advances(sheet: Sheet, clock: RawClock, voltage: Floats) -> None:
    """Refuse a clock that stands still while the cell does not."""
    heading, ticks = clock.column.heading, np.diff(clock.seconds)
    stands = ticks == 0
    share = np.count_nonzero(stands) / max(len(ticks), 1)
    if clock.dates and not clock.dates.has_clock and share >= 0.4:
        raise InputError(
            f"{heading!r} gives days but no time of day. Export the file with a time column, or "
            "name that column as `time` in a column map."
        )
    if share <= 0.6:
        return
    tick = np.abs(ticks[np.abs(ticks) > 0]).min(initial=np.inf)
    if len(ticks) > 1 and (stands & (np.diff(voltage) != 0)).any() and tick > _COARSEST_TICK_S:
        how = "never advances" if np.isinf(tick) else f"advances only every {span_text(tick)}"
        raise InputError(
            f"{heading!r} {how}, though the readings change. If a spreadsheet has rounded it, "
            "the original file is needed. If another column is the time, name it in a column map."
        )


def time_axis(
    sheet: Sheet, clock: RawClock, factor: float, new_step: Flags, readings: Sequence[Floats]
) -> TimeAxis:
    """`factor` brings the clock to seconds, and `readings` tell repeated rows from new."""
    column, everywhere = clock.column, np.arange(len(sheet))
    step_restarts, gap, started = _step_restarts(sheet), np.zeros(len(sheet), bool), None
    dates = clock.dates or (from_serial_numbers(clock.seconds) if factor == DAY_S else None)
    by_dates = dates is not None
    if dates:
        wall = _wall_s(sheet, column, dates)
        if len(wall) > 1 and (np.diff(wall) == 0).mean() >= 0.4:
            wall = _spread(sheet, column, wall)
        time, started = np.round(wall - wall[0], 6), float(wall[0])
    else:
        time = _without_blanks(sheet, column, clock.seconds)
        time = time if factor == 1 else np.round(time * factor, 9)
        by_step = column.role == "step_time" or _restarts_with_steps(time, new_step)
        rows = everywhere if by_step else everywhere[:: len(sheet) // _DATES_SAMPLED + 1]
        dates = None if column.role == "date" else wall_clock(sheet, rows)
        dated = None
        if dates:
            note_doubts(sheet, dates, "The dates")
            dated, _ = without_summer_time(dates.unix_s, dates, time[rows])
        if by_step:
            step_restarts = np.diff(time, prepend=time[0]) < 0
            time, gap = _from_step_time(sheet, time, step_restarts | new_step, dated)
        if dated is not None:
            first = int(np.isfinite(dated).argmax())
            started = float(dated[first] - time[rows[first]])
            _note_pauses(sheet, time[rows], dated)
        if not by_step:
            time = unwrapped(time)
    time, restarted, repeated = _never_backwards(sheet, time, readings, by_dates)
    _check_is_one_test(sheet, column, time, restarted)
    return TimeAxis(time, started, gap | restarted, repeated, step_restarts)


def _check_is_one_test(sheet: Sheet, column: Column, time: Floats, restarted: Flags) -> None:
    if restarted.sum() > max(_MOST_RESTARTS * len(time), 3):
        fault = f"goes back {restarted.sum()} times, first at {sheet.place(restarted)}"
    elif not time[-1] - time[0] < _LONGEST_TEST_S:
        fault = f"spans {span_text(time[-1] - time[0])}"
    else:
        return
    raise InputError(
        f"{column.heading!r} {fault}, so it is not the time of one test. Check that the rows are "
        "in order and their values in the right columns, or name the time in a column map."
    )


def _wall_s(sheet: Sheet, column: Column, dates: Dates) -> Floats:
    note_doubts(sheet, dates, f"The dates in {column.heading!r}")
    wall, changed = without_summer_time(_without_blanks(sheet, column, dates.unix_s), dates)
    if (np.abs(np.diff(wall[changed])) < 30 * DAY_S).any():
        raise InputError(
            f"{column.heading!r} passes one change of the clocks twice, first at "
            f"{sheet.place(changed)}. Remove the rows that are repeated, or give the dates a zone."
        )
    sheet.note(changed, "the clocks were changed by an hour; the test time runs on without it")
    return wall


def without_summer_time(
    wall: Floats, dates: Dates, own_time: Floats | None = None
) -> tuple[Floats, Flags]:
    """Local dates with the hours taken back that clocks gain or lose, and the rows where they did.

    There, an interval is an hour longer or shorter than those around it or, if the instrument has
    a clock of its own, than that says.
    """
    interval, changed = np.diff(wall, prepend=wall[:1]), np.zeros(len(wall), bool)
    counted = np.zeros(len(wall)) if own_time is None else np.diff(own_time, prepend=own_time[:1])
    if own_time is not None:
        counted = np.where(counted < 0, own_time, counted)  # a step's time has started again
    rows = np.flatnonzero(np.abs(interval - counted) > _HOUR_S / 2)
    if not dates.local or not len(rows):
        return wall, changed
    shift = np.sign(interval[rows] - counted[rows]) * _HOUR_S
    left_s = interval[rows] - shift
    if own_time is None:
        near = interval[np.clip(rows[:, None] + [-3, -2, -1, 1, 2, 3], 0, len(wall) - 1)]
        usual = np.where(np.abs(near) > _HOUR_S / 2, 0, near).max(axis=1)
        fits = (left_s >= 0) & (left_s <= 1.5 * usual)
        fits &= (np.abs(near) <= _HOUR_S / 2).sum(axis=1) > 2
    else:
        fits = np.abs(left_s - counted[rows]) < _SHORTEST_PAUSE_S
    fits &= _is_night_of_change(wall[rows - 1]) | _is_night_of_change(wall[rows])
    changed[rows[fits]] = True
    shifts = np.zeros(len(wall))
    shifts[rows[fits]] = shift[fits]
    return wall - np.cumsum(shifts), changed


def _is_night_of_change(local_s: Floats) -> Flags:
    evening, morning = _CHANGING_HOURS
    later = np.clip(local_s, 0, 1e11) + (24 - evening) * _HOUR_S  # so that a night has one date
    days = (later // DAY_S).astype(np.int64)
    month = days.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64) % 12 + 1
    at_night = later % DAY_S < (24 - evening + morning) * _HOUR_S
    weekday = (days + 3) % 7  # from Monday
    return np.asarray(
        at_night & np.isin(month, _CHANGING_MONTHS) & np.isin(weekday, _CHANGING_WEEKDAYS)
    )


def _step_restarts(sheet: Sheet) -> Flags:
    column = sheet.header.get("step_time")
    time = None if column is None else elapsed(sheet, column)
    return np.zeros(len(sheet), bool) if time is None else np.append(False, time[1:] < time[:-1])


def _spread(sheet: Sheet, column: Column, wall: Floats) -> Floats:
    """Rows share a time where a spreadsheet has dropped the seconds, or a logger the fractions."""
    ticks = np.diff(wall)
    tick = ticks[ticks > 0].min(initial=np.inf)
    if tick not in (1, 60) or (wall % tick).any():
        return wall
    starts = np.append(0, np.flatnonzero(ticks) + 1)
    counts = np.diff(starts, append=len(wall))
    room = counts.copy()
    if len(counts) > 2:  # the log begins and ends part of the way through a tick
        room[[0, -1]] = np.maximum(counts[[0, -1]], counts[[1, -2]])
    place = np.arange(len(wall)) - np.repeat(starts, counts)
    place[: counts[0]] += room[0] - counts[0]
    sheet.notes.append(
        f"{column.heading!r} is rounded to {span_text(tick)}; rows that share a time were spread "
        "evenly over it."
    )
    return np.asarray(wall + tick * place / np.repeat(room, counts))


def _without_blanks(sheet: Sheet, column: Column, time: Floats) -> Floats:
    missing = np.isnan(time)
    if not missing.any():
        return time
    sheet.account_for(column, missing, "given a time between its neighbours'")
    known = np.flatnonzero(~missing)
    return np.interp(np.arange(len(time)), known, time[known])


def _restarts_with_steps(time: Floats, new_step: Flags) -> bool:
    """Whether this is the time within each step, as Neware's `Time` is."""
    rows = np.flatnonzero(new_step[1:]) + 1
    later = time[np.minimum(rows + 1, len(time) - 1)]
    restarts = (time[rows] < time[rows - 1]) & (later <= time[rows - 1])
    return bool(len(rows) and restarts.mean() > 0.4)


def _from_step_time(
    sheet: Sheet, step_time: Floats, begins: Flags, wall: Floats | None
) -> tuple[Floats, Flags]:
    starts = np.append(0, np.flatnonzero(begins[1:]) + 1)
    stops = np.append(starts[1:], len(step_time))
    offsets, gap = np.zeros(len(starts)), np.zeros(len(step_time), bool)
    dated = np.full(len(starts), np.nan) if wall is None else wall[starts] - step_time[starts]
    slack_s = 61 if wall is not None and not np.nansum(wall % 60) else 1.5  # as dates are rounded
    for index in range(1, len(starts)):
        offsets[index] = offsets[index - 1] + step_time[starts[index] - 1]
        if (late := dated[index] - dated[0] - offsets[index]) > slack_s:
            offsets[index] += late
            gap[starts[index]] = late > 60
    if len(starts) > 1:
        source = "the steps' lengths" if wall is None else "the steps' lengths and the dates"
        sheet.notes.append(f"Time restarts at each step; the test time is made from {source}.")
    return step_time + np.repeat(offsets, stops - starts), gap


def _note_pauses(sheet: Sheet, time: Floats, wall: Floats) -> None:
    lost = np.diff(wall - time)
    paused = lost[(lost > _SHORTEST_PAUSE_S) & (np.diff(time) >= 0)].sum()
    if paused:
        sheet.notes.append(
            f"The dates advance {span_text(paused)} more than the test time: the test was paused, "
            "or the clock was set. The test time is used."
        )


def unwrapped(time: Floats) -> Floats:
    """A time of day comes round at midnight, and one that was shown as mm:ss each hour."""
    if not (time[1:] < time[:-1]).any():
        return time
    change = np.diff(time, prepend=time[0])
    rows, period = np.flatnonzero(change < 0), _HOUR_S if time.max() < _HOUR_S else DAY_S
    if time.min() >= _HOUR_S and 12 * _HOUR_S <= time.max() < 13 * _HOUR_S:
        period = DAY_S / 2  # from 12:59 to 1:00
    elif time.max() >= period:
        return time
    if not (change > 0).any():
        return time
    near = change[np.clip(rows[:, None] + [-2, -1, 1, 2], 0, len(time) - 1)].max(axis=1)
    longest = np.minimum(3 * np.maximum(np.median(change[change > 0]), near), period / 8)
    came_round = np.zeros(len(time))
    came_round[rows] = (period + change[rows] <= longest) & (near < period / 2)
    return np.asarray(time + period * np.cumsum(came_round))


def _never_backwards(
    sheet: Sheet, time: Floats, readings: Sequence[Floats], by_dates: bool
) -> tuple[Floats, Flags, Flags]:
    """The mended time, the rows at which it had restarted, and the rows that are repeats."""
    restarted, repeated = np.zeros((2, len(time)), bool)
    if len(time) > 10 and time[-1] - time[-2] > _WILD_LAST_TIME * (time[-2] - time[0]) > 0:
        sheet.note(np.arange(len(time)) == len(time) - 1, _HELD)
        time = np.append(time[:-1], time[-2])
    if not (time[1:] < time[:-1]).any():
        return time, restarted, repeated
    rows = pl.DataFrame([time, *readings]).select(pl.struct(pl.all()).is_first_distinct())
    repeated = ~rows.to_series().to_numpy() & (time < np.maximum.accumulate(time))
    repeated &= np.roll(repeated, 1) | np.roll(repeated, -1) | (time > time[0])
    sheet.note(repeated, "already given earlier; kept at a standstill, and adds no charge")
    glitch = np.zeros(len(time), bool)
    glitch[~repeated] = _glitches(time[~repeated])
    sheet.note(glitch, _HELD)
    sound = np.flatnonzero(~(repeated | glitch))
    change = np.diff(time[sound], prepend=time[sound[0]])
    usual = float(np.median(change[change > 0])) if (change > 0).any() else 0.0
    back = change < 0
    restarted[sound[back]] = True
    _refuse_misplaced(sheet, time, restarted, by_dates)
    sheet.note(restarted, "time starts again; continued from the row before, after a gap")
    mended = np.full(len(time), time[sound[0]])
    mended[sound] = time[sound] + np.cumsum(np.where(back, usual - change, 0.0))
    return np.maximum.accumulate(mended), restarted, repeated


def _refuse_misplaced(sheet: Sheet, time: Floats, restarted: Flags, by_dates: bool) -> None:
    """A test that starts again does so from the beginning, and not within a hole in its log.

    Dates may be set back a little, or to before the test, but cannot start again within it.
    """
    for row in np.flatnonzero(restarted)[:_MOST_RESTARTS_WEIGHED].tolist():
        earlier = np.sort(time[:row])
        at = int(np.searchsorted(earlier, time[row], "right"))
        if not 1 < at < row or earlier[at - 1] == earlier[0]:
            continue
        ahead = time[row : row + LONGEST_GLITCH_ROWS + 1].max()
        hole = earlier[at] - earlier[at - 1] > 3 * np.median(np.diff(np.unique(earlier)))
        far_back = by_dates and time[row - 1] - time[row] > 1.1 * _HOUR_S
        if far_back or (hole and earlier[at] > ahead > time[row]):
            raise InputError(
                f"The rows from {sheet.place(np.arange(len(time)) == row)} belong earlier, but do "
                "not fit there when sorted. Put the rows in order, or export the file again."
            )


def _glitches(time: Floats) -> Flags:
    """Rows whose time is wrong, while the rows around them agree."""
    glitch = np.zeros(len(time), bool)
    padded = np.concatenate([[-np.inf], time, np.full(LONGEST_GLITCH_ROWS, np.inf)])
    rows = np.flatnonzero(np.diff(time) < 0) + 1
    leapt = (padded[rows + 1] >= padded[rows - 1]) & (padded[rows + 2] < padded[rows]) & (rows > 1)
    glitch[rows[leapt] - 1] = True
    rows = rows[~leapt]
    ahead = padded[rows[:, None] + 1 + np.arange(LONGEST_GLITCH_ROWS + 1)]
    caught_up = ahead >= time[rows - 1, None]
    for length in range(LONGEST_GLITCH_ROWS):
        glitch[rows[caught_up[:, -1] & ~caught_up[:, length]] + length] = True
    return glitch
