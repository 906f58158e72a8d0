"""Keithley 2400, 2450 and 2460 source meters."""

import math
from typing import Any, ClassVar

from ..cycler import CyclerSimulator, Reading
from ..simulator import Setup
from ..source import Source
from .scpi import (
    ScpiError,
    ScpiSimulator,
    Setting,
    choice,
    command,
    parse_choice,
    parse_number,
    short_form,
)

_NOT_MEASURED, _OVERFLOW = 9.91e37, 9.9e37
_OVER_RANGE = 1.05
_TWO_WIRE_OHM = 0.02
_LEAST_DRAIN_A = 105e-6
_OFF_STATES = ("NORMal", "HIMPedance", "ZERO", "GUARd")
_FUNCTIONS = ("VOLTage", "CURRent", "RESistance")
_ELEMENTS = (*_FUNCTIONS, "TIME", "STATus")
_OTHER = {"VOLT": "CURR", "CURR": "VOLT"}


def _shared_settings() -> dict[str, Setting]:
    settings = {
        "SOURce:FUNCtion[:MODE]": choice("function", "VOLTage", "CURRent"),
        "ROUTe:TERMinals": choice("terminals", "FRONt", "REAR"),
        "OUTPut[:STATe]": Setting("on", False),
        "SYSTem:BEEPer:STATe": Setting("beeper", True),
        "SYSTem:LFRequency": Setting("mains", 50, 50, 60, unit="count"),
        "FORMat[:DATA]": choice("format", "ASCii"),
    }
    for word in _FUNCTIONS:
        q = short_form(word)
        settings |= {
            f"[SENSe]:{word}[:DC]:NPLCycles": Setting("nplc", 1.0, 0.01, 10),
            f"[SENSe]:{word}[:DC]:RANGe:AUTO": Setting(f"sense auto {q}", True),
        }
        if q in _OTHER:
            start = 20.0 if q == "VOLT" else 1e-4
            settings |= {
                f"SOURce:{word}[:LEVel][:IMMediate][:AMPLitude]": Setting(q, 0.0, f"-{q}", q),
                f"SOURce:{word}:RANGe": Setting(f"source range {q}", start, f"-{q}", q),
                f"SOURce:{word}:RANGe:AUTO": Setting(f"source auto {q}", True),
                f"[SENSe]:{word}[:DC]:RANGe[:UPPer]": Setting(
                    f"sense range {q}", start, f"-{q}", q
                ),
            }
    return settings


class _SourceMeter(ScpiSimulator, CyclerSimulator):
    """Settings are keyed by "VOLT" or "CURR"; "limit CURR" applies while sourcing voltage."""

    ranges: dict[str, tuple[float, ...]]
    envelope: tuple[tuple[float, float], ...] = ((21.0, 1.05), (210.0, 0.105))  # up to V: A

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._wired_to = self.option("terminals", "front", ("front", "rear"))[:4].upper()
        self.ratings = {"VOLT": self.envelope[-1][0], "CURR": self.envelope[0][1]}
        self.output.set_noise(30e-6, 10e-6 * self.ratings["CURR"])

    def off_state(self) -> str:
        raise NotImplementedError

    def four_wire(self) -> bool:
        raise NotImplementedError

    def reset(self) -> None:
        self._measured = {"CURR"}
        super().reset()

    def change(self, key: str, value: Any) -> None:
        settings = self.settings
        side, _, quantity = key.partition(" range ")
        if quantity:
            fitting = [r for r in self.ranges[quantity] if abs(value) <= r * _OVER_RANGE + 1e-12]
            value = fitting[0]
            settings[f"{side} auto {quantity}"] = False
            if side == "source":
                most = value * _OVER_RANGE
                settings[quantity] = min(max(settings[quantity], -most), most)
        elif key in _OTHER:
            if settings[f"source auto {key}"]:
                self.change(f"source range {key}", value)
                settings[f"source auto {key}"] = True
            elif abs(value) > settings[f"source range {key}"] * _OVER_RANGE + 1e-12:
                raise ScpiError(-222)
        elif key == "on" and self.output.stuck:
            return
        elif key == "terminals" and value != settings[key]:
            settings["on"] = False
        settings[key] = value

    def limit(self, quantity: str) -> float:
        return abs(float(self.settings[f"limit {quantity}"]))

    def apply(self) -> None:
        settings = self.settings
        sourced = settings["function"]
        level, limit = settings[sourced], self.limit(_OTHER[sourced])
        volts = abs(level) if sourced == "VOLT" else limit
        most_a = next(amperes for up_to_v, amperes in self.envelope if volts <= up_to_v + 1e-9)
        source: Source | None
        if not settings["on"]:
            # Every off state but one leaves a 0 V source across the cell.
            working_a = limit if sourced == "VOLT" else abs(level)
            share = 1.0 if self.off_state() == "ZERO" else 0.1
            drain_a = max(share * working_a, _LEAST_DRAIN_A)
            source = None if self.off_state() == "HIMP" else Source.voltage(0.0, -drain_a, drain_a)
        elif sourced == "VOLT":
            source = Source.voltage(level, -min(limit, most_a), min(limit, most_a))
        else:  # a cell above the voltage limit is pulled down with all that the meter has
            source = Source(
                setpoint=level, low_v=-limit, high_v=limit, low_a=-most_a, high_a=most_a
            )
        if source is not None and not self.four_wire():
            source = source._replace(lead_ohm=_TWO_WIRE_OHM)
        self.output.drive(source, on=settings["on"], wired=settings["terminals"] == self._wired_to)

    def limited(self, quantity: str, reading: Reading | None = None) -> bool:
        """Whether the limit on `quantity`, and not the level, is in control."""
        if not self.settings["on"] or self.settings["function"] == quantity:
            return False
        reading = reading or self.output.true_reading()
        return not reading.at_voltage if quantity == "CURR" else reading.regime != 0

    def measured(self, quantity: str, reading: Reading) -> float:
        if quantity == "RES":
            return reading.voltage_v / reading.current_a if reading.current_a else _OVERFLOW
        value = reading.voltage_v if quantity == "VOLT" else reading.current_a
        if math.isnan(value):
            return _NOT_MEASURED
        fixed = (
            not self.settings[f"sense auto {quantity}"] and self.settings["function"] != quantity
        )
        most = self.settings[f"sense range {quantity}"] * _OVER_RANGE * 1.01
        return _OVERFLOW if fixed and abs(value) > most else value

    @command("SYSTem:BEEPer[:IMMediate]", arguments=(2, 2))
    def beep(self, frequency: str, duration: str) -> None:
        parse_number(frequency), parse_number(duration)

    @command("ABORt")
    def abort(self) -> None:
        """There is never a sweep to abort."""


def _function(text: str) -> str:
    return parse_choice(text.strip("\"'").upper().removesuffix(":DC"), _FUNCTIONS)


class Keithley2400(_SourceMeter):
    identity = "KEITHLEY INSTRUMENTS INC.,MODEL 2400,0000000,C32 simulated"
    SETTINGS: ClassVar = _shared_settings() | {
        "[SENSe]:CURRent[:DC]:PROTection[:LEVel]": Setting("limit CURR", 105e-6, "-CURR", "CURR"),
        "[SENSe]:VOLTage[:DC]:PROTection[:LEVel]": Setting("limit VOLT", 21.0, "-VOLT", "VOLT"),
        "[SENSe]:FUNCtion:CONCurrent": Setting("concurrent", True),
        "[SENSe]:RESistance:MODE": choice("ohms", "MANual", "AUTO"),
        "[SENSe]:AVERage[:STATe]": Setting("averaging", False),
        "[SENSe]:AVERage:COUNt": Setting("averages", 10, 1, 100, unit="count"),
        "SOURce:VOLTage:MODE": choice("mode VOLT", "FIXed"),
        "SOURce:CURRent:MODE": choice("mode CURR", "FIXed"),
        "SOURce:CLEar:AUTO": Setting("auto off", False),
        "SOURce:DELay": Setting("delay", 0.001, 0, 9999.999),
        "SOURce:DELay:AUTO": Setting("auto delay", True),
        "OUTPut:SMODe": choice("off state", *_OFF_STATES),
        "SYSTem:RSENse": Setting("four wire", False),
        "SYSTem:AZERo[:STATe]": Setting("auto zero", True),
        "DISPlay:ENABle": Setting("display", True),
        "TRIGger:COUNt": Setting("triggers", 1, 1, 2500, unit="count"),
    }

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.ranges = {"VOLT": (0.2, 2, 20, 200), "CURR": tuple(10.0**n for n in range(-6, 1))}

    def reset(self) -> None:
        self._elements = {short_form(word) for word in _ELEMENTS}
        self._last: str | None = None
        super().reset()

    def off_state(self) -> str:
        return str(self.settings["off state"])

    def four_wire(self) -> bool:
        return bool(self.settings["four wire"])

    def limit(self, quantity: str) -> float:
        """A fixed measuring range is a second, lower compliance."""
        if self.settings[f"sense auto {quantity}"]:
            return super().limit(quantity)
        range_limit: float = self.settings[f"sense range {quantity}"] * _OVER_RANGE
        return min(super().limit(quantity), range_limit)

    @command("[SENSe]:CURRent[:DC]:PROTection:TRIPped?")
    def current_limited(self) -> str:
        return str(int(self.limited("CURR")))

    @command("[SENSe]:VOLTage[:DC]:PROTection:TRIPped?")
    def voltage_limited(self) -> str:
        return str(int(self.limited("VOLT")))

    @command("[SENSe]:FUNCtion[:ON]", arguments=(1, 3))
    def enable(self, *names: str) -> None:
        functions = set(map(_function, names))
        if not self.settings["concurrent"] and len(functions) > 1:
            raise ScpiError(-221)
        self._measured = functions | (self._measured if self.settings["concurrent"] else set())

    @command("[SENSe]:FUNCtion:OFF", arguments=(1, 3))
    def disable(self, *names: str) -> None:
        self._measured -= set(map(_function, names))

    @command("[SENSe]:FUNCtion[:ON]:ALL")
    def enable_all(self) -> None:
        self._measured = set(map(short_form, _FUNCTIONS))

    @command("[SENSe]:FUNCtion:OFF:ALL")
    def disable_all(self) -> None:
        self._measured = set()

    @command("[SENSe]:FUNCtion[:ON]?")
    def enabled(self) -> str:
        names = {"VOLT": '"VOLT:DC"', "CURR": '"CURR:DC"', "RES": '"RES"'}
        return ",".join(text for name, text in names.items() if name in self._measured) or '""'

    @command("FORMat:ELEMents[:SENSe]", arguments=(1, 5))
    def choose_elements(self, *names: str) -> None:
        self._elements = {parse_choice(name, _ELEMENTS) for name in names}

    @command("FORMat:ELEMents[:SENSe]?")
    def elements(self) -> str:
        return ",".join(name for name in map(short_form, _ELEMENTS) if name in self._elements)

    @command("READ?")
    def read(self) -> str:
        settings = self.settings
        if settings["auto off"]:
            self._switch(True)
        if not settings["on"]:
            raise ScpiError(803, "Not permitted with OUTPUT off")
        readings = [self._reading() for _ in range(int(settings["triggers"]))]
        if settings["auto off"]:
            self._switch(False)
        self._last = ",".join(readings)
        return self._last

    @command("FETCh?")
    def fetch(self) -> str:
        if self._last is None:
            raise ScpiError(-230)
        return self._last

    @command("MEASure?")
    def measure(self, *functions: str) -> str:
        """Turns the output on, and leaves it so."""
        self._measured |= set(functions)
        self._switch(True)
        return self.read()

    @command("MEASure:VOLTage[:DC]?")
    def measure_voltage(self) -> str:
        return self.measure("VOLT")

    @command("MEASure:CURRent[:DC]?")
    def measure_current(self) -> str:
        return self.measure("CURR")

    @command("MEASure:RESistance?")
    def measure_resistance(self) -> str:
        return self.measure("RES")

    def _switch(self, on: bool) -> None:
        self.change("on", on)
        self.apply()

    def _reading(self) -> str:
        settings, reading = self.settings, self.output.read()
        sourced = settings["function"]
        other = _OTHER[sourced]
        values = {"VOLT": _NOT_MEASURED, "CURR": _NOT_MEASURED, "RES": _NOT_MEASURED}
        values[sourced] = settings[sourced]
        status = 1 << 2 if settings["terminals"] == "FRON" else 0
        status |= (1 << 14 if sourced == "VOLT" else 1 << 15) | self.four_wire() << 22
        for bit, quantity in enumerate(("VOLT", "CURR", "RES"), start=11):
            if quantity in self._measured:
                values[quantity] = self.measured(quantity, reading)
                status |= 1 << bit
        if self.limited(other, reading):
            status |= 1 << 16 if self.limit(other) < super().limit(other) else 1 << 3
        values |= {"TIME": self.timeline.now_s, "STAT": status}
        return ",".join(f"{value:+.6E}" for name, value in values.items() if name in self._elements)


def _per_function_settings() -> dict[str, Setting]:
    settings = {}
    for word in _FUNCTIONS:
        q = short_form(word)
        settings[f"[SENSe]:{word}[:DC]:RSENse"] = Setting(f"four wire {q}", False)
        settings[f"[SENSe]:{word}[:DC]:AZERo[:STATe]"] = Setting(f"auto zero {q}", True)
        settings[f"[SENSe]:{word}[:DC]:AVERage[:STATe]"] = Setting(f"averaging {q}", False)
        if q in _OTHER:
            settings[f"OUTPut:{word}:SMODe"] = choice(f"off state {q}", *_OFF_STATES)
            settings[f"SOURce:{word}:READ:BACK"] = Setting(f"readback {q}", True)
            settings[f"SOURce:{word}:DELay"] = Setting(f"delay {q}", 0.0, 0, 10000)
            settings[f"SOURce:{word}:DELay:AUTO"] = Setting(f"auto delay {q}", True)
    return settings


class Keithley2450(_SourceMeter):
    SETTINGS: ClassVar = (
        _shared_settings()
        | _per_function_settings()
        | {
            "SOURce:VOLTage:ILIMit[:LEVel]": Setting("limit CURR", 105e-6, 1e-9, "CURR"),
            "SOURce:CURRent:VLIMit[:LEVel]": Setting("limit VOLT", 21.0, 0.02, "VOLT"),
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

    def format_number(self, value: float, unit: str = "") -> str:
        return f"{value:.6E}"

    def format_error(self, error: ScpiError | None) -> str:
        if error is None:
            return '0,"No error;0,0,0"'
        minutes, seconds = divmod(self.timeline.now_s % 86400, 60)
        stamp = f"2000/01/01 {minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
        return f'{error.code},"{error.text};1;{stamp}"'

    def reply_to(self, line: str) -> str | None:
        deaf = self._language == "TSP" and not line.startswith("*")
        return None if deaf else super().reply_to(line)

    @command("*LANG?")
    def language(self) -> str:
        return self._language

    @command("SOURce:VOLTage:ILIMit[:LEVel]:TRIPped?")
    def current_limited(self) -> str:
        return str(int(self.limited("CURR")))

    @command("SOURce:CURRent:VLIMit[:LEVel]:TRIPped?")
    def voltage_limited(self) -> str:
        return str(int(self.limited("VOLT")))

    @command("[SENSe]:FUNCtion[:ON]", arguments=(1, 1))
    def enable(self, name: str) -> None:
        self._measured = {_function(name)}
        self.apply()

    @command("[SENSe]:FUNCtion[:ON]?")
    def enabled(self) -> str:
        name = min(self._measured)
        return '"RES"' if name == "RES" else f'"{name}:DC"'

    @command("READ?", "MEASure?", arguments=(0, 4))
    def read(self, buffer: str = '"defbuffer1"', *elements: str) -> str:
        if buffer.strip("\"'") not in ("defbuffer1", "defbuffer2"):
            raise ScpiError(-224)
        wanted = [parse_choice(name, ("SOURce", "READing", "RELative")) for name in elements]
        settings, reading = self.settings, self.output.read()
        sourced = settings["function"]
        values = {
            "SOUR": settings[sourced],
            "READ": self.measured(min(self._measured), reading),
            "REL": self.timeline.now_s,
        }
        if settings[f"readback {sourced}"]:
            values["SOUR"] = self.measured(sourced, reading)
        if not settings["on"] and self.off_state() == "HIMP":  # the relay is open
            values["SOUR"] = values["READ"] = _NOT_MEASURED
        return ",".join(self.format_number(values[name]) for name in wanted or ["READ"])

    @command("MEASure:VOLTage[:DC]?", arguments=(0, 4))
    def measure_voltage(self, *arguments: str) -> str:
        self.enable("VOLT")
        return self.read(*arguments)

    @command("MEASure:CURRent[:DC]?", arguments=(0, 4))
    def measure_current(self, *arguments: str) -> str:
        self.enable("CURR")
        return self.read(*arguments)
