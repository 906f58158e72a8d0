"""Keithley 2450 and 2460 source meters."""

import functools
import math
from typing import ClassVar

from ..cycler import Reading
from ..network import Connection
from ..simulator import Setup
from .keithley import (
    FUNCTIONS,
    NOT_MEASURED,
    OFF_STATES,
    OTHER,
    SourceMeter,
    parse_function,
    shared_settings,
)
from .scpi import ScpiError, Setting, choice, command, parse_choice, short_form

_PROTECTION = ("NONE", *(f"PROT{volts}" for volts in (2, 5, 10, *range(20, 200, 20))))


def _per_function_settings() -> dict[str, Setting]:
    settings = {}
    for word in FUNCTIONS:
        q = short_form(word)
        settings[f"[SENSe]:{word}[:DC]:RSENse"] = Setting(f"four wire {q}", False)
        settings[f"[SENSe]:{word}[:DC]:AZERo[:STATe]"] = Setting(f"auto zero {q}", True)
        average = f"[SENSe]:{word}[:DC]:AVERage"
        settings[f"{average}[:STATe]"] = Setting(f"averaging {q}", False)
        settings[f"{average}:COUNt"] = Setting(f"averages {q}", 10, 1, 100, unit="count")
        settings[f"{average}:TCONtrol"] = choice(f"filter {q}", "REPeat", "MOVing")
        settings[f"[SENSe]:{word}[:DC]:RELative"] = Setting(f"offset {q}", 0.0)
        settings[f"[SENSe]:{word}[:DC]:RELative:STATe"] = Setting(f"relative {q}", False)
        settings[f"CALCulate:{word}[:DC]:MATH:STATe"] = Setting(f"math {q}", False)
        if q in OTHER:
            own = "VOLT" if q == "VOLT" else "AMP"
            settings[f"[SENSe]:{word}[:DC]:UNIT"] = choice(f"unit {q}", own, "OHM", "WATT")
            settings[f"OUTPut:{word}:SMODe"] = choice(f"off state {q}", *OFF_STATES)
            settings[f"SOURce:{word}:READ:BACK"] = Setting(f"readback {q}", True)
            settings[f"SOURce:{word}:DELay"] = Setting(f"delay {q}", 0.0, 0, 10000)
            settings[f"SOURce:{word}:DELay:AUTO"] = Setting(f"auto delay {q}", True)
    return settings


@functools.lru_cache(maxsize=64)
def _elements(names: tuple[str, ...]) -> list[str]:
    return [parse_choice(name, ("SOURce", "READing", "RELative")) for name in names] or ["READ"]


class Keithley2450(SourceMeter):
    normal_off_share = 0.1
    SETTINGS: ClassVar = (
        shared_settings()
        | _per_function_settings()
        | {
            "SOURce:VOLTage:ILIMit[:LEVel]": Setting("limit CURR", 105e-6, 1e-9, "CURR"),
            "SOURce:CURRent:VLIMit[:LEVel]": Setting("limit VOLT", 21.0, 0.02, "VOLT"),
            "SOURce:VOLTage:PROTection[:LEVel]": choice("protection", *_PROTECTION),
            "[SENSe]:COUNt": Setting("readings", 1, 1, 300_000, unit="count"),
            "FORMat:ASCii:PRECision": Setting("digits", 0, 0, 16, unit="count"),
        }
    )

    def __init__(self, setup: Setup) -> None:
        model = str(setup.spec.options.get("model"))
        decades = tuple(10.0**n for n in range(-8, 1))
        self.ranges = {"VOLT": (0.02, 0.2, 2, 20, 200), "CURR": decades}
        if model == "2460":
            self.envelope = ((10.5, 7.35), (21.0, 4.2), (105.0, 1.05))
            self.ranges = {"VOLT": (0.2, 2, 7, 10, 20, 100), "CURR": (*decades[2:], 4, 5, 7)}
        super().__init__(setup)
        model = self.option("model", "2450", ("2450", "2460"))
        self.identity = f"KEITHLEY INSTRUMENTS,MODEL {model},00000000,1.7.12b simulated"
        self._language = self.option("language", "SCPI", ("SCPI", "TSP", "SCPI2400"))

    def off_state(self) -> str:
        return str(self.settings[f"off state {self.settings['function']}"])

    def four_wire(self) -> bool:
        return bool(self.settings[f"four wire {min(self._measured)}"])

    def highest_v(self) -> float:
        protection: str = self.settings["protection"]
        return math.inf if protection == "NONE" else float(protection.removeprefix("PROT"))

    def _shown(self, reading: Reading) -> float:
        """The measurement in its unit, less any relative offset."""
        settings, quantity = self.settings, min(self._measured)
        unit = settings.get(f"unit {quantity}")
        value = self.measured("RES" if unit == "OHM" else quantity, reading)
        if unit == "WATT":
            value = reading.voltage_v * reading.current_a
        is_relative = settings[f"relative {quantity}"]
        return value - float(settings[f"offset {quantity}"]) if is_relative else value

    def format_number(self, value: float, unit: str = "") -> str:
        digits = self.settings["digits"]
        return f"{value:.{int(digits) - 1}E}" if digits else f"{value:.6E}"

    def format_error(self, error: ScpiError | None) -> str:
        if error is None:
            return '0,"No error;0,0,0"'
        minutes, seconds = divmod(self.timeline.now_s % 86400, 60)
        stamp = f"2000/01/01 {minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
        return f'{error.code},"{error.text};1;{stamp}"'

    def answer_line(self, line: str, connection: Connection) -> str | None:
        deaf = self._language == "TSP" and not line.startswith("*")
        return None if deaf else self.reply_to(line)

    @command("*LANG?")
    def language(self) -> str:
        return self._language

    @command("SOURce:VOLTage:ILIMit[:LEVel]:TRIPped?")
    def current_limited(self) -> str:
        return self.SWITCH_WORDS[self.limited("CURR")]

    @command("SOURce:CURRent:VLIMit[:LEVel]:TRIPped?")
    def voltage_limited(self) -> str:
        return self.SWITCH_WORDS[self.limited("VOLT")]

    @command("[SENSe]:FUNCtion[:ON]", arguments=(1, 1))
    def enable(self, name: str) -> None:
        self._measured = {parse_function(name)}
        self.apply()

    @command("[SENSe]:FUNCtion[:ON]?")
    def enabled(self) -> str:
        name = min(self._measured)
        return '"RES"' if name == "RES" else f'"{name}:DC"'

    @command("READ?", "MEASure?", arguments=(0, 4))
    def read(self, buffer: str = '"defbuffer1"', *elements: str) -> str:
        if buffer.strip("\"'") not in ("defbuffer1", "defbuffer2"):
            raise ScpiError(-224)
        wanted, settings, reading = _elements(elements), self.settings, self.output.read()
        sourced = settings["function"]
        values = {
            "SOUR": settings[sourced],
            "READ": self._shown(reading),
            "REL": self.timeline.now_s,
        }
        if settings[f"readback {sourced}"]:
            values["SOUR"] = self.measured(sourced, reading)
        if not settings["on"] and self.off_state() == "HIMP":  # the relay is open
            values["SOUR"] = values["READ"] = NOT_MEASURED
        return ",".join([self.format_number(values[name]) for name in wanted])

    @command("MEASure:VOLTage[:DC]?", arguments=(0, 4))
    def measure_voltage(self, *arguments: str) -> str:
        self.enable("VOLT")
        return self.read(*arguments)

    @command("MEASure:CURRent[:DC]?", arguments=(0, 4))
    def measure_current(self, *arguments: str) -> str:
        self.enable("CURR")
        return self.read(*arguments)
