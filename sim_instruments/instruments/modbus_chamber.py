"""A Modbus chamber whose registers are given in its options."""

from collections.abc import Callable, Mapping
from typing import Any

from ..errors import SimulationError, unknown
from ..simulator import Setup
from .modbus import BAD_VALUE, FORMATS, ModbusChamber, Refusal, Register

_DEFAULTS: dict[str, dict[str, Any]] = {
    "temperature": {"address": 0, "type": "int16", "scale": 0.1},
    "setpoint": {"address": 1, "type": "int16", "scale": 0.1},
    "run": {"address": 2, "start": 1, "stop": 0},
}


class DescribedChamber(ModbusChamber):
    WORD_ORDER = "high_first"

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.inputs = {}
        self._add_number("temperature", self.temperature, None)
        self._add_number(
            "setpoint",
            lambda: self.setpoint_c,
            lambda degrees: self.steer(setpoint_c=self.setpoint_from_wire(degrees)),
        )
        if (run := self._described("run")) is not None:
            start, stop = run.get("start", 1), run.get("stop", 0)

            def switch(value: int) -> None:
                if value not in (start, stop):
                    raise Refusal(BAD_VALUE)
                self.steer(running=value == start)

            self._table(run)[run["address"]] = Register(
                "uint16", lambda: start if self.running else stop, switch
            )
        self._add_flag("running", lambda: self.running)
        self._add_flag("alarm", lambda: self.alarm)

    def power_on(self) -> None:
        self.steer(running=self._described("run") is None)

    def _described(self, name: str) -> Mapping[str, Any] | None:
        given = self.setup.spec.options.get(name, _DEFAULTS.get(name))
        if given is None:
            return None
        if not isinstance(given, Mapping) or given.get("address") not in range(65536):
            raise SimulationError(
                f"{self.setup.name!r}: {name} needs an address from 0 to 65535, "
                f"as in {name}: {{address: 100}}."
            )
        return {key: value for key, value in given.items() if value is not None}

    def _table(self, described: Mapping[str, Any]) -> dict[int, Register]:
        return self.inputs if described.get("table") == "input" else self.holding

    def _add_number(
        self, name: str, read_c: Callable[[], float], write: Callable[[float], None] | None
    ) -> None:
        described = self._described(name) or _DEFAULTS[name]
        kind, scale = described.get("type", "int16"), described.get("scale", 1.0)
        if kind not in FORMATS:
            raise unknown(f"type for the {name} of {self.setup.name!r}:", kind, FORMATS)
        if not isinstance(scale, int | float) or not scale > 0:
            raise SimulationError(f"{self.setup.name!r}: the {name}'s scale must be above zero.")
        self._table(described)[described["address"]] = Register(
            kind,
            lambda: self.to_wire(read_c()) / scale,
            None if write is None else lambda count: write(count * scale),
        )

    def _add_flag(self, name: str, is_set: Callable[[], bool]) -> None:
        """It may share its register with another flag, or with the run switch."""
        if (described := self._described(name)) is None:
            return
        table, address = self._table(described), described["address"]
        mask = int(described.get("mask", 0xFFFF))
        shared = table.get(address, Register("uint16", lambda: 0))
        table[address] = Register(
            "uint16", lambda: int(shared.read()) | (mask & -mask) * is_set(), shared.write
        )
