"""Give the current our sign, from whatever a table offers to tell it by."""

import numpy as np
import polars as pl

from labctl.analysis.data import Floats
from labctl.files import vendors
from labctl.files.column_map import ColumnMap
from labctl.files.sheet import Sheet
from labctl.files.vocabulary import CHARGING, DISCHARGING

_FEWEST_JUMPS = 2
_NOISE = 0.002  # of the largest current
_OVERRIDE = "`positive_current` in a column map settles it"


def signed_current(sheet: Sheet, current: Floats, voltage: Floats, column_map: ColumnMap) -> Floats:
    if column_map.positive_current:
        return 0.0 - current if column_map.positive_current == "discharge" else current
    stated = _stated_direction(sheet)
    if stated is None:
        stated = _counted_direction(sheet)
    if stated is not None:
        charging, discharging = (np.nansum(current[stated == side]) for side in (1, -1))
        drawn, noise = np.nan_to_num(current[stated < 0]), _NOISE * np.nanmax(np.abs(current))
        if charging >= 0 and drawn.max(initial=0) > noise >= -drawn.min(initial=0):
            sheet.notes.append("The current has no sign; discharges were made negative.")
            return np.where(stated < 0, 0.0 - current, current)
        if discharging >= 0 >= charging and discharging > charging:
            sheet.notes.append("The file counts discharge as positive; the sign was reversed.")
            return 0.0 - current
        if charging or discharging:
            return current
    vendor = sheet.layout.vendor
    if vendor in (vendors.PLAIN, vendors.BDF) and _falls_when_charged(current, voltage):
        if vendor is vendors.PLAIN and _drops_at_jumps(current, voltage):
            sheet.notes.append(
                f"Positive current lowers the voltage, so its sign was reversed; {_OVERRIDE}."
            )
            return 0.0 - current
        sheet.notes.append(
            f"Positive current lowers the voltage, so its sign may be wrong; {_OVERRIDE}."
        )
    return current


def _stated_direction(sheet: Sheet) -> Floats | None:
    """1 where the state column says charge and -1 where it says discharge."""
    column = sheet.header.get("state")
    if column is None:
        return None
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


def _falls_when_charged(current: Floats, voltage: Floats) -> bool:
    drift = np.nan_to_num(np.diff(voltage) * (current[1:] + current[:-1]))
    steady = np.abs(np.diff(current)) < 0.05 * np.abs(current[1:])
    if steady.sum() <= 0.2 * len(steady):
        return _drops_at_jumps(current, voltage)
    return bool(drift[steady].sum() < -0.6 * np.abs(drift[steady]).sum() < 0) or (
        drift[steady].sum() < 0 and _drops_at_jumps(current, voltage)
    )


def _drops_at_jumps(current: Floats, voltage: Floats) -> bool:
    """A cell's resistance raises its voltage as soon as it is charged harder."""
    change = np.nan_to_num(np.diff(current))
    jumps = np.abs(change) > 0.2 * np.abs(change).max(initial=0)
    response = np.nan_to_num(np.diff(voltage)[jumps] * change[jumps])
    return bool(jumps.sum() >= _FEWEST_JUMPS and response.sum() < -0.7 * np.abs(response).sum())
