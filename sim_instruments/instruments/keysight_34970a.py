"""Keysight 34970A: 34901A multiplexers for taps and thermocouples, and 34903A relays."""

import math
import re
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar

from ..errors import SimulationError
from ..scanner import ScannerSimulator
from ..simulator import Setup
from ..timeline import Timer
from .scpi import (
    ScpiError,
    ScpiSimulator,
    Setting,
    choice,
    command,
    parse_choice,
    parse_number,
    parse_switch,
)

_MULTIPLEXER, _SWITCH = "34901A", "34903A"
_OVERLOAD = 9.9e37
_MEMORY = 50_000
_CHANNEL_S = 0.03
_JUNCTION_C = 25.0
_SEEBECK_UV = {"K": 40.6, "J": 51.8, "T": 40.7, "E": 61.0, "N": 26.8, "R": 5.9, "S": 6.0, "B": 0.1}
_CHANNEL = re.compile(r"[1-3](0[1-9]|1[0-9]|20)")


@dataclass
class _Input:
    function: str = "VOLT"
    range_v: float = 300.0
    thermocouple: str = "J"
    junction: str = "INT"
    check: bool = False
    unit: str = "C"
    nplc: float = 1.0
    delay_s: float = 0.0
    high_impedance: bool = False


def _among(*choices: str) -> Callable[[str], str]:
    return lambda text: parse_choice(text, choices)


# Each command's field of `_Input`, and how its value is read.
_PER_CHANNEL: dict[str, tuple[str, Callable[[str], object]]] = {
    "[SENSe]:VOLTage[:DC]:NPLCycles": ("nplc", parse_number),
    "[SENSe]:TEMPerature:NPLCycles": ("nplc", parse_number),
    "[SENSe]:TEMPerature:TRANsducer:TCouple:TYPE": ("thermocouple", _among(*_SEEBECK_UV)),
    "[SENSe]:TEMPerature:TRANsducer:TCouple:RJUNction:TYPE": (
        "junction",
        _among("INTernal", "EXTernal", "FIXed"),
    ),
    "[SENSe]:TEMPerature:TRANsducer:TCouple:CHECk": ("check", parse_switch),
    "UNIT:TEMPerature": ("unit", _among("C", "F", "K")),
    "ROUTe:CHANnel:DELay": ("delay_s", parse_number),
    "INPut:IMPedance:AUTO": ("high_impedance", parse_switch),
}


class Scanner34970a(ScpiSimulator, ScannerSimulator):
    """A slot holds relays if a wire says so. Otherwise only slot 2 does."""

    identity = "HEWLETT-PACKARD,34970A,0,13-2-2 simulated"
    SETTINGS: ClassVar = {
        "TRIGger:SOURce": choice("trigger", "IMMediate", "TIMer"),
        "TRIGger:TIMer": Setting("interval", 10.0, 0, 359999),
        "FORMat:READing:CHANnel": Setting("with channel", False),
        "FORMat:READing:UNIT": Setting("with unit", False),
        "FORMat:READing:TIME": Setting("with time", False),
        "FORMat:READing:ALARm": Setting("with alarm", False),
        "MEMory:STATe:RECall:AUTO": Setting("recall", True),
        "DISPlay[:STATe]": Setting("display", True),
    }

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._thermocouple = self.option("thermocouple", "K", _SEEBECK_UV)
        wired: dict[str, str] = {}
        for channel, wire in setup.spec.wires.items():
            module = _SWITCH if wire.to == "analyser" else _MULTIPLEXER
            if not _CHANNEL.fullmatch(channel):
                raise SimulationError(
                    f"{setup.name!r} has no channel {channel!r}. They run from 101 to 120, "
                    "201 to 220 and 301 to 320."
                )
            if wired.setdefault(channel[0], module) != module:
                raise SimulationError(
                    f"{setup.name!r}: slot {channel[0]} has both inputs and relays. "
                    "Give each a slot of its own."
                )
        self._modules = {"1": _MULTIPLEXER, "2": _SWITCH, "3": _MULTIPLEXER} | wired
        self._timer = Timer(self.timeline, self._scan_into_memory)
        self.boot()

    def power_on(self) -> None:
        """The relays latch, and as shipped it comes back as it was."""
        self.clear_status()
        self.event_status = 128
        if not self.settings["recall"]:
            self._forget()
            self.settings["recall"] = False

    def reset(self) -> None:
        self._forget()
        for relay in sorted(self.closed):
            self.switch(relay, False)

    def _forget(self) -> None:
        super().reset()
        self._timer.cancel()
        self.configured = {
            f"{slot}{number:02}": _Input()
            for slot, module in self._modules.items()
            if module == _MULTIPLEXER
            for number in range(1, 21)
        }
        self._scan_list: list[str] = []
        self._memory: deque[str] = deque(maxlen=_MEMORY)
        self._count, self._scans_left = 1.0, 0.0

    def format_number(self, value: float, unit: str = "") -> str:
        return f"{value:+.8E}"

    def format_error(self, error: ScpiError | None) -> str:
        return '+0,"No error"' if error is None else f'{error.code:+},"{error.text}"'

    def channels(self, text: str) -> list[str]:
        listed = re.fullmatch(r"\(@([0-9:, ]*)\)", text)
        if listed is None:
            raise ScpiError(-102)
        channels: list[str] = []
        for part in filter(None, listed[1].replace(" ", "").split(",")):
            first, _, last = part.partition(":")
            if not (_CHANNEL.fullmatch(first) and _CHANNEL.fullmatch(last or first)):
                raise ScpiError(112, "Channel list: channel number out of range")
            span = map(str, range(int(first), int(last or first) + 1))
            channels += filter(_CHANNEL.fullmatch, span)
        return channels

    def inputs(self, text: str | None) -> list[str]:
        channels = self._scan_list if text is None else self.channels(text)
        if not self.configured.keys() >= set(channels):
            raise ScpiError(305, "Not able to perform requested operation")
        return channels

    @command(*_PER_CHANNEL, arguments=(1, 2))
    def set_for_channels(self, text: str, channels: str | None = None) -> None:
        field, parse = _PER_CHANNEL[self.pattern]
        for channel in self.inputs(channels):
            setattr(self.configured[channel], field, parse(text))

    @command(*(pattern + "?" for pattern in _PER_CHANNEL), arguments=(0, 1))
    def of_channels(self, channels: str | None = None) -> str:
        field, _ = _PER_CHANNEL[self.pattern.removesuffix("?")]
        values = [getattr(self.configured[channel], field) for channel in self.inputs(channels)]
        formats = {bool: "{:d}", float: "{:+.8E}", str: "{}"}
        return ",".join(formats[type(value)].format(value) for value in values)

    @command("[SENSe]:FUNCtion?", arguments=(0, 1))
    def function(self, channels: str | None = None) -> str:
        return ",".join(f'"{self.configured[c].function}"' for c in self.inputs(channels))

    @command("SYSTem:CTYPe?", arguments=(1, 1))
    def card(self, slot: str) -> str:
        return (
            f"HEWLETT-PACKARD,{self._modules[parse_choice(slot, ('100', '200', '300'))[0]]},0,1.0"
        )

    @command("CONFigure:VOLTage[:DC]", arguments=(1, 3))
    def configure_voltage(self, *arguments: str) -> None:
        wanted = 300.0
        if len(arguments) > 1 and arguments[0].upper() != "AUTO":
            wanted = self.number(Setting("range", 300.0, 0, 300), arguments[0])
        range_v = next(volts for volts in (0.1, 1.0, 10.0, 100.0, 300.0) if wanted <= volts)
        self._configure(arguments[-1], lambda: _Input("VOLT", range_v))

    @command("CONFigure:TEMPerature", arguments=(3, 5))
    def configure_temperature(self, probe: str, kind: str, *arguments: str) -> None:
        parse_choice(probe, ("TCouple", "DEFault"))
        kind = parse_choice(kind, (*_SEEBECK_UV, "DEFault")).replace("DEF", "J")
        self._configure(arguments[-1], lambda: _Input("TEMP", thermocouple=kind))

    def _configure(self, channels: str, fresh: Callable[[], _Input]) -> None:
        """Replaces the scan list too."""
        self.configured |= {channel: fresh() for channel in self.inputs(channels)}
        self.set_scan_list(channels)
        self.settings["trigger"], self._count = "IMM", 1

    @command("MEASure:VOLTage[:DC]?", arguments=(1, 3))
    def measure_voltage(self, *arguments: str) -> str:
        self.configure_voltage(*arguments)
        return self.read()

    @command("MEASure:TEMPerature?", arguments=(3, 5))
    def measure_temperature(self, *arguments: str) -> str:
        self.configure_temperature(*arguments)
        return self.read()

    @command("ROUTe:SCAN", arguments=(1, 1))
    def set_scan_list(self, channels: str) -> None:
        self._scan_list = sorted(set(self.inputs(channels)))

    @command("ROUTe:SCAN?")
    def scan_list(self) -> str:
        text = f"(@{','.join(self._scan_list)})"
        return f"#{len(str(len(text)))}{len(text)}{text}"

    @command("TRIGger:COUNt", arguments=(1, 1))
    def set_count(self, text: str) -> None:
        endless = text.upper() in ("INF", "INFINITY")
        self._count = _OVERLOAD if endless else self.number(Setting("count", 1, 1, _MEMORY), text)

    @command("TRIGger:COUNt?")
    def count(self) -> str:
        return self.format_number(self._count)

    @command("READ?")
    def read(self) -> str:
        if self._count * len(self._scan_list) > _MEMORY:
            raise ScpiError(-221)
        return ",".join(text for _ in range(int(self._count)) for text in self._scan())

    @command("INITiate[:IMMediate]")
    def initiate(self) -> None:
        if self._scans_left:
            raise ScpiError(-213, "INIT ignored")
        self._memory.clear()
        self._scan_into_memory(self._count)

    @command("ABORt")
    def abort(self) -> None:
        self._timer.cancel()
        self._scans_left = 0

    @command("FETCh?")
    def fetch(self) -> str:
        if not self._memory:
            raise ScpiError(-230)
        return ",".join(self._memory)

    @command("DATA:POINts?")
    def stored(self) -> str:
        return f"{len(self._memory):+}"

    @command("DATA:REMove?", arguments=(1, 1))
    def remove(self, text: str) -> str:
        count = self.number(Setting("count", 1, 1, len(self._memory)), text)
        return ",".join(self._memory.popleft() for _ in range(min(int(count), len(self._memory))))

    def _scan_into_memory(self, scans: float | None = None) -> None:
        if scans is None and not self._scan_list:
            self.abort()
            return
        self._memory.extend(self._scan())
        self._scans_left = int(self._scans_left if scans is None else scans) - 1
        if self._scans_left:
            interval_s = self.settings["interval"] if self.settings["trigger"] == "TIM" else 0
            self._timer.start(max(interval_s, _CHANNEL_S * len(self._scan_list)))

    def _scan(self) -> list[str]:
        if not self._scan_list:
            raise ScpiError(113, "Channel list: empty scan list")
        readings, settings = [], self.settings
        for channel in self._scan_list:
            value, unit = self._measure(channel)
            text = self.format_number(value if math.isfinite(value) else _OVERLOAD)
            text += f" {unit}" if settings["with unit"] else ""
            text += f",{self.timeline.now_s:012.3f}" if settings["with time"] else ""
            text += f",{channel}" if settings["with channel"] else ""
            readings.append(text + (",0" if settings["with alarm"] else ""))
        return readings

    def _measure(self, channel: str) -> tuple[float, str]:
        setup, volts = self.configured[channel], self.true_voltage(channel)
        if setup.function == "VOLT":
            over = abs(volts) > 1.2 * setup.range_v
            return math.inf if over else self.sense(channel, "voltage", volts), "VDC"
        celsius = self.true_temperature(channel)
        if math.isnan(celsius):  # unchecked, an open input floats at the cold junction's reading
            celsius = math.inf if setup.check or volts else _JUNCTION_C
        misread = _SEEBECK_UV[self._thermocouple] / _SEEBECK_UV[setup.thermocouple]
        celsius = self.sense(
            channel, "temperature", _JUNCTION_C + misread * (celsius - _JUNCTION_C)
        )
        return {"C": celsius, "F": celsius * 1.8 + 32, "K": celsius + 273.15}[
            setup.unit
        ], setup.unit

    def _relays(self, text: str) -> list[str]:
        relays = self.channels(text)
        if {relay[0] for relay in relays} & {channel[0] for channel in self._scan_list}:
            raise ScpiError(301, "Module currently committed to scan")
        return relays

    @command("ROUTe:CLOSe", arguments=(1, 1))
    def close(self, text: str) -> None:
        for relay in self._relays(text):
            self.switch(relay, True)
        for slot in {channel[0] for channel in self.configured}:
            taps = [c for c in self.closed if c[0] == slot and self.true_voltage(c)]
            for channel in taps if len(taps) > 1 else ():
                self.setup.holders[channel].specimen.suffer("taps-shorted")

    @command("ROUTe:OPEN", arguments=(1, 1))
    def open(self, text: str) -> None:
        for relay in self._relays(text):
            self.switch(relay, False)

    @command("ROUTe:CLOSe:EXCLusive", arguments=(1, 1))
    def close_only(self, text: str) -> None:
        self._open_slots([relay[0] for relay in self._relays(text)])
        self.close(text)

    @command("SYSTem:CPON", arguments=(1, 1))
    def open_module(self, slot: str) -> None:
        slot = parse_choice(slot, ("100", "200", "300", "ALL"))
        self._open_slots("123" if slot == "ALL" else slot[0])

    def _open_slots(self, slots: Sequence[str]) -> None:
        for relay in sorted(self.closed):
            if relay[0] in slots:
                self.switch(relay, False)

    @command("ROUTe:CLOSe?", arguments=(1, 1))
    def are_closed(self, text: str) -> str:
        return ",".join(str(int(relay in self.closed)) for relay in self.channels(text))

    @command("ROUTe:OPEN?", arguments=(1, 1))
    def are_open(self, text: str) -> str:
        return ",".join(str(int(relay not in self.closed)) for relay in self.channels(text))

    @command("ROUTe:DONE?")
    def done(self) -> str:
        return "1"
