"""A run's counters: charge, SOC and capacity. The dry run and the real run keep the same ones."""

import math
from dataclasses import dataclass, field

from labctl.analysis.cycles.closure import NEAR_END
from labctl.core.records import StepRecord
from labctl.protocols.ratings import CellRatings
from labctl.protocols.steps import Step

# These are all judgements. As shares of the cell's voltage window, at the start of a
# capacity measurement: tests often stay a little inside the datasheet's limits.
_AT_LIMIT = 0.01
_NEAR_START = 0.1
_NEAR_START_WITHOUT_HOLD = 0.02
# Faster, colder or briefer than this, a discharge reaches the lower limit well before empty.
_FASTEST_EMPTYING_C = 1.05
_COLDEST_EMPTYING_C = 15.0
_BRIEFEST_EMPTYING_S = 300.0
_NEARLY_EMPTY = 0.15
# Of the capacity: about a cycler's own error. More charge unseen than this spoils the count.
NEGLIGIBLE_SHARE = 0.002
_CAN_FILL = ("current", "power", "cccv", "voltage", "schedule")
_HELD = ("cccv", "voltage")


@dataclass(frozen=True)
class _Direction:
    """The way in which a capacity is measured."""

    sign: int  # of the current
    name: str
    prepared: str
    start_soc: float
    start_reason: str  # the end that shows that one series cell is at the start
    end_reason: str


_DISCHARGE = _Direction(-1, "discharge", "charged", 1.0, "highest_cell_v", "lowest_cell_v")
_DELITHIATION = _Direction(1, "charge", "discharged", 0.0, "lowest_cell_v", "highest_cell_v")


def _counts_as_capacity(step: Step, labelled: bool) -> bool:
    return step.purpose == "capacity" if labelled else step.purpose not in ("rate", "pulse")


@dataclass
class StepCounters:
    started_s: float = 0.0
    elapsed_s: float = 0.0  # gaps excluded
    charge_ah: float = 0.0
    discharge_ah: float = 0.0
    charge_wh: float = 0.0
    discharge_wh: float = 0.0
    start_voltage_v: float | None = None
    start_soc: float | None = None
    degree_seconds: float = 0.0
    interrupted: bool = False
    end_current_a: float | None = None
    unseen_ah: float = 0.0  # at most, while no readings were taken
    uncounted: bool = False
    # With the output found on after a gap. They count towards the step's ends, but are not stored.
    driven_s: float = 0.0
    driven_ah: float = 0.0
    unprobed_s: float = 0.0  # of `elapsed_s`, with no temperature

    @property
    def mean_temperature_c(self) -> float | None:
        probed_s = self.elapsed_s - self.unprobed_s
        return self.degree_seconds / probed_s if self.degree_seconds and probed_s > 0 else None

    @property
    def progress_s(self) -> float:
        return self.elapsed_s + self.driven_s

    @property
    def progress_ah(self) -> float:
        return self.net_ah + self.driven_ah

    @property
    def net_ah(self) -> float:
        return self.charge_ah - self.discharge_ah

    @property
    def mean_current_a(self) -> float | None:
        return self.net_ah * 3600 / self.elapsed_s if self.elapsed_s else None


@dataclass
class RunCounters:
    cell: CellRatings
    soc: float | None = None
    steps_done: int = 0
    active_s: float = 0.0
    net_ah: float = 0.0
    throughput_ah: float = 0.0
    usable_ah: float | None = None  # from full to empty, once measured: the basis of SOC
    capacity_ah: float | None = None
    first_capacity_ah: float | None = None
    # The top is where a capacity measurement starts: for an anode half cell, the lower limit.
    top_net_ah: float | None = None  # `net_ah` when the cell was last there
    top_was_full: bool = False
    top_was_lost: bool = False  # charge has gone uncounted since
    is_measured: bool = False  # since the top, so that a further stage adds to that measurement
    last_charge_ah: float | None = None
    last_discharge_ah: float | None = None
    step: StepCounters = field(default_factory=StepCounters)

    @property
    def basis_ah(self) -> float:
        return self.usable_ah or self.cell.capacity_ah

    @property
    def shown_soc(self) -> float | None:
        return None if self.soc is None else min(max(self.soc, 0.0), 1.0)

    @property
    def soh(self) -> float | None:
        return None if self.capacity_ah is None else self.capacity_ah / self.cell.capacity_ah

    def open_step(self, time_s: float) -> None:
        """Charge that went unseen since the last step ended falls to this one."""
        unseen_ah, uncounted = self.step.unseen_ah, self.step.uncounted
        self.step = StepCounters(
            time_s, start_soc=self.shown_soc, unseen_ah=unseen_ah, uncounted=uncounted
        )

    def add_unseen(self, most_ah: float) -> None:
        """Up to this much charge may have flowed with nobody counting."""
        self.step.unseen_ah += most_ah
        if most_ah and self.step.unseen_ah > NEGLIGIBLE_SHARE * self.cell.capacity_ah:
            self.lose_count()

    def add_driven(self, seconds: float, net_ah: float) -> None:
        """The output drove on unseen. The voltage bound kept the cell between empty and full."""
        self.step.driven_s += seconds
        self.step.driven_ah += net_ah
        if self.soc is not None:
            self.soc = min(max(self.soc + net_ah / self.basis_ah, 0.0), 1.0)

    def lose_count(self) -> None:
        """The cell is no longer where the counted charge says."""
        self.step.uncounted = True
        self.top_was_lost |= self.top_net_ah is not None
        self.top_net_ah = None

    def add_time(self, seconds: float, temperature_c: float | None) -> None:
        self.active_s += seconds
        self.step.elapsed_s += seconds
        self.step.degree_seconds += seconds * (temperature_c or 0.0)
        self.step.unprobed_s += seconds if temperature_c is None else 0.0

    def add_charge(self, net_ah: float, net_wh: float) -> None:
        step = self.step
        if net_ah >= 0:
            step.charge_ah += net_ah
            step.charge_wh += net_wh
        else:
            step.discharge_ah -= net_ah
            step.discharge_wh -= net_wh
        self.net_ah += net_ah
        self.throughput_ah += abs(net_ah)
        if self.soc is not None:
            self.soc += net_ah / self.basis_ah

    def record(self, step: Step, time_s: float, voltage_v: float, **more: object) -> StepRecord:
        """The step so far."""
        counted = self.step
        fields: dict[str, object] = {
            "number": self.steps_done + 1,
            "cycle": step.cycle,
            "kind": step.kind,
            "started_s": counted.started_s,
            "ended_s": time_s,
            "charge_ah": counted.charge_ah,
            "discharge_ah": counted.discharge_ah,
            "charge_wh": counted.charge_wh,
            "discharge_wh": counted.discharge_wh,
            "setpoint": step.setpoint,
            "start_voltage_v": counted.start_voltage_v,
            "end_voltage_v": voltage_v,
            "start_soc": counted.start_soc,
            "end_soc": self.shown_soc,
            "temperature_c": counted.mean_temperature_c,
            "purpose": step.purpose,
            "text": step.text,
            "interrupted": counted.interrupted,
            "variables": step.variables,
            "analyses": step.analyses,
            "mean_current_a": counted.mean_current_a,
            "end_current_a": counted.end_current_a,
            "uncounted": counted.uncounted,
        }
        return StepRecord(**fields | more)  # type: ignore[arg-type]

    def close_step(
        self, step: Step, reason: str, time_s: float, voltage_v: float, labelled: bool
    ) -> StepRecord:
        """`labelled`: the protocol marks its capacity measurements, so no other step is one."""
        capacity_ah, remark = None, ""
        if self.cell.symmetric:  # it is never full or empty
            self.soc = None
        elif step.scan is not None:  # it reaches its last voltage whatever charge is left
            self.top_net_ah, self.is_measured = None, False
        elif self._direction.sign * self.step.net_ah > 0:
            capacity_ah, remark = self._measure(step, reason, voltage_v, labelled)
        else:
            if self.is_measured and self.step.net_ah:
                self.top_net_ah, self.is_measured = None, False
            if reason not in ("skipped", "stopped") and step.kind in _CAN_FILL:
                self._note_start(step, reason, voltage_v, labelled)
        remark = "" if step.kind in ("rest", "chamber", "eis") else remark
        record = self.record(
            step, time_s, voltage_v, end_reason=reason, capacity_ah=capacity_ah, remark=remark
        )
        self.steps_done += 1
        self.step.unseen_ah, self.step.uncounted = 0.0, False
        if self.step.net_ah > 0 and step.kind != "rest":
            self.last_charge_ah = record.charge_ah
        elif self.step.net_ah < 0 and step.kind != "rest":
            self.last_discharge_ah = record.discharge_ah
        return record

    @property
    def _direction(self) -> _Direction:
        return _DELITHIATION if self.cell.is_anode else _DISCHARGE

    def may_measure(self, step: Step, labelled: bool) -> bool:
        """Whether the capacity could be another after this step, however it turns out."""
        goes_back = step.kind in ("current", "cccv") and self._direction.sign * step.setpoint < 0
        return _counts_as_capacity(step, labelled) and not (goes_back or step.kind == "rest")

    def _to_go(self, voltage_v: float) -> float:
        """The share of the window that a capacity measurement has still to cross."""
        cell = self.cell
        height = (voltage_v - cell.min_voltage_v) / (cell.max_voltage_v - cell.min_voltage_v)
        return height if self._direction.sign < 0 else 1 - height

    def _note_start(self, step: Step, reason: str, voltage_v: float, labelled: bool) -> None:
        direction, to_go, held = self._direction, self._to_go(voltage_v), step.kind in _HELD
        full = reason == direction.start_reason or (held and to_go >= 1 - _AT_LIMIT)
        if reason == "soc" and abs(direction.start_soc - (self.soc or 0.0)) > _AT_LIMIT:
            full = False  # it was stopped on its way, though its hold had begun
        near = _NEAR_START if held or labelled else _NEAR_START_WITHOUT_HOLD
        if full or (to_go >= 1 - near and (held or reason in ("voltage_v", "finished"))):
            self.top_net_ah, self.top_was_full, self.top_was_lost = self.net_ah, full, False
            self.is_measured = False
        if full:
            self.soc = direction.start_soc

    def _measure(
        self, step: Step, reason: str, voltage_v: float, labelled: bool
    ) -> tuple[float | None, str]:
        """The capacity that a step in the measuring direction completes, or why there is none."""
        direction = self._direction
        to_go = 0.0 if reason == direction.end_reason else self._to_go(voltage_v)
        on_voltage = reason in ("voltage_v", direction.end_reason, "finished") or (
            step.kind in _HELD and reason not in ("skipped", "stopped", "already_met")
        )
        if not on_voltage or (to_go > NEAR_END and step.purpose != "capacity"):
            return None, f"{direction.name} cut short"
        start_ah, was_lost = self.top_net_ah, self.top_was_lost
        self.top_net_ah, self.top_was_lost = None, False
        moved_ah = 0.0 if start_ah is None else direction.sign * (self.net_ah - start_ah)
        counts = _counts_as_capacity(step, labelled)
        if to_go <= _AT_LIMIT and self._has_emptied(step):
            self.soc = 1 - direction.start_soc
            if moved_ah > 0 and self.top_was_full and counts and self._was_warm():
                self.usable_ah = moved_ah
        if was_lost:
            return None, f"gap in the {direction.name}"
        if moved_ah <= 0:
            return None, f"not {direction.prepared} before"
        if not counts:
            return None, "not marked as a capacity measurement"
        is_first = self.is_measured and self.first_capacity_ah == self.capacity_ah
        self.first_capacity_ah = moved_ah if is_first else self.first_capacity_ah or moved_ah
        self.capacity_ah, self.top_net_ah, self.is_measured = moved_ah, start_ah, True
        return moved_ah, ""

    def _was_warm(self) -> bool:
        mean_c = self.step.mean_temperature_c
        return mean_c is None or mean_c >= _COLDEST_EMPTYING_C

    def _has_emptied(self, step: Step) -> bool:
        counted = self.step
        rate = abs(counted.mean_current_a or math.inf) / self.cell.capacity_ah
        if step.purpose == "pulse" or (step.kind not in _HELD and rate > _FASTEST_EMPTYING_C):
            return False
        thorough = counted.elapsed_s >= _BRIEFEST_EMPTYING_S and self._was_warm()
        soc = self.shown_soc
        return thorough or (
            soc is not None and abs(soc - self._direction.start_soc) > 1 - _NEARLY_EMPTY
        )

    def values(
        self, time_s: float, voltage_v: float, current_a: float, temperature_c: float | None
    ) -> dict[str, float | None]:
        """The measured values that a protocol's conditions can name."""
        capacity_ah, first_ah = self.capacity_ah, self.first_capacity_ah
        return {
            "time": time_s,
            "voltage": voltage_v,
            "current": current_a,
            "temperature": temperature_c,
            "soc": self.shown_soc,
            "capacity": capacity_ah,
            "soh": self.soh,
            "retention": capacity_ah / first_ah if capacity_ah and first_ah else None,
            "charge": self.last_charge_ah,
            "discharge": self.last_discharge_ah,
            "throughput": self.throughput_ah,
        }
