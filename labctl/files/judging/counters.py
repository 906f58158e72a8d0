"""Turn an instrument's counters, however they reset, into ones that never do.

A counter wins over the current's integral, unless it counts what that current cannot have passed.
The thresholds are judgements.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import reduce

import numpy as np

from labctl.analysis.cycles import Flow
from labctl.analysis.cycles.survey import zeroed
from labctl.analysis.data import Flags, Floats, Integers
from labctl.files.judging.outliers import sound_counter
from labctl.files.tables.headings import Column
from labctl.files.tables.sheet import Sheet
from labctl.files.tables.vocabulary import Role
from labctl.protocols.units import Quantity

_AGREEMENT = 0.01
_PLAUSIBLE_RATIO = 3.0  # beyond what the smallest and the largest current would give
_CLOSE_RATIO = 1.1  # it takes this to overrule a heading's unit
_BRIEFEST_PULSES = 0.03  # of the integral, where a log shows only their edges
_FEWEST_IDLE_ROWS = 5  # under a steady load, in which a counter stands still
_TRIFLE = 0.02  # of the throughput: a direction with less proves nothing
_ENERGY_MISMATCH = 0.25  # of the throughput, row by row: a sparse log misses some of the voltage
_CHARGE: tuple[Role, Role, Role] = ("charged", "discharged", "capacity")
_ENERGY: tuple[Role, Role, Role] = ("charged_energy", "discharged_energy", "energy")
_UNIT_NAMES = {1.0: "Ah", 1e-3: "mAh", 1e-6: "µAh"}


@dataclass(frozen=True)
class Counter:
    net_ah: Floats
    charge_ah: float | None  # None where that direction has no sound counter
    discharge_ah: float | None


@dataclass(frozen=True)
class LoggedRows:
    """What a counter is held against."""

    time_s: Floats
    current_a: Floats
    flow: Flow  # of the current alone, for charge; of voltage times the counted charge, for energy
    new_step: Flags
    repeated: Flags


@dataclass(frozen=True)
class _Counts:
    """What one counter, or a pair, says of each row."""

    column: Column
    sides: tuple[Floats | None, Floats | None]  # in and out, as magnitudes
    resets: Flags
    net: Floats | None = None  # the column itself, where it needs no mending


@dataclass(frozen=True)
class _Bounds:
    """What one direction's current passed, had it kept to either end's value between the rows."""

    least: float
    integral: float
    most: float


def read_counter(sheet: Sheet, rows: LoggedRows) -> Counter | None:
    """The first of the table's charge counters that holds in both directions, or else in one."""
    if not any(map(sheet.header.has, (*_CHARGE, "increment"))):
        return None
    logged = ~rows.flow.gap_before
    # A column of each cycle's capacity moves only where a step begins.
    within = logged & ~rows.new_step
    overall, bounds = _bounds(rows)
    if sum(side.integral for side in bounds) < 0.3 * sum(side.integral for side in overall):
        within, bounds = logged, overall
    flowing = [within & _near(way) for way in (rows.current_a > 0, rows.current_a < 0)]
    found = []
    # What looks like a gap may be a long interval, which only the counter can tell.
    expected, gaps = rows.flow.charge_ah, np.flatnonzero(~logged)
    intervals = rows.time_s[gaps] - rows.time_s[gaps - 1]
    bridged = np.zeros(len(sheet))
    bridged[gaps] = zeroed(rows.current_a[gaps]) * intervals / 3600
    for counts in _candidates(sheet, _CHARGE, rows, expected, bridged):
        for scale, ratio in _scales(counts.column):
            sound = _sound_sides(counts, scale, ratio, flowing, bounds)
            sound = sound if all(sound) else _or_mostly_right(sound, counts, scale, expected)
            found.append((counts, scale, sound))
            if all(sound):
                return _counter(sheet, counts, scale, sound, rows, overall)
    trifle = _TRIFLE * sum(side.integral for side in bounds)
    for counts, scale, sound in found:
        if any(holds and side.integral > trifle for holds, side in zip(sound, bounds, strict=True)):
            return _counter(sheet, counts, scale, sound, rows, overall)
    for counts, _, _ in found:
        if counted := sum(float(side.sum()) for side in counts.sides if side is not None):
            sheet.notes.append(
                f"{counts.column.heading!r} counts {_shown(counted)} where the current passes "
                f"{_shown(sum(side.integral for side in overall))}, or not as it does, so it is "
                "not used."
            )
            break
    return None


def read_energy(sheet: Sheet, rows: LoggedRows) -> Floats | None:
    """The net energy in Wh, from the first counter that agrees with voltage times charge."""
    if not any(map(sheet.header.has, _ENERGY)):
        return None
    expected = zeroed(rows.flow.energy_wh)
    most = _ENERGY_MISMATCH * np.abs(expected).sum()
    for counts in _candidates(sheet, _ENERGY, rows, expected, np.zeros(len(sheet))):
        inward, outward = counts.sides
        if inward is None or outward is None or _is_coarse(sheet, counts.column):
            continue
        for scale in (1.0,) if counts.column.unit else (1.0, 1e-3):
            rise = _times(scale, inward - outward)
            mismatch = rise * ~rows.flow.gap_before
            mismatch -= expected
            if np.abs(mismatch, out=mismatch).sum() < most:
                idle = _idle(rise, expected, rows)
                if counts.net is None or idle.any():
                    rise[idle] = expected[idle]
                    return np.cumsum(rise, out=rise)
                return _times(scale, counts.net)
    return None


def _times(factor: float, values: Floats) -> Floats:
    """With no copy for the usual factor."""
    return values if factor == 1 else factor * values


def _sum_where(values: Floats, rows: Flags) -> float:
    return float(np.einsum("i,i->", values, rows))  # unlike `@`, with no copy of `rows` as numbers


def _near(rows: Flags) -> Flags:
    """Those rows, and the one after each."""
    return np.asarray(rows | np.append(False, rows[:-1]))


def _idle(counted: Floats, expected: Floats, rows: LoggedRows) -> Flags:
    """Stretches in which a counter stands still under a steady load, and does not catch up."""
    current, still = rows.current_a, counted == 0
    owing = np.flatnonzero(still & (expected != 0))
    if len(owing) >= _FEWEST_IDLE_ROWS:
        size, peak = np.abs(current[owing]), max(np.nanmax(current), -np.nanmin(current))
        steady = np.abs(current[owing] - current[np.maximum(owing - 1, 0)]) < 0.05 * size
        owing = owing[steady & (size > _TRIFLE * peak)]
    if len(owing) < _FEWEST_IDLE_ROWS or still.all():
        return np.zeros(len(counted), bool)
    moves, stretch = np.flatnonzero(~still), np.cumsum(~still)
    owed = np.bincount(stretch[owing], np.abs(expected[owing]), len(moves) + 1)
    long = np.bincount(stretch[owing], minlength=len(moves) + 1) >= _FEWEST_IDLE_ROWS
    next_move = np.append(np.abs(counted[moves]), np.median(np.abs(counted[moves])))
    return np.asarray((long & (owed > _PLAUSIBLE_RATIO * next_move))[stretch] & still)


def _is_coarse(sheet: Sheet, column: Column) -> bool:
    """Whether it has at most three digits. Voltage times charge is then the finer measure."""
    counts = np.abs(sheet.numbers(column))
    largest = np.nanmax(counts, initial=0.0)
    if not largest:
        return False
    digits = counts[:: len(counts) // 1000 + 1] / 10 ** (np.floor(np.log10(largest)) - 2)
    return not (np.abs(digits - np.round(digits)) > 1e-6).any()


def _scales(column: Column) -> list[tuple[float, float]]:
    """Factors that a counter may need, each with how near the current's charge it must then be."""
    if column.unit is None:
        return [(1.0, _PLAUSIBLE_RATIO), (1e-3, _PLAUSIBLE_RATIO), (1e-6, _CLOSE_RATIO)]
    others = (size / column.unit.scale for size in _UNIT_NAMES if size != column.unit.scale)
    return [(1.0, _PLAUSIBLE_RATIO), *((f, _CLOSE_RATIO) for f in others if not column.unit_given)]


def _bounds(rows: LoggedRows) -> tuple[list[_Bounds], list[_Bounds]]:
    """For each direction: over all rows, and over those that begin no step. A gap has no length."""
    flow, firsts = rows.flow, np.flatnonzero(rows.new_step[1:])
    overall, within = list[_Bounds](), list[_Bounds]()
    scratch = np.empty(len(flow.charge_ah) - 1)

    def sums(amounts: Floats) -> tuple[float, float]:
        whole = float(amounts.sum())
        amounts[firsts] = 0.0
        return whole, float(amounts.sum())

    for sign, clipped in ((1, np.fmax), (-1, np.fmin)):
        amperes = clipped(rows.current_a, 0.0)
        ends = []
        for end in (np.minimum, np.maximum)[::sign]:
            end(amperes[1:], amperes[:-1], out=scratch)
            ends.append(sums(np.multiply(scratch, flow.duration_s[1:], out=scratch)))
        integrals = sums(clipped(flow.charge_ah[1:], 0.0, out=scratch))
        for found, least, integral, most in zip(
            (overall, within), ends[0], integrals, ends[1], strict=True
        ):
            found.append(_Bounds(abs(least) / 3600, abs(integral), abs(most) / 3600))
    return overall, within


def _sound_sides(
    counts: _Counts, scale: float, ratio: float, flowing: list[Flags], bounds: list[_Bounds]
) -> list[bool]:
    trifle = _TRIFLE * sum(side.integral for side in bounds)
    sound = []
    for side, within, bound in zip(counts.sides, flowing, bounds, strict=True):
        moved = 0.0 if side is None else scale * _sum_where(side, within)
        if max(bound.integral, moved) <= trifle:
            sound.append(side is not None)
        else:
            least = max(bound.least, bound.integral * _BRIEFEST_PULSES)
            sound.append(least / ratio < moved < ratio * bound.most + 10 * trifle)
    return sound


def _or_mostly_right(
    sound: list[bool], counts: _Counts, scale: float, expected: Floats
) -> list[bool]:
    """A counter that is right in most rows is sound: in the others, the test may have paused."""
    mended = []
    for holds, side, sign in zip(sound, counts.sides, (1, -1), strict=True):
        rows = sign * expected > 0
        ratios = np.zeros(1) if side is None else scale * side[rows] / np.abs(expected[rows])
        right = (ratios > 1 / _CLOSE_RATIO) & (ratios < _CLOSE_RATIO)
        mended.append(holds or bool(right.sum() >= max(len(right) / 2, 1) and ratios.max() < 2))
    return mended


def _counter(
    sheet: Sheet,
    counts: _Counts,
    scale: float,
    sound: list[bool],
    rows: LoggedRows,
    bounds: list[_Bounds],
) -> Counter:
    column, notes = counts.column, sheet.notes
    if scale != 1:
        size = scale * (column.unit.scale if column.unit else 1.0)
        unit = next(name for own, name in _UNIT_NAMES.items() if np.isclose(own, size, atol=0))
        notes.append(f"{column.heading!r} is in {unit}, as the current shows.")
    if counts.resets.any():
        # Some counters lag by a row.
        begins = rows.new_step | rows.flow.gap_before | (rows.current_a == 0)
        begins[_turns(rows.current_a)[0]] = True
        expected = _near(begins)
        expected[1:] |= rows.flow.duration_s[1:] == 0
        sheet.note(
            counts.resets & ~expected, "the charge counter starts again; its counts are added up"
        )
    moved = reduce(np.add, (side for side in counts.sides if side is not None))
    idle = _idle(_times(scale, moved), rows.flow.charge_ah, rows) & all(sound)
    sheet.note(idle, "the charge counter stands still; the current's integral is used there")
    sides, totals = [], list[float | None]()
    floor = _AGREEMENT * max(bound.integral for bound in bounds)
    for name, sign, side, holds, bound in zip(
        ("Charge", "Discharge"), (1, -1), counts.sides, sound, bounds, strict=True
    ):
        if side is not None and idle.any():
            side = np.where(idle, np.maximum(sign * rows.flow.charge_ah, 0) / scale, side)
        counted = np.nan if side is None else scale * _sum_where(side, ~rows.flow.gap_before)
        beyond = max(bound.least - counted, counted - bound.most)
        if beyond > _AGREEMENT * max(counted, bound.integral, floor) or not (holds or side is None):
            used = "the counter, as logs can be sparse or coarse" if holds else "the integral"
            notes.append(
                f"{name}: the instrument's counter gives {_shown(counted)} and the integral of the "
                f"current {_shown(bound.integral)}. Analyses use {used}."
            )
        trusted = _times(scale, side) if holds and side is not None else None
        sides.append(np.maximum(sign * rows.flow.charge_ah, 0) if trusted is None else trusted)
        totals.append(None if trusted is None else float(trusted.sum()))
    whole = counts.net is not None and all(sound) and not idle.any()
    if whole and counts.net is not None:
        return Counter(_times(scale, counts.net), *totals)
    net = sides[0] - sides[1]
    return Counter(np.cumsum(net, out=net), *totals)


def _shown(charge_ah: float) -> Quantity:
    return Quantity(float(f"{charge_ah:.4g}"), "charge")


def _candidates(
    sheet: Sheet,
    roles: tuple[Role, Role, Role],
    rows: LoggedRows,
    expected: Floats,
    bridged: Floats,
) -> Iterator[_Counts]:
    """`bridged` is what would have passed in each gap, had the current gone on."""

    def rises(counter: Floats, side: Callable[[Floats], Floats] | None) -> tuple[Floats, Flags]:
        """`side` gives what an unsigned counter would count of a signed amount."""
        should, might = (amount if side is None else side(amount) for amount in (expected, bridged))
        known = np.isfinite(counter) & ~rows.repeated
        if known.all():
            return _increments(counter, should, might, rows.new_step, side is None)
        begins = np.diff(np.cumsum(rows.new_step)[known], prepend=0) > 0
        rise, resets = np.zeros(len(counter)), np.zeros(len(counter), bool)
        rise[known], resets[known] = _increments(
            counter[known], should[known], might[known], begins, side is None
        )
        return rise, resets

    def split(column: Column, rise: Floats, resets: Flags, net: Floats | None = None) -> _Counts:
        inward = np.maximum(rise, 0)
        return _Counts(column, (inward, inward - rise), resets, net)

    def one_way(column: Column | None, sign: int) -> tuple[Floats | None, Flags]:
        if column is None:
            return None, np.zeros(len(sheet), bool)
        return rises(
            np.abs(sound_counter(sheet, column)), lambda amount: np.maximum(sign * amount, 0)
        )

    charged, discharged, both = map(sheet.header.get, roles)
    if column := charged or discharged:
        (inward, resets), (outward, others) = one_way(charged, 1), one_way(discharged, -1)
        yield _Counts(column, (inward, outward), resets | others)
    if roles is _CHARGE and (column := sheet.header.get("increment")):
        rise = np.nan_to_num(sound_counter(sheet, column)) * ~rows.repeated
        yield split(column, np.append(0.0, rise[1:]), np.zeros(len(sheet), bool))
    # By itself, a counter that is named for one direction may count both.
    if column := both or (None if charged and discharged else charged or discharged):
        counter = sound_counter(sheet, column)
        if direction := _direction(counter, expected):
            counter = _times(direction, counter)
            rise, resets = rises(counter, None)
            mended = resets.any() or rows.repeated.any() or np.isnan(counter).any()
            yield split(column, rise, resets, None if mended else counter)
        else:
            rise, resets = rises(np.abs(counter), np.abs)
            yield split(column, rise * _last_sign(rows.current_a), resets)


def _direction(counter: Floats, expected: Floats) -> int:
    """1 for a counter that follows the current's sign, -1 for the reverse, 0 if it only rises."""
    most = np.abs(expected[1:])  # so that a reset weighs no more than any other row
    moves = zeroed(np.diff(counter))
    np.minimum(moves, most, out=moves)
    np.maximum(moves, np.negative(most, out=most), out=moves)
    charging, discharging = (_sum_where(moves, way) for way in (expected[1:] > 0, expected[1:] < 0))
    return 1 if discharging < 0 or (charging > 0 and not discharging) else -1 if charging < 0 else 0


def _turns(current_a: Floats) -> tuple[Integers, Integers]:
    """The rows at which the current first flows or has turned round, and its sign from there on."""
    sign = (current_a > 0).view(np.int8) - (current_a < 0).view(np.int8)
    rows = np.append(0, np.flatnonzero(sign[1:] != sign[:-1]) + 1)
    rows = rows[sign[rows] != 0]
    rows = rows[sign[rows] != np.append(0, sign[rows])[:-1]]
    return rows, sign[rows].astype(np.int64)


def _last_sign(current_a: Floats) -> Floats:
    """A step's last row may show no current while its counter still rises."""
    rows, signs = _turns(current_a)
    return np.repeat(np.append(0.0, signs), np.diff(np.concatenate([[0], rows, [len(current_a)]])))


def _increments(
    counter: Floats, expected: Floats, bridged: Floats, new_step: Flags, signed: bool
) -> tuple[Floats, Flags]:
    """Each row's count: the rise, or the whole value where the counter began again at zero."""
    rise = np.zeros(len(counter))
    np.subtract(counter[1:], counter[:-1], out=rise[1:])
    size = np.abs(counter)
    collapsed = np.append(False, size[1:] < 0.5 * size[:-1])[: len(counter)]
    rows = np.flatnonzero((new_step | collapsed)[1:] & (counter[:-1] != 0)) + 1
    begins, collapsed, should = new_step[rows], collapsed[rows], expected[rows]
    as_rise, as_whole = (
        np.minimum(np.abs(count - should), np.abs(count - should - bridged[rows]))
        for count in (rise[rows], counter[rows])
    )
    if signed:  # it may also pass through zero in earnest, or move while nothing was logged
        tick = np.min(np.abs(rise, out=size), where=rise != 0, initial=np.inf)
        sudden = collapsed & (as_rise > 3 * np.abs(should) + 2 * tick)
        found = ((begins | sudden) & (as_whole < 0.25 * as_rise)) | (begins & (counter[rows] == 0))
    else:
        found = collapsed | (begins & ((rise[rows] < 0) | (as_whole < 0.25 * as_rise)))
    reset = np.zeros(len(counter), bool)
    reset[rows[found]] = True
    rise[reset] = counter[reset]
    # A counter that is cleared in a step's last row has lost that row's count.
    cleared = rows[found & ~begins & (counter[rows] == 0)]
    steady = np.abs(expected[cleared] - expected[cleared - 1]) < 0.05 * np.abs(expected[cleared])
    rise[cleared[steady]] = expected[cleared[steady]]
    return rise, reset
