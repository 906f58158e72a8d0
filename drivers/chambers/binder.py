"""Binder MK 53, and others with its controller: RTU frames over TCP, floats low word first."""

from typing import Literal

from ..errors import InstrumentError
from ..links.modbus import ModbusLink, ModbusOptions
from ..roles import ChamberReading, Clock
from .base import ChamberOptions, CheckedChamber

_TEMPERATURE, _MANUAL_SETPOINT, _BASIC_SETPOINT = 0x11A9, 0x1581, 0x156F
_WORKING_SETPOINT, _MODE, _ALARM = 0x1077, 0x1A22, 0x123D
_PROGRAM, _MANUAL, _BASIC = 0x0400, 0x0800, 0x1000


class BinderOptions(ChamberOptions, ModbusOptions):
    framing: Literal["tcp", "rtu"] = "rtu"
    max_temperature_c: float = 180.0


class Binder(CheckedChamber):
    description = "Binder MK 53; newer controllers take modbus-chamber"
    link_description = "Modbus RTU over TCP 10001"
    options_type = BinderOptions
    _link: ModbusLink

    def __init__(self, address: str, options: BinderOptions, clock: Clock) -> None:
        super().__init__(address, options, clock)
        self._link = ModbusLink(self, options, 10001, "low_first")

    def connect(self) -> str:
        self._link.open()
        self.read()
        return "Binder MK 53 controller"

    def _write_setpoint(self, setpoint_c: float) -> float:
        if self._link.read(_MODE)[0] & _PROGRAM:
            raise InstrumentError(f"{self.address} is running a program", "End it at the panel.")
        for register in (_MANUAL_SETPOINT, _BASIC_SETPOINT):
            self._link.write_number(register, setpoint_c, "float32")
        return 0.0

    def _run(self, running: bool) -> None:
        self._link.write(_MODE, [_MANUAL if running else 0])

    def _read(self) -> ChamberReading:
        link = self._link
        [mode] = link.read(_MODE)
        setpoint = _BASIC_SETPOINT if mode & _BASIC else _MANUAL_SETPOINT
        return ChamberReading(
            link.read_number(_TEMPERATURE, "float32"),
            link.read_number(_WORKING_SETPOINT if mode & _PROGRAM else setpoint, "float32"),
            running=bool(mode & (_PROGRAM | _MANUAL | _BASIC)),
            alarm="" if link.read(_ALARM) == [0] else "alarm, to be reset at the panel",
        )
