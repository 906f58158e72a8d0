"""ESPEC P300 and SCP-220 chamber controllers."""

import math
import re

from ..chamber import ChamberSimulator
from ..network import Connection
from ..simulator import Setup

_VALUE = re.compile(r"([SHL])([+-]?[0-9]{1,4}(?:\.[0-9]*)?)")
_ALARM_CODE = 2


class _Refused(Exception):
    pass


class Espec(ChamberSimulator):
    terminator = b"\r\n"

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        addressed = setup.spec.options.get("unit_id") is not None
        self._prefix = f"{self.option('unit_id', 1)}," if addressed else ""
        self._locked = self.option("panel_locked", False)
        self._has_humidity = self.option("humidity", False)
        self._limits = {"H": self.high_c, "L": self.low_c}
        self._humidity = {"S": "OFF", "H": "100", "L": "0"}
        self._panel_off = False

    def answer_line(self, line: str, connection: Connection) -> str | None:
        if not line or not line.startswith(self._prefix):  # for another controller on the bus
            return None
        line = line.removeprefix(self._prefix)
        word, _, rest = line.upper().replace(" ", "").partition(",")
        try:
            if word.endswith("?"):
                return self._query(word, rest)
            self._set(word, rest)
        except _Refused as reason:
            return f"NA:{reason}"
        return f"OK:{line}"

    def _query(self, word: str, rest: str) -> str:
        mode = "CONSTANT" if self.running else "OFF" if self._panel_off else "STANDBY"
        humidity = ""
        if self._has_humidity:
            humidity = "50" if self._humidity["S"] == "OFF" else self._humidity["S"]
        if word == "TEMP?":
            values = self.temperature(), self.setpoint_c, self._limits["H"], self._limits["L"]
            return ",".join(map(_format, values))
        if word == "MON?":
            return f"{_format(self.temperature())},{humidity},{mode},{self.alarm:d}"
        if word == "HUMI?":
            if not self._has_humidity:
                raise _Refused("INVALID REQ")
            return ",".join([humidity, *self._humidity.values()])
        answers = {
            "MODE?": mode,
            "ALARM?": f"1,{_ALARM_CODE}" if self.alarm else "0",
            "TYPE?": f"T,{'T,' * self._has_humidity}P-300,{self.high_c:.1f}",
            "ROM?": "P3ARCCN 30.00STD",
            "%?": f"{1 + self._has_humidity},{max(100 * self.effort(), 0):.1f}"
            + ",0.0" * self._has_humidity,
        }
        if word not in answers:
            raise _Refused("CMD ERR")
        if rest and (word, rest) != ("MODE?", "DETAIL"):
            raise _Refused("PARA ERR")
        return answers[word]

    def _set(self, word: str, rest: str) -> None:
        if word not in ("TEMP", "HUMI", "MODE"):
            raise _Refused("CMD ERR")
        if self._locked:
            raise _Refused("PROTECT ON")
        if word == "MODE":
            if rest not in ("CONSTANT", "STANDBY", "OFF"):
                raise _Refused("PARA ERR")
            if rest == "CONSTANT" and self.alarm:
                raise _Refused("CHB NOT READY")
            self._panel_off = rest == "OFF"
            self.steer(running=rest == "CONSTANT")
        elif word == "HUMI":
            if not self._has_humidity:
                raise _Refused("INVALID REQ")
            given = {} if rest == "SOFF" else _values(rest)
            self._humidity |= {key: f"{value:.0f}" for key, value in given.items()} or {"S": "OFF"}
        else:
            new = self._limits | {"S": self.setpoint_c} | _values(rest)
            if not self.low_c <= new["L"] <= new["S"] <= new["H"] <= self.high_c:
                raise _Refused("DATA OUT OF RANGE")
            self.steer(setpoint_c=new.pop("S"))
            self._limits = new


def _values(text: str) -> dict[str, float]:
    if not text or _VALUE.sub("", text):
        raise _Refused("PARA ERR")
    return {key: round(float(number), 1) for key, number in _VALUE.findall(text)}


def _format(celsius: float) -> str:
    return "" if math.isnan(celsius) else f"{celsius:.1f}"
