"""Keithley's SCPI source meters: the 2400 and its kin, the 2450 and the 2460.

`*RST` and `:MEAS?` are never sent: the first selects an off state that drains the cell, and the
second turns the output on. So whatever another user may have left set, and would change the output
or a reading, is undone one setting at a time.
"""

from abc import abstractmethod
from dataclasses import replace
from typing import ClassVar, Literal

from pydantic import Field

from ..errors import InstrumentError, SwitchedOffError
from ..links import ScpiLink, TextOptions, flag, one_of
from ..links.parsing import reading
from ..links.scpi import literal
from ..roles import Clock, Drive, Instrument, Poll, Protection
from .checks import is_rest
from .host_timed import HostTimedChannel, SingleOutputCycler, lowered_first
from .source_meter import Ranges, judged, source_meter_limits, voltage_ranges

_COMPLIANCE_BITS = 1 << 3 | 1 << 16
_OFF_STATE = one_of("HIMP", "NORM", "ZERO", "GUAR")
_HEADROOM = 1.05  # a range reaches this far past its name
_REST_GAP_S = 0.09  # a real 2401 took 46 to 88 ms to change its source function

_RANGES: dict[str, Ranges] = {
    "2400": {20: 1.05, 200: 0.105},
    "2401": {20: 1.05},
    "2410": {20: 1.05},
    "2420": {20: 3.15, 60: 1.05},
    "2425": {20: 3.15, 100: 1.05},
    "2440": {10: 5.25, 40: 1.05},
    "2450": {20: 1.05, 200: 0.105},
    "2460": {7: 7.0, 10: 5.0, 20: 4.0, 100: 1.0},
}
_PROTECTION_STEPS_V = {"2450": (2, 5, 10, *range(20, 200, 20)), "2460": (2, 5, 10, 20, 40, 60, 80)}
_PROTECTION_CLEARANCE = 1.05  # a judgement, for the step's own tolerance and the drop in the leads

# A line through a real 2401's readings over GPIB: 33 ms at 0.01 PLC, 93 at 0.63 and 855 at 10.
_READING_S, _READING_S_PER_PLC = 0.042, 0.082
_BITS_PER_POLL = 650


class _Options(TextOptions):
    voltage_range_v: int | None = None
    """The voltage range. The default is the lowest, which allows the most current."""
    four_wire: bool = True
    """Measure the voltage through the sense leads."""
    terminals: Literal["front", "rear"] = "front"
    """The terminals that the cell is wired to."""
    nplc: float = Field(default=1.0, ge=0.01, le=10)
    """The integration time, in mains periods."""


class Keithley2400Options(_Options):
    model: Literal[
        2400, 2401, 2410, 2420, 2425, 2440, "2400", "2401", "2410", "2420", "2425", "2440"
    ] = 2400
    """The model number."""


class Keithley2450Options(_Options):
    model: Literal[2450, 2460, "2450", "2460"] = 2450
    """The model number."""


def _readings(text: str) -> list[float]:
    return [reading(field.removeprefix(" ")) for field in text.split(",")]


class _Channel(HostTimedChannel):
    off_states: ClassVar[tuple[str, ...]]
    current_limit: ClassVar[str]
    voltage_limit: ClassVar[str]
    leftovers: ClassVar[tuple[str, ...]]  # what undoes another user's settings
    _link: ScpiLink

    def __init__(self, meter: Instrument, link: ScpiLink, options: _Options, model: str) -> None:
        self._meter, self._options, self._model = meter, options, model
        ranges = _RANGES[model]
        self._range_v, self._rest_range_v = voltage_ranges(model, ranges, options.voltage_range_v)
        limits = source_meter_limits(
            self._range_v * _HEADROOM, ranges[self._range_v], self._reading_s(link)
        )
        super().__init__(link, replace(limits, rest_gap_s=_REST_GAP_S))
        self._reading_unanswered = False

    @abstractmethod
    def _reading_s(self, link: ScpiLink) -> float: ...

    def _clamp(self, resting: bool, protection: Protection) -> list[str]:
        """What limits the output if a sense lead comes off. A 2400's lowest step is of no use."""
        return []

    @abstractmethod
    def _measurement_settings(self) -> list[str]: ...

    @abstractmethod
    def _source(self, resting: bool) -> list[str]: ...

    @abstractmethod
    def _measure(self, resting: bool) -> tuple[float, float, bool] | None:
        """Voltage, current and whether the limit is reached; None if the output is off."""

    def is_on(self) -> bool:
        return self._link.ask(":OUTP?", flag)

    def _switch_off(self) -> None:
        self._reading_unanswered = False
        # A sweep left running could switch it on again, and any other off state is a 0 V source.
        # Unchecked, so that nothing can hold back the OFF.
        self._link.write(":ABOR", *(f"{state} HIMP" for state in self.off_states), ":OUTP OFF")
        self._link.confirm(":OUTP?", flag, False)
        for state in self.off_states:
            self._link.confirm(f"{state}?", _OFF_STATE, "HIMP")

    def drains_while_off(self) -> bool:
        return self._restarted()

    def _restarted(self) -> bool:
        return self._link.ask(f"{self.off_states[0]}?", _OFF_STATE) != "HIMP"

    def _prepare(self, protection: Protection) -> None:
        # Voltage ranges are fixed: one that followed a low target would clamp below the cell.
        # Rest gets the whole range as its limit, since a cell above the limit is drained hard.
        rest_range_v = self._rest_range_v
        self._link.set("*CLS", ":FORM:DATA ASC", *self.leftovers, if_known=True)
        self._link.set(
            f":ROUT:TERM {'FRON' if self._options.terminals == 'front' else 'REAR'}",
            *self._measurement_settings(),
            *self._source(resting=True),
            ":SOUR:CURR 0",
            ":SOUR:CURR:RANG:AUTO ON",  # on a high range, zero is off by up to a milliampere
            f"{self.voltage_limit} {literal(rest_range_v * _HEADROOM)}",
            f":SENS:VOLT:RANG {rest_range_v}",  # a 2400 refuses a range above its limit's
            *self._source(resting=False),
            f":SOUR:VOLT:RANG {self._range_v}",
            ":SENS:CURR:RANG:AUTO ON",
        )

    def _settings(self, drive: Drive | None) -> dict[str, float]:
        if drive is None or is_rest(drive):
            return {}
        return {self.current_limit: abs(drive.current_a), ":SOUR:VOLT": drive.voltage_v}

    def _drive(self, old: Drive | None, new: Drive, protection: Protection) -> None:
        before, after = self._settings(old), self._settings(new)
        switching = old is None or is_rest(old) != is_rest(new)
        if switching and old is not None:
            self._require_running(old)
        for name in lowered_first(before, after, ":SOUR:VOLT"):
            self._link.set(f"{name} {literal(after[name])}")
        if switching:  # a change of source function drops the output
            resting = is_rest(new)
            self._link.set(*self._source(resting))
            self._link.set(*self._clamp(resting, protection), if_known=True)
            self._link.set(":OUTP ON")
            self._link.confirm(":OUTP?", flag, True)

    def _read(self, running: Drive | None) -> Poll:
        # As somebody else set it up, a reading could run a sweep or switch the output.
        if running is None and self.is_on():
            return Poll("running", None)
        if running is None:
            return Poll("off", None, detail="the output is off")
        # Switched off under a reading, it never answers. That must not pass for an outage, after
        # which the output is put on again.
        unanswered, self._reading_unanswered = self._reading_unanswered, True
        if unanswered and self._meter.revision > 1 and not (self.is_on() or self._restarted()):
            self._running = self._protection = None
            raise SwitchedOffError(f"{self._link.address} was switched off at the instrument")
        measured = self._measure(is_rest(running))
        self._reading_unanswered = False
        if measured is None:
            return Poll("off", None, detail="the output is off")
        return judged(running, *measured)


class _Channel2400(_Channel):
    off_states = (":OUTP:SMOD",)
    current_limit = ":SENS:CURR:PROT"
    voltage_limit = ":SENS:VOLT:PROT"
    leftovers = (
        ":SENS:FUNC:OFF:ALL",  # first: while it measures ohms, it chooses its own source
        ":SOUR:CLE:AUTO OFF",  # else each reading switches the output on, and then off
        ":ARM:SOUR IMM",
        ":ARM:COUN 1",
        ":TRIG:SOUR IMM",
        ":TRIG:COUN 1",
        ":TRIG:DEL 0",
        ":SOUR:DEL:AUTO ON",
        ":SENS:AVER OFF",
        ":SYST:AZER:STAT ON",
    )

    def _reading_s(self, link: ScpiLink) -> float:
        wire_s = _BITS_PER_POLL / self._options.baud_rate if link.serial else 0.0
        return round(_READING_S + _READING_S_PER_PLC * self._options.nplc + wire_s, 3)

    def _measurement_settings(self) -> list[str]:
        return [
            f":SYST:RSEN {int(self._options.four_wire)}",
            ":SOUR:VOLT:MODE FIX",
            ":SOUR:CURR:MODE FIX",
            ":SENS:FUNC:CONC ON",
            ':SENS:FUNC "VOLT","CURR"',
            f":SENS:CURR:NPLC {literal(self._options.nplc)}",
            ":FORM:ELEM VOLT,CURR,STAT",
        ]

    def _source(self, resting: bool) -> list[str]:
        return [":SOUR:FUNC CURR" if resting else ":SOUR:FUNC VOLT"]

    def _measure(self, resting: bool) -> tuple[float, float, bool] | None:
        def parse(reply: str) -> tuple[float, float, bool]:
            voltage_v, current_a, status = _readings(reply)
            return voltage_v, current_a, bool(int(status) & _COMPLIANCE_BITS)

        if self._meter.revision < 2:
            return self._link.ask(":OUTP?;:READ?", lambda r: None if r == "0" else parse(r[2:]))
        # With the output off, a message that asks for a reading gets no reply at all.
        return self._link.ask(":READ?", parse) if self.is_on() else None


class _Channel2450(_Channel):
    off_states = (":OUTP:VOLT:SMOD", ":OUTP:CURR:SMOD")
    current_limit = ":SOUR:VOLT:ILIM"
    voltage_limit = ":SOUR:CURR:VLIM"
    leftovers = (
        ":SOUR:VOLT:PROT NONE",  # set below the cell, it would drain it
        ":SENS:COUN 1",
        ":FORM:ASC:PREC 0",
        ":SENS:VOLT:UNIT VOLT",
        ":SENS:CURR:UNIT AMP",
        *(
            command
            for function in ("VOLT", "CURR")
            for command in (
                f":SENS:{function}:REL:STAT OFF",
                f":CALC:{function}:MATH:STAT OFF",
                f":SENS:{function}:AVER OFF",
                f":SENS:{function}:AZER ON",
                f":SOUR:{function}:DEL:AUTO ON",
            )
        ),
    )

    def _reading_s(self, link: ScpiLink) -> float:
        return max(self._options.nplc / 50, 0.005)

    def _clamp(self, resting: bool, protection: Protection) -> list[str]:
        """Not at rest, where a cell of the wrong kind is first seen and must not be drained."""
        if self._meter.revision < 2 or not self._options.four_wire:
            return []
        reach_v = max(protection.max_voltage_v, -protection.min_voltage_v)  # it clamps both ways
        least_v = min(reach_v, self.limits.max_voltage_v) * _PROTECTION_CLEARANCE
        steps_v = [step for step in _PROTECTION_STEPS_V[self._model] if step > least_v]
        return [f":SOUR:VOLT:PROT {f'PROT{steps_v[0]}' if steps_v and not resting else 'NONE'}"]

    def _measurement_settings(self) -> list[str]:
        return [
            command
            for function in ("VOLT", "CURR")
            for command in (
                f":SENS:{function}:RSEN {'ON' if self._options.four_wire else 'OFF'}",
                f":SENS:{function}:NPLC {literal(self._options.nplc)}",
                f":SOUR:{function}:READ:BACK ON",
            )
        ]

    def _source(self, resting: bool) -> list[str]:
        source, sense = ("CURR", "VOLT") if resting else ("VOLT", "CURR")
        return [f":SOUR:FUNC {source}", f':SENS:FUNC "{sense}"']

    def _measure(self, resting: bool) -> tuple[float, float, bool] | None:
        def parse(reply: str) -> tuple[float, float, bool] | None:
            on, *rest = reply.split(";")
            if not flag(on):
                return None
            values, limited = rest
            sourced, sensed = _readings(values)
            voltage_v, current_a = (sensed, sourced) if resting else (sourced, sensed)
            return voltage_v, current_a, flag(limited)

        limit = self.voltage_limit if resting else self.current_limit
        return self._link.ask(f':OUTP?;:READ? "defbuffer1",SOUR,READ;{limit}:TRIP?', parse)


class _Keithley(SingleOutputCycler):
    if_host_dies = (
        "keeps driving, within the step's voltage bound while its sense leads stay on; no watchdog"
    )
    revision = 2
    _link: ScpiLink

    def __init__(
        self,
        address: str,
        options: _Options,
        clock: Clock,
        model: str,
        channel_type: type[_Channel],
    ) -> None:
        super().__init__(address, options, clock)
        self._model = model
        self._link = ScpiLink(self, options, 5025)
        self._channel = channel_type(self, self._link, options, model)

    @property
    def waits_only_for_sockets(self) -> bool:
        return self._link.is_open_socket

    def _connect(self) -> str:
        name = self._model
        identity = self._link.identify(rf"^KEITHLEY.*,MODEL {name},", f"a Keithley {name}")
        self._check_dialect()
        return identity

    @abstractmethod
    def _check_dialect(self) -> None: ...


class Keithley2400(_Keithley):
    description = "Keithley 2400, 2401, 2410, 2420, 2425 or 2440 source meter"
    link_description = "VISA: GPIB or RS-232"
    from_memory = (":SOUR:CURR:MODE FIX", ":SENS:FUNC:OFF:ALL")
    options_type = Keithley2400Options

    def __init__(self, address: str, options: Keithley2400Options, clock: Clock) -> None:
        super().__init__(address, options, clock, str(options.model), _Channel2400)

    def _check_dialect(self) -> None:
        self._channel.is_on()


class Keithley2450(_Keithley):
    description = "Keithley 2450 or 2460 source meter"
    link_description = "VISA: TCP 5025, USB or GPIB"
    from_memory = (":SENS:VOLT:REL:STAT", ":SENS:CURR:REL:STAT", ":SOUR:CURR:READ:BACK")
    options_type = Keithley2450Options

    def __init__(self, address: str, options: Keithley2450Options, clock: Clock) -> None:
        super().__init__(address, options, clock, str(options.model), _Channel2450)

    def _check_dialect(self) -> None:
        language = self._link.ask("*LANG?", one_of("SCPI", "TSP", "SCPI2400"))
        if language != "SCPI":
            self.close()
            raise InstrumentError(
                f"{self.address} is set to the {language} command set",
                "Choose SCPI in its system settings, with the cell disconnected: it will restart.",
            )
