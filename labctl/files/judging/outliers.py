"""One wild value is not a measurement. The thresholds are judgements."""

import numpy as np

from labctl.analysis.cycles.survey import filled
from labctl.analysis.data import Flags, Floats, Integers
from labctl.core.errors import InputError
from labctl.files.tables.headings import Column, Unit
from labctl.files.tables.sheet import Sheet

# What loggers write for no reading, or an overflow, in the column's own unit.
_MARKS = (999, 999.9, 999.99, 999.999, 9999, 9999.9, 9999.99, 99999, 999999, 32767, 32768, 65535)
_NEAR_MARKS = {int(mark) for mark in _MARKS}
_MOST_MARKED = 0.2  # of the rows
_LONGEST_RUN = 3  # of wild rows
_FAR_BEYOND = 10.0  # times every other value
_LEAP = 0.4  # of the voltage's usual size, from one row to the next and back
_OUTCOME = "is no measurement; left empty"


def sound_readings(sheet: Sheet, new_step: Flags) -> tuple[Floats | None, Floats | None]:
    """The voltage and the current as the file gives them, but NaN where they are wild."""
    voltage = current = None
    volts, amps = sheet.header.get("voltage"), sheet.header.get("current")
    if amps:
        current = _with_blanks_held(sheet, amps)
        _empty(sheet, amps, current, _marks(current, amps))
    if volts:
        voltage = sheet.measured(volts)
        _empty(sheet, volts, voltage, _marks(voltage, volts))
        _empty(sheet, volts, voltage, _far_beyond(voltage) | _dropouts(voltage, current))
        _refuse_two_magnitudes(sheet, volts, voltage)
    if amps and current is not None and voltage is not None:
        _empty(sheet, amps, current, _voltages_in_its_place(current, voltage))
        _empty(sheet, amps, current, _unanswered(current, voltage, new_step))
    return voltage, current


def _with_blanks_held(sheet: Sheet, column: Column) -> Floats:
    """A log may give the current only when it changes, or less often than the voltage."""
    cells = sheet.cells(column)
    if len(cells) > cells.null_count() > len(cells) / 2:
        blank = cells.is_null().to_numpy()
        firsts, lasts = _runs(np.flatnonzero(blank))
        if (lasts - firsts).max() < blank.sum() / 2:  # unlike a sensor that has failed
            sheet.note(blank, f"{column.heading!r} is empty; taken to stay as it was")
            sheet = sheet.with_columns(sheet.header.columns, cells.forward_fill())
    return sheet.measured(column)


def _refuse_two_magnitudes(sheet: Sheet, column: Column, voltage: Floats) -> None:
    """A spreadsheet of another locale turns 3.712 into 3712, but leaves 3.71 as it is."""
    size = np.abs(voltage)
    size /= (column.unit or Unit()).scale
    large = (size > 1600) & (size < 6000)
    small = (size > 1.6) & (size < 6) if large.any() else large
    if small.any() and (large | small | np.isnan(size)).mean() > 0.95:
        raise InputError(
            f"{column.heading!r} holds both {size[small.argmax()]:g} ({sheet.place(small)}) and "
            f"{size[large.argmax()]:g} ({sheet.place(large)}): its unit changes, or a spreadsheet "
            "has dropped some decimal marks. The original file is needed."
        )


def _voltages_in_its_place(current: Floats, voltage: Floats) -> Flags:
    """Where a field is missing from a line, the voltage moves into the column before it."""
    wild = np.zeros(len(current), bool)
    rows = np.flatnonzero(np.isnan(voltage[1:-1])) + 1
    if not len(rows):
        return wild
    from_current, from_voltage = (
        np.abs(current[rows] - own[rows - 1]) for own in (current, voltage)
    )
    wild[rows] = _FAR_BEYOND * from_voltage < from_current
    wild[rows] &= _FAR_BEYOND * np.abs(current[rows + 1] - current[rows - 1]) < from_current
    return wild


def sound_counter(sheet: Sheet, column: Column) -> Floats:
    """A counter's numbers. It goes on after a wild one as if that had not been."""
    counts = sheet.numbers(column)
    counts[sheet.parsed(("wild counts", column), lambda: _wild_counts(counts, column))] = np.nan
    return counts


def _wild_counts(counts: Floats, column: Column) -> Integers:
    wild = _marks(counts, column)
    if column.role != "increment":
        others = np.where(wild, np.nan, counts) if wild.any() else counts
        wild[:-_LONGEST_RUN] |= _far_beyond(others)[:-_LONGEST_RUN]
    return np.flatnonzero(wild)


def _empty(sheet: Sheet, column: Column, readings: Floats, wild: Flags) -> None:
    if wild.any():
        value = readings[wild.argmax()] / (column.unit or Unit()).scale
        sheet.note(wild, f"{value:.6g} in {column.heading!r} {_OUTCOME}")
        readings[wild] = np.nan


def _runs(rows: Integers) -> tuple[Integers, Integers]:
    """The first and the last of each stretch of consecutive rows."""
    return rows[np.diff(rows, prepend=-2) > 1], rows[np.diff(rows, append=rows[-1:] + 2) > 1]


def _marks(readings: Floats, column: Column) -> Flags:
    """A logger's mark, with no real reading anywhere near it."""
    wild = np.zeros(len(readings), bool)
    scale = (column.unit or Unit()).scale
    size = np.abs(readings)
    highest = np.fmax.reduce(size, initial=0.0)
    near = [
        (size > (m - 1) * scale) & (size < (m + 1) * scale)
        for m in _NEAR_MARKS
        if highest > (m - 1) * scale
    ]
    if not near:
        return wild
    rows = np.flatnonzero(np.logical_or.reduce(near))
    rows = rows[np.isin(np.round(size[rows] / scale, 4), _MARKS)]
    if not len(rows) or len(rows) > max(_MOST_MARKED * len(readings), 1):
        return wild
    others = np.delete(readings, rows)
    largest = np.nanmax(np.abs(others), initial=0.0)
    for mark in np.unique(readings[rows]):
        own = rows[readings[rows] == mark]
        firsts, lasts = _runs(own)
        brief = (lasts - firsts).max() < _LONGEST_RUN
        alone = not (np.abs(others - mark) < 0.1 * abs(mark)).any()
        within = np.nanmin(others, initial=np.inf) < mark < np.nanmax(others, initial=-np.inf)
        wild[own] = alone and (abs(mark) > 3 * largest or (brief and not within))
    return wild


def _far_beyond(readings: Floats) -> Flags:
    """A few rows, in brief runs, that dwarf all the others."""
    size = np.abs(readings)
    wild = size > np.fmax.reduce(size, initial=0.0) / _FAR_BEYOND
    if not 0 < np.count_nonzero(wild) <= max(0.05 * len(size), 1) or len(size) < 5:
        return np.zeros(len(size), bool)
    firsts, lasts = _runs(np.flatnonzero(wild))
    rest = np.nanmax(size[~wild], initial=0.0)
    apart = size[wild].min() > _FAR_BEYOND * rest > 0
    return np.asarray(wild & bool(apart and (lasts - firsts).max() < _LONGEST_RUN))


def _dropouts(voltage: Floats, current: Floats | None) -> Flags:
    """The voltage leaps out of all other rows' range and back, with no current to cause it."""
    wild = np.zeros(len(voltage), bool)
    sample = np.sort(np.abs(voltage[:: len(voltage) // 1000 + 1]))  # with any NaN at the end
    usual = sample[int(0.9 * max(int(np.count_nonzero(sample >= 0)) - 1, 0))]
    leaps = np.flatnonzero(np.abs(np.diff(voltage)) > _LEAP * usual) + 1
    if not len(leaps):
        return wild
    starts, stops = np.append(0, leaps), np.append(leaps, len(voltage))
    brief = stops - starts <= np.where((starts == 0) | (stops == len(voltage)), 0, _LONGEST_RUN)
    suspect = np.repeat(brief, stops - starts)
    suspect[[0, -1]] |= (voltage[[0, -1]] == 0) & np.isin([1, len(voltage) - 1], leaps)
    if not suspect.any() or suspect.mean() > _MOST_MARKED:
        return wild
    low, high = np.nanmin(voltage[~suspect]), np.nanmax(voltage[~suspect])
    margin = _LEAP * max(abs(low), abs(high))
    wild = suspect & ((voltage < low - margin) | (voltage > high + margin))
    if current is not None and wild.any():  # a pulse that is the file's largest may well sag so
        size = np.abs(current)
        wild &= ~(size > 2 * np.nanmax(size[~suspect], initial=0.0))
    return np.asarray(wild)


def _unanswered(current: Floats, voltage: Floats, new_step: Flags) -> Flags:
    """A current that dwarfs all others, while the voltage answers it less than it does them."""
    wild = _far_beyond(current)
    if not wild.any():
        return wild
    firsts, lasts = _runs(np.flatnonzero(wild))
    voltage, others = filled(voltage), np.where(wild, np.nan, current)
    moves = np.abs(np.diff(voltage))
    switches = np.abs(np.diff(others)) > 0.5 * np.nanmax(np.abs(others))
    usual_v = np.median(moves[switches]) if switches.any() else 0.0
    for first, last in zip(firsts.tolist(), lasts.tolist(), strict=True):
        # The voltage may be logged a row after the current.
        before, after = max(first - 1, 0), min(last + 2, len(voltage) - 1)
        level_v = (
            voltage[before if first else after] + voltage[after if after > last else before]
        ) / 2
        answer_v = np.abs(voltage[first : after + 1] - level_v).max()
        beside = [*moves[max(first - 3, 0) : max(first - 1, 0)], *moves[last + 3 : last + 5], 0.0]
        times = np.clip(abs(current[first]) / np.nanmax(np.abs(others)) / _FAR_BEYOND, 1.5, 10)
        if new_step[first] and new_step[min(last + 1, len(wild) - 1)]:
            wild[first : last + 1] = False  # a step of its own
        elif answer_v > times * usual_v + 3 * max(beside):
            wild[first : last + 1] = False
    return wild
