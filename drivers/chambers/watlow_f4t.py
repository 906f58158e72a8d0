"""Watlow F4T, by its native register map."""

from typing import NamedTuple

from pydantic import Field

from ..errors import InstrumentError
from ..links.modbus import ModbusLink, ModbusOptions, WordOrder
from ..roles import ChamberReading, Clock
from .base import ChamberOptions, CheckedChamber, Unit, from_celsius, to_celsius

_OFF, _ON, _AUTO, _MANUAL = 62, 63, 10, 54
_UNITS: dict[int, Unit] = {15: "C", 30: "F"}
_UNITS_OVER_TCP, _UNITS_OVER_SERIAL = 6730, 14080
_EVENTS = (16594, 16596, 16598, 16600, 16822, 16824, 16826, 16828)
_PROFILE_STATE, _PROFILE_ACTIVE = 16568, (149, 146)
_FIRST_ALARM, _ALARM_INACTIVE = 1356, (61, 88, 12)
_FIRST_LIMIT, _LIMIT_ERROR = 11250, 28


class _Loop(NamedTuple):
    setpoint: int
    working_setpoint: int
    temperature: int
    setpoint_limits: int
    mode: int
    actual_mode: int


_PLAIN = _Loop(2782, 2810, 2820, 2774, 2730, 2814)
_CASCADE = _Loop(4042, 4188, 4182, 4034, 4010, 4012)  # the air's working set-point and temperature


class WatlowF4TOptions(ChamberOptions, ModbusOptions):
    word_order: WordOrder = "low_first"
    power_event: int | None = Field(default=1, ge=1, le=8)  # the output that powers the chamber
    cascade: bool = False
    alarms: int = Field(default=1, ge=0, le=14)  # how many to watch, from the first
    limit_slot: int | None = Field(default=None, ge=1, le=6)


class WatlowF4T(CheckedChamber):
    description = "Watlow F4T controller (TestEquity, ESPEC and others)"
    link_description = "Modbus TCP 502, or RTU"
    options_type = WatlowF4TOptions
    options: WatlowF4TOptions
    _link: ModbusLink

    def __init__(self, address: str, options: WatlowF4TOptions, clock: Clock) -> None:
        super().__init__(address, options, clock)
        self._link = ModbusLink(self, options, word_order=options.word_order)
        self._loop = _CASCADE if options.cascade else _PLAIN
        self._last: tuple[float, Unit] | None = None  # the raw set-point, and its unit

    def connect(self) -> str:
        self._last = None
        self._link.open()
        unit = self._unit()
        words = self._link.read(self._loop.setpoint_limits, 4)
        low, high = self._link.decode(words[:2], "float32"), self._link.decode(words[2:], "float32")
        if not (low >= -20000 and low + 1 < high <= 20000):
            self.close()
            raise InstrumentError(
                f"{self.address} gives set-point limits of {low:g} and {high:g}",
                f"Its word order is probably not {self.options.word_order}: set word_order.",
            )
        return f"Watlow F4T, {low:g} to {high:g} deg{unit}"

    def _unit(self) -> Unit:
        """That of this interface, which need not be the display's."""
        serial = self._link.serial or self.options.framing == "rtu"
        [code] = self._link.read(_UNITS_OVER_SERIAL if serial else _UNITS_OVER_TCP)
        if code not in _UNITS:
            raise self._link.fail(
                f"{code} is not one of an F4T's temperature units",
                "Check that the controller is an F4T, set to data map 1.",
            )
        return _UNITS[code]

    def _in_profile(self) -> bool:
        return self._link.read(_PROFILE_STATE)[0] in _PROFILE_ACTIVE

    def _write_setpoint(self, setpoint_c: float) -> float:
        if self._in_profile():
            raise InstrumentError(f"{self.address} is running a profile", "End it at the panel.")
        self._last = None
        degrees = from_celsius(setpoint_c, self._unit())
        self._link.write_number(self._loop.setpoint, degrees, "float32")
        return 0.0

    def _run(self, running: bool) -> None:
        self._link.write(self._loop.mode, [_AUTO if running else _OFF])
        if event := self.options.power_event:
            self._link.write(_EVENTS[event - 1], [_ON if running else _OFF])

    def _read(self) -> ChamberReading:
        link, loop, event = self._link, self._loop, self.options.power_event
        register = loop.working_setpoint if self._in_profile() else loop.setpoint
        setpoint = link.read_number(register, "float32")
        # A change of unit at the panel changes the raw set-point too, except at -40.
        if self._last is None or setpoint != self._last[0] or setpoint == -40:
            self._last = (setpoint, self._unit())
        unit = self._last[1]
        [mode] = link.read(loop.actual_mode)
        running = mode != _OFF and (event is None or link.read(_EVENTS[event - 1]) == [_ON])
        alarms = self._alarms()
        if running and mode == _MANUAL:
            alarms.append("its loop is in manual, at a fixed power")
        return ChamberReading(
            to_celsius(link.read_number(loop.temperature, "float32"), unit),
            to_celsius(setpoint, unit),
            running,
            alarm=", ".join(alarms),
        )

    def _alarms(self) -> list[str]:
        alarms = [
            f"alarm {index + 1}"
            for index in range(self.options.alarms)
            if self._link.read(_FIRST_ALARM + 100 * index)[0] not in _ALARM_INACTIVE
        ]
        slot = self.options.limit_slot
        if slot and self._link.read(_FIRST_LIMIT + 60 * (slot - 1)) == [_LIMIT_ERROR]:
            alarms.append("limit controller")
        return alarms
