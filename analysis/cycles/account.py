"""The one place where steps are added up into cycles.

It takes one step at a time and keeps little, so a live run and a whole file use it alike. A cell
is *filled* by a charge and *emptied* by a discharge; an anode half cell, the other way round.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple, Self

from .closure import SAME_CHARGE, START_UNKNOWN, Ending, Limit, Place, apart, differ_in_temperature

# Judgements, as shares of a cycle's charge.
_TRIFLE = 0.01  # a pulse, or an instrument's offset through a long rest
MINOR = 0.1  # as in `half_cycles`, a reversal smaller than this is no half of a cycle
SAME_RATE = 1.1  # within this factor, rate moves a capacity by well under 1%
_DRIFT, _DRIFT_C = 0.02, 1.0  # from one measurement to the next, of the current and in kelvin
# A rested cell can give back a little more than it took, and a cycler's two ranges can differ.
_HIGHEST_EFFICIENCY = 1.01
# A cell reaches its limit before it is empty, which looks like a loss: a few percent at about 1C.
_SLOW_C, _FASTEST_EMPTYING_C = 0.35, 1.2
_LOSS_OF_FORMATION = 0.08  # more than that explains
_BELOW_THE_OPENING_V = 0.02  # how far above an opening discharge's end the next may stop

MORE_OUT = "more came out than went in"


class StepTotals(NamedTuple):
    """What the account needs of a step. Charges and energies are magnitudes."""

    number: int
    cycle: int
    started_s: float
    ended_s: float
    charge_ah: float
    discharge_ah: float
    charge_wh: float
    discharge_wh: float
    mean_current_a: float
    end_current_a: float
    start_voltage_v: float | None
    end_voltage_v: float | None
    temperature_c: float | None
    uncounted: bool  # charge may have flowed that nobody counted
    ending: Ending
    capacity_ah: float | None  # if it completed a capacity measurement
    remark: str  # why it did not or, if it did, why that gives no SOH


class Cycle(NamedTuple):
    """One cycle, or as much of it as has happened. None is explained by one of the reasons."""

    cycle: int
    started_s: float
    ended_s: float
    charge_ah: float
    discharge_ah: float
    charge_wh: float
    discharge_wh: float
    opening_ah: float  # emptied before the first filling, and in neither total
    throughput_ah: float  # in and out, from the first step to the end of this cycle
    coulombic_efficiency: float | None
    energy_efficiency: float | None
    efficiency_reason: str
    current_a: float | None  # magnitude, in the step that emptied it most
    temperature_c: float | None  # likewise
    capacity_ah: float | None
    retention: float | None  # the capacity over the first at the same rate and temperature
    capacity_reason: str  # why it has no capacity, or one that gives no SOH
    first_step: int
    last_step: int
    emptying_step: int | None  # the last that measured the capacity, or else emptied it most

    def soh(self, rated_ah: float | None) -> float | None:
        """The capacity over `rated_ah`."""
        if self.capacity_ah is None or self.capacity_reason or not rated_ah:
            return None
        return self.capacity_ah / rated_ah


class _Load(NamedTuple):
    """A cycle's main step in one direction."""

    number: int | None = None
    size_ah: float = 0.0
    current_a: float | None = None
    temperature_c: float | None = None


_NO_LOAD = _Load()
_NOWHERE = Place(None, 0.0)


@dataclass(slots=True)
class _Sums:
    """The cycle under way."""

    cycle: int
    first_step: int
    started_s: float
    began: Place
    ended_s: float = 0.0
    totals: tuple[float, ...] = (0.0, 0.0, 0.0, 0.0)  # Ah in and out, then Wh
    filled_ah: float = 0.0  # net of each step's own reversals
    emptied_ah: float = 0.0
    opening: tuple[float, ...] = ()  # the totals when the cell was about to be first filled
    opened: Place = _NOWHERE
    voltages_v: tuple[float, float] | None = None  # the lowest and the highest
    filling: _Load = _NO_LOAD
    emptying: _Load = _NO_LOAD
    capacity_ah: float | None = None
    remark: str = ""
    remarked_ah: float = -1.0
    uncounted: bool = False


@dataclass(slots=True)
class Account:
    """Give it every step in order with `add`; `cycle` is then the latest step's cycle so far."""

    anode: bool = False
    last_step: int = 0
    throughput_ah: float = 0.0
    firsts: list[_Load] = field(default_factory=list)  # capacities, by rate and temperature
    was_filled: bool = False  # in an earlier cycle
    place: Place = _NOWHERE
    sums: _Sums | None = field(default=None, repr=False)

    def add(self, step: StepTotals) -> None:
        sums = self.sums
        if sums is None or step.cycle != sums.cycle:
            if sums is not None:
                self._close(sums)
            sums = self.sums = _Sums(step.cycle, step.number, step.started_s, self.place)
        self.last_step, sums.ended_s = step.number, step.ended_s
        sums.uncounted |= step.uncounted
        if step.charge_ah or step.discharge_ah:
            self._add_load(sums, step)
        elif sums.filling.number is None:
            sums.filling = _Load(temperature_c=step.temperature_c)

    def _add_load(self, sums: _Sums, step: StepTotals) -> None:
        in_ah, out_ah, temperature_c = step.charge_ah, step.discharge_ah, step.temperature_c
        charge_ah, discharge_ah, charge_wh, discharge_wh = sums.totals
        sums.totals = (
            charge_ah + in_ah,
            discharge_ah + out_ah,
            charge_wh + step.charge_wh,
            discharge_wh + step.discharge_wh,
        )
        self.throughput_ah += in_ah + out_ah
        net_ah, start_v, end_v = in_ah - out_ah, step.start_voltage_v, step.end_voltage_v
        if step.ending and end_v is not None:
            current_a = step.end_current_a or step.mean_current_a
            self.place = Place(Limit(step.ending, end_v, current_a, temperature_c), 0.0)
        else:
            self.place = Place(self.place.limit, self.place.since_ah + net_ah)
        if start_v is not None and end_v is not None:
            span_v = (start_v, end_v) if start_v < end_v else (end_v, start_v)
            low_v, high_v = sums.voltages_v or span_v
            sums.voltages_v = (
                span_v[0] if span_v[0] < low_v else low_v,
                span_v[1] if span_v[1] > high_v else high_v,
            )

        size_ah = abs(net_ah)
        load = _Load(step.number, size_ah, abs(step.mean_current_a), temperature_c)
        if (net_ah > 0) != self.anode:
            sums.filled_ah += size_ah
            if size_ah > sums.filling.size_ah:
                sums.filling = load
        else:
            sums.emptied_ah += size_ah
            if size_ah > sums.emptying.size_ah and sums.capacity_ah is None:
                sums.emptying = load
            if not self.was_filled and sums.filled_ah <= MINOR * sums.emptied_ah:
                sums.opening, sums.opened = sums.totals, self.place
        if step.capacity_ah is not None:
            # A measurement may end with a hold or a slower stage, which is not its rate.
            is_tail = 2 * size_ah < sums.emptying.size_ah
            sums.emptying = sums.emptying._replace(number=step.number) if is_tail else load
            sums.capacity_ah, sums.remark = step.capacity_ah, step.remark
        elif step.remark and sums.capacity_ah is None and size_ah >= MINOR * sums.remarked_ah:
            sums.remark, sums.remarked_ah = step.remark, max(size_ah, sums.remarked_ah)

    def _first_like(self, load: _Load) -> int | None:
        """Which of `firsts` was measured at this rate and temperature."""
        current_a = load.current_a or 0.0
        for index, first in enumerate(self.firsts):
            same_rate = current_a / SAME_RATE <= (first.current_a or 0.0) <= current_a * SAME_RATE
            if same_rate and not differ_in_temperature(first.temperature_c, load.temperature_c):
                return index
        return None

    def _close(self, sums: _Sums) -> None:
        self.was_filled |= sums.filled_ah > MINOR * sums.emptied_ah
        if sums.capacity_ah is None:
            return
        load, index = sums.emptying, self._first_like(sums.emptying)
        if index is None:
            self.firsts.append(load._replace(size_ah=sums.capacity_ah))
            return
        # An ageing cell runs warmer, and its test may follow its capacity. That is no new test.
        first = self.firsts[index]
        current_a = _towards(first.current_a, load.current_a, _DRIFT * (first.current_a or 0.0))
        temperature_c = _towards(first.temperature_c, load.temperature_c, _DRIFT_C)
        self.firsts[index] = _Load(first.number, first.size_ah, current_a, temperature_c)

    def begin_another_run(self) -> None:
        """The cell may have stood, or been used, for any time: its place is no longer known."""
        if self.sums is not None:
            self._close(self.sums)
        self.place, self.was_filled, self.sums = _NOWHERE, False, None

    def cycle(self) -> Cycle:
        sums = self.sums
        assert sums is not None, "no step has been added"
        totals, began, opening_ah = sums.totals, sums.began, 0.0
        if sums.opening:
            after = tuple(a - b for a, b in zip(totals, sums.opening, strict=True))
            in_ah, out_ah = self._in_and_out(after)
            if MINOR * in_ah < out_ah and MINOR * out_ah < in_ah:
                totals, began = after, sums.opened
                opening_ah = self._in_and_out(sums.opening)[1]
        charge_ah, discharge_ah, charge_wh, discharge_wh = totals
        in_ah, out_ah = self._in_and_out(totals)
        coulombic = energy = None
        reason = self._missing_half(in_ah, out_ah) or self._unclosed(sums, began, in_ah, out_ah)
        if not reason:
            coulombic = out_ah / in_ah
            if 0 < discharge_wh <= charge_wh:
                energy = discharge_wh / charge_wh
            else:
                reason = "more energy came out than went in" if discharge_wh > 0 else "no voltage"
        capacity_ah, capacity_reason = sums.capacity_ah, sums.remark
        is_emptied = capacity_ah is not None or out_ah > _TRIFLE * in_ah
        if capacity_ah is None and not capacity_reason:
            half = "charge" if self.anode else "discharge"
            capacity_reason = f"no full {half}" if is_emptied else f"no {half}"
        main = sums.emptying if is_emptied else sums.filling
        first = self._first_like(main)
        first_ah = capacity_ah if first is None else self.firsts[first].size_ah
        return Cycle(
            sums.cycle,
            sums.started_s,
            sums.ended_s,
            charge_ah,
            discharge_ah,
            charge_wh,
            discharge_wh,
            opening_ah,
            self.throughput_ah,
            coulombic,
            energy,
            reason,
            main.current_a,
            main.temperature_c,
            capacity_ah,
            capacity_ah / first_ah if capacity_ah and first_ah else None,
            capacity_reason,
            sums.first_step,
            self.last_step,
            main.number if is_emptied else None,
        )

    def _in_and_out(self, totals: tuple[float, ...]) -> tuple[float, float]:
        return (totals[1], totals[0]) if self.anode else (totals[0], totals[1])

    def _missing_half(self, in_ah: float, out_ah: float) -> str:
        filling, emptying = ("discharge", "charge") if self.anode else ("charge", "discharge")
        if out_ah <= _TRIFLE * in_ah:
            return f"no {emptying}"
        return f"no {filling} belongs to this {emptying}" if in_ah <= _TRIFLE * out_ah else ""

    def _unclosed(self, sums: _Sums, began: Place, in_ah: float, out_ah: float) -> str:
        """Why the cycle has no efficiency, or ""."""
        if sums.uncounted:
            return "charge may have flowed uncounted in a gap"
        size_ah = max(in_ah, out_ah)
        if abs(in_ah - out_ah) <= SAME_CHARGE * size_ah:
            return ""
        before_ah = self.throughput_ah - in_ah - out_ah
        if not self.was_filled and (began.limit is None or before_ah <= MINOR * in_ah):
            # A brief opening discharge reaches deeper than a long one, so it marks no place.
            formation = out_ah < in_ah and self._began_empty(sums, began, in_ah, out_ah)
            return "" if formation else START_UNKNOWN
        low_v, high_v = sums.voltages_v or (0.0, 0.0)
        if reason := apart(began, self.place, size_ah, high_v - low_v, self.anode):
            return reason
        return MORE_OUT if out_ah > _HIGHEST_EFFICIENCY * in_ah else ""

    def _began_empty(self, sums: _Sums, began: Place, in_ah: float, out_ah: float) -> bool:
        """A cell that is emptied, and gives back less than it took, had next to nothing in it.

        That is the first cycle of formation, which has no earlier end to come back to.
        """
        limit, emptying = self.place.limit, sums.emptying
        if limit is None or limit.ending == "limit" or (limit.current_a > 0) != self.anode:
            return False
        if began.limit is not None:
            short_v = (limit.voltage_v - began.limit.voltage_v) * (-1 if self.anode else 1)
            if short_v > _BELOW_THE_OPENING_V:
                return False
        is_clear = self.anode or out_ah < (1 - _LOSS_OF_FORMATION) * in_ah
        fastest_c = _FASTEST_EMPTYING_C if is_clear else _SLOW_C
        return (
            abs(self.place.since_ah) <= SAME_CHARGE * in_ah
            and (emptying.current_a or 0.0) <= fastest_c * in_ah
            and not differ_in_temperature(emptying.temperature_c, sums.filling.temperature_c)
        )

    def to_data(self) -> dict[str, Any]:
        """Plain data, for `from_data` to go on from."""
        sums = self.sums and _by_field(self.sums)
        return _by_field(self) | {"firsts": list(self.firsts), "sums": sums}

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> Self:
        sums = data["sums"] and {
            **data["sums"],
            **{name: _place(data["sums"][name]) for name in ("began", "opened")},
            **{name: _Load(*data["sums"][name]) for name in ("filling", "emptying")},
        }
        parsed = {
            "place": _place(data["place"]),
            "firsts": [_Load(*each) for each in data["firsts"]],
        }
        return cls(**{**data, **parsed, "sums": sums and _Sums(**sums)})


def _by_field(record: Account | _Sums) -> dict[str, Any]:
    return {each.name: getattr(record, each.name) for each in fields(record)}


def _towards(value: float | None, target: float | None, most: float) -> float | None:
    if value is None or target is None:
        return value
    return (
        value - most if target < value - most else value + most if target > value + most else target
    )


def _place(data: Any) -> Place:
    limit, since_ah = data
    return Place(limit and Limit(*limit), since_ah)


def add_up(steps: Iterable[StepTotals], account: Account) -> list[Cycle]:
    """Add `steps` to `account`, and give every cycle that they belong to."""
    cycles, number = [], None
    for step in steps:
        if number is not None and step.cycle != number:
            cycles.append(account.cycle())
        account.add(step)
        number = step.cycle
    return cycles if number is None else [*cycles, account.cycle()]
