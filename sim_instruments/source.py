"""What is attached to a battery's terminals."""

from collections.abc import Sequence
from math import inf
from typing import NamedTuple

import numpy as np

from . import kernel
from .errors import unknown
from .splines import Array

Stop = tuple[str, bool, float]  # quantity, rising, value


class Source(NamedTuple):
    """Aims for `setpoint`, within a voltage window, within ceilings on current and power.

    Positive current charges. The voltages are at the source's own end of `lead_ohm`.
    """

    aim: int = kernel.AIM_CURRENT
    setpoint: float = 0.0
    low_v: float = -inf
    high_v: float = inf
    low_a: float = -inf
    high_a: float = inf
    low_w: float = -inf
    high_w: float = inf
    lead_ohm: float = 0.0

    @classmethod
    def voltage(cls, voltage_v: float, low_a: float, high_a: float) -> "Source":
        """Holds a voltage, as far as the current ceilings let it."""
        return cls(low_v=voltage_v, high_v=voltage_v, low_a=low_a, high_a=high_a)

    @classmethod
    def current(cls, current_a: float, bound_v: float | None = None) -> "Source":
        """Drives a current, tapering to nothing at `bound_v`."""
        return cls(kernel.AIM_CURRENT, current_a)._one_way(current_a > 0, bound_v, abs(current_a))

    @classmethod
    def power(cls, power_w: float, bound_v: float | None = None, most_a: float = inf) -> "Source":
        return cls(kernel.AIM_POWER, power_w)._one_way(power_w > 0, bound_v, most_a)

    @classmethod
    def resistance(cls, ohm: float, bound_v: float | None = None, most_a: float = inf) -> "Source":
        return cls(kernel.AIM_RESISTANCE, ohm)._one_way(False, bound_v, most_a)

    def _one_way(self, charging: bool, bound_v: float | None, most_a: float) -> "Source":
        if charging:
            return Source(*self[:2], -inf, inf if bound_v is None else bound_v, 0.0, most_a)
        return Source(*self[:2], -inf if bound_v is None else bound_v, inf, -most_a, 0.0)


def stop_table(stops: Sequence[Stop]) -> Array:
    table = np.empty((len(stops), 3))
    for index, (quantity, rising, value) in enumerate(stops):
        if quantity not in kernel.QUANTITIES:
            raise unknown("quantity to stop on", quantity, ("time_s", *kernel.QUANTITIES[:-1]))
        table[index] = kernel.QUANTITIES.index(quantity), 1.0 if rising else -1.0, value
    return table
