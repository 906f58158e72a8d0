"""A lab's instruments as the controller holds them: one worker each, made when first needed."""

import asyncio
import time
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

from labctl.control.controller.outputs import all_outputs, report_row, with_former
from labctl.control.engine.equipment.arbiter import FifoLock
from labctl.control.engine.equipment.aux_inputs import AuxInputs
from labctl.control.engine.equipment.chamber import ChamberController
from labctl.control.engine.equipment.in_loop import LoopCalls
from labctl.control.engine.equipment.output import Output, switch_off
from labctl.control.engine.equipment.ownership import Custody, OwnedOutput
from labctl.control.engine.equipment.station import AnalyserAccess, Station
from labctl.control.engine.equipment.worker import InstrumentWorker
from labctl.control.engine.sampling import SamplingPeriod
from labctl.core.claims import Claims
from labctl.core.clock import Clock
from labctl.core.config import LabConfig
from labctl.core.errors import LabError
from labctl.core.instrument_locks import InstrumentLocks, lab_mark
from labctl.core.links import Link
from labctl.core.store.events import Event
from labctl.drivers.errors import DriverError, LinkError
from labctl.drivers.roles import ScanInput

Worker = InstrumentWorker[Any]


class Equipment:
    """Instruments are known by where they are, so an edit of lab.yaml cannot mix two up."""

    def __init__(
        self,
        config: LabConfig,
        clock: Clock,
        simulators: Mapping[str, str] | None,
        locks: InstrumentLocks | None,
        guard: Callable[[Output, bool], None],
        report: Callable[[Event], None],
        on_change: Callable[[], None],
    ) -> None:
        """Without `locks`, the instruments are simulators that end with this controller."""
        self.config = config
        self.sampling = SamplingPeriod.of(config.settings, clock)
        self.outputs: dict[str, OwnedOutput] = {}
        self.chambers: dict[Worker, ChamberController] = {}
        self.claims = Claims(config.folder) if locks else None
        self.bench: float | None = getattr(clock, "origin_unix_s", None)
        self._clock = clock
        self._loop_calls = LoopCalls(clock.speed) if self.sampling.is_crowded else None
        self._simulators = simulators
        self._locks = locks
        self._mark = lab_mark(config.folder) if locks else ""
        self._report = report
        self._workers: dict[object, Worker] = {}  # by place
        self._place_of: dict[str, tuple[Link, object]] = {}  # by name, as last asked for
        self._retired: list[Worker] = []
        self._aux: dict[Worker, AuxInputs] = {}
        self._turns: dict[Worker, FifoLock] = {}
        self._custody = Custody(
            clock,
            self.sampling,
            self.claims,
            self.bench,
            self._worker_for,
            guard,
            report,
            self._write_off_old_address,
            on_change,
        )

    def _worker(self, link: Link, renew: bool = True) -> Worker:
        """New options replace a link that does not work, but never one that does."""
        known, place = self._place_of.get(link.name, (None, None))
        if known != link:
            instrument = link.create(self._clock)
            place = (link.driver, *(instrument.occupies or [(link.address, "")]))
            self._place_of[link.name] = (link, place)
        worker = self._workers.get(place)
        if worker is None or (renew and worker.state != "ok" and link != worker.link):
            self._retired += [worker] if worker else []
            worker = InstrumentWorker(link, link.create(self._clock), self._clock, self._loop_calls)
            worker.instrument.mark = self._mark
            self._workers[place] = worker
        if renew:
            worker.name = link.name
        return worker

    def _named(self, name: str) -> Worker:
        return self._worker(self.config.link(name, self._simulators))

    def _lock(self, wanted: Iterable[tuple[Worker, str | None]]) -> None:
        if self._locks:
            self._locks.take((worker.name, worker.instrument, part) for worker, part in wanted)

    def _worker_for(self, output: Output) -> Worker:
        try:
            worker = self._worker(output.link, renew=False)
            self._lock([(worker, output.output)])
        except LabError as error:
            raise LinkError(str(error)) from None
        return worker

    def owned(self, output: Output) -> OwnedOutput:
        if output.key not in self.outputs:
            self.outputs[output.key] = OwnedOutput(output, self._custody)
        owned = self.outputs[output.key]
        if not owned.in_use:
            owned.output = output  # under its present name
        return owned

    def _write_off_old_address(self, confirmed: OwnedOutput) -> None:
        """An instrument that was lost may have come back at another address."""

        def which(owned: OwnedOutput) -> tuple[object, ...]:
            return owned.output.link.name, owned.output.output, owned.claim and owned.claim.identity

        for other in self.outputs.values() if confirmed.claim and confirmed.claim.identity else ():
            if other.problem and other is not confirmed and which(other) == which(confirmed):
                other.write_off("is now confirmed off, at its instrument's new address.")

    def _chamber(self, name: str) -> ChamberController:
        worker, default_c = self._named(name), self.config.instruments[name].default_temperature
        if worker not in self.chambers:
            patience_s = self.config.settings.chamber_patience
            self.chambers[worker] = ChamberController(
                worker, self._clock, self.sampling, patience_s, default_c, self._report
            )
        self.chambers[worker].default_c = default_c
        return self.chambers[worker]

    def _scanner(self, name: str) -> AuxInputs:
        worker = self._named(name)
        if worker not in self._aux:
            self._aux[worker] = AuxInputs(worker, self._clock, self.sampling.longest_s)
        return self._aux[worker]

    def _analyser(self, name: str, relay: str | None) -> AnalyserAccess:
        relays: dict[str, list[str]] = {}
        for channel in self.config.channels.values():
            if channel.analyser == name and channel.scanner and channel.relay:
                relays.setdefault(channel.scanner, []).append(channel.relay)
        by_scanner = [(self._scanner(scanner), names) for scanner, names in relays.items()]
        worker = self._named(name)
        owned = self.owned(Output(name, self.config.link(name, self._simulators)))
        turns = self._turns.setdefault(worker, FifoLock())
        return AnalyserAccess(worker, owned, turns, relay, by_scanner)

    def output(self, channel: str) -> Output:
        entry = self.config.channels[channel]
        return Output(channel, self.config.link(entry.cycler, self._simulators), entry.output)

    def station(self, name: str) -> Station:
        """Raises `LabError` if another lab has one of its instruments."""
        channel = self.config.channels[name]
        self._lock(
            (self._named(each), channel.output if each == channel.cycler else None)
            for each in self.config.channel_instruments(name)
        )
        cycler, probe = self._named(channel.cycler), channel.thermocouple
        return Station(
            name,
            cycler,
            cycler.instrument.channel(channel.output),
            self.owned(self.output(name)),
            chamber=self._chamber(channel.chamber) if channel.chamber else None,
            aux=self._scanner(channel.scanner) if channel.scanner else None,
            thermocouple=ScanInput(probe, "temperature") if probe else None,
            series_cells=[ScanInput(tap, "voltage") for tap in channel.series_cells],
            analyser=self._analyser(channel.analyser, channel.relay) if channel.analyser else None,
        )

    async def switch_all_off(self) -> list[dict[str, Any]]:
        """For `labctl off`: those in lab.yaml, whoever uses them, and those that have left it."""

        async def one(output: Output) -> dict[str, Any]:
            worker = self._worker(output.link, renew=False)
            try:
                await worker.call(
                    partial(switch_off, worker.instrument, output.output), anyway=True
                )
            except DriverError as error:
                return report_row(output, str(error))
            return report_row(output, None)

        listed = all_outputs(self.config, self._simulators)
        owned = [each.output for each in self.outputs.values() if each.may_be_on]
        return await asyncio.gather(*map(one, with_former(listed, owned)))

    def health(self) -> dict[str, dict[str, Any]]:
        health = {}
        for name, entry in self.config.instruments.items():
            worker = self._workers.get(self._place_of.get(name, (None, None))[1])
            chamber = worker and self.chambers.get(worker)
            health[name] = {
                "role": self.config.role(name),
                "driver": entry.driver,
                "state": worker.state if worker else "idle",
                "identity": worker.identity if worker else "",
                "detail": worker.detail if worker else "",
            }
            if chamber and chamber.is_fresh and chamber.reading:
                health[name] |= vars(chamber.reading)
        return health

    def close(self) -> None:
        for worker in (*self._workers.values(), *self._retired):
            worker.close()
        until = time.perf_counter() + 2.0
        for worker in self._workers.values():
            worker.wait_closed(until)
