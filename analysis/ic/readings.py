"""What a capacity model reads from a part of a charge."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from functools import cached_property
from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from ..data import Floats
from ..saved import Part
from .charges import Charge

_APART = 1000.0  # further than any voltage or normalised charge
_SAMPLES = (np.arange(60) + 0.5) / 60
_LEGENDRE = np.array([_SAMPLES**0, 2 * _SAMPLES - 1, 6 * _SAMPLES * (_SAMPLES - 1) + 1])
_TREND = np.linalg.solve(_LEGENDRE @ _LEGENDRE.T, _LEGENDRE)  # to the mean, slope and curvature

# Judgements.
_SETTLING_H = 5 / 60  # for the polarisation of a charge that began part full
# The least spread that features are taken to have.
_LEAST_SPREAD = 0.02  # of the curve's, relative
_LEAST_THERMAL_SPREADS_C = np.array([1.0, 0.05, 0.05])  # of the mean, slope and curvature


def settled(charge: Charge, usual_start_v: float, foot_v: float) -> int:
    """The first point of `charge.rising` that can be read.

    A charge that began part full is read only once its polarisation has settled: it was seen to
    begin above `usual_start_v`, or it opens steeply above `foot_v`, where its own steep foot ends.
    """
    if charge.low_v > usual_start_v and (
        charge.began_here or (charge.low_v > foot_v and charge.opens_steeply)
    ):
        held = charge.rising[1]
        first = np.searchsorted(held, charge.charge_ah[0] + charge.current_a * _SETTLING_H)
        return min(int(first), len(held) - 1)
    return 0


class ChargeStack:
    """Many charges end to end, so that one interpolation reads them all.

    Charge is over each one's rated capacity. Each is read from where it has `settled`.
    """

    def __init__(
        self,
        charges: Sequence[Charge],
        rated_ah: Floats,
        usual_start_v: float = np.inf,
        foot_v: float = np.inf,
    ) -> None:
        self._charges, self._rated_ah = charges, rated_ah
        self._shift = _APART * np.arange(len(charges))[:, None]
        firsts = [settled(charge, usual_start_v, foot_v) for charge in charges]
        voltages, helds = (
            [charge.rising[axis][first:] for charge, first in zip(charges, firsts, strict=True)]
            for axis in (0, 1)
        )
        lengths = np.array([len(each) for each in voltages])
        shift, stops = np.repeat(self._shift, lengths), np.cumsum(lengths)
        self._voltage = np.concatenate(voltages) + shift
        self._held = np.concatenate(helds) / np.repeat(rated_ah, lengths) + shift
        ends = np.array([stops - lengths, stops - 1]).T
        self._voltage_ends, self._held_ends = self._voltage[ends], self._held[ends]

    @cached_property
    def _temperatures(self) -> tuple[Floats, Floats]:
        """The charge at each reading of the temperature, and those readings."""
        helds, readings = [], []
        for index, charge in enumerate(self._charges):
            if charge.temperature_c is None:
                helds.append(self._held_ends[index])
                readings.append(np.full(2, np.nan))
            else:
                helds.append(charge.charge_ah / self._rated_ah[index] + self._shift[index])
                readings.append(charge.temperature_c)
        return np.concatenate(helds), np.concatenate(readings)

    @cached_property
    def voltage_ends(self) -> Floats:
        return np.asarray(self._voltage_ends - self._shift)

    @cached_property
    def held_ends(self) -> Floats:
        return np.asarray(self._held_ends - self._shift)

    def held_at(self, voltage_v: Floats) -> Floats:
        return self._read(voltage_v, self._voltage, self._held, self._voltage_ends)

    def voltage_at(self, held: Floats) -> Floats:
        return self._read(held, self._held, self._voltage, self._held_ends)

    def rise_at(self, held: Floats) -> Floats:
        """`voltage_at` but for a constant, and quicker: `held` must lie within each charge."""
        return np.asarray(np.interp(held + self._shift, self._held, self._voltage))

    def temperature_at(self, held: Floats) -> Floats:
        return np.asarray(np.interp(held + self._shift, *self._temperatures))

    def _read(self, wanted: Floats, known: Floats, values: Floats, ends: Floats) -> Floats:
        at = wanted + self._shift
        nearest = np.minimum(np.maximum(at, ends[:, :1]), ends[:, 1:])
        found = np.interp(nearest, known, values) - self._shift
        found[np.abs(nearest - at) > 1e-7] = np.nan
        return np.asarray(found)


class WindowFeatures(Part):
    """Features from `start_v` to `end_v`, or else over `span` of the rated capacity.

    - ic: the charge in each of `points` equal voltage steps
    - peak: the highest IC among those steps
    - rise: the logarithms of the differences between the mean voltages of `points` equal parts
    - differences: the differences between `points` evenly spaced voltages
    """

    kind: Literal["ic", "peak", "rise", "differences"]
    start_v: float
    end_v: float  # with a span: where it usually ends
    points: int = Field(ge=1, le=1000)
    span: float = Field(default=0.0, ge=0)
    temperature: bool = False  # the mean temperature is a feature
    warming: bool = False  # so are its slope and curvature

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.end_v <= self.start_v or (self.kind == "rise" and len(_SAMPLES) % self.points):
            raise ValueError("the window is empty or cannot be divided")
        return self

    @property
    def size(self) -> int:
        own = {"ic": self.points, "peak": 1}.get(self.kind, self.points - 1)
        return own + self.temperature + 2 * self.warming

    @property
    def shape(self) -> Hashable:
        """The same for windows whose features mean the same, column by column."""
        return self.kind, self.points, self.temperature, self.warming

    def measure(self, stack: ChargeStack) -> Floats:
        """A row of features for each charge, with NaN where it does not cover the window."""
        return np.asarray(Readings([self]).measure(stack)[0])


def alike(keys: Iterable[Hashable]) -> list[list[int]]:
    """The indices of each key."""
    groups = defaultdict(list)
    for index, key in enumerate(keys):
        groups[key].append(index)
    return list(groups.values())


class Readings:
    """Windows of one kind, read at once. Arrays are by window, then by charge.

    `columns` marks the features that each window has. The others are zero.
    """

    def __init__(self, windows: Sequence[WindowFeatures]) -> None:
        self._kind = windows[0].kind
        fields = [(w.start_v, w.end_v, w.span, w.points, w.temperature, w.warming) for w in windows]
        each = np.array(fields, float).T[..., None, None]
        self._start_v, self._end_v, self._span, self._points = each[:4]
        self._by_voltage = self._kind in ("ic", "peak")
        counts = {"ic": self._points, "peak": np.ones_like(self._points)}
        own = counts.get(self._kind, self._points - 1)[:, 0]
        self._width = int(own.max())
        thermal = each[[4, 5, 5], :, 0, 0].T > 0
        self._thermal = thermal.any(axis=0)
        self.columns = np.hstack([np.arange(self._width) < own, thermal[:, self._thermal]])

    @cached_property
    def _grid(self) -> Floats:
        """From each window's start to its points, in voltage or charge. The last is repeated."""
        steps = self._points if self._by_voltage else np.maximum(self._points - 1, 1)
        length = self._end_v - self._start_v if self._by_voltage else self._span
        count = int(self._points.max()) + self._by_voltage
        return np.asarray(length / steps * np.minimum(np.arange(count), steps))

    @cached_property
    def _rises(self) -> Floats:
        """What takes the samples to the differences between the means of neighbouring parts."""
        part = np.floor(_SAMPLES[:, None] * self._points) - np.arange(self._width)
        return np.asarray((1.0 * (part == 1) - (part == 0)) * self._points / len(_SAMPLES))

    def nudge(self, stack: ChargeStack, most_v: float) -> Floats:
        """The least move of each window in voltage that brings it inside each charge."""
        lowest, highest = stack.voltage_ends[:, :1], stack.voltage_ends[:, 1:]
        if self._by_voltage:
            latest = highest - (self._end_v - self._start_v)
        else:
            latest = stack.voltage_at(stack.held_ends[:, 1:] - self._span)
        move = np.minimum(np.maximum(self._start_v, lowest), latest) - self._start_v
        return np.where(np.abs(move) <= most_v, move, 0.0)

    def ends(self, stack: ChargeStack, nudge_v: Floats | float = 0.0) -> Floats:
        """The normalised charge at both ends of each window."""
        if self._by_voltage:
            return stack.held_at(np.concatenate([self._start_v, self._end_v], axis=2) + nudge_v)
        start = stack.held_at(self._start_v + nudge_v)
        return np.concatenate([start, start + self._span], axis=2)

    def measure(
        self, stack: ChargeStack, nudge_v: Floats | float = 0.0, ends: Floats | None = None
    ) -> Floats:
        """The features, with NaN where a charge does not cover a window.

        `ends` saves working them out again.
        """
        ends = self.ends(stack, nudge_v) if ends is None else ends
        first, last = ends[..., :1], ends[..., 1:]
        if self._kind == "rise":
            rises = stack.rise_at(first + (last - first) * _SAMPLES) @ self._rises
            features = np.log(np.maximum(rises, 1e-5))
            features[ends[..., 1] > stack.held_ends[:, 1] + 1e-7] = np.nan
        elif self._kind == "differences":
            features = np.diff(stack.voltage_at(first + self._grid))
        else:
            held = stack.held_at(self._start_v + self._grid + nudge_v)
            features = (held[..., 1:] - held[..., :-1]) / self._grid[..., 1:2]
            if self._kind == "peak":
                features = features.max(axis=2, keepdims=True)
        if self._thermal.any():
            trend = stack.temperature_at(first + (last - first) * _SAMPLES) @ _TREND.T
            features = np.concatenate([features, trend[..., self._thermal]], axis=2)
        return features if self.columns.all() else np.where(self.columns[:, None], features, 0.0)

    def scale(self, features: Floats) -> Floats:
        """What to divide each window's features by, so that the examples' spread is about 1.

        The windows are of one `shape`. The curve's features share one scale, or its quietest parts
        would bring in their noise. Small changes stay unremarkable, however alike the curves were.
        """
        own, seen = self._width, np.isfinite(features).all(axis=2, keepdims=True)
        features, shares = np.where(seen, features, 0.0), seen.mT / seen.sum(axis=1, keepdims=True)
        spread = np.sqrt(shares @ (features - shares @ features) ** 2)[:, 0]
        small: Floats | float = _LEAST_SPREAD
        if self._kind != "rise":
            small = _LEAST_SPREAD * (shares @ np.abs(features[..., :own])).mean(axis=2) + 1e-12
        curve = np.maximum(spread[:, :own], small)
        spread[:, :own] = np.sqrt((curve**2).mean(axis=1, keepdims=True))
        spread[:, own:] = np.maximum(spread[:, own:], _LEAST_THERMAL_SPREADS_C[self._thermal])
        return np.asarray(spread * np.sqrt(features.shape[2]))
