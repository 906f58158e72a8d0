"""Weiss and Voetsch chambers: SimServ."""

import math
from collections.abc import Sequence

from ..chamber import ChamberSimulator
from ..network import Connection
from ..simulator import Setup

_SEPARATOR = "\xb6"
_OK, _UNKNOWN_COMMAND, _BAD_ARGUMENTS, _UNREADABLE = 1, -5, -6, -8
_RISING, _FALLING = 11068, 11072
# How many arguments follow the chamber's index. The first of any is an index too, always 1 here.
_ARGUMENTS = (
    dict.fromkeys((10012, 17002, 17012, 99997), 0)
    | dict.fromkeys((11002, 11004, 11007, 11009, 14003, 17007, 17009), 1)
    | dict.fromkeys((11001, 14001, _RISING, _FALLING), 2)
)


class SimServ(ChamberSimulator):
    terminator = b"\r\n"

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._index = self.option("chamber", 1)
        self._gradients = {_RISING: 0.0, _FALLING: 0.0}

    def frame_length(self, received: bytearray, connection: Connection) -> int:
        return received.find(b"\r") + 1

    def ramp_c_per_min(self, from_c: float) -> float:
        gradient = self._gradients[_RISING if self.setpoint_c > from_c else _FALLING]
        return min(gradient or math.inf, self.rate_c_per_min)

    def answer_line(self, line: str, connection: Connection) -> str:
        return _SEPARATOR.join(map(str, self._serve(line.split(_SEPARATOR))))

    def _serve(self, fields: Sequence[str]) -> Sequence[object]:
        code = int(fields[0]) if fields[0].isdecimal() and len(fields[0]) == 5 else 0
        if code not in _ARGUMENTS:
            return [_UNKNOWN_COMMAND]
        try:
            chamber, *arguments = map(float, fields[1:])
        except ValueError:
            return [_BAD_ARGUMENTS]
        if code == 99997:  # its argument picks a line of information
            return [_OK, "Simulated chamber"]
        if (
            chamber != self._index
            or len(arguments) != _ARGUMENTS[code]
            or arguments[:1] not in ([], [1])
        ):
            return [_BAD_ARGUMENTS]
        if len(arguments) == 2:
            return [_OK if self._write(code, arguments[1]) else _BAD_ARGUMENTS]
        if code == 11004:
            measured = self.temperature()
            return [_UNREADABLE] if math.isnan(measured) else [_OK, f"{measured:.4f}"]
        if code == 17012:  # an alarm whose cause remains comes straight back
            return [_OK]
        answers = {
            10012: 1 + 2 * self.running + 8 * self.alarm,
            11002: f"{self.setpoint_c:.4f}",
            11007: f"{self.low_c:.4f}",
            11009: f"{self.high_c:.4f}",
            14003: int(self.running),
            17002: 1,
            17007: "Temperature limiter",
            17009: int(self.alarm),
        }
        return [_OK, answers[code]]

    def _write(self, code: int, value: float) -> bool:
        if code == 11001 and self.low_c <= value <= self.high_c:
            self.steer(setpoint_c=value)
        elif code == 14001 and value in (0, 1):
            self.steer(running=bool(value))
        elif code in self._gradients and value >= 0:
            self._gradients[code] = value
            self.steer()
        else:
            return False
        return True
