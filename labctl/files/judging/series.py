"""From a table of a cycler's records to a trace in our signs, units, steps and cycles.

The table is judged as a whole, in this order: which columns (`columns`), in which order the rows
go (`order`), which values are wild (`outliers`), the units (`units`, on `evidence`), the test time
(`time_axis`), the sign (`signs`), the counters (`counters`) and the cycles (`labels`).
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from labctl.analysis.cycles import integrate
from labctl.analysis.cycles.survey import zeroed
from labctl.analysis.data import Flags, Floats, Integers, Trace
from labctl.files.judging.columns import (
    note_unused,
    of_one_cell,
    settle_columns,
    with_one_current,
    without_false_clock,
)
from labctl.files.judging.counters import Counter, LoggedRows, read_counter, read_energy
from labctl.files.judging.evidence import Readings
from labctl.files.judging.labels import changes, held, labels_of, our_cycles, steps_of
from labctl.files.judging.order import in_order
from labctl.files.judging.outliers import sound_readings
from labctl.files.judging.signs import signed_current
from labctl.files.judging.time_axis import check_advances, time_axis
from labctl.files.judging.units import choose_units
from labctl.files.run_description import RunDescription, digest_of_trace
from labctl.files.tables.clocks import main_clock, span_text, with_whole_dates
from labctl.files.tables.headings import Column
from labctl.files.tables.sheet import Sheet
from labctl.files.tables.vocabulary import Role

_PLAUSIBLE_C = (-100.0, 1300.0)  # open probes read -9999, -327.67 and the like
_ROOMS_K = (220.0, 360.0)  # a cell that is never below 220 degC is rarer than a log in kelvins
_MOST_CELL_V = 500.0
_SAME_SUM = 0.05  # of auxiliary voltages, to the pack's
_LOWEST_TAP_V = 0.8
_REST_SHARE = 0.002  # of the largest current


@dataclass(frozen=True)
class JudgedSeries:
    trace: Trace
    started_unix_s: float | None
    counter: Counter | None
    vendor_cycle: Integers | None  # where `trace.cycle` is not the file's own
    columns: Mapping[str, str]  # the headings used, by role


def read_series(sheet: Sheet) -> JudgedSeries:
    sheet = with_one_current(settle_columns(of_one_cell(sheet)))
    columns = sheet.header.by_role()
    ordered = in_order(with_whole_dates(sheet))
    if (sheet := without_false_clock(ordered)) is not ordered:
        columns = sheet.header.by_role()
    step, new_step = steps_of(sheet)
    voltage, current = sound_readings(sheet, new_step)
    unknown = np.full(len(sheet), np.nan) if voltage is None or current is None else voltage
    readings = Readings(
        main_clock(sheet),
        unknown if voltage is None else voltage,
        unknown if current is None else current,
        new_step,
    )
    check_advances(sheet, readings.clock, readings.voltage)
    scales = choose_units(sheet, readings)
    voltage_v, current_a = (
        _scaled(readings.voltage, scales.voltage),
        _scaled(readings.current, scales.current),
    )
    measured = [column for column in (voltage, current) if column is not None]
    axis = time_axis(sheet, readings.clock, scales.time, new_step, measured)
    if voltage is None:
        sheet.notes.append("No voltage was read; positive current is taken to charge the cell.")
    if current is None:
        current_a = _derived_current(sheet, axis.time_s, new_step)
    else:
        current_a = signed_current(sheet, Trace(axis.time_s, current_a, voltage_v), new_step)
    if axis.step_restarts.sum() < len(sheet) / 2:
        new_step = new_step | axis.step_restarts
    cycle = labels_of(sheet, sheet.header.get("cycle"))
    if axis.repeated.any():
        new_step = new_step & ~axis.repeated
        cycle = None if cycle is None else held(cycle, axis.repeated)
    if step is None or not np.array_equal(new_step, changes(step)):
        step = 1 + np.cumsum(new_step) if new_step.any() else None
    trace = _with_probes(sheet, Trace(axis.time_s, current_a, voltage_v, step=step, cycle=cycle))
    trace = replace(trace, gap_before=axis.gap_before if axis.gap_before.any() else None)
    begins = new_step if cycle is None else new_step | changes(cycle)
    rows = LoggedRows(axis.time_s, current_a, integrate(trace), begins, axis.repeated)
    if counter := read_counter(sheet, rows):
        trace = replace(trace, net_charge_ah=counter.net_ah)
        rows = replace(rows, flow=integrate(trace))
    _note_gaps(sheet, trace, rows.flow.gap_before)
    note_unused(sheet, voltage_v, current_a, trace.cell_voltages_v is not None)
    numbered = our_cycles(sheet, trace, rows.flow)
    trace = replace(trace, cycle=numbered, net_energy_wh=read_energy(sheet, rows))
    return JudgedSeries(
        trace, axis.started_unix_s, counter, None if numbered is cycle else cycle, columns
    )


def exported_series(sheet: Sheet, description: RunDescription) -> JudgedSeries | None:
    """A run's table just as it was written, with nothing to judge; None if it has been changed."""
    header = sheet.header
    roles: tuple[Role, ...] = ("time", "current", "voltage", "capacity", "energy")
    columns = [column for role in roles if (column := header.get(role))]
    if len(columns) < len(roles) or sheet.column_map.positive_current:
        return None
    time_s, current_a, voltage_v, charge_ah, energy_wh = map(sheet.numbers, columns)
    trace = Trace(
        time_s,
        current_a,
        voltage_v,
        step=labels_of(sheet, header.get("step")),
        cycle=labels_of(sheet, header.get("cycle")),
        net_charge_ah=charge_ah,
        gap_before=np.isin(np.arange(len(sheet)), description.gap_rows),
        net_energy_wh=energy_wh,
    )
    if digest_of_trace(trace) != description.table_sha256:
        return None
    date, moved = header.get("date"), np.diff(charge_ah)
    zero_s = np.nan if date is None else round(float(sheet.numbers(date)[0] - time_s[0]), 3)
    counter = Counter(charge_ah, float(moved[moved > 0].sum()), abs(float(moved[moved < 0].sum())))
    started = zero_s if np.isfinite(zero_s) else None
    return JudgedSeries(_with_probes(sheet, trace), started, counter, None, header.by_role())


def _scaled(readings: Floats, factor: float) -> Floats:
    if factor == 1:
        return readings
    return readings * factor if factor > 1 else readings / round(1 / factor)


def _derived_current(sheet: Sheet, time_s: Floats, new_step: Flags) -> Floats:
    """A file may store the charge between rows instead, and nothing at open circuit."""
    column = sheet.header.get("increment") or sheet.header.get("capacity")
    if column is None:
        sheet.notes.append("The file has no current or charge, and was taken as open circuit.")
        return np.zeros(len(sheet))
    charge = sheet.numbers(column)
    if column.role == "capacity":
        restarts = new_step & (np.abs(charge) < 0.5 * np.abs(np.roll(charge, 1)))
        charge = np.where(restarts, charge, np.diff(charge, prepend=np.nan))
    interval = np.diff(time_s, prepend=np.nan)
    current = pl.Series(3600 * charge / np.where(interval > 0, interval, np.nan), nan_to_null=True)
    sheet.notes.append(f"The file has no current; it was derived from {column.heading!r}.")
    return current.backward_fill().forward_fill().fill_null(0.0).to_numpy(writable=True)


def _with_probes(sheet: Sheet, trace: Trace) -> Trace:
    hottest = None
    for column in sheet.header.all("temperature"):
        if (probe := _temperature(sheet, column)) is not None:
            hottest = probe if hottest is None else np.fmax(hottest, probe)
    return replace(
        trace,
        temperature_c=hottest,
        ambient_c=_temperature(sheet, sheet.header.get("ambient")),
        cell_voltages_v=_cell_voltages(sheet, trace.voltage_v),
    )


def _temperature(sheet: Sheet, column: Column | None) -> Floats | None:
    if column is None:
        return None
    celsius = sheet.numbers(column)
    open_probe = (celsius < _PLAUSIBLE_C[0]) | (celsius > _PLAUSIBLE_C[1])
    celsius[open_probe] = np.nan
    if np.isnan(celsius).all():  # no probe is fitted
        return None
    sheet.note(open_probe, f"{column.heading!r} is no real temperature; left empty")
    if (
        column.unit is None
        and _ROOMS_K[0] < np.nanmin(celsius)
        and np.nanmax(celsius) < _ROOMS_K[1]
    ):
        sheet.notes.append(f"{column.heading!r} has no unit, and was taken as kelvins.")
        return np.round(celsius - 273.15, 9)
    # Cyclers write zeros for a probe that is not fitted. In other tables they may be a set point.
    return celsius if sheet.layout.vendor.plain or zeroed(celsius).any() else None


def _cell_voltages(sheet: Sheet, voltage_v: Floats) -> Floats | None:
    named = sheet.header.all("cell_voltage")
    taps = [sheet.numbers(column) for column in named or sheet.header.all("aux_voltage")]
    taps = taps if named else [tap for tap in taps if zeroed(tap).any()]
    if len(taps) < (1 if named else 2):
        return None
    cells_v = np.column_stack(taps)
    if not any(column.unit for column in named) and np.nanmedian(cells_v[:1000]) > _MOST_CELL_V:
        cells_v /= 1000  # as a battery management system logs them
    if named:
        return cells_v
    # Auxiliary inputs are a pack's cells if they add up to it.
    adds_up = (np.abs(cells_v.sum(axis=1) - voltage_v) < _SAME_SUM * np.abs(voltage_v)).mean() > 0.9
    return cells_v if adds_up and np.nanmedian(cells_v) > _LOWEST_TAP_V else None


def _note_gaps(sheet: Sheet, trace: Trace, gap: Flags) -> None:
    if trace.gap_before is not None:
        gap = gap & ~trace.gap_before  # announced already
    rows = np.flatnonzero(gap)
    if len(rows) and trace.step is not None:  # a rest may be logged at its ends alone
        size = np.abs(trace.current_a)
        idle = np.maximum(size[rows], size[rows - 1]) <= _REST_SHARE * np.nanmax(size)
        rows = rows[~(idle & (trace.step[rows] == trace.step[rows - 1]))]
    if len(rows):
        longest = span_text((trace.time_s[rows] - trace.time_s[rows - 1]).max())
        sheet.note(
            np.isin(np.arange(len(gap)), rows),
            f"after a gap in the log (up to {longest}), over which no charge is counted",
        )
