"""Apply a capacity model to a part of a charge, or say why it cannot be."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat, model_validator

from ..data import Floats
from ..saved import Part, SavedModel
from .charges import Charge
from .placing import MOST_DOUBT_V, Placement, References, sampled
from .readings import ChargeStack, Readings, WindowFeatures, alike, settled
from .regression import Regression, Regressions

# All are judgements, made with the four ageing data sets of docs/validation.md in view.
# When a model declines.
_TEMPERATURE_MARGIN_C = 5.0
_FURTHEST_BELOW, _FURTHEST_ABOVE = 0.1, 0.2  # SOH, outside the range that was fitted
_STRANGE = 3.0  # a curve's distance from the examples, whose own spread is 1
_OTHER_SHAPE = 4.0  # its misfit on the references, over that of a left-out cell
_STRANGE_PER_SOH = 50.0  # more of each, outside that range: a more aged curve is expected to differ
SAME_RATE = 1.15  # rates within this factor go by one name
_NEAR_RATED = (0.1, 0.16)  # a measured capacity's distance from the rated: usually, and at most

# Another size or rate.
_WHOLE_NUMBER = 0.02  # a rating this near to a multiple of the training cells' is a pack of them
_SD_PER_FOREIGN_V = 1.0  # an offset may then as well mean another type of cell
# Naha and others (2020) carried a model from 3.0 to 3.5 Ah. Further off, the training cells'
# resistance is no guide, and another rate adds this many times the doubt.
_LIKE_SIZE, _UNLIKE_SIZE_DOUBT = 1.2, 3.0
_MOST_FOREIGN_SD = 0.05

# Windows overlap and err together, so the surest count for far more than the rest.
_WEIGHT_POWER, _LEAST_WEIGHT = 8, 0.01  # of the least error over a window's own
_DEAD_BAND = 0.25  # of the play: half of an offset this large is taken out

# The uncertainty, in SOH.
_SD_PER_SOH_BEYOND, _SD_PER_LOG_RATE = 0.25, 0.1
# The error on synthetic curves is mostly that of the most aged. These shares of it count, at
# these distances below the lowest SOH that was measured.
_SYNTHETIC_SHARES, _SYNTHETIC_DEPTHS = (0.4, 1.0), (0.0, 0.1)

_CHARGES_AT_ONCE = 64  # each takes some numbers for every window and every sample

_NO_PLACE = (
    "this stretch has the shape of several parts of the curve, so a drop in the leads cannot be "
    "told from another state of charge: give a longer one"
)
_OTHER_TYPE = (
    "the curve has another shape than the model's cells at any voltage: another type of cell "
    "needs a model of its own"
)


@dataclass(frozen=True)
class Estimate:
    """A capacity, or the reason why there is none."""

    capacity_ah: float | None = None
    uncertainty_ah: float | None = None  # one standard deviation
    soh: float | None = None  # over the rated capacity; failing that, the training cells' first
    window_v: tuple[float, float] | None = None  # the part of the charge that was read
    reason: str = ""
    offset_v: float | None = None  # how far the curve lies above the training cells', per cell


class Window(Part):
    reading: WindowFeatures
    regression: Regression
    error: NonNegativeFloat  # a standard deviation over rated capacity, from cross-validation
    error_per_v: NonNegativeFloat = 0.0  # more, for each volt of offset that is not taken out

    @model_validator(mode="after")
    def _sizes_agree(self) -> Self:
        if self.reading.size != len(self.regression.mean):
            raise ValueError("the regression does not fit the window")
        return self


class Windows:
    """Windows as arrays, to be applied at once. Results are by window, then by charge."""

    def __init__(self, windows: Sequence[Window]) -> None:
        self.errors, self.errors_per_v = np.array([(w.error, w.error_per_v) for w in windows]).T
        self.warming = np.array([[window.reading.warming] for window in windows])
        self._groups = []
        for rows in alike((w.reading.kind, w.regression.activation) for w in windows):
            readings = Readings([windows[row].reading for row in rows])
            regressions = Regressions([windows[row].regression for row in rows], readings.columns)
            self._groups.append((np.array(rows), readings, regressions))

    def read(self, stack: ChargeStack, play_v: float | None = None) -> Floats:
        """The estimate, its distance from the examples, and the voltages at the window's ends.

        A window may move by `play_v` to lie within a charge. If it does not, there are NaNs.
        """
        found = np.empty((len(self.errors), len(stack.held_ends), 4))
        for rows, readings, regressions in self._groups:
            nudge_v = 0.0 if play_v is None else readings.nudge(stack, play_v)
            ends = readings.ends(stack, nudge_v)
            features = readings.measure(stack, nudge_v, ends)
            found[rows, :, 0], found[rows, :, 1] = regressions.predict(features)
            found[rows, :, 2:] = stack.voltage_at(ends)
        return found


class Conditions(Part):
    """What a model was fitted on."""

    capacity_ah: PositiveFloat  # charge and current are divided by this
    rated: bool  # that capacity was given, not measured
    c_rate: PositiveFloat
    temperature_c: tuple[float, float] | None
    soh: tuple[float, float]  # synthetic curves included
    lowest_measured_soh: float
    usual_start_v: float  # a charge that begins higher is part full
    foot_v: float  # where the steep start of a charge from empty ends
    cells: int
    examples: int
    between_cells: NonNegativeFloat  # doubt, over the capacity, that cross-validation cannot show


class CapacityModel(SavedModel):
    """Windows of a charge, best first: an estimate is a mean over those that it covers."""

    VERSION = 2

    conditions: Conditions
    windows: tuple[Window, ...] = Field(min_length=1)
    references: References | None = None  # version 1 has none, and reads a charge as measured
    doubt_factor: PositiveFloat = 1.0  # of the uncertainty, from the cells that were left out

    @cached_property
    def _windows(self) -> Windows:
        return Windows(self.windows)

    @property
    def as_published(self) -> bool:
        """Whether it reads the voltage as its paper does: an offset only adds to its doubt."""
        return False

    @property
    def best_window_v(self) -> tuple[float, float]:
        """The measured voltages that a charge should span, at the rate that was fitted."""
        return self.windows[0].reading.start_v, self.windows[0].reading.end_v

    def estimate(self, charge: Charge, capacity_ah: float | None = None) -> Estimate:
        """Estimate the capacity from one charge.

        Args:
            charge: From `find_charges`; whole or partial, finished or not.
            capacity_ah: The rating of a cell or pack of another size than the training cells.

        Returns:
            The capacity with its uncertainty, or the reason why there is none.
        """
        return self.estimate_all([charge], capacity_ah)[0]

    def estimate_all(
        self, charges: Sequence[Charge], capacity_ah: float | None = None
    ) -> list[Estimate]:
        """`estimate` for each of many charges, at once."""
        return self._estimates(charges, capacity_ah, np.zeros(len(charges)))

    def _rate_tolerance(self) -> tuple[float, float]:
        """The factor by which the rate may differ, and the doubt that its logarithm adds."""
        return SAME_RATE, _SD_PER_LOG_RATE

    def _unit_ah(self, charge: Charge, capacity_ah: float | None) -> float:
        """What stands for `conditions.capacity_ah` in a cell whose rated capacity is given.

        A measured capacity is only near the rated one. The current tells the ratio of sizes
        exactly, if it agrees with them roughly.
        """
        fitted = self.conditions
        if capacity_ah is None or fitted.rated:
            return capacity_ah or fitted.capacity_ah
        at_same_rate = charge.current_a / fitted.c_rate
        for unit_ah, tolerance in zip((fitted.capacity_ah, at_same_rate), _NEAR_RATED, strict=True):
            if abs(unit_ah / capacity_ah - 1) < tolerance:
                return unit_ah
        return capacity_ah

    def _placements(self, charges: Sequence[Charge], unit_ah: Floats) -> list[Placement]:
        if self.references is None:
            return [Placement(0.0, 0.0)] * len(charges)
        fitted = self.conditions
        found = self.references.place(list(map(sampled, charges, unit_ah)))
        for index, (charge, unit) in enumerate(zip(charges, unit_ah, strict=True)):
            # Whether it began part full shows only once it is placed.
            placed = charge.moved(-found[index].offset_v)
            if first := settled(placed, fitted.usual_start_v, fitted.foot_v):
                [found[index]] = self.references.place([sampled(charge, unit, first)])
        return found

    def _estimates(
        self, charges: Sequence[Charge], capacity_ah: float | None, known_v: Floats
    ) -> list[Estimate]:
        """`known_v` is the part of each charge's offset that its current and resistance explain."""
        if len(charges) > _CHARGES_AT_ONCE:
            parts = (
                slice(at, at + _CHARGES_AT_ONCE) for at in range(0, len(charges), _CHARGES_AT_ONCE)
            )
            return [
                e for at in parts for e in self._estimates(charges[at], capacity_ah, known_v[at])
            ]
        if not charges:
            return []
        fitted = self.conditions
        unit_ah = np.array([self._unit_ah(charge, capacity_ah) for charge in charges])
        places = self._placements(list(map(Charge.moved, charges, -known_v)), unit_ah)
        offset_v, play_v = known_v, 0.0
        if self.references and not self.as_published:
            shown_v, play_v = np.array([each.offset_v for each in places]), self.references.play_v
            # An offset well within the play is as likely the placement's own error.
            offset_v = known_v + shown_v**3 / (shown_v**2 + (_DEAD_BAND * play_v) ** 2)
        moved = list(map(Charge.moved, charges, -offset_v))
        stack = ChargeStack(moved, unit_ah, fitted.usual_start_v, fitted.foot_v)
        rates = np.array([charge.current_a for charge in charges]) / unit_ah
        own_rate = np.abs(np.log(rates / fitted.c_rate)) < np.log(SAME_RATE)
        found = self._windows.read(stack, play_v)
        found[..., 2:] += offset_v[:, None]
        # With another thermal history, the voltage alone may serve.
        usable = ~self._windows.warming | own_rate & (found[..., 1] <= _STRANGE / 2)
        found[~(usable & np.isfinite(found[..., 2:]).all(axis=2))] = np.nan
        return [
            self._combine(charge, capacity_ah, place, own)
            for charge, place, own in zip(charges, places, found.swapaxes(0, 1), strict=True)
        ]

    def _combine(
        self, charge: Charge, capacity_ah: float | None, place: Placement, found: Floats
    ) -> Estimate:
        fitted, unit_ah = self.conditions, self._unit_ah(charge, capacity_ah)
        if reason := self._unlike(charge, unit_ah):
            return Estimate(reason=reason)
        usable = np.isfinite(found[:, 0])
        if place.doubt_v > MOST_DOUBT_V or not usable.any():
            if place.strangeness > _OTHER_SHAPE:
                return Estimate(reason=_OTHER_TYPE)
            lost = place.doubt_v > MOST_DOUBT_V
            return Estimate(reason=_NO_PLACE if lost else self._uncovered(charge, place))
        errors = self._errors(place, found[:, 1])[usable]
        rate_doubt, foreign = self._transfer(charge, unit_ah)
        # No window was scored at another rate, so none leads there.
        blurred = np.hypot(errors, rate_doubt)
        weights = (blurred.min() / blurred) ** _WEIGHT_POWER
        counted = weights > _LEAST_WEIGHT
        values, distances, lows_v, highs_v = found[usable][counted].T
        weights = weights[counted] / weights[counted].sum()
        value = float(values @ weights)
        low, high = fitted.soh
        beyond = max(low - value, value - high, 0.0)
        if place.strangeness > _OTHER_SHAPE + _STRANGE_PER_SOH * min(beyond, _FURTHEST_BELOW):
            return Estimate(reason=_OTHER_TYPE)
        if beyond > (_FURTHEST_BELOW if value < low else _FURTHEST_ABOVE):
            return Estimate(
                reason=f"outside the {low:.0%} to {high:.0%} SOH that the model was fitted for"
            )
        if distances[weights.argmax()] > _STRANGE + _STRANGE_PER_SOH * beyond:
            return Estimate(reason="unlike any curve that the model was fitted on")
        synthetic, depth = low < fitted.lowest_measured_soh, fitted.lowest_measured_soh - value
        share = np.interp(depth, _SYNTHETIC_DEPTHS, _SYNTHETIC_SHARES) if synthetic else 1
        # Doubt grows with disagreement, extrapolation, and another rate or size.
        doubt = np.hypot.reduce(
            [
                self.doubt_factor * share * errors.min(),
                self.doubt_factor * np.sqrt((values - value) ** 2 @ weights),
                _SD_PER_SOH_BEYOND * beyond,
                fitted.between_cells,
                rate_doubt,
                _SD_PER_FOREIGN_V * place.offset_v if foreign else 0.0,
            ]
        )
        if foreign and doubt > _MOST_FOREIGN_SD:
            rate = charge.current_a / unit_ah
            return Estimate(
                reason=f"a {unit_ah:.3g} Ah cell at {rate:.2g}C may be of another type than the "
                f"model's {fitted.capacity_ah:.3g} Ah at {fitted.c_rate:.2g}C: fit one of its own"
            )
        estimate_ah = value * unit_ah
        return Estimate(
            estimate_ah,
            float(doubt) * unit_ah,
            estimate_ah / (capacity_ah or unit_ah),
            (float(lows_v.min()), float(highs_v.max())),
            offset_v=None if self.references is None else place.offset_v,
        )

    def _errors(self, place: Placement, distances: Floats) -> Floats:
        """Each window's, for a curve that is read less surely if it is strange or hard to place."""
        errors, per_v = self._windows.errors, self._windows.errors_per_v
        errors = (errors + 1e-9) * np.hypot(1.0, distances) * max(place.strangeness - 1, 1.0)
        unsure_v = np.hypot(place.doubt_v, place.offset_v if self.as_published else 0.0)
        return np.asarray(np.hypot(errors, unsure_v * per_v))

    def _transfer(self, charge: Charge, unit_ah: float) -> tuple[float, bool]:
        """The doubt that the rate adds, and whether rate or size is not the training cells'."""
        fitted = self.conditions
        size, rate = unit_ah / fitted.capacity_ah, charge.current_a / unit_ah
        other_size = abs(size / max(round(size), 1) - 1) > _WHOLE_NUMBER
        doubt = self._rate_tolerance()[1] * abs(float(np.log(rate / fitted.c_rate)))
        if other_size and max(size, 1 / size) > _LIKE_SIZE:
            doubt *= _UNLIKE_SIZE_DOUBT
        return doubt, other_size or not same_rate(rate, fitted.c_rate)

    def _unlike(self, charge: Charge, unit_ah: float) -> str:
        fitted, rate = self.conditions, charge.current_a / unit_ah
        if max(rate / fitted.c_rate, fitted.c_rate / rate) > self._rate_tolerance()[0]:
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

    def _uncovered(self, charge: Charge, place: Placement) -> str:
        low_v, high_v = self.best_window_v
        moved = ""
        if self.references and abs(place.offset_v) > self.references.play_v:
            moved = f", and this curve is offset by {1000 * place.offset_v:+.0f} mV"
        return (
            f"the charge, from {charge.low_v:.3f} to {charge.high_v:.3f} V, covers no window of "
            f"the model; the best is {low_v:.3f} to {high_v:.3f} V{moved}"
        )


def same_rate(one: float, other: float) -> bool:
    return bool(abs(np.log(one / other)) < np.log(SAME_RATE))
