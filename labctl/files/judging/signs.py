"""Give the current our sign, from whatever a table offers to tell it by."""

from itertools import pairwise

import numpy as np
import polars as pl

from labctl.analysis.cycles.survey import zeroed
from labctl.analysis.data import Flags, Floats, Trace
from labctl.files.tables.headings import Column
from labctl.files.tables.sheet import Sheet
from labctl.files.tables.vocabulary import CHARGING, DISCHARGING, INTERRUPTED

# The thresholds are judgements.
_NOISE = 0.002  # of the largest current
_STRAY_SHARE = 0.02  # of the charge in unsigned discharges, which offsets may make negative
_CLEAR_SHARE, _CLEAR_V = 0.1, 0.2  # a move of the voltage that no relaxation explains
_CLEAR_DRIFT = 0.6  # of all the voltage's moves under load, net
_LEAP_RATIO = 5.0  # of a move, to those beside it
_FEWEST_ROWS = 100  # in fewer, a voltage that lags by a row can look reversed
_OVERRIDE = "`positive_current` in a column map settles it"


def signed_current(sheet: Sheet, given: Trace, new_step: Flags) -> Floats:
    current, column_map = given.current_a, sheet.column_map
    if sheet.header.has("charge_current") or sheet.header.has("discharge_current"):
        return current  # its headings gave the sign
    if column_map.positive_current:
        return 0.0 - current if column_map.positive_current == "discharge" else current
    noise, vendor = _NOISE * np.nanmax(np.abs(current)), sheet.layout.vendor
    named = (_stated_direction(sheet, column) for column in sheet.header.all("state"))
    stated = next((found for found in named if found is not None), None)
    if stated is None:
        stated = _counted_direction(sheet)
    if stated is not None:
        charging, discharging = (np.nansum(current[stated == side]) for side in (1, -1))
        drawn = zeroed(current[stated < 0])
        one_sided = discharging >= (1 - 2 * _STRAY_SHARE) * np.abs(drawn).sum()
        if charging >= 0 and one_sided and drawn.max(initial=0) > noise:
            sheet.notes.append("The current has no sign; discharges were made negative.")
            return np.where(stated < 0, 0.0 - current, current)
        if discharging >= 0 >= charging and discharging > charging:
            if _clearly_falls(-current, given.voltage_v):  # as where lithiation is called charge
                sheet.notes.append(
                    "What the file calls charge lowers the voltage; the current keeps its sign."
                )
                return current
            sheet.notes.append("The file counts discharge as positive; the sign was reversed.")
            return 0.0 - current
        if discharging or charging > 10 * np.nansum(np.abs(current[stated == 0])):
            return current
    if (vendor.standard and not vendor.prescribed) or not sheet.header.has("voltage"):
        return current
    return _by_voltage(sheet, given, new_step, noise)


def _by_voltage(sheet: Sheet, given: Trace, new_step: Flags, noise: float) -> Floats:
    """A cell's voltage rises as it is charged. A sign that is prescribed is only doubted."""
    current, voltage = given.current_a, given.voltage_v
    may_change, doubted = not sheet.layout.vendor.prescribed, False
    if not (current < -noise).any():
        shown, doubted = _shown_direction(given, current > noise, new_step)
        if may_change and (shown < 0).any():
            sheet.notes.append(
                "The current has no sign; it was made negative where the voltage falls; "
                f"{_OVERRIDE}."
            )
            return np.where(shown < 0, 0.0 - current, current)
    drift_v = _drift_with_the_current(current, voltage)
    if _falls_when_charged(current, voltage, drift_v):
        doubted = True
        at_jumps = len(current) >= _FEWEST_ROWS and _drops_at_jumps(current, voltage, fewest=2)
        if may_change and (at_jumps or _clearly_falls(current, voltage)):
            sheet.notes.append(
                f"Positive current lowers the voltage, so its sign was reversed; {_OVERRIDE}."
            )
            return 0.0 - current
    if doubted:
        sheet.notes.append(
            f"Positive current lowers the voltage, so its sign may be wrong; {_OVERRIDE}."
        )
    return current


def _stated_direction(sheet: Sheet, column: Column) -> Floats | None:
    """1 where a state column says charge and -1 where it says discharge."""
    runs = sheet.cells(column).cast(pl.String).rle().struct.unnest()
    state = runs["value"].str.strip_chars().str.to_lowercase()
    names = state.unique().drop_nulls()
    directions = {
        **dict.fromkeys(names.filter(names.str.contains(CHARGING)), 1),
        **dict.fromkeys(names.filter(names.str.contains(DISCHARGING)), -1),
    }
    if not directions:
        return None
    ongoing = dict.fromkeys(INTERRUPTED)
    direction = state.replace_strict({**directions, **ongoing}, default=0, return_dtype=pl.Int8)
    return np.repeat(direction.forward_fill().fill_null(0).to_numpy(), runs["len"].to_numpy())


def _counted_direction(sheet: Sheet) -> Floats | None:
    """The same, from which of two counters is running."""
    charged, discharged = sheet.header.get("charged"), sheet.header.get("discharged")
    if not (charged and discharged):
        return None
    inward, outward = (
        np.diff(np.abs(sheet.numbers(column)), prepend=np.nan) > 0
        for column in (charged, discharged)
    )
    direction = pl.Series(inward.astype(float) - outward).replace(0.0, None)
    return direction.backward_fill().forward_fill().fill_null(0).to_numpy()


def _shown_direction(given: Trace, loaded: Flags, new_step: Flags) -> tuple[Floats, bool]:
    """The same, from the voltage, and whether that clearly falls under load anywhere."""
    size, voltage = np.where(loaded, given.current_a, 0.0), given.voltage_v
    moves = np.nan_to_num(np.diff(voltage, prepend=np.nan))
    span = np.nanmax(voltage) - np.nanmin(voltage)
    if not new_step.any():
        new_step = np.abs(np.diff(size, prepend=np.nan)) > 0.3 * size
    begins = new_step | np.append(True, loaded[1:] != loaded[:-1])
    starts, clear = np.flatnonzero(begins), max(_CLEAR_SHARE * span, _CLEAR_V)
    steady = moves * (loaded & ~begins & (np.abs(moves) < 2 * clear) & ~_leaps(moves))
    drifts, direction = np.add.reduceat(steady, starts), np.zeros(len(size))
    level = np.cumsum(steady)
    if drifts.min() > -clear:
        return direction, bool((np.maximum.accumulate(level) - level).max() > 2 * clear)
    passed = np.add.reduceat(size * ~begins * np.diff(given.time_s, prepend=0), starts)
    if passed[drifts > clear].sum() < 0.05 * passed.sum():  # recoveries, but no charge
        turns = (level - np.minimum.accumulate(level)).max() > 2 * clear
        return direction if turns else direction - 1, True
    for (start, stop), drift in zip(pairwise([*starts, len(size)]), drifts, strict=True):
        if abs(drift) > clear / 5 or not start:
            side = np.sign(drift)
        elif direction[start - 1] and abs(moves[start]) < clear / 5:  # a hold
            side = direction[start - 1]
        else:
            side = np.sign(moves[start] + drift)
        direction[start:stop] = side * loaded[start]
    return direction, True


def _clearly_falls(current: Floats, voltage: Floats) -> bool:
    """Whether positive current drives the voltage far down, and no jump says otherwise."""
    drift_v = _drift_with_the_current(current, voltage)
    clear = drift_v.sum() < -max(_CLEAR_V, _CLEAR_DRIFT * np.abs(drift_v).sum())
    return bool(clear) and not _drops_at_jumps(-current, voltage, fewest=1)


def _drift_with_the_current(current: Floats, voltage: Floats) -> Floats:
    """The voltage's moves under a steady current, times that as a share of the largest."""
    steady = np.abs(np.diff(current)) < 0.05 * np.abs(current[1:])
    moves, weights = np.nan_to_num(np.diff(voltage)), current[1:][steady]
    moves[_leaps(moves)] = 0.0
    return np.asarray(moves[steady] * weights / np.abs(weights).max(initial=0.0))


def _leaps(moves: Floats) -> Flags:
    """Moves far larger than those beside them: bad readings, or stretches that were not logged."""
    sizes = np.abs(moves)
    rows = np.flatnonzero(sizes > _CLEAR_V / 4)
    beside = np.maximum(sizes[rows - 1], sizes[(rows + 1) % len(sizes)]) if len(rows) else rows
    leaps = np.zeros(len(sizes), bool)
    leaps[rows] = sizes[rows] > _LEAP_RATIO * beside
    return leaps


def _falls_when_charged(current: Floats, voltage: Floats, drift_v: Floats) -> bool:
    if len(drift_v) <= 0.2 * (len(current) - 1):  # a sparsely logged hold has jumps, but no drift
        overall = np.nansum(np.diff(voltage) * (current[1:] + current[:-1]))
        return bool(overall < 0) and _drops_at_jumps(current, voltage, fewest=2)
    return bool(drift_v.sum() < -_CLEAR_DRIFT * np.abs(drift_v).sum() < 0) or (
        drift_v.sum() < 0 and _drops_at_jumps(current, voltage, fewest=1)
    )


def _drops_at_jumps(current: Floats, voltage: Floats, fewest: int) -> bool:
    """A cell's resistance raises its voltage as soon as it is charged harder."""
    change = np.nan_to_num(np.diff(current))
    least = max(0.2 * np.abs(change).max(initial=0), 0.05 * np.nanmax(np.abs(current)))
    jumps = np.abs(change) > least
    response = np.nan_to_num(np.diff(voltage)[jumps] * change[jumps])
    return bool(jumps.sum() >= fewest and response.sum() < -0.7 * np.abs(response).sum())
