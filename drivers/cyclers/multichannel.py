"""What the multi-channel cyclers share. Their software does not report its hardware's ratings."""

from collections.abc import Callable

from pydantic import Field

from ..errors import InstrumentError
from ..roles import Clock, CyclerLimits, Mode, Options

_SETTLING_POLLS, _SETTLING_S = 40, 0.25


class RatedOptions(Options):
    max_voltage_v: float = Field(default=5.0, gt=0)
    max_current_a: float = Field(default=6.0, gt=0)
    max_power_w: float | None = Field(default=None, gt=0)  # by default their product

    def limits(self, *modes: Mode, self_timed: bool) -> CyclerLimits:
        return CyclerLimits(
            modes=frozenset(modes),
            max_voltage_v=self.max_voltage_v,
            max_charge_a=self.max_current_a,
            max_discharge_a=self.max_current_a,
            max_power_w=self.max_power_w or self.max_voltage_v * self.max_current_a,
            min_period_s=0.1,
            self_timed=self_timed,
            current_resolution_a=0.0005 * self.max_current_a,
        )


def wait_until(done: Callable[[], bool], clock: Clock, problem: str) -> None:
    """Their software accepts a start or a stop at once, and carries it out a moment later."""
    for _ in range(_SETTLING_POLLS):
        if done():
            return
        clock.sleep(_SETTLING_S)
    raise InstrumentError(problem)
