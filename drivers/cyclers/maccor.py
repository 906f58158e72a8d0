"""Maccor MacNet in direct mode: the host sets each channel's output, and times it."""

import json
import math
import struct
from collections.abc import Callable
from typing import Any, TypeVar

from pydantic import Field

from ..errors import InstrumentError
from ..links import Link, SocketPort, network_address
from ..roles import Clock, CyclerLimits, Drive, Poll, Protection, Sample
from .checks import at_bound, is_rest, trip_levels
from .host_timed import HostTimedChannel
from .multichannel import NumberedCycler, RatedOptions, wait_until

T = TypeVar("T")

_SYSTEM, _READING = (1, 2), (4, 7)
_RESET, _START_DIRECT, _SET_OUTPUT, _SAFETY_LIMITS = (6, 5), (6, 7), (6, 8), (6, 10)
_AVAILABLE, _ACTIVE, _SUSPENDED, _COMPLETED, _PROBLEM, _POWER_FAILURE = 0, 2, 3, 4, 5, 9
_STOPPED = (_AVAILABLE, _SUSPENDED, _COMPLETED, _PROBLEM, _POWER_FAILURE)
_NO_LIMIT = 65536  # a value out of range disables that limit
_RANGE_TOPS_A = (150e-6, 5e-3, 0.15)
_OUTPUT_SPACING_S = 0.1  # a set-point that comes sooner is refused


class MaccorOptions(RatedOptions):
    binary_address: str | None = None
    # How the binary port numbers the first channel. No source agrees, and a wrong guess would
    # rest a neighbour's cell, so that port is used only once this is given.
    binary_first_channel: int | None = Field(default=None, ge=0, le=2)
    feed_watchdog: bool = False  # for testers whose System.ini sets MacNetDirectModeWD


def _real(value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not math.isfinite(value):
        raise ValueError(f"{value!r} is not a number")
    return float(value)


def _measured(value: object) -> float:
    """A missing reading must not keep the channel's state from being read back."""
    return math.nan if value is None else _real(value)


class _MacNet(Link):
    remedy = "Check that this is the tester's JSON port, usually 57570, and that MacNet is enabled."

    def call(
        self, function: tuple[int, int], parse: Callable[[dict[str, Any]], T], **fields: object
    ) -> T:
        params = {"FClass": function[0], "FNum": function[1], **fields}
        request = {"jsonrpc": "2.0", "method": "MacNet", "params": params, "id": 1}

        def read() -> T:
            text = self.read_until(b"\r\n")
            while text.count(b"{") > text.count(b"}"):  # a reply may span lines
                text += self.read_until(b"\r\n")
            result = json.loads(text)["result"]
            if any(result[key] != params[key] for key in {"FClass", "FNum", "Chan"} & {*params}):
                raise ValueError("it answers another request")
            return parse(result)

        return self.exchange(json.dumps(request).encode(), read, f"function {function}")


class _Channel(HostTimedChannel):
    _link: _MacNet

    def __init__(self, tester: "MaccorMacNet", number: int) -> None:
        super().__init__(tester.link, tester.limits)
        self._tester = tester
        self._index = number - 1
        self._name = f"channel {number} of {tester.address}"
        self._next_output_s = -math.inf
        self._started_here = False

    def _call(
        self, function: tuple[int, int], parse: Callable[[dict[str, Any]], T], **fields: object
    ) -> T:
        self._tester.require_channel(self._index + 1)
        return self._link.call(function, parse, Chan=self._index, **fields)

    def _command(self, function: tuple[int, int], what: str, **fields: object) -> None:
        result = self._call(function, lambda reply: reply["Result"], **fields)
        if result != "OK":
            raise InstrumentError(f"{self._name} refused to {what}: {result}")

    def _status(self) -> tuple[float, float, float]:
        return self._call(
            _READING, lambda r: (_real(r["Stat"]), _measured(r["Voltage"]), _measured(r["Current"]))
        )

    def is_on(self) -> bool:
        return self._status()[0] not in _STOPPED

    def foreign_test(self) -> str:
        """No known call gives a test's name, so one left by an earlier labctl counts too."""
        status = self._status()[0]
        busy = status == _SUSPENDED or status not in _STOPPED
        return "unnamed" if busy and not self._started_here else ""

    def _switch_off(self) -> None:
        if self._status()[0] != _AVAILABLE:
            self._command(_RESET, "reset")
            wait_until(lambda: not self.is_on(), self._tester.clock, f"{self._name} did not stop")
        self._started_here = False

    def _restarted(self) -> bool:
        return self._status()[0] == _POWER_FAILURE

    def _prepare(self, protection: Protection) -> None:
        trips = trip_levels(protection, self.limits)
        wanted = {
            "VSafeMax": trips.max_voltage_v,
            "VSafeMin": trips.min_voltage_v,
            "ISafeChg": trips.max_charge_a,
            "ISafeDis": trips.max_discharge_a,
            "PBatSafeChg": trips.max_voltage_v * trips.max_charge_a,
            "PBatSafeDis": trips.max_voltage_v * trips.max_discharge_a,
        }
        wanted = {key: round(value, 6) for key, value in wanted.items()}
        held = self._call(_SAFETY_LIMITS, lambda r: {k: _real(r[k]) for k in wanted}, **wanted)
        for key, value in wanted.items():
            if not math.isclose(held[key], value, rel_tol=1e-4, abs_tol=1e-3):
                raise InstrumentError(f"{self._name} holds {key} at {held[key]:g}, not {value:g}")

    def _output(self, drive: Drive, protection: Protection) -> dict[str, object]:
        """Rest is a charge at 0 A, since the JSON port ignores the rest mode.

        It too takes the lowest range that fits, where the offset current is least.
        """
        resting = is_rest(drive)
        current_a = 0.0 if resting else drive.current_a
        ceiling_v = min(protection.max_voltage_v, self.limits.max_voltage_v)
        return {
            "Current": abs(current_a),
            "Voltage": ceiling_v if resting else drive.voltage_v,
            "Power": _NO_LIMIT,
            "Resistance": 0,
            "CurrentRange": 1 + sum(abs(current_a) >= a for a in _RANGE_TOPS_A),
            "ChMode": "D" if current_a < 0 else "C",
        }

    def _drive(self, old: Drive | None, new: Drive, protection: Protection) -> None:
        output, clock = self._output(new, protection), self._tester.clock
        if old is None:
            logging = {"DataTime": new.record_every_s, "DataV": 0, "DataI": 0}
            self._started_here = True
            self._command(_START_DIRECT, "start", TestName="Random", **output, **logging)
            self._next_output_s = clock.now() + _OUTPUT_SPACING_S
            wait_until(lambda: self._status()[0] == _ACTIVE, clock, f"{self._name} did not start")
        else:
            self._pace()
            self._command(_SET_OUTPUT, "change its output", **output)
        if new.mode == "rest" and self._tester.binary_link is not None:
            self._rest(self._tester.binary_link)

    def _pace(self) -> None:
        clock = self._tester.clock
        if (wait_s := self._next_output_s - clock.now()) > 1e-6:
            clock.sleep(wait_s)
        self._next_output_s = clock.now() + _OUTPUT_SPACING_S

    def _rest(self, link: Link) -> None:
        channel = self._index + (self._tester.options.binary_first_channel or 0)
        frame = struct.pack("<4H4fBc", *_SET_OUTPUT, channel, 18, 0, 0, _NO_LIMIT, 0, 4, b"R")
        self._pace()
        link.open()  # each time, as the length of its reply is not known
        link.exchange(frame, link.read_some, "a rest")
        link.close()

    def _read(self, running: Drive | None) -> Poll:
        status, voltage_v, current_a = self._status()
        if running is not None and not is_rest(running):
            current_a = math.copysign(current_a, running.current_a)  # it may come unsigned
        sample = Sample(voltage_v, current_a, at_bound(running, voltage_v, current_a))
        if status == _PROBLEM:
            return Poll("tripped", sample, detail="the tester reports a problem or a safety limit")
        if status in _STOPPED:
            return Poll("off", sample, detail="the channel is not running")
        feeding = self._tester.options.feed_watchdog
        if feeding and running and self._protection:
            self._drive(running, running, self._protection)
        return Poll("running", sample)


class MaccorMacNet(NumberedCycler[_Channel]):
    description = "Maccor tester, through MacNet in direct mode"
    link_description = "JSON over TCP 57570"
    if_host_dies = "keeps driving, within the step's voltage bound and the channel's safety limits"
    options_type = MaccorOptions
    options: MaccorOptions
    link: _MacNet

    def __init__(self, address: str, options: MaccorOptions, clock: Clock) -> None:
        super().__init__(address, options, clock)
        self.link = _MacNet(self, SocketPort(network_address(address, 57570)))
        self.binary_link: Link | None = None
        if options.binary_first_channel is not None:
            binary = options.binary_address or network_address(address, 57570).host
            port = SocketPort(network_address(binary, 57560))
            self.binary_link = Link(self, port, address=binary, name="binary")

    @property
    def limits(self) -> CyclerLimits:
        return self.options.limits("rest", "current", "voltage", self_timed=False)

    def connect(self) -> str:
        for channel in self._channels.values():
            channel.note_reconnection()
        self.link.open()
        name, self._channel_count = self.link.call(
            _SYSTEM, lambda reply: (reply["SystemID"], int(_real(reply["TestChannels"])))
        )
        return f"Maccor {name}, {self._channel_count} channels"

    def _new_channel(self, number: int) -> _Channel:
        return _Channel(self, number)
