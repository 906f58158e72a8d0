"""The roles that an instrument can play. Positive current charges the cell.

Constructing a driver touches nothing. Every call has a deadline, and raises only `DriverError`.
A driver is used by one thread at a time. A call that changes the instrument ends by reading
something back, so the change has happened when it returns.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar, Literal, Protocol

from pydantic import BaseModel, ConfigDict, Field

from .traffic import TrafficLog

Role = Literal["cycler", "chamber", "analyser", "scanner"]
Mode = Literal["rest", "current", "voltage", "power", "resistance", "schedule"]


class Clock(Protocol):
    def now(self) -> float:
        """Monotonic seconds."""

    def sleep(self, seconds: float) -> None: ...


class Options(BaseModel):
    """An instrument's entry in `lab.yaml`, beyond its driver and address."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True
    )

    timeout_s: float = Field(default=2.0, gt=0, le=600)
    """How long to wait for one reply, in wall time whatever the clock."""
    record: Path | None = None
    """A file that receives every call and all traffic, for `labctl replay`."""


class Instrument(ABC):
    role: ClassVar[Role]
    description: ClassVar[str]
    options_type: ClassVar[type[Options]] = Options
    link_description: ClassVar[str] = ""
    if_host_dies: ClassVar[str] = ""
    from_memory: ClassVar[tuple[str, ...]] = ()  # commands that no document confirmed

    mark: str = ""  # the lab's: up to 8 letters and digits, kept in the name of each test it starts
    traffic_log: TrafficLog | None = None  # set by `create`, to record or replay the links
    # Raise it with any change to what is sent. A replay sets it to the recording's own, and a
    # driver that then leaves the change out keeps its older recordings good.
    revision: int = 1

    def __init__(self, address: str, options: Options, clock: Clock) -> None:
        """`address` is `host:port`, a serial port or, for VISA drivers, any resource name."""
        self.address = address
        self.options = options
        self.clock = clock
        # Filled by its links: each one's place, and the unit there, or "" for all of it.
        self.occupies: list[tuple[str, str]] = []
        self.passed_over: set[str] = set()  # commands that it did not know, and can do without

    @property
    def tape(self) -> TrafficLog | None:
        """`traffic_log`, by its name in the first release."""
        return self.traffic_log

    @tape.setter
    def tape(self, log: TrafficLog | None) -> None:
        self.traffic_log = log

    @property
    def waits_only_for_sockets(self) -> bool:
        """True while no call but `connect` sleeps, takes a lock, or reads a file or a serial port.

        A large lab then makes its calls without a thread, and one that blocked would stop them all.
        """
        return False

    @abstractmethod
    def connect(self) -> str:
        """Open, or reopen, the link and return the identity. Changes no output."""

    @abstractmethod
    def close(self) -> None:
        """Drop the link. Changes no output, and never raises."""


@dataclass(frozen=True)
class CyclerLimits:
    modes: frozenset[Mode]  # what `begin` takes
    max_voltage_v: float
    max_charge_a: float
    max_discharge_a: float  # magnitude
    max_power_w: float
    min_period_s: float
    self_timed: bool = False  # ends its own steps and logs its own rows; else the host does
    watchdog: bool = False  # switches itself off when the host goes silent
    reads_temperature: bool = False
    current_resolution_a: float = 1e-4  # a reading may differ from its set-point by this much
    holds_on_discharge: bool = True  # False: no voltage mode, and no `hold`, at negative current
    lead_ohm: float = 0.0  # at most, between where it holds a voltage and where it reads one
    lower_ranges_a: tuple[float, ...] = ()  # the tops of its finer current ranges, rising
    rest_gap_s: float = 0.0  # its output drops for this long between a rest and a current
    min_voltage_v: float = 0.0  # negative where it can drive a symmetric cell
    scans: bool = False  # a held voltage may move in steps of microvolts, with current either way
    most_lines: int = 0  # drives and loops in a stretch that it goes through by itself
    deepest_loops: int = 0  # how many of those loops may lie within each other

    def resolution_at(self, current_a: float) -> float:
        """`current_resolution_a`, on the range that serves a set-point of `current_a`, in A."""
        top_a = next((a for a in self.lower_ranges_a if abs(current_a) < a), self.max_charge_a)
        return self.current_resolution_a * min(top_a / self.max_charge_a, 1.0)


@dataclass(frozen=True)
class Protection:
    """Limits to leave with the instrument, as far as it can hold them."""

    min_voltage_v: float
    max_voltage_v: float
    max_charge_a: float
    max_discharge_a: float  # magnitude
    capacity_ah: float
    watchdog_s: float
    max_step_ah: float = 0.0  # that one step may move; zero leaves it to the driver


@dataclass(frozen=True)
class Drive:
    """What an output is to do.

    `voltage_v` is the set-point in voltage mode. In the other modes it is the bound, on the side
    that the current drives towards, which the cell must never be taken past. `current_a` is the
    set-point in current mode, and otherwise a bound whose sign gives the expected direction.
    """

    mode: Mode
    current_a: float = 0.0
    voltage_v: float = 0.0
    power_w: float = 0.0
    resistance_ohm: float = 0.0
    schedule: str = ""
    # The rest is for self-timed cyclers. They finish on reaching `voltage_v`, unless they `hold`.
    hold: bool = False
    stop_after_s: float | None = None
    stop_current_a: float | None = None  # magnitude
    record_every_s: float = 10.0
    record_every_v: float | None = None
    halts_at_bound: bool = False  # in a stretch: reaching `voltage_v` trips, and nothing follows


@dataclass(frozen=True)
class Loop:
    """In a stretch, the lines from `back_to` up to this one are run `times` in all."""

    back_to: int  # lines count from 1
    times: int


Line = Drive | Loop


@dataclass(frozen=True, slots=True)
class Sample:
    voltage_v: float  # NaN where the instrument gave no value
    current_a: float
    voltage_bound: bool = False  # the voltage bound, not the current, is in control
    temperature_c: float | None = None
    elapsed_s: float | None = None  # logged rows only: since its drive began, by the instrument
    instrument_step: int | None = None  # within a stored schedule, or the line of a stretch
    calendar_s: float | None = None  # logged rows only: its time stamp, in an unknown time zone


@dataclass(frozen=True, slots=True)
class Poll:
    """`finished` comes only with, or after, the last logged row. `off` was not asked for."""

    state: Literal["running", "finished", "off", "tripped"]
    live: Sample | None  # this moment's reading
    logged: Sequence[Sample] = ()  # self-timed: rows that no earlier poll returned
    bookmark: str = ""  # self-timed: give it to `reattach` to go on after these rows
    detail: str = ""
    is_behind: bool = False  # self-timed: more rows are waiting, so `live` is later than these


class CyclerChannel(ABC):
    """One output of a cycler. It stays valid across `connect`."""

    @abstractmethod
    def arm(self, protection: Protection) -> None:
        """Prepare to drive: safe off state, limits and watchdog. Past trips do not bar `begin`.

        A host-timed output is left off. A self-timed one is left as it is, with any trip still
        to be seen, for `reattach`.
        """

    @abstractmethod
    def begin(self, drive: Drive) -> None:
        """Start `drive` in place of whatever is running. Refuses values beyond the limits."""

    @abstractmethod
    def poll(self) -> Poll: ...

    @abstractmethod
    def off(self) -> None:
        """Stop the current, disconnect if possible, and read that back. Needs no `arm`."""

    @abstractmethod
    def is_on(self) -> bool:
        """Ask the instrument. Changes nothing."""

    def foreign_test(self) -> str:
        """The name of a test that other software is running here, if any. Changes nothing."""
        return ""

    def drains_while_off(self) -> bool:
        """Whether it is in an off state that loads the cell, which `off` ends. Changes nothing."""
        return False

    def reattach(self, bookmark: str) -> bool:
        """Self-timed: follow the step that gave `bookmark`, if the instrument still has it."""
        return False

    def load_stretch(self, lines: Sequence[Line]) -> str:
        """Take the lines that `begin_stretch` is to start, or that `reattach` is to find running.

        Only for a cycler with `most_lines`. It changes no output, and returns a bookmark that will
        lead to the stretch's first row, to be stored before the stretch is begun.
        """
        raise NotImplementedError

    def begin_stretch(self) -> None:
        """As `begin`, for the lines that were loaded. One follows the other with no host."""
        raise NotImplementedError


class Cycler(Instrument):
    role = "cycler"
    most_read_ahead: ClassVar[int] = 1  # the channels that `read_ahead` takes at once

    @property
    @abstractmethod
    def limits(self) -> CyclerLimits:
        """Known from the options alone; `connect` refuses an instrument that falls short."""

    @abstractmethod
    def channel(self, output: str | None = None) -> CyclerChannel:
        """The named output, or the first. Touches nothing."""

    def read_ahead(self, channels: Sequence[CyclerChannel]) -> None:
        """Ask at once for what the next `poll` of each of these would ask for by itself.

        It replaces whatever was read ahead before. With no channels, it touches nothing.
        """


@dataclass(frozen=True)
class ChamberLimits:
    min_temperature_c: float
    max_temperature_c: float


@dataclass(frozen=True)
class ChamberReading:
    temperature_c: float
    setpoint_c: float  # the one in force, which may be that of the controller's own program
    running: bool
    alarm: str = ""


class Chamber(Instrument):
    role = "chamber"

    @property
    @abstractmethod
    def limits(self) -> ChamberLimits: ...

    @abstractmethod
    def set_temperature(self, setpoint_c: float) -> None:
        """Write the set-point, start the chamber, and read both back."""

    @abstractmethod
    def read(self) -> ChamberReading: ...

    @abstractmethod
    def off(self) -> None:
        """Stop heating and cooling, and read that back."""


@dataclass(frozen=True)
class AnalyserLimits:
    min_frequency_hz: float
    max_frequency_hz: float
    max_voltage_v: float
    max_amplitude_a: float  # RMS
    min_amplitude_a: float = 0.0
    max_amplitude_v: float = 0.0  # RMS; zero where it has no potentiostatic mode
    min_voltage_v: float = 0.0


@dataclass(frozen=True)
class SweepPlan:
    start_hz: float
    end_hz: float
    points: int  # log-spaced
    amplitude_a: float  # RMS, around zero current; zero in a potentiostatic sweep
    max_voltage_v: float  # the cell's, for choosing a range
    amplitude_v: float = 0.0  # RMS, around the open-circuit voltage
    rest_voltage_v: float = 0.0  # potentiostatic: the analyser must find the cell near this


@dataclass(frozen=True)
class ImpedancePoint:
    frequency_hz: float
    impedance_ohm: complex  # capacitive is negative
    voltage_v: float | None = None  # DC
    overload: bool = False


@dataclass(frozen=True)
class SweepPoll:
    points: Sequence[ImpedancePoint]  # those that no earlier poll returned
    finished: bool


class Analyser(Instrument):
    role = "analyser"

    @property
    @abstractmethod
    def limits(self) -> AnalyserLimits: ...

    @abstractmethod
    def begin(self, plan: SweepPlan) -> None: ...

    @abstractmethod
    def poll(self) -> SweepPoll:
        """What has arrived so far. Raises when a point is overdue for its frequency."""

    @abstractmethod
    def off(self) -> None:
        """Abort any sweep, release the cell, and confirm it."""


@dataclass(frozen=True)
class ScanInput:
    name: str  # the instrument's own, such as "101"
    quantity: Literal["voltage", "temperature"]


class Scanner(Instrument):
    role = "scanner"
    shows_noise: ClassVar[bool] = True  # so a reading whose last digits stand still has frozen

    @abstractmethod
    def scan(self, inputs: Sequence[ScanInput]) -> list[float]:
        """V or degC, in the order asked for; NaN for an open or overloaded input."""

    @abstractmethod
    def select(self, relay: str | None, among: Sequence[str]) -> None:
        """Open all of `among` and confirm it, then close `relay`, if any, and confirm that."""

    def survey(self) -> tuple[str, str]:
        """What can be read with no change to the instrument, and any problem that shows."""
        return "", ""
