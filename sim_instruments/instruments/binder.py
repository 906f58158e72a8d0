"""Binder MK 53: Modbus RTU frames over TCP."""

from ..simulator import Setup
from .modbus import ModbusChamber, Register, constant

_MANUAL, _BASIC = 0x0800, 0x1000


class Binder(ModbusChamber):
    FRAMING = "rtu"
    READ_ONLY = 5  # its own meaning of that exception
    hottest_c = 180.0

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._setpoints = dict.fromkeys((_MANUAL, _BASIC), self.setpoint_c)
        self._mode = 0
        self.holding |= {
            0x11A9: Register("float32", self.temperature),
            0x1077: Register("float32", lambda: self.setpoint_c),
            0x1581: self._setpoint(_MANUAL),
            0x156F: self._setpoint(_BASIC),
            0x1A22: Register("uint16", lambda: self._mode, self._set_mode),
            0x1007: constant(0),
            0x123D: Register("uint16", lambda: self.alarm),
            0x123E: constant(0),
        }

    def power_on(self) -> None:
        self._set_mode(0)

    def _setpoint(self, mode: int) -> Register:
        def write(degrees: float) -> None:
            self._setpoints[mode] = self.setpoint_from_wire(degrees)
            self._set_mode(self._mode)

        return Register("float32", lambda: self._setpoints[mode], write)

    def _set_mode(self, mode: int) -> None:
        self._mode = mode
        in_force = _BASIC if mode & _BASIC else _MANUAL
        self.steer(self._setpoints[in_force], bool(mode & (_MANUAL | _BASIC)))
