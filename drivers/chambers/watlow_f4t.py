"""Watlow F4T, by its native register map."""

from pydantic import Field

from ..errors import InstrumentError
from ..links.modbus import ModbusLink, ModbusOptions, WordOrder
from ..roles import ChamberReading, Clock
from .base import ChamberOptions, CheckedChamber, Unit, from_celsius, to_celsius

_OFF, _ON, _AUTO = 62, 63, 10
_UNITS: dict[int, Unit] = {15: "C", 30: "F"}
_UNITS_OVER_TCP, _UNITS_OVER_SERIAL = 6730, 14080
_SETPOINT, _TEMPERATURE = 2782, 2820
_CASCADE_SETPOINT, _CASCADE_AIR_TEMPERATURE = 4042, 4182
_SETPOINT_LIMITS = 2774
_LOOP_MODE, _ACTUAL_LOOP_MODE = 2730, 2814
_EVENTS = (16594, 16596, 16598, 16600, 16822, 16824, 16826, 16828)
_PROFILE_STATE, _PROFILE_ACTIVE = 16568, (149, 146)
_FIRST_ALARM, _ALARM_INACTIVE = 1356, (61, 88, 12)
_FIRST_LIMIT, _LIMIT_ERROR = 11250, 28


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
        self._setpoint = _CASCADE_SETPOINT if options.cascade else _SETPOINT
        self._temperature = _CASCADE_AIR_TEMPERATURE if options.cascade else _TEMPERATURE
        self._last: tuple[float, Unit] | None = None  # the raw set-point, and its unit

    def connect(self) -> str:
        self._last = None
        self._link.open()
        unit = self._unit()
        words = self._link.read(_SETPOINT_LIMITS, 4)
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

    def _write_setpoint(self, setpoint_c: float) -> float:
        if self._link.read(_PROFILE_STATE)[0] in _PROFILE_ACTIVE:
            raise InstrumentError(f"{self.address} is running a profile", "End it at the panel.")
        self._last = None
        self._link.write_number(self._setpoint, from_celsius(setpoint_c, self._unit()), "float32")
        return 0.0

    def _run(self, running: bool) -> None:
        self._link.write(_LOOP_MODE, [_AUTO if running else _OFF])
        if event := self.options.power_event:
            self._link.write(_EVENTS[event - 1], [_ON if running else _OFF])

    def _read(self) -> ChamberReading:
        link, event = self._link, self.options.power_event
        setpoint = link.read_number(self._setpoint, "float32")
        # A change of unit at the panel changes the raw set-point too, except at -40.
        if self._last is None or setpoint != self._last[0] or setpoint == -40:
            self._last = (setpoint, self._unit())
        unit = self._last[1]
        return ChamberReading(
            to_celsius(link.read_number(self._temperature, "float32"), unit),
            to_celsius(setpoint, unit),
            running=link.read(_ACTUAL_LOOP_MODE) != [_OFF]
            and (event is None or link.read(_EVENTS[event - 1]) == [_ON]),
            alarm=", ".join(self._alarms()),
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
