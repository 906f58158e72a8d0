"""Give the current our sign, from whatever a table offers to tell it by."""

from itertools import pairwise

import numpy as np
import polars as pl

from labctl.analysis.data import Flags, Floats, Trace
from labctl.files import vendors
from labctl.files.column_map import ColumnMap
from labctl.files.headings import Column
from labctl.files.sheet import Sheet
from labctl.files.vocabulary import CHARGING, DISCHARGING

_NOISE = 0.002  # of the largest current
_STRAY_SHARE = 0.02  # of the charge in unsigned discharges, which offsets may make negative
_CLEAR_SHARE, _CLEAR_V = 0.1, 0.2  # a move of the voltage that no relaxation explains
_FEWEST_ROWS = 100  # in fewer, a voltage that lags by a row can look reversed
_OVERRIDE = "`positive_current` in a column map settles it"


def signed_current(sheet: Sheet, given: Trace, new_step: Flags, column_map: ColumnMap) -> Floats:
    current = given.current_a
    if column_map.positive_current:
        return 0.0 - current if column_map.positive_current == "discharge" else current
    noise, vendor = _NOISE * np.nanmax(np.abs(current)), sheet.layout.vendor
    named = (_stated_direction(sheet, column) for column in sheet.header.all("state"))
    stated = next((found for found in named if found is not None), None)
    if stated is None:
        stated = _counted_direction(sheet)
    if stated is not None:
        charging, discharging = (np.nansum(current[stated == side]) for side in (1, -1))
        drawn = np.nan_to_num(current[stated < 0])
        one_sided = discharging >= (1 - 2 * _STRAY_SHARE) * np.abs(drawn).sum()
        if charging >= 0 and one_sided and drawn.max(initial=0) > noise:
            sheet.notes.append("The current has no sign; discharges were made negative.")
            return np.where(stated < 0, 0.0 - current, current)
        if discharging >= 0 >= charging and discharging > charging:
            sheet.notes.append("The file counts discharge as positive; the sign was reversed.")
            return 0.0 - current
        if discharging or charging > 10 * np.nansum(np.abs(current[stated == 0])):
            return current
    if (vendor.settled and vendor is not vendors.BDF) or not sheet.header.has("voltage"):
        return current
    return _by_voltage(sheet, given, new_step, noise)


def _by_voltage(sheet: Sheet, given: Trace, new_step: Flags, noise: float) -> Floats:
    """A cell's voltage rises as it is charged. BDF prescribes the sign, so it is only doubted."""
    current, voltage = given.current_a, given.voltage_v
    may_change, doubted = sheet.layout.vendor is not vendors.BDF, False
    if not (current < -noise).any():
        shown, doubted = _shown_direction(given, current > noise, new_step)
        if may_change and (shown < 0).any():
            sheet.notes.append(
                "The current has no sign; it was made negative where the voltage falls; "
                f"{_OVERRIDE}."
            )
            return np.where(shown < 0, 0.0 - current, current)
    if _falls_when_charged(current, voltage):
        doubted = True
        if (
            may_change
            and len(current) >= _FEWEST_ROWS
            and _drops_at_jumps(current, voltage, fewest=2)
        ):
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
    state = pl.col(str(column.index)).cast(pl.String).str.strip_chars().str.to_lowercase()
    names = sheet.frame.select(state.unique()).to_series().drop_nulls()
    directions = {
        **dict.fromkeys(names.filter(names.str.contains(CHARGING)), 1),
        **dict.fromkeys(names.filter(names.str.contains(DISCHARGING)), -1),
    }
    if not directions:
        return None
    # Maccor marks the row at which a step is stopped or paused, and still logs its current.
    ongoing = dict.fromkeys(("o", "s", "p"))
    direction = state.replace_strict({**directions, **ongoing}, default=0, return_dtype=pl.Int8)
    return sheet.frame.select(direction.forward_fill().fill_null(0)).to_series().to_numpy()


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
    # A leap within a stretch is a bad reading, or a part of the test that was not logged.
    steady = moves * (loaded & ~begins & (np.abs(moves) < 2 * clear))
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


def _falls_when_charged(current: Floats, voltage: Floats) -> bool:
    drift = np.nan_to_num(np.diff(voltage) * (current[1:] + current[:-1]))
    steady = np.abs(np.diff(current)) < 0.05 * np.abs(current[1:])
    if steady.sum() <= 0.2 * len(steady):  # a sparsely logged hold has jumps too, but no drift
        return bool(drift.sum() < 0) and _drops_at_jumps(current, voltage, fewest=2)
    return bool(drift[steady].sum() < -0.6 * np.abs(drift[steady]).sum() < 0) or (
        drift[steady].sum() < 0 and _drops_at_jumps(current, voltage, fewest=1)
    )


def _drops_at_jumps(current: Floats, voltage: Floats, fewest: int) -> bool:
    """A cell's resistance raises its voltage as soon as it is charged harder."""
    change = np.nan_to_num(np.diff(current))
    least = max(0.2 * np.abs(change).max(initial=0), 0.05 * np.nanmax(np.abs(current)))
    jumps = np.abs(change) > least
    response = np.nan_to_num(np.diff(voltage)[jumps] * change[jumps])
    return bool(jumps.sum() >= fewest and response.sum() < -0.7 * np.abs(response).sum())
