"""Resolved steps: what a cursor hands to whoever executes it. Plain numbers, positive charges."""

from typing import Literal

from pydantic import BaseModel, ConfigDict, JsonValue

StepKind = Literal[
    "rest",
    "current",
    "cccv",
    "voltage",
    "power",
    "resistance",
    "profile",
    "chamber",
    "eis",
    "schedule",
    "scan",
]

# A scan is a staircase, with a reading in the middle of each stair. A judgement: stairs this high
# put 45 readings across the narrowest voltammetric peak of one electron, which is 90 mV wide.
HIGHEST_STAIR_V = 0.002
# A judgement: in a potentiostatic sweep, a cell's current ratings apply up to this frequency.
# Faster currents mostly pass through its double layer, and at 10 mV exceed many a coin cell's.
SUSTAINED_HZ = 1.0
TITRATIONS = ("gitt", "ici")  # the purposes of pulses that give a diffusivity

EndQuantity = Literal[
    "time_s",  # since the step began, pauses excluded
    "voltage_v",
    "current_a",  # magnitude
    "signed_current_a",
    "charge_ah",  # magnitude of the step's net charge
    "soc",
    "temperature_c",
    "dvdt_v_per_s",  # magnitude
    "highest_cell_v",  # of a pack's series cells
    "lowest_cell_v",
]


class Frozen(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)


class End(Frozen):
    """Ends a step once `quantity` is at or above (`rising`), or at or below, `value`."""

    quantity: EndQuantity
    rising: bool
    value: float


class Record(Frozen):
    """A reading is kept after `every_s`, or sooner when it has changed by one of the others."""

    every_s: float = 10.0
    voltage_v: float | None = None
    current_a: float | None = None
    temperature_c: float | None = None


class Profile(Frozen):
    """`values[k]` holds from `time_s[k]` to `time_s[k + 1]`; `time_s` is one longer, from 0.

    The profile repeats until the step ends. A step that plays it once has a time end.
    """

    quantity: Literal["current", "power"]
    time_s: tuple[float, ...]
    values: tuple[float, ...]


class Sweep(Frozen):
    """An impedance sweep around open circuit, with log-spaced points. It has one amplitude."""

    start_hz: float
    end_hz: float
    points: int
    amplitude_a: float = 0.0  # RMS, of a galvanostatic sweep
    amplitude_v: float = 0.0  # RMS, of a potentiostatic one


class Scan(Frozen):
    """A voltage that moves at a constant rate. The step ends at `end_v`, if not sooner."""

    start_v: float
    end_v: float
    rate_v_per_s: float  # magnitude
    from_cell: bool = False  # `start_v` is where the cell was found, not where it was told to be

    @property
    def direction(self) -> int:
        return 1 if self.end_v > self.start_v else -1

    @property
    def duration_s(self) -> float:
        return abs(self.end_v - self.start_v) / self.rate_v_per_s

    def voltage_at(self, elapsed_s: float) -> float:
        if elapsed_s >= self.duration_s:
            return self.end_v
        return self.start_v + self.direction * self.rate_v_per_s * elapsed_s


class Step(Frozen):
    """One step, ready to execute. The first of `ends` to be met ends it."""

    kind: StepKind
    text: str  # as a person would say it, with values filled in
    place: str  # "aging.yaml:12"
    cycle: int  # from 1
    # current, cccv: A. voltage: V. power: W. resistance: ohm. chamber: degC. profile: a factor.
    # scan: V/s, signed.
    setpoint: float = 0.0
    hold_voltage_v: float | None = None  # cccv
    current_limit_a: float | None = None  # voltage, scan: magnitude; None: by the ratings
    ends: tuple[End, ...] = ()
    record: Record = Record()
    profile: str | None = None  # a key of the program's profiles
    sweep: Sweep | None = None
    scan: Scan | None = None
    soak_s: float = 0.0  # chamber: time within tolerance before going on
    tolerance_c: float = 1.0
    schedule: str | None = None  # a procedure stored on the cycler
    purpose: str = ""
    variables: dict[str, JsonValue] = {}  # the enclosing sweeps' present values, in SI
    c_rates: dict[str, float] = {}  # where "setpoint", or an end's index, was written as a C-rate
    analyses: tuple[str, ...] | None = None  # None: chosen from what the step was
