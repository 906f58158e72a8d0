"""Apply a capacity model to a part of a charge, or say why it cannot be."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat, model_validator

from ..data import Floats
from ..saved import Part, SavedModel
from .charges import Charge
from .readings import Reading, Stack
from .regression import Regression

_TEMPERATURE_MARGIN_C = 5.0
_FURTHEST_BEYOND = 0.1  # of SOH, below the range that was fitted
_STRANGE = 3.0  # a curve's distance from the examples, whose own spread is 1
_SAME_SIZE = 0.2  # a rated capacity this near a measured one describes the same cell type


@dataclass(frozen=True)
class Estimate:
    """A capacity, or the reason why there is none."""

    capacity_ah: float | None = None
    uncertainty_ah: float | None = None  # one standard deviation
    soh: float | None = None  # over the rated capacity; failing that, the training cells' first
    window_v: tuple[float, float] | None = None  # the part of the charge that was read
    reason: str = ""


class Window(Part):
    reading: Reading
    regression: Regression
    error: NonNegativeFloat  # a standard deviation over rated capacity, from cross-validation

    @model_validator(mode="after")
    def _sizes_agree(self) -> Self:
        if self.reading.size != len(self.regression.mean):
            raise ValueError("the regression does not fit the window")
        return self


class Conditions(Part):
    """What a model was fitted on."""

    capacity_ah: PositiveFloat  # charge and current are divided by this
    rated: bool  # that capacity was given, not measured
    c_rate: PositiveFloat
    temperature_c: tuple[float, float] | None
    soh: tuple[float, float]  # synthetic curves included
    lowest_measured_soh: float
    usual_start_v: float
    cells: int
    examples: int


class CapacityModel(SavedModel):
    """Windows of a charge, best first: an estimate comes from the first that the charge covers."""

    conditions: Conditions
    windows: tuple[Window, ...] = Field(min_length=1)

    def estimate(self, charge: Charge, capacity_ah: float | None = None) -> Estimate:
        """From a charge, whole or partial, finished or not.

        Give the rated `capacity_ah` of a cell or pack of another size than those it was fitted on.
        """
        return self.estimate_all([charge], capacity_ah)[0]

    def estimate_all(
        self, charges: Sequence[Charge], capacity_ah: float | None = None
    ) -> list[Estimate]:
        return self._estimates(charges, capacity_ah, np.zeros(len(charges)))

    def _other_rates(self) -> tuple[float, float]:
        """The factor by which the rate may differ, and the doubt that its logarithm adds."""
        return 1.1, 0.1

    def _unit_ah(self, capacity_ah: float | None) -> float:
        own = self.conditions.capacity_ah
        if capacity_ah is None or (
            not self.conditions.rated and abs(capacity_ah / own - 1) < _SAME_SIZE
        ):
            return own
        return capacity_ah

    def _estimates(
        self, charges: Sequence[Charge], capacity_ah: float | None, offset_v: Floats
    ) -> list[Estimate]:
        if not charges:
            return []
        unit_ah = self._unit_ah(capacity_ah)
        stack = Stack(
            charges, np.full(len(charges), unit_ah), offset_v, self.conditions.usual_start_v
        )
        # By window, then by charge.
        values, distances = np.array(
            [window.regression.predict(window.reading.measure(stack)) for window in self.windows]
        ).transpose(1, 0, 2)
        ends = np.array([stack.voltage_at(window.reading.ends(stack)) for window in self.windows])
        ends += offset_v[:, None]
        return [
            self._combine(charge, capacity_ah, values[:, k], distances[:, k], ends[:, k])
            for k, charge in enumerate(charges)
        ]

    def _combine(
        self,
        charge: Charge,
        capacity_ah: float | None,
        values: Floats,
        distances: Floats,
        ends_v: Floats,
    ) -> Estimate:
        """Average the best window that the charge covers with those that lie inside it."""
        fitted, unit_ah = self.conditions, self._unit_ah(capacity_ah)
        if reason := self._unlike(charge, unit_ah):
            return Estimate(reason=reason)
        # With another thermal history, the voltage alone may still serve.
        warming = np.array([window.reading.warming for window in self.windows])
        usable = np.isfinite(values) & ~(warming & (distances > _STRANGE / 2))
        if not usable.any():
            return Estimate(reason=self._uncovered(charge))
        best = int(usable.argmax())
        low_v, high_v = ends_v[best].tolist()
        usable &= (ends_v[:, 0] >= low_v - 1e-6) & (ends_v[:, 1] <= high_v + 1e-6)
        errors = np.array([window.error for window in self.windows])[usable] + 1e-9
        weights = (errors[0] / errors) ** 4
        value = float(np.average(values[usable], weights=weights))
        low, high = fitted.soh
        beyond = max(low - value, value - high, 0.0)
        if beyond > (_FURTHEST_BEYOND if value < low else 2 * _FURTHEST_BEYOND):
            return Estimate(
                reason=f"outside the {low:.0%} to {high:.0%} SOH that the model has seen"
            )
        if distances[best] > _STRANGE + 50 * beyond:  # a more aged curve is expected to differ
            return Estimate(reason="unlike any curve that the model was fitted on")
        # The error on synthetic curves is mostly that of the most aged ones.
        synthetic = low < fitted.lowest_measured_soh
        share = (
            np.interp(fitted.lowest_measured_soh - value, [0, 0.1], [0.4, 1]) if synthetic else 1
        )
        # Doubt grows with a strange curve, disagreement, extrapolation and another rate.
        doubts = [
            share * errors[0] * np.hypot(1.0, distances[best]),
            np.sqrt(np.average((values[usable] - value) ** 2, weights=weights)),
            0.25 * beyond,
            self._other_rates()[1] * np.log(charge.current_a / unit_ah / fitted.c_rate),
        ]
        estimate_ah = value * unit_ah
        return Estimate(
            estimate_ah,
            float(np.linalg.norm(doubts)) * unit_ah,
            estimate_ah / (capacity_ah or unit_ah),
            (low_v, high_v),
        )

    def _unlike(self, charge: Charge, unit_ah: float) -> str:
        fitted, rate = self.conditions, charge.current_a / unit_ah
        if max(rate / fitted.c_rate, fitted.c_rate / rate) > self._other_rates()[0]:
            return (
                f"charged at {rate:.2g}C of {unit_ah:.3g} Ah, "
                f"but the model was fitted at {fitted.c_rate:.2g}C"
            )
        temperature = charge.mean_temperature_c
        if temperature is None:
            needed = all(window.reading.temperature for window in self.windows)
            return "the model needs the cell's temperature" if needed else ""
        low, high = fitted.temperature_c or (-np.inf, np.inf)
        if not low - _TEMPERATURE_MARGIN_C <= temperature <= high + _TEMPERATURE_MARGIN_C:
            return (
                f"charged at {temperature:.0f} degC, "
                f"but the model was fitted at {low:.0f} to {high:.0f} degC"
            )
        return ""

    def _uncovered(self, charge: Charge) -> str:
        best = self.windows[0].reading
        return (
            f"the charge, from {charge.low_v:.3f} to {charge.high_v:.3f} V, covers no window of "
            f"the model; the best is {best.start_v:.3f} to {best.end_v:.3f} V"
        )
