"""How often readings are taken."""

from dataclasses import dataclass

from labctl.core.clock import Clock
from labctl.core.config.schema import LabFile

# A reading taken this much before an edge is the one that was scheduled for it.
ON_TIME_S = 1e-3
_FASTEST_SCALED_WALL_S = 0.02
_SLOWEST_RETRY_WALL_S = 2.0
_EAGER_VIRTUAL_S = 3600.0
HOPELESS_VIRTUAL_S = 7 * 86400.0  # nobody comes to mend a simulation
_CROWD = 16
_GOLDEN = 0.618034
_TICK_WALL_S = 0.02
_LEAST_TICKS = 50  # in a period, so that a reading is moved by a hundredth of it at most


@dataclass(frozen=True)
class SamplingPeriod:
    """In real time the two are equal. Simulated time skips readings that would show nothing new."""

    finest_s: float
    longest_s: float
    is_crowded: bool = False  # so many channels that their readings must not all fall together

    @classmethod
    def of(cls, lab: LabFile, clock: Clock) -> "SamplingPeriod":
        period_s = lab.sample_period
        if clock.mode == "virtual":
            return cls(period_s, max(period_s, lab.simulation.longest_period))
        crowded = len(lab.channels) > _CROWD
        if clock.mode == "scaled":
            return cls(period_s, max(period_s, _FASTEST_SCALED_WALL_S * clock.speed), crowded)
        return cls(period_s, period_s, crowded)

    def stagger_time(self, run: int, now: float) -> float:
        """The run's next place in the period. The golden ratio spreads any count evenly."""
        return now + (run * _GOLDEN * self.finest_s - now) % self.finest_s

    def tick_s(self, period_s: float, speed: float) -> float:
        """A crowd's readings are taken in batches this far apart, or 0 if each at its own time.

        Waking for each would cost half as much again, as the processor's caches go cold between.
        """
        tick_s = _TICK_WALL_S * speed
        return tick_s if self.is_crowded and period_s >= _LEAST_TICKS * tick_s else 0.0

    def retry_delay_s(self, clock: Clock, waited_s: float) -> float:
        """How long to wait before trying again what has failed for `waited_s`."""
        delay_s = max(min(self.finest_s, 0.5 * clock.speed), waited_s / 10)
        if clock.mode != "virtual":
            return min(delay_s, _SLOWEST_RETRY_WALL_S * clock.speed)
        return min(delay_s, self.longest_s) if waited_s < _EAGER_VIRTUAL_S else delay_s

    def within(self, record_every_s: float, instrument_s: float) -> "SamplingPeriod":
        """No slower than a step records, and no faster than its cycler can be read."""
        finest_s = max(min(self.finest_s, record_every_s), instrument_s)
        longest_s = max(min(self.longest_s, record_every_s), finest_s)
        return SamplingPeriod(finest_s, longest_s, self.is_crowded)
