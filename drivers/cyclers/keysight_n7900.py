"""Keysight N6900 and N7900 two-quadrant supplies, always in voltage priority."""

from pydantic import Field

from ..links import ScpiLink, TextOptions, flag, integer, number, one_of
from ..links.parsing import reading
from ..links.scpi import literal
from ..roles import Clock, CyclerLimits, Drive, Poll, Protection, Sample
from .checks import is_rest, past_bound, trip_levels
from .host_timed import SingleOutputCycler
from .two_quadrant import TwoQuadrantChannel, named_bits, watchdog_period_s

_TRIPS = {
    0: "overvoltage",
    1: "overcurrent",
    2: "mains fault",
    3: "overpower",
    4: "overtemperature",
    5: "overpower while sinking",
    6: "reversed leads",
    9: "inhibit",
    11: "watchdog",
    12: "excessive voltage swings",
    13: "an open sense lead",
}
_AT_LIMIT = 1 << 7 | 1 << 8
_CONSTANT_VOLTAGE, _OUTPUT_OFF = 1 << 0, 1 << 2
_SHUTDOWN_MODE = one_of("HIGHZ", "LOWZ")


class N7900Options(TextOptions):
    max_voltage_v: float = Field(default=40.0, gt=0)
    """The supply's rated voltage."""
    max_current_a: float = Field(default=50.0, gt=0)
    """Its rated current."""
    max_power_w: float = Field(default=2000.0, gt=0)
    """Its rated power."""
    max_sink_a: float | None = Field(default=None, gt=0)
    """The most that it can discharge. The default is a tenth of its rating, as without
    dissipators."""


def _parse_poll(reply: str) -> tuple[float, float, int, int]:
    volts, amps, questionable, operation = reply.split(";")
    return reading(volts), reading(amps), integer(questionable), integer(operation)


class _Channel(TwoQuadrantChannel):
    def _switch_off(self) -> None:
        # As others may have left it, it would sink hard while shutting down, or first wait.
        self._link.write("OUTP:PROT:MODE HIGHZ", "OUTP:DEL:FALL 0", "OUTP OFF")
        self._link.confirm("OUTP?", flag, False)
        self._link.ask("OUTP:PROT:WDOG?", flag, after="OUTP:PROT:WDOG OFF")

    def _restarted(self) -> bool:
        return self._link.ask("OUTP:PROT:MODE?", _SHUTDOWN_MODE) != "HIGHZ"

    def _prepare(self, protection: Protection) -> None:
        self._link.set(
            "*CLS",
            "FUNC VOLT",  # first, since it resets the rest
            "OUTP:PROT:MODE HIGHZ",
            f"VOLT:PROT {literal(trip_levels(protection, self.limits).max_voltage_v)}",
            "CURR:PROT:STAT OFF",  # running at the current limit is the point
            f"OUTP:PROT:WDOG:DEL {watchdog_period_s(protection, 3600)}",
            "OUTP:PROT:WDOG ON",
            "OUTP:PROT:CLE",
        )
        self._link.set("OUTP:DEL:RISE 0", "VOLT:RES:STAT OFF", "SENS:SWE:NPLC 1", if_known=True)
        if self._link.ask("OUTP:PON:STAT?", one_of("RST", "RCL0")) != "RST":
            self._link.set("OUTP:PON:STAT RST")  # a recalled state may have the output on
        self._link.confirm("OUTP:PROT:MODE?", _SHUTDOWN_MODE, "HIGHZ")
        self._link.confirm("OUTP:PROT:WDOG?", flag, True)

    def _ceilings(self, drive: Drive, charge_a: float, discharge_a: float) -> dict[str, float]:
        return {"CURR:LIM": charge_a, "CURR:LIM:NEG": -discharge_a}

    def _read(self, running: Drive | None) -> Poll:
        voltage_v, current_a, questionable, operation = self._link.ask(
            "MEAS:VOLT?;:FETC:CURR?;:STAT:QUES:COND?;:STAT:OPER:COND?", _parse_poll
        )
        regulating = bool(operation & _CONSTANT_VOLTAGE and not questionable & _AT_LIMIT)
        driving = running is not None and not is_rest(running)
        sample = Sample(
            voltage_v, current_a, driving and (regulating or past_bound(running, voltage_v))
        )
        if trips := named_bits(questionable, _TRIPS):
            return Poll("tripped", sample, detail=f"tripped on {', '.join(trips)}")
        if operation & _OUTPUT_OFF:
            return Poll("off", sample, detail="the output is off")
        return Poll("running", sample)


class KeysightN7900(SingleOutputCycler):
    description = "Keysight N6900 or N7900 two-quadrant supply, for packs"
    link_description = "VISA: TCP 5025, USB or GPIB"
    if_host_dies = "its watchdog switches the output off"
    from_memory = ("CURR:LIM? MAX",)
    options_type = N7900Options
    _link: ScpiLink

    def __init__(self, address: str, options: N7900Options, clock: Clock) -> None:
        super().__init__(address, options, clock)
        self._link = ScpiLink(self, options, 5025)
        limits = CyclerLimits(
            modes=frozenset({"rest", "current", "voltage"}),
            max_voltage_v=options.max_voltage_v,
            max_charge_a=options.max_current_a,
            max_discharge_a=options.max_sink_a or options.max_current_a / 10,
            max_power_w=options.max_power_w,
            min_period_s=0.025,
            watchdog=True,
            current_resolution_a=0.0005 * options.max_current_a,
        )
        self._channel = _Channel(self._link, limits)

    @property
    def waits_only_for_sockets(self) -> bool:
        return self._link.is_open_socket

    def _connect(self) -> str:
        identity = self._link.identify(r",N[67]9[0-9]{2}[A-Z],", "a Keysight N6900 or N7900")
        for option, declared, query in (
            ("max_voltage_v", self.limits.max_voltage_v, "VOLT? MAX"),
            ("max_current_a", self.limits.max_charge_a, "CURR:LIM? MAX"),
            ("max_sink_a", self.limits.max_discharge_a, "CURR:LIM:NEG? MIN"),
        ):
            self._require_rating(option, declared, abs(self._link.ask(query, number)))
        return identity
