"""What a cell and its channel can take: the facts that a protocol is checked against."""

from .steps import EndQuantity, Frozen, StepKind


class CellRatings(Frozen):
    """A datasheet. For a pack, voltages, currents and capacity are the whole pack's."""

    capacity_ah: float
    min_voltage_v: float
    max_voltage_v: float
    max_charge_a: float
    max_discharge_a: float  # magnitude
    cutoff_a: float  # ends a constant-voltage charge
    nominal_voltage_v: float
    min_temperature_c: float = -20.0
    max_temperature_c: float = 60.0
    min_charge_temperature_c: float = 0.0
    max_charge_temperature_c: float = 45.0
    series: int = 1
    parallel: int = 1


class CyclerRatings(Frozen):
    name: str
    kinds: frozenset[StepKind]  # the steps that it can run
    ends: frozenset[EndQuantity]  # the ends that can be measured on this channel
    max_voltage_v: float
    max_charge_a: float
    max_discharge_a: float  # magnitude
    max_power_w: float
    min_period_s: float  # the fastest that it records or changes set-point
    holds_on_discharge: bool = True  # False where a voltage is held only while charging


class ChamberRatings(Frozen):
    name: str
    min_temperature_c: float
    max_temperature_c: float


class AnalyserRatings(Frozen):
    name: str
    min_frequency_hz: float
    max_frequency_hz: float
    max_voltage_v: float
    max_amplitude_a: float  # RMS
    min_amplitude_a: float = 0.0


class ChannelRatings(Frozen):
    cycler: CyclerRatings
    chamber: ChamberRatings | None = None
    analyser: AnalyserRatings | None = None
