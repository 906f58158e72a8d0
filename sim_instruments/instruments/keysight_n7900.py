"""Keysight N6900 and N7900 two-quadrant supplies."""

import math
from typing import Any, ClassVar

from ..cycler import CyclerSimulator, Reading
from ..kernel import AIM_CURRENT
from ..network import Connection
from ..simulator import Setup
from ..source import Source, Stop
from ..timeline import Timer
from .scpi import ScpiError, ScpiSimulator, Setting, choice, command

_OV, _OC, _AT_LIMIT, _AT_NEGATIVE_LIMIT, _WATCHDOG = 0, 1, 7, 8, 11
_CV, _CC, _OFF = 1, 2, 4
_NO_VALUE = 9.91e37
_DOWN_PROGRAM_S = 0.25
_LEVEL = "[:LEVel][:IMMediate][:AMPLitude]"
_OUTPUT_SETTINGS = {
    f"[SOURce]:VOLTage{_LEVEL}": Setting("V", 0.0, 0, "V"),
    f"[SOURce]:CURRent{_LEVEL}": Setting("A", 0.0, "-sink A", "A"),
    "[SOURce]:VOLTage:LIMit[:POSitive]": Setting("limit V", "little V", 0, "V"),
    "[SOURce]:CURRent:LIMit[:POSitive]": Setting("limit A", "little A", 0, "A"),
    "[SOURce]:CURRent:LIMit:NEGative": Setting("limit -A", "-sink A", "-sink A", 0),
    "[SOURce]:VOLTage:PROTection[:LEVel]": Setting("trip V", "trip V", 0, "trip V"),
    "OUTPut:PROTection:MODE": choice("shutdown", "LOWZ", "HIGHZ"),
    "OUTPut[:STATe]": Setting("on", False),
}
_OTHER_MODES_LIMITS = {"VOLT": ("limit V",), "CURR": ("limit A", "limit -A")}


class N7900(ScpiSimulator, CyclerSimulator):
    identity = "Keysight Technologies,N7952A,MY00000000,simulated"
    SETTINGS: ClassVar = _OUTPUT_SETTINGS | {
        "[SOURce]:FUNCtion": choice("priority", "VOLTage", "CURRent"),
        "[SOURce]:CURRent:PROTection:STATe": Setting("trip at limit", False),
        "OUTPut:PROTection:WDOG[:STATe]": Setting("watchdog", False),
        "OUTPut:PROTection:WDOG:DELay": Setting("watchdog s", 60.0, 1, 3600),
        "OUTPut:DELay:RISE": Setting("on delay s", 0.0, 0, 1023),
        "OUTPut:DELay:FALL": Setting("off delay s", 0.0, 0, 1023),
        "OUTPut:PON:STATe": choice("power on", "RST", "RCL0"),
        "[SOURce]:VOLTage:RESistance:STATe": Setting("resistance", False),
        "SENSe:SWEep:NPLCycles": Setting("nplc", 1.0, 0.0003, 1e5),
    }

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        volts, amperes = self.option("max_voltage_v", 40.0), self.option("max_current_a", 50.0)
        self.ratings = {
            "V": 1.02 * volts,
            "A": 1.02 * amperes,
            "sink A": 1.02 * self.option("max_sink_a", amperes / 10),
            "trip V": 1.2 * volts,
            "little V": volts / 100,
            "little A": amperes / 100,
        }
        self.output.set_noise(5e-6 * volts, 5e-6 * amperes)
        self._watchdog = Timer(self.timeline, lambda: self._trip(_WATCHDOG))

    def power_on(self) -> None:
        self._watchdog.cancel()
        self._trips: set[int] = set()
        self._acquired: Reading | None = None
        self._totals = self.output.holder.totals()
        self.output.off()
        self.boot()
        self._defaults = dict(self.settings)

    def answer_line(self, line: str, connection: Connection) -> str | None:
        self.output.holder.sync()
        self._before = dict(self.settings)
        answers, error = self.execute(line)
        if self.settings["watchdog"]:
            self._watchdog.start(self.settings["watchdog s"])
        else:
            self._watchdog.cancel()
        # After a bad header, what had been answered is glued to the connection's next reply.
        reply: str = connection.session.pop("unsent", "") + ";".join(answers)
        if not answers or (error is not None and error.code == -113):
            connection.session["unsent"] = reply
            return None
        return reply

    def reported(self, key: str) -> Any:
        """A query does not see a setting made in the same message."""
        return self._before[key]

    def format_number(self, value: float, unit: str = "") -> str:
        return super().format_number(_NO_VALUE if math.isnan(value) else value)

    def format_error(self, error: ScpiError | None) -> str:
        return '+0,"No error"' if error is None else f'{error.code:+},"{error.text}"'

    def change(self, key: str, value: Any) -> None:
        settings = self.settings
        if key in _OTHER_MODES_LIMITS[settings["priority"]]:
            raise ScpiError(315, "Settings conflict error; not valid in this priority mode")
        if key == "priority" and value != settings[key]:
            settings["on"] = False
            self.apply()
            settings |= {each.key: self._defaults[each.key] for each in _OUTPUT_SETTINGS.values()}
        if not (key == "on" and self.output.stuck):
            settings[key] = value

    def apply(self) -> None:
        settings, holder = self.settings, self.output.holder
        if settings["on"] and not self._trips:
            holder.wake_at(math.inf, self.output.off)
            stops: list[Stop] = [("voltage_v", True, settings["trip V"] + 1e-6)]
            if settings["priority"] == "VOLT":
                source = Source.voltage(settings["V"], settings["limit -A"], settings["limit A"])
                if settings["trip at limit"]:
                    stops.append(("held", False, 0.0))
            else:
                most = -self.ratings["sink A"], self.ratings["A"]
                source = Source(AIM_CURRENT, settings["A"], 0.0, settings["limit V"], *most)
            self.output.drive(source, stops, lambda index: self._trip((_OV, _OC)[index]))
        elif self.output.on and settings["shutdown"] == "LOWZ":  # it pulls its output down first
            self.output.drive(Source.voltage(0.0, -self.ratings["sink A"], 0.0), on=False)
            holder.wake_at(holder.time_s + _DOWN_PROGRAM_S, self.output.off)
        elif self.output.on:
            self.output.off()

    def _trip(self, cause: int) -> None:
        self.output.holder.sync()
        self._trips.add(cause)
        self.apply()

    @command("OUTPut:PROTection:CLEar")
    def clear_trips(self) -> None:
        """The output returns to its programmed state, which may be on."""
        still_over = self.output.true_reading().voltage_v > self.settings["trip V"]
        self._trips &= {_OV} if still_over else set()
        self.apply()

    @command("MEASure[:SCALar]:VOLTage[:DC]?")
    def measure_voltage(self) -> str:
        self._acquired = self.output.read()
        return self.fetch_voltage()

    @command("MEASure[:SCALar]:CURRent[:DC]?")
    def measure_current(self) -> str:
        self._acquired = self.output.read()
        return self.fetch_current()

    @command("FETCh[:SCALar]:VOLTage[:DC]?")
    def fetch_voltage(self) -> str:
        return self.format_number(self._acquisition().voltage_v)

    @command("FETCh[:SCALar]:CURRent[:DC]?")
    def fetch_current(self) -> str:
        return self.format_number(self._acquisition().current_a)

    @command("FETCh:AHOur?")
    def fetch_charge(self) -> str:
        now, before = self.output.holder.totals(), self._totals
        return self.format_number(now[0] - now[1] - before[0] + before[1])

    @command("SENSe:AHOur:RESet")
    def reset_charge(self) -> None:
        self._totals = self.output.holder.totals()

    def _acquisition(self) -> Reading:
        if self._acquired is None:
            raise ScpiError(303, "There is not a valid acquisition to fetch from")
        return self._acquired

    @command("STATus:QUEStionable:CONDition?")
    def questionable(self) -> str:
        bits, reading = set(self._trips), self.output.true_reading()
        if self.output.on and reading.at_voltage != (self.settings["priority"] == "VOLT"):
            sinking = reading.current_a < 0 and not reading.at_voltage
            bits.add(_AT_NEGATIVE_LIMIT if sinking else _AT_LIMIT)
        return f"{sum(1 << bit for bit in bits):+}"

    @command("STATus:OPERation:CONDition?")
    def operation(self) -> str:
        if not self.output.on:
            return f"{0 if self.settings['on'] else _OFF:+}"
        return f"{_CV if self.output.true_reading().at_voltage else _CC:+}"
