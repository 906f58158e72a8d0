"""Keithley 2400, 2450 and 2460 source meters.

A cell is driven by sourcing its end voltage with the current limit as the rate, so its voltage
stays bounded if the host dies. `*RST` and `:MEAS?` are never sent: the first selects an off state
that drains the cell, and the second turns the output on. So whatever another user may have left
set, and would change the output or a reading, is undone one setting at a time.
"""

from abc import abstractmethod
from typing import ClassVar, Literal

from pydantic import Field

from ..errors import ConfigurationError, InstrumentError
from ..links import ScpiLink, TextOptions, flag, one_of
from ..links.parsing import reading
from ..links.scpi import literal
from ..roles import Clock, CyclerLimits, Drive, Poll, Protection, Sample
from .checks import is_rest
from .host_timed import HostTimedChannel, SingleOutputCycler, lowered_first

_COMPLIANCE_BITS = 1 << 3 | 1 << 16
_OFF_STATE = one_of("HIMP", "NORM", "ZERO", "GUAR")
_HEADROOM = 1.05  # a range reaches this far past its name
_REST_RANGE_V = 20  # at least, so that even a wrong cell is below the limit

# The most current on each voltage range.
_RANGES = {
    "2400": {20: 1.05, 200: 0.105},
    "2450": {20: 1.05, 200: 0.105},
    "2460": {7: 7.0, 10: 5.0, 20: 4.0, 100: 1.0},
}


class Keithley2400Options(TextOptions):
    voltage_range_v: int | None = None  # by default the lowest, which has the most current
    four_wire: bool = True
    terminals: Literal["front", "rear"] = "front"
    nplc: float = Field(default=1.0, ge=0.01, le=10)


class Keithley2450Options(Keithley2400Options):
    model: Literal[2450, 2460, "2450", "2460"] = 2450


class _Channel(HostTimedChannel):
    off_states: ClassVar[tuple[str, ...]]
    current_limit: ClassVar[str]
    voltage_limit: ClassVar[str]
    leftovers: ClassVar[tuple[str, ...]]  # what undoes another user's settings
    _link: ScpiLink

    def __init__(self, link: ScpiLink, options: Keithley2400Options, model: str) -> None:
        ranges = _RANGES[model]
        self._range_v = min(ranges) if options.voltage_range_v is None else options.voltage_range_v
        if self._range_v not in ranges:
            raise ConfigurationError(
                f"a Keithley {model} has no {self._range_v} V range for cells",
                f"Set voltage_range_v to one of {', '.join(map(str, ranges))}.",
            )
        most_v, most_a = self._range_v * _HEADROOM, ranges[self._range_v]
        limits = CyclerLimits(
            modes=frozenset({"rest", "current", "voltage"}),
            max_voltage_v=most_v,
            max_charge_a=most_a,
            max_discharge_a=most_a,
            max_power_w=most_v * most_a,
            min_period_s=max(options.nplc / 50, 0.005),
        )
        super().__init__(link, limits)
        self._options = options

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
        # A sweep left running could switch it on again, and any other off state is a 0 V source.
        # Unchecked, so that nothing can hold back the OFF.
        self._link.write(":ABOR", *(f"{state} HIMP" for state in self.off_states), ":OUTP OFF")
        self._link.confirm(":OUTP?", flag, False)
        for state in self.off_states:
            self._link.confirm(f"{state}?", _OFF_STATE, "HIMP")

    def _restarted(self) -> bool:
        return self._link.ask(f"{self.off_states[0]}?", _OFF_STATE) != "HIMP"

    def _prepare(self, protection: Protection) -> None:
        # Voltage ranges are fixed: one that followed a low target would clamp below the cell.
        # Rest gets the whole range as its limit, since a cell above the limit is drained hard.
        rest_range_v = max(self._range_v, _REST_RANGE_V)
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
        if switching:  # a change of source function may drop the output
            self._link.set(*self._source(is_rest(new)), ":OUTP ON")
            self._link.confirm(":OUTP?", flag, True)

    def _read(self, running: Drive | None) -> Poll:
        # As somebody else set it up, a reading could run a sweep or switch the output.
        if running is None and self.is_on():
            return Poll("running", None)
        if running is None or (measured := self._measure(is_rest(running))) is None:
            return Poll("off", None, detail="the output is off")
        voltage_v, current_a, limited = measured
        if is_rest(running) and limited:
            detail = "the terminals are at the voltage limit: the cell is missing or too high"
            return Poll("tripped", Sample(voltage_v, current_a), detail=detail)
        # At the limit but flowing backwards, the cell is already past the bound.
        bound = not is_rest(running) and (not limited or current_a * running.current_a < 0)
        return Poll("running", Sample(voltage_v, current_a, bound))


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
        return self._link.ask(":OUTP?;:READ?", self._parse)

    @staticmethod
    def _parse(reply: str) -> tuple[float, float, bool] | None:
        on, _, values = reply.partition(";")
        if not flag(on):
            return None
        voltage_v, current_a, status = map(reading, values.split(","))
        return voltage_v, current_a, bool(int(status) & _COMPLIANCE_BITS)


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
            sourced, sensed = map(reading, values.split(","))
            voltage_v, current_a = (sensed, sourced) if resting else (sourced, sensed)
            return voltage_v, current_a, flag(limited)

        limit = self.voltage_limit if resting else self.current_limit
        return self._link.ask(f':OUTP?;:READ? "defbuffer1",SOUR,READ;{limit}:TRIP?', parse)


class _Keithley(SingleOutputCycler):
    if_host_dies = "keeps driving, but never past the step's voltage bound; no watchdog"
    _link: ScpiLink

    def __init__(
        self,
        address: str,
        options: Keithley2400Options,
        clock: Clock,
        model: str,
        channel_type: type[_Channel],
    ) -> None:
        super().__init__(address, options, clock)
        self._model = model
        self._link = ScpiLink(self, options, 5025)
        self._channel = channel_type(self._link, options, model)

    def _connect(self) -> str:
        name = self._model
        identity = self._link.identify(rf"^KEITHLEY.*,MODEL {name},", f"a Keithley {name}")
        self._check_dialect()
        return identity

    @abstractmethod
    def _check_dialect(self) -> None: ...


class Keithley2400(_Keithley):
    description = "Keithley 2400 source meter"
    link_description = "VISA: GPIB or RS-232"
    options_type = Keithley2400Options

    def __init__(self, address: str, options: Keithley2400Options, clock: Clock) -> None:
        super().__init__(address, options, clock, "2400", _Channel2400)

    def _check_dialect(self) -> None:
        self._channel.is_on()


class Keithley2450(_Keithley):
    description = "Keithley 2450 or 2460 source meter"
    link_description = "VISA: TCP 5025, USB or GPIB"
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
