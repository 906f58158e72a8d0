"""A battery's place on the bench, where its physics catches up with the clock on demand."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from . import kernel as k
from .circuit import NO_STOPS, ROOM_C, still_air
from .records import BatteryTruth
from .simulated_cell import SimulatedCell
from .source import Source
from .splines import Array
from .timeline import Timeline

_TOTALS = slice(k.AH_IN, k.WH_OUT + 1)


class BatterySlot:
    """Wires and the chamber belong to the holder; the specimen in it can be exchanged."""

    def __init__(self, specimen: SimulatedCell, timeline: Timeline) -> None:
        self.specimen = specimen
        self.air = still_air(ROOM_C)
        self.source: Source | None = None  # the cycler's; None while it is disconnected
        self.probe: Source | None = None  # an analyser's, which any cycler overrules
        self._timeline = timeline
        self._stops = NO_STOPS
        self._on_stop: Callable[[int], None] = lambda index: None
        self._wake_s = math.inf
        self._on_wake: Callable[[], None] = lambda: None
        self._fresh_s: float | None = None  # the time that the state was last brought up to
        self._syncing = False
        self._counted = specimen.circuit.state
        self._carried = np.zeros(4)

    @property
    def time_s(self) -> float:
        """How far the physics has got. Inside a callback, that is the moment of its cause."""
        return self.specimen.circuit.state.item(k.TIME)

    def drive(self, source: Source | None, stops: Array, on_stop: Callable[[int], None]) -> None:
        """Attach the cycler. `on_stop` is called once, at the first of `stops`."""
        self.sync()
        self.source, self._stops, self._on_stop = source, stops, on_stop
        self.reattach()

    def wake_at(self, time_s: float, action: Callable[[], None]) -> None:
        """Call `action` when the physics gets to `time_s`, in place of any earlier request."""
        self._wake_s, self._on_wake, self._fresh_s = time_s, action, None

    def reattach(self) -> None:
        """Take in a change to the sources or to the specimen, made just after a `sync`."""
        circuit = self.specimen.circuit
        if circuit.state is not self._counted:
            self._carried += self._counted[_TOTALS] - circuit.state[_TOTALS]
            self._counted = circuit.state
        source = None if self.specimen.missing else self.source or self.probe
        circuit.attach(source or Source())
        circuit.advance(self.time_s, self.air)
        self._fresh_s = None
        self.sync()

    def sync(self) -> None:
        if self._fresh_s != self._timeline.now_s and not self._syncing:
            self._run()
            self._fresh_s = self._timeline.now_s

    def truth(self) -> BatteryTruth:
        with self.looking():
            truth = self.specimen.circuit.truth()
        return replace(truth, hazards=tuple(self.specimen.hazards))

    @contextmanager
    def looking(self) -> Iterator[None]:
        """Read the present in this. It leaves no trace on the integration, and so on the data."""
        state, cells = self.specimen.circuit.state, self.specimen.circuit.cells
        saved = [state, cells]

        def save() -> None:
            saved[:] = state.copy(), cells.copy()

        self._run(save)
        self._syncing = True
        try:
            yield
        finally:
            self._syncing = False
            state[:], cells[:] = saved

    def _run(self, before_each_leg: Callable[[], None] | None = None) -> None:
        now_s = self._timeline.now_s
        self._syncing = True  # the callbacks drive and read, at their own moment
        try:
            while True:
                if before_each_leg:
                    before_each_leg()
                stops = NO_STOPS if self.specimen.missing else self._stops
                fired, _ = self.specimen.circuit.advance(min(now_s, self._wake_s), self.air, stops)
                if fired >= 0:
                    self._stops = NO_STOPS
                    self._on_stop(fired)
                elif self._wake_s <= now_s:
                    self._wake_s = math.inf
                    self._on_wake()
                else:
                    return
        finally:
            self._syncing = False

    def totals(self) -> list[float]:
        """Ah in, Ah out, Wh in and Wh out through these wires, whichever battery they led to."""
        self.sync()
        totals: list[float] = (self._carried + self._counted[_TOTALS]).tolist()
        return totals

    def terminal_voltage(self) -> float:
        """As a voltmeter on the holder sees it."""
        self.sync()
        if self.specimen.missing:
            return 0.0
        circuit = self.specimen.circuit
        return float(circuit.traits[k.POLARITY] * circuit.state[k.VOLTAGE])

    def series_cell_voltage(self, number: int) -> float:
        self.sync()
        cells = self.specimen.circuit.cells
        absent = self.specimen.missing or number > len(cells)
        return 0.0 if absent else float(cells[number - 1, k.CELL_V])

    def temperature(self) -> float:
        self.sync()
        return self.specimen.circuit.state.item(k.TEMPERATURE)
