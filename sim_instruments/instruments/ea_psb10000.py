"""EA PSB 10000 bidirectional supply."""

import math
from typing import Any, ClassVar

from ..cycler import CyclerSimulator
from ..network import Connection
from ..simulator import Setup
from ..source import Source, Stop
from ..timeline import Timer
from .scpi import ScpiError, ScpiSimulator, Setting, choice, command, parse_switch

_OVP, _OCP, _OPP, _OVD, _UVD, _REMOTE, _OUTPUT_ON = 0, 1, 2, 4, 5, 10, 11
_WATCHDOG, _CV, _CC, _CP, _SINKING = 7, 8, 9, 10, 12
_ACTIONS = ("NONE", "SIGNAL", "WARNING", "ALARM")
_BEYOND = 1e-6
_BOUNDS = {
    "V": ("lowest V", "highest V"),
    "A": (None, "highest A"),
    "sink A": (None, "highest sink A"),
}


def _both_ways() -> dict[str, Setting]:
    settings: dict[str, Setting] = {}
    for root, side in ("[SOURce]", ""), ("SINK", "sink "):
        for word, unit in ("CURRent", "A"), ("POWer", "W"):
            most, trip = f"most {unit}", f"trip {unit}"
            settings |= {
                f"{root}:{word}": Setting(side + unit, 0.0, 0, most, unit=unit),
                f"{root}:{word}:PROTection[:LEVel]": Setting(side + trip, trip, 0, trip, unit=unit),
                f"{root}:{word}:LIMit:HIGH": Setting(
                    f"highest {side}{unit}", most, 0, most, unit=unit
                ),
            }
    return settings


class Psb10000(ScpiSimulator, CyclerSimulator):
    SWITCH_WORDS = ("OFF", "ON")
    SETTINGS: ClassVar = _both_ways() | {
        "OUTPut[:STATe]": Setting("on", False),
        "[SOURce]:VOLTage": Setting("V", 0.0, 0, "most V", unit="V"),
        "[SOURce]:VOLTage:PROTection[:LEVel]": Setting("trip V", "trip V", 0, "trip V", unit="V"),
        "[SOURce]:VOLTage:LIMit:LOW": Setting("lowest V", 0.0, 0, "most V", unit="V"),
        "[SOURce]:VOLTage:LIMit:HIGH": Setting("highest V", "most V", 0, "most V", unit="V"),
        "SYSTem:CONFig:UVD": Setting("UVD", 0.0, 0, "most V", unit="V"),
        "SYSTem:CONFig:OVD": Setting("OVD", "most V", 0, "most V", unit="V"),
        "SYSTem:CONFig:UVD:ACTion": choice("UVD action", *_ACTIONS),
        "SYSTem:CONFig:OVD:ACTion": choice("OVD action", *_ACTIONS),
        "SYSTem:CONFig:OUTPut:RESTore": choice("restore", "OFF", "AUTO"),
        "SYSTem:ALARm:ACTion:PFAil": choice("after mains fault", "OFF", "AUTO"),
        "POWer:STAGe:AFTer:REMote": choice("after remote", "AUTO", "OFF"),
        "SYSTem:COMMunicate:MONitoring:ACTion": Setting("watchdog", False),
        **{
            f"SYSTem:COMMunicate:{link}:{timeout}": setting
            for timeout in ("TIMEout", "TIMeout")  # both short forms are in use
            for link, setting in (
                ("MONitoring", Setting("watchdog s", 5, 1, 36000, unit="count")),
                ("LAN", Setting("idle s", 0, 0, 65535, unit="count")),
            )
        },
    }

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._nominal = {
            "V": self.option("max_voltage_v", 80.0),
            "A": self.option("max_current_a", 120.0),
            "W": self.option("max_power_w", 3000.0),
        }
        self.ratings = {f"most {unit}": 1.02 * value for unit, value in self._nominal.items()}
        self.ratings |= {f"trip {unit}": 1.1 * value for unit, value in self._nominal.items()}
        volts, amperes, _ = self._nominal.values()
        self.identity = (
            f"EA Elektro-Automatik GmbH & Co. KG, PSB 1{volts:04.0f}-{amperes:.0f}, 0, simulated"
        )
        self.output.set_noise(1e-5 * volts, 1e-5 * amperes)
        self._watchdog = Timer(self.timeline, self._expire)

    def power_on(self) -> None:
        self._remote = self._expired = False
        self._alarms: set[int] = set()
        self._watchdog.cancel()
        self.boot()

    def answer_line(self, line: str, connection: Connection) -> str | None:
        self._check_power()
        reply = self.reply_to(line)
        if self._remote and self.settings["watchdog"]:  # any message feeds it
            self._watchdog.start(self.settings["watchdog s"])
        else:
            self._watchdog.cancel()
        return reply

    def format_number(self, value: float, unit: str = "") -> str:
        if math.isnan(value):
            return f"--- {unit}"
        return (
            f"{value / 1000:.3f} kW"
            if unit == "W" and abs(value) >= 1000
            else f"{value:.3f} {unit}"
        )

    def change(self, key: str, value: Any) -> None:
        if not self._remote:
            raise ScpiError(-221)
        low, high = _BOUNDS.get(key, (None, None))
        if (low and value < self.settings[low]) or (high and value > self.settings[high]):
            raise ScpiError(-222)
        if key == "on" and value and self._alarms:
            raise ScpiError(-200, "Execution error")
        if not (key == "on" and self.output.stuck):
            self.settings[key] = value

    def apply(self) -> None:
        settings = self.settings
        if not settings["on"]:
            self.output.off()
            return
        source = Source.voltage(settings["V"], -settings["sink A"], settings["A"])
        trips: list[tuple[int, Stop]] = [
            (_OVP, ("voltage_v", True, settings["trip V"] + _BEYOND)),
            (_OCP, ("signed_current_a", True, settings["trip A"] + _BEYOND)),
            (_OCP, ("signed_current_a", False, -settings["sink trip A"] - _BEYOND)),
        ]
        if settings["UVD action"] == "ALARM":
            trips.append((_UVD, ("voltage_v", False, settings["UVD"] - _BEYOND)))
        if settings["OVD action"] == "ALARM":
            trips.append((_OVD, ("voltage_v", True, settings["OVD"] + _BEYOND)))
        self.output.drive(
            source._replace(low_w=-settings["sink W"], high_w=settings["W"]),
            [stop for _, stop in trips],
            lambda index: self._trip(trips[index][0]),
        )

    def _check_power(self) -> None:
        voltage, current, _ = self.output.true_reading()
        if not -self.settings["sink trip W"] <= voltage * current <= self.settings["trip W"]:
            self._trip(_OPP)

    def _trip(self, alarm: int) -> None:
        self._alarms.add(alarm)
        self.settings["on"] = False
        self.apply()

    def _expire(self) -> None:
        self._expired = True
        self._leave_remote()

    def _leave_remote(self) -> None:
        self.output.holder.sync()
        self._remote = False
        if self.settings["after remote"] == "OFF":
            self.settings["on"] = False
            self.apply()

    def _voltage_conditions(self) -> set[int]:
        settings, voltage = self.settings, self.output.true_reading().voltage_v
        conditions = {
            _OVP: voltage > settings["trip V"],
            _OVD: voltage > settings["OVD"] and settings["OVD action"] != "NONE" and settings["on"],
            _UVD: voltage < settings["UVD"] and settings["UVD action"] != "NONE" and settings["on"],
        }
        return {bit for bit, present in conditions.items() if present}

    def next_error(self) -> str:
        """Also acknowledges the alarms whose cause has passed."""
        self._alarms &= self._voltage_conditions()
        return super().next_error()

    @command("SYSTem:LOCK", arguments=(1, 1))
    def lock(self, text: str) -> None:
        if parse_switch(text):
            self._remote, self._expired = True, False
        elif self._remote:
            self._leave_remote()

    @command("SYSTem:LOCK:OWNer?")
    def owner(self) -> str:
        return "REMOTE" if self._remote else "NONE"

    @command("SYSTem:NOMinal:VOLTage?")
    def nominal_voltage(self) -> str:
        return self.format_number(self._nominal["V"], "V")

    @command("SYSTem:NOMinal:CURRent?")
    def nominal_current(self) -> str:
        return self.format_number(self._nominal["A"], "A")

    @command("SYSTem:NOMinal:POWer?")
    def nominal_power(self) -> str:
        return self.format_number(self._nominal["W"], "W")

    @command("MEASure[:SCALar]:ARRay?")
    def measure(self) -> str:
        voltage, current, _ = self.output.read()
        return ", ".join(map(self.format_number, (voltage, current, voltage * current), "VAW"))

    @command("MEASure[:SCALar]:VOLTage[:DC]?")
    def measure_voltage(self) -> str:
        return self.measure().split(", ")[0]

    @command("MEASure[:SCALar]:CURRent[:DC]?")
    def measure_current(self) -> str:
        return self.measure().split(", ")[1]

    @command("MEASure[:SCALar]:POWer[:DC]?")
    def measure_power(self) -> str:
        return self.measure().split(", ")[2]

    @command("STATus:QUEStionable:CONDition?")
    def questionable(self) -> str:
        alarms = sum(1 << bit for bit in self._alarms | self._voltage_conditions())
        return str(alarms | self._remote << _REMOTE | self.settings["on"] << _OUTPUT_ON)

    @command("STATus:OPERation:CONDition?")
    def operation(self) -> str:
        reading, status = self.output.true_reading(), self._expired << _WATCHDOG
        if self.settings["on"]:
            status |= 1 << (_CV if reading.at_voltage else _CP if reading.at_power else _CC)
        return str(status | (reading.current_a < 0) << _SINKING)
