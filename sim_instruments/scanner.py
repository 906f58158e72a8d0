"""The base of simulated scanners: voltage taps, thermocouples, and relays to an analyser."""

import math
from collections.abc import Mapping

from .analyser import AnalyserSimulator
from .errors import unknown
from .simulator import Sensor, Setup, Simulator


class ScannerSimulator(Simulator):
    role = "scanner"
    quantities = ("voltage", "temperature")

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.closed: set[str] = set()
        self._analysers: dict[str, AnalyserSimulator] = {}  # by relay
        self._sensors: dict[tuple[str, str], Sensor] = {}

    def find_analysers(self, analysers: Mapping[str, AnalyserSimulator]) -> None:
        for relay, wire in self.setup.spec.wires.items():
            if wire.to == "analyser":
                if wire.analyser not in analysers:
                    what = f"analyser on relay {relay} of {self.setup.name!r}:"
                    raise unknown(what, wire.analyser, analysers)
                self._analysers[relay] = analysers[wire.analyser]

    def switch(self, relay: str, closed: bool) -> None:
        if closed == (relay in self.closed):
            return
        self.closed ^= {relay}
        if relay in self._analysers:
            link = f"{self.setup.name}/{relay}"
            self._analysers[relay].join(link, self.setup.holders[relay], closed)

    def output_on(self, output: str) -> bool:
        return output in self.closed if output else bool(self.closed)

    def true_voltage(self, channel: str) -> float:
        wire = self.setup.spec.wires.get(channel)
        if wire is None or wire.to not in ("series_cell", "terminals"):
            return 0.0
        holder = self.setup.holders[channel]
        if wire.to == "terminals":
            return holder.terminal_voltage()
        return holder.series_cell_voltage(wire.series_cell)

    def true_temperature(self, channel: str) -> float:
        """NaN where no thermocouple is attached, or its wire has broken."""
        wire = self.setup.spec.wires.get(channel)
        if wire is None or wire.to != "surface" or self.fault("open-thermocouple", channel):
            return math.nan
        return self.setup.holders[channel].temperature()

    def sense(self, channel: str, quantity: str, true: float) -> float:
        if (channel, quantity) not in self._sensors:
            noise = 0.02 if quantity == "temperature" else 30e-6
            self._sensors[channel, quantity] = Sensor(self, quantity, noise, channel)
        return self._sensors[channel, quantity].read(true)
