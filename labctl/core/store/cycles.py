"""The table `cycles`: each run's steps added up, in the transaction that stores them."""

import json
from bisect import bisect_right
from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Any, get_args

from labctl.analysis.cycles.account import Account, Cycle, StepTotals, add_up
from labctl.analysis.cycles.closure import NEAR_END, Ending
from labctl.core.recording import RunSpan
from labctl.core.records import StepRecord
from labctl.core.store.rows import Tables
from labctl.protocols.ratings import CellDescription, CellRatings

_VOLTAGE_ENDS = ("voltage_v", "lowest_cell_v", "highest_cell_v")
_INFERRED_ENDS: dict[str, Ending] = {name: name for name in get_args(Ending)}  # of a file's steps
_TAPERED = 0.9  # of a CC-CV step's set-point: its hold had begun


class Cycles(Tables):
    def count_on(self, run: int, steps: Sequence[StepRecord]) -> bool:
        """Add the steps that come next. False, with nothing done, if the account is elsewhere."""
        found = self._sql("SELECT state FROM cycle_accounts WHERE run = ?", [run]).fetchone()
        account = found and Account.from_data(json.loads(found[0]))
        if not account or account.last_step + 1 != steps[0].number:
            return False
        self._store(run, steps, account)
        return True

    def count_afresh(self, run: int, steps: Sequence[StepRecord]) -> None:
        for table in ("cycles", "cycle_accounts"):
            self._sql(f"DELETE FROM {table} WHERE run = ?", [run])
        if steps:
            self._store(run, steps, None)

    def _store(self, run: int, steps: Sequence[StepRecord], account: Account | None) -> None:
        cell = self.cell(run)
        account = account or Account(cell.is_anode)
        for cycle in cycles_of(steps, cell, account):
            self._insert("cycles", {"run": run, **cycle_row(cycle, cell)}, "REPLACE")
        self._insert("cycle_accounts", {"run": run, "state": account.to_data()}, "REPLACE")

    def cell(self, run: int) -> CellDescription:
        (text,) = self._sql("SELECT ratings FROM runs WHERE id = ?", [run]).fetchone()
        ratings = json.loads(text)
        return CellRatings(**ratings) if ratings else CellDescription()


def cycles_of(
    steps: Iterable[StepRecord], cell: CellDescription, account: Account | None = None
) -> list[Cycle]:
    return add_up((_totals(step, cell) for step in steps), account or Account(cell.is_anode))


def life_rows(
    steps: Sequence[StepRecord], cell: CellDescription, spans: Sequence[RunSpan]
) -> list[dict[str, Any]]:
    """A life's cycles. Each is as in its own run, but for the counts that run on."""
    account, numbers = Account(cell.is_anode), [step.number for step in steps]
    bounds = [bisect_right(numbers, span.steps) for span in spans]
    rows = []
    for span, (start, stop) in zip(spans, pairwise([*bounds, len(steps)]), strict=True):
        if any(step.charge_ah or step.discharge_ah for step in steps[start:stop]):
            account.begin_another_run()
            for cycle in cycles_of(steps[start:stop], cell, account):
                age_days = (cycle.ended_s - steps[0].started_s) / 86400
                place = {"run": span.run, "run_cycle": cycle.cycle - span.cycles}
                rows.append(cycle_row(cycle, cell) | place | {"age_days": age_days})
    return rows


def cycle_row(cycle: Cycle, cell: CellDescription, rated_ah: float | None = None) -> dict[str, Any]:
    """A cycle as every table shows it. SOH is over `rated_ah`, or else the cell's rating."""
    rated_ah = rated_ah or (cell.capacity_ah if isinstance(cell, CellRatings) else None)
    no_efficiency = cycle.efficiency_reason if cycle.coulombic_efficiency is None else ""
    row = {
        "cycle": cycle.cycle,
        "started_s": cycle.started_s,
        "ended_s": cycle.ended_s,
        "charge_ah": cycle.charge_ah,
        "discharge_ah": cycle.discharge_ah,
        "charge_wh": cycle.charge_wh,
        "discharge_wh": cycle.discharge_wh,
        "capacity_ah": cycle.capacity_ah,
        "coulombic_efficiency": cycle.coulombic_efficiency,
        "energy_efficiency": cycle.energy_efficiency,
        "mean_charge_v": _over(cycle.charge_wh, cycle.charge_ah),
        "mean_discharge_v": _over(cycle.discharge_wh, cycle.discharge_ah),
        "current_a": cycle.current_a,
        "temperature_c": cycle.temperature_c,
        "soh": cycle.soh(rated_ah),
        "retention": cycle.retention,
        "opening_ah": cycle.opening_ah,
        "throughput_ah": cycle.throughput_ah,
        "reason": cycle.capacity_reason or no_efficiency or None,
        "efficiency_reason": cycle.efficiency_reason or None,
        "first_step": cycle.first_step,
        "last_step": cycle.last_step,
        "emptying_step": cycle.emptying_step,
    }
    for unit, size in (("g", cell.active_mass_g), ("cm2", cell.area_cm2)):
        for name in ("charge", "discharge", "capacity"):
            if size:
                charge_ah = getattr(cycle, f"{name}_ah")
                row[f"{name}_mah_{unit}"] = charge_ah and 1000 * charge_ah / size
    return row


def without_absent_units(row: Mapping[str, Any]) -> dict[str, Any]:
    """A stored row as `cycle_row` gave it."""
    absent = tuple(f"_mah_{unit}" for unit in ("g", "cm2") if row[f"charge_mah_{unit}"] is None)
    return {name: value for name, value in row.items() if not name.endswith(absent)}


def _over(top: float, bottom: float | None) -> float | None:
    return top / bottom if bottom else None


def with_totals(step: StepRecord, totals: StepTotals) -> StepRecord:
    """A step that nobody counted as it ran, with all that its samples show."""
    fields = totals._asdict()
    fields["end_reason"] = fields.pop("ending") or "finished"
    return StepRecord(**vars(step) | fields)


def _totals(step: StepRecord, cell: CellDescription) -> StepTotals:
    mean_a, uncounted = step.mean_current_a, step.uncounted
    if mean_a is None:  # format 1 kept no currents, and did not tell an outage from a pause
        net_ah = step.charge_ah - step.discharge_ah
        steady = step.kind == "current" and net_ah
        mean_a = (steady and step.setpoint) or _over(3600 * net_ah, step.duration_s) or 0.0
        uncounted = step.interrupted and step.kind not in ("rest", "chamber", "eis")
    # A constant current's last reading may already be tapering at the source's voltage bound.
    at_bound = step.kind == "current" and step.end_reason == "voltage_v"
    end_a = mean_a if at_bound or step.end_current_a is None else step.end_current_a
    return StepTotals(
        step.number,
        step.cycle,
        step.started_s,
        step.ended_s,
        step.charge_ah,
        step.discharge_ah,
        step.charge_wh,
        step.discharge_wh,
        mean_a,
        end_a,
        step.start_voltage_v,
        step.end_voltage_v,
        step.temperature_c,
        uncounted,
        _ending(step, end_a, cell),
        step.capacity_ah,
        step.remark,
    )


def _ending(step: StepRecord, end_a: float, cell: CellDescription) -> Ending:
    if _INFERRED_ENDS.get(step.end_reason):
        return _INFERRED_ENDS[step.end_reason]
    if step.capacity_ah is not None:
        return "edge"
    held = step.kind == "voltage" or (
        step.kind == "cccv" and abs(end_a) < _TAPERED * abs(step.setpoint or 0.0)
    )
    unknown = step.end_reason == "finished"
    if unknown or step.end_voltage_v is None or not (held or step.end_reason in _VOLTAGE_ENDS):
        return ""
    if not isinstance(cell, CellRatings):
        return "limit"
    limit_v = cell.max_voltage_v if end_a > 0 else cell.min_voltage_v
    near = abs(step.end_voltage_v - limit_v) <= NEAR_END * (cell.max_voltage_v - cell.min_voltage_v)
    return "edge" if near else "limit"
