"""What a table's own numbers say about the units of its time, voltage and current.

A `Witness` is another column that is in a fixed ratio to them. An `Objection` is something that
no battery test would do. The costs and thresholds are judgements; `units.py` weighs them.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from labctl.analysis.cycles.survey import zeroed
from labctl.analysis.data import Flags, Floats, Integers
from labctl.analysis.order_statistics import median, quantile
from labctl.files.judging.outliers import sound_counter
from labctl.files.tables import values
from labctl.files.tables.clocks import DAY_S, RawClock, elapsed, span_text, wall_clock
from labctl.files.tables.headings import Column
from labctl.files.tables.sheet import Sheet
from labctl.files.tables.vocabulary import Role

# What it costs to hold that something is so, in the measure of `units.py`.
UNUSUAL, UNLIKELY, HEADING_IS_WRONG, IMPOSSIBLE = 1.0, 2.0, 3.0, 20.0
_DATES_ARE_WRONG = 8.0

_HIGHEST_PACK_V = 1600.0
_HIGHEST_CELL_V = 6.0
_LOWEST_PACK_V = 60.0  # from here up, a voltage that falls to a fifth under load is in mV
_LOWEST_CELL_V = 0.01
_USUAL_CELL_A, _MOST_CELL_A, _MOST_PACK_A = 200.0, 1000.0, 50_000.0
_FULL_SWING = 0.1  # of the voltage, between the rests before and after a load
_BRIEFEST_SWING_S = 200.0  # 18C
_LONGEST_SWING_S = 30 * DAY_S
_FEWEST_TICKS = 20  # of a counter, for its pace to mean anything
_SAMPLED_ROWS = 20_000
_SAMPLED_DATES = 2000


class Scales(NamedTuple):
    """Factors on the numbers as their headings would have them."""

    time: float = 1.0
    voltage: float = 1.0
    current: float = 1.0


@dataclass(frozen=True)
class Witness:
    """Its numbers are `ratio` times the product of time, voltage and current, each to its power."""

    says: str  # "the dates show"
    powers: Scales
    ratio: float
    factors: Mapping[float, float]  # that its own numbers may need, and the cost of each
    if_wrong: float  # the cost of a reading that it does not fit
    exact: bool = True  # unlike dates, which are rounded


@dataclass(frozen=True)
class Objection:
    about: str  # a field of `Scales`
    cost: float
    text: str
    worth_a_note: bool = False  # even against a heading that states its unit


@dataclass(frozen=True)
class Readings:
    """The three columns, as their headings would have them. NaN where a file has none."""

    clock: RawClock
    voltage: Floats
    current: Floats
    new_step: Flags


def states_its_unit(sheet: Sheet, column: Column) -> bool:
    """In its heading or its cells, or by its maker's custom."""
    if column.unit or sheet.layout.vendor.standard:
        return True
    cells = sheet.cells(column).head(20)
    return not cells.dtype.is_numeric() and (
        values.is_duration(cells) or bool(cells.cast(str).str.contains(r"\d ?[^\W\d_eE]+$").any())
    )


def witnesses(sheet: Sheet, readings: Readings) -> list[Witness]:
    """Counters of charge and of energy tend to be wrong together, so each speaks of one thing."""
    rows = np.arange(1, len(sheet), len(sheet) // _SAMPLED_ROWS + 1)
    time, voltage, current = readings.clock.seconds, readings.voltage, readings.current
    interval = time[rows] - time[rows - 1]
    within = (interval > 0) & ~readings.new_step[rows]
    if not within.any():
        return list(_dates(sheet, readings.clock))
    usual = within & (interval <= 3 * quantile(interval[within], 0.9))  # others may be gaps
    steady = usual & (np.abs(current[rows] - current[rows - 1]) < 0.05 * np.abs(current[rows]))
    rows_steady, passed = rows[steady], np.abs(current[rows] * interval)[steady] / 3600
    mean_v = np.abs(voltage[rows_steady] + voltage[rows_steady - 1]) / 2
    found = [*_dates(sheet, readings.clock), *_step_time(sheet, readings.clock, rows[usual])]
    charge = _counter(sheet, ("capacity", "charged", "discharged"), rows_steady, passed)
    energy = _counter(
        sheet, ("energy", "charged_energy", "discharged_energy"), rows_steady, passed * mean_v
    )
    if charge:
        found.append(_witness(sheet, *charge, Scales(1, 0, 1)))
    if charge and energy and states_its_unit(sheet, charge[0]):
        found.append(_witness(sheet, energy[0], energy[1] / charge[1], Scales(0, 1, 0)))
    elif energy:
        found.append(_witness(sheet, *energy, Scales(1, 1, 1)))
    if column := sheet.header.get("power"):
        ratio = _median_ratio(sheet.numbers(column)[rows_steady], (voltage * current)[rows_steady])
        found += [_witness(sheet, column, ratio, Scales(0, 1, 1))] if ratio else []
    return found


def _witness(sheet: Sheet, column: Column, ratio: float, powers: Scales) -> Witness:
    says = f"{column.heading!r} shows"
    if states_its_unit(sheet, column):
        return Witness(says, powers, ratio, {1.0: 0.0}, HEADING_IS_WRONG)
    return Witness(says, powers, ratio, {1.0: 0.0, 1e-3: UNUSUAL / 2}, HEADING_IS_WRONG / 2)


def _median_ratio(one: Floats, other: Floats) -> float | None:
    ratios = np.abs(one / other)
    ratios = ratios[np.isfinite(ratios) & (ratios > 0)]
    return median(ratios) if len(ratios) > 2 else None


def _counter(
    sheet: Sheet, roles: tuple[Role, ...], rows: Integers, expected: Floats
) -> tuple[Column, float] | None:
    """The first counter that runs, and how much it counts for each unit that is expected."""
    for column in filter(None, map(sheet.header.get, roles)):
        counts = sound_counter(sheet, column)
        moved = np.abs(counts[rows] - counts[rows - 1])
        running = (moved > 0) & (expected > 0)
        if running.sum() < 3:
            continue
        # A fine counter moves in every row of its own direction, and a coarse one now and then.
        if running[1:][running[:-1]].mean() > 0.8:
            ratio = median(moved[running] / expected[running])
        elif column.role == roles[0] and running.sum() >= _FEWEST_TICKS:
            ticks = moved <= 3 * median(moved[running])  # others are resets
            ratio = float(moved[ticks].sum() / np.nansum(expected[ticks]))
        else:
            continue
        return column, ratio
    return None


def _dates(sheet: Sheet, clock: RawClock) -> Iterator[Witness]:
    if pace := pace_of_dates(sheet, clock):
        yield Witness("the dates show", Scales(1, 0, 0), pace, {1.0: 0.0}, _DATES_ARE_WRONG, False)


def pace_of_dates(sheet: Sheet, clock: RawClock) -> float | None:
    """The seconds that pass by the dates for each that the clock counts."""
    if clock.dates is not None or clock.column.role == "date":
        return None
    # A step's time may start again between any two rows that lie far apart.
    rows = np.arange(len(sheet))
    for sample in (rows[:: len(sheet) // _SAMPLED_DATES + 1], rows[:_SAMPLED_DATES]):
        wall = wall_clock(sheet, sample)
        if wall and (pace := _pace(clock.seconds[sample], wall.unix_s)):
            return pace
    return None


def _pace(time: Floats, wall: Floats) -> float | None:
    """Wall seconds for each unit of `time`, over stretches that outlast the dates' rounding."""
    known = np.isfinite(wall)
    time, wall = time[known], wall[known]
    least_s = 480 if not (wall % 60).any() else 8
    for shortest_s in dict.fromkeys((least_s, 8)):
        lag = 1
        while lag < len(time):
            passed, counted = wall[lag:] - wall[:-lag], time[lag:] - time[:-lag]
            usable = (passed >= shortest_s) & (counted > 0)
            if usable.mean() > 0.8:
                return median(passed[usable] / counted[usable])
            lag *= 2
    return None


def _step_time(sheet: Sheet, clock: RawClock, rows: Integers) -> Iterator[Witness]:
    column = sheet.header.get("step_time")
    if column is None or column == clock.column or not states_its_unit(sheet, column):
        return
    if (own := elapsed(sheet, column)) is not None:
        time = clock.seconds
        if ratio := _median_ratio(own[rows] - own[rows - 1], time[rows] - time[rows - 1]):
            yield _witness(sheet, column, ratio, Scales(1, 0, 0))


class Plausibility:
    """A few figures of the readings, from which any choice of units is quickly judged."""

    def __init__(self, readings: Readings) -> None:
        rows = slice(None, None, len(readings.voltage) // _SAMPLED_ROWS + 1)
        time, voltage, current = (
            column[rows] for column in (readings.clock.seconds, readings.voltage, readings.current)
        )
        known = np.isfinite(time + voltage)
        self._swapped = _look_swapped(voltage[known], current[known])
        time, voltage, current = time[known], np.abs(voltage[known]), zeroed(current[known])
        self._highest = self._lowest = self._largest_current = self._swing = np.nan
        if not len(time):
            return
        self._largest_current = float(np.abs(current).max())
        direction = np.sign(current) * (np.abs(current) > 0.02 * self._largest_current)
        loaded = voltage[direction != 0] if direction.any() else voltage
        self._highest = quantile(voltage, 0.95)
        self._lowest = quantile(loaded, 0.05)
        self._swing = _time_of_a_swing(time, voltage, current, direction, self._highest)

    def objections(self, scales: Scales) -> Iterator[Objection]:
        highest_v, lowest_v = self._highest * scales.voltage, self._lowest * scales.voltage
        if highest_v > _HIGHEST_PACK_V:
            yield Objection("voltage", IMPOSSIBLE, f"no battery has {highest_v:,.0f} V")
        elif highest_v > _LOWEST_PACK_V and lowest_v < 0.2 * highest_v:
            text = f"no pack goes from {highest_v:,.0f} V to {lowest_v:,.0f} V"
            yield Objection("voltage", UNLIKELY, text)
        elif highest_v < _LOWEST_CELL_V:  # a symmetric cell or a shunt may, but it passes zero
            cycled = lowest_v > 0.5 * highest_v and self._swing > 0
            text = f"few cells stay below {1000 * highest_v:.3g} mV"
            yield Objection("voltage", HEADING_IS_WRONG * cycled + UNUSUAL / 2, text)
        if self._swapped:
            yield Objection("voltage", IMPOSSIBLE, "it is switched like a current, which drifts")
        amperes = self._largest_current * scales.current
        if amperes > _MOST_PACK_A:
            yield Objection("current", IMPOSSIBLE, f"no battery takes {amperes:,.0f} A")
        elif highest_v < _HIGHEST_CELL_V and amperes > _USUAL_CELL_A:
            beyond = amperes >= _MOST_CELL_A
            text = f"few cells take {amperes:,.0f} A"
            yield Objection("current", UNLIKELY if beyond else UNUSUAL, text, beyond)
        swing_s = self._swing * scales.time
        if swing_s < _BRIEFEST_SWING_S or swing_s > _LONGEST_SWING_S:
            text = f"few cells are charged or discharged in {span_text(swing_s)}"
            like_a_battery = lowest_v > 0.55 * highest_v  # capacitors are cycled deeper, and faster
            telling = like_a_battery and swing_s < _BRIEFEST_SWING_S / 10
            yield Objection("time", UNLIKELY, text, telling)


def _look_swapped(voltage: Floats, current: Floats) -> bool:
    """A "voltage" that turns round or rests at zero, under a "current" that stays like a cell's."""
    if len(voltage) < 20 or not (current > 0).all() or current.max() > 2 * current.min():
        return False
    off = (voltage <= 0).mean()
    levels, drifts = (len(np.unique(np.round(x / np.abs(x).max(), 2))) for x in (voltage, current))
    return bool(0.05 < off < 0.95 and drifts > 3 * levels)


def _time_of_a_swing(
    time: Floats, voltage: Floats, current: Floats, direction: Floats, highest: float
) -> float:
    """Of the longest load that leaves the voltage far from where it was; NaN if few do."""
    starts = np.append(0, np.flatnonzero(direction[1:] != direction[:-1]) + 1)
    interval = np.maximum(np.append(0.0, time[1:] - time[:-1]), 0)
    interval[interval > 10 * quantile(interval, 0.9)] = 0  # gaps
    lasted, passed = (np.add.reduceat(x, starts) for x in (interval, interval * np.abs(current)))
    loads = direction[starts] != 0
    before = voltage[np.append(np.maximum(starts[loads] - 1, 0), len(time) - 1)]
    swings = np.abs(np.diff(before)) > _FULL_SWING * highest
    if not passed[loads][swings].sum() > 0.5 * passed[loads].sum():
        return np.nan
    return float(lasted[loads][swings].max())
