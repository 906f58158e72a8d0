"""Keithley Series 2600 source meters, in their own language TSP, with a watchdog that runs there.

The watchdog is a function that waits, and then switches off. Every message begins with `abort`,
which ends it, and ends by calling it again. What it watches is kept in the instrument, so a message
from any labctl process leaves it running.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Literal, TypeVar

from pydantic import Field

from ..errors import ConfigurationError, InstrumentError
from ..links import TextLink, TextOptions, number, one_of
from ..links.parsing import reading
from ..links.scpi import literal
from ..roles import Clock, Cycler, CyclerChannel, CyclerLimits, Drive, Poll, Protection
from .checks import is_rest
from .host_timed import HostTimedChannel, lowered_first
from .source_meter import Ranges, judged, source_meter_limits, voltage_ranges
from .two_quadrant import watchdog_period_s

T = TypeVar("T")

_HEADROOM = 1.01  # a range reaches this far past its name
_LOW_VOLTAGE: Ranges = {6: 3.0, 40: 1.0}
_HIGH_VOLTAGE: Ranges = {20: 1.5, 200: 0.1}
_SINGLE_CHANNEL = ("2601", "2611", "2635")
_OUTPUTS = {"": "smua", "a": "smua", "1": "smua", "b": "smub", "2": "smub"}
_LONGEST_WATCH_S = 100_000  # of `delay`
_READING_S, _READING_S_PER_PLC = 0.02, 0.06  # a judgement: automatic zero takes two more periods

# `labctl_smua` is "watched" from arming until off, and "expired" once the watchdog has bitten.
_WATCHDOG = (
    'function labctl_watch() if labctl_smua == "watched" or labctl_smub == "watched" then '
    "delay(labctl_period) "
    'if labctl_smua == "watched" then smua.source.output = 0 labctl_smua = "expired" end '
    'if labctl_smub == "watched" then smub.source.output = 0 labctl_smub = "expired" end '
    "end end"
)


class Keithley2600Options(TextOptions):
    model: str = Field(default="2602", pattern=r"^26(0[124]|1[124]|3[456])[AB]?$")
    """2601, 2602, 2604, 2611, 2612, 2614, 2634, 2635 or 2636, with or without its A or B."""
    voltage_range_v: int | None = None
    """The voltage range. The default is the lowest, which allows the most current."""
    four_wire: bool = True
    """Measure the voltage through the sense leads."""
    nplc: float = Field(default=1.0, ge=0.001, le=25)
    """The integration time, in mains periods."""


def _boolean(text: str) -> bool:
    return one_of("true", "false")(text) == "true"


def _queued_error(code: str, *more: str) -> str:
    if not (more and more[0].isascii()):
        raise ValueError(f"{code!r} is not an entry of the error queue")
    return f"{number(code):g}, {more[0]}" if number(code) else ""


def _sinks(drive: Drive) -> bool:
    """A negative current into a symmetric cell, below 0 V, is sourced like any charge."""
    return drive.current_a < 0 <= drive.voltage_v


class _TspLink(TextLink):
    def show(
        self, values: str, parse: Callable[..., T], *, after: Sequence[str] = (), first: str = ""
    ) -> T:
        """Print `values`, and give each to `parse`.

        Each of `after` is run before that on a line of its own, so that an error in it stops
        neither the next nor the watchdog. `first` is run on the same line.
        """
        line = f"{first} print({values}) if labctl_watch then labctl_watch() end".lstrip()
        request = b"".join(map(self.encode, ("abort", *after, line)))
        return self.exchange(request, lambda: parse(*self.read_line().split("\t")), values)

    def set(self, *statements: str, if_known: bool = False) -> None:
        for statement in statements:
            if error := self.show("errorqueue.next()", _queued_error, after=[statement]):
                self.clear_errors()
                if not if_known:
                    raise InstrumentError(f"{self.address} refused {statement!r}: {error}")
                self._owner.passed_over.add(statement)

    def clear_errors(self) -> None:
        self.show("errorqueue.count", number, after=["errorqueue.clear()"])


class _Channel(HostTimedChannel):
    _link: _TspLink

    def __init__(self, meter: "Keithley2600", smu: str) -> None:
        super().__init__(meter.link, meter.limits)
        self._meter, self._smu, self._source = meter, smu, f"{smu}.source"

    def is_on(self) -> bool:
        return self._link.show(f"{self._source}.output == 1", _boolean)

    def _disconnects(self) -> bool:
        return self._link.show(f"{self._source}.offmode == {self._smu}.OUTPUT_HIGH_Z", _boolean)

    def _switch_off(self) -> None:
        # A sweep left running holds the source, and any other off mode is a 0 V source.
        smu, source = self._smu, self._source
        off = [f"{smu}.abort()", f"{source}.offmode = {smu}.OUTPUT_HIGH_Z", f"{source}.output = 0"]
        if self._link.show(f"{source}.output == 1", _boolean, after=off):
            raise InstrumentError(f"{self._link.address}: the output of {smu} is still on")
        if not self._disconnects():
            raise InstrumentError(f"{self._link.address}: {smu} is off, but not disconnected")
        self._link.show(f"labctl_{smu} == nil", _boolean, first=f"labctl_{smu} = nil")

    def drains_while_off(self) -> bool:
        return self._restarted()

    def _restarted(self) -> bool:
        return not self._disconnects()

    def _prepare(self, protection: Protection) -> None:
        smu, source, measure = self._smu, self._source, f"{self._smu}.measure"
        options, (range_v, rest_range_v) = self._meter.options, self._meter.ranges_v
        self._link.clear_errors()
        self._link.set(
            "format.asciiprecision = 8",
            f"{smu}.sense = {smu}.SENSE_{'REMOTE' if options.four_wire else 'LOCAL'}",
            f"{measure}.count = 1 {measure}.filter.enable = 0",
            f"{measure}.rel.enablei = 0 {measure}.rel.enablev = 0",
            f"{measure}.autozero = {smu}.AUTOZERO_AUTO {measure}.nplc = {literal(options.nplc)}",
            f"{measure}.autorangei = 1 {measure}.autorangev = 1",
            # Rest gets the whole range as its limit, since a cell above the limit is drained hard.
            f"{source}.func = {smu}.OUTPUT_DCAMPS {source}.leveli = 0 {source}.autorangei = 1",
            f"{source}.limitv = {rest_range_v}",
            # The range is fixed: one that followed a low target would clamp below the cell.
            f"{source}.levelv = 0 {source}.limiti = 0.001 {source}.rangev = {range_v}",
            _WATCHDOG,
            f"labctl_period = {watchdog_period_s(protection, _LONGEST_WATCH_S)}",
        )
        self._link.set(f"{source}.limitp = 0", f"{measure}.delay = 0", if_known=True)

    def _settings(self, drive: Drive | None) -> dict[str, float]:
        if drive is None or is_rest(drive):
            return {}
        return {"limiti": abs(drive.current_a), "levelv": drive.voltage_v}

    def _drive(self, old: Drive | None, new: Drive, protection: Protection) -> None:
        link, smu, source = self._link, self._smu, self._source
        switching = old is None or is_rest(old) != is_rest(new)
        if switching and old is not None:
            self._require_running(old)
        # Sink mode makes the limit accurate on discharge, and inaccurate on charge.
        turning = not is_rest(new) and (old is None or switching or _sinks(old) != _sinks(new))
        if turning and _sinks(new):
            link.set(f"{source}.sink = 1", if_known=True)
        before, after = self._settings(old), self._settings(new)
        for name in lowered_first(before, after, "levelv"):
            link.set(f"{source}.{name} = {literal(after[name])}")
        if turning and not _sinks(new):
            link.set(f"{source}.sink = 0", if_known=True)
        if switching:
            link.set(f"{source}.func = {smu}.OUTPUT_DC{'AMPS' if is_rest(new) else 'VOLTS'}")
        if old is None:
            link.set(f'labctl_{smu} = "watched" {source}.output = 1')
        if switching and not self.is_on():
            raise InstrumentError(
                f"{link.address}: {smu} did not switch on", "Check its interlock or output enable."
            )

    def _read(self, running: Drive | None) -> Poll:
        def state(on: str, watch: str) -> Literal["running", "off", "tripped"]:
            expired = one_of("nil", "watched", "expired")(watch) == "expired"
            return "running" if _boolean(on) else "tripped" if expired else "off"

        def measured(on: str, watch: str, volts: str, amps: str, limited: str) -> Poll:
            if (found := state(on, watch)) != "running" or running is None:
                return Poll(found, None)
            return judged(running, reading(volts), reading(amps), _boolean(limited))

        status = f"{self._source}.output == 1, labctl_{self._smu}"
        if running is None:  # as somebody else set it up, a reading could take very long
            poll = Poll(self._link.show(status, state), None)
        else:
            poll = self._link.show(
                f"{status}, v, i, {self._source}.compliance",
                measured,
                first=f"local i, v = {self._smu}.measure.iv()",
            )
        details = {"off": "the output is off", "tripped": "tripped on watchdog"}
        return replace(poll, detail=poll.detail or details.get(poll.state, ""))


class Keithley2600(Cycler):
    description = "Keithley Series 2600 source meter, with one or two channels"
    link_description = "VISA: TCP 5025, USB, GPIB or RS-232"
    if_host_dies = "a script on the instrument switches the output off"
    from_memory = ("abort", "source.sink", "source.limitp", "measure.delay")
    options_type = Keithley2600Options
    options: Keithley2600Options

    def __init__(self, address: str, options: Keithley2600Options, clock: Clock) -> None:
        super().__init__(address, options, clock)
        self.link = _TspLink(self, options, 5025)
        self._model = options.model[:4]
        ranges = _LOW_VOLTAGE if self._model.startswith("260") else _HIGH_VOLTAGE
        self.ranges_v = voltage_ranges(self._model, ranges, options.voltage_range_v)
        range_v, period_s = self.ranges_v[0], _READING_S + _READING_S_PER_PLC * options.nplc
        limits = source_meter_limits(range_v * _HEADROOM, ranges[range_v], round(period_s, 3))
        self._limits = replace(limits, watchdog=True)
        names = ("smua",) if self._model in _SINGLE_CHANNEL else ("smua", "smub")
        self._channels = {name: _Channel(self, name) for name in names}

    @property
    def limits(self) -> CyclerLimits:
        return self._limits

    @property
    def waits_only_for_sockets(self) -> bool:
        return self.link.is_open_socket

    def connect(self) -> str:
        def identity(model: str, serial: str, firmware: str) -> str:
            if not re.fullmatch(r"[0-9A-Z-]+ [ -~]+", f"{model} {serial} {firmware}"):
                raise ValueError(f"{model!r} is not a model")
            return f"Keithley {model}, serial number {serial}, firmware {firmware}"

        for channel in self._channels.values():
            channel.note_reconnection()
        self.link.open()
        found = self.link.show(
            "localnode.model, localnode.serialno, localnode.revision",
            identity,
            after=["localnode.prompts = 0 localnode.showerrors = 0"],  # else more comes than asked
        )
        if not found.startswith(f"Keithley {self._model}"):
            self.close()
            raise InstrumentError(
                f"{self.address} is a {found}, not a {self._model}",
                "Correct the address, or the driver and its model.",
            )
        self._channels["smua"].is_on()
        return found

    def close(self) -> None:
        self.link.close()

    def channel(self, output: str | None = None) -> CyclerChannel:
        name = _OUTPUTS.get((output or "").lower().removeprefix("smu"))
        if name not in self._channels:
            known = " or ".join(each.removeprefix("smu") for each in self._channels)
            raise ConfigurationError(
                f"there is no output {output!r} on a Keithley {self._model}", f"Give {known}."
            )
        return self._channels[name]
