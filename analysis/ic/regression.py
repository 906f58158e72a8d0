"""A small regression from features to capacity, scored on cells that it has not seen."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, Self

import numpy as np
from pydantic import PositiveFloat, model_validator

from ..data import Floats, Integers
from ..saved import Part

_CENTRES = 40
_FEWEST_FOR_BUMPS = 40  # examples
_BUMP_WIDTH = 2.0


class Regression(Part):
    """A plane plus one hidden layer: Gaussian bumps about `units`, or tanh of them as weights."""

    mean: tuple[float, ...]
    scale: tuple[PositiveFloat, ...]
    intercept: float
    weights: tuple[float, ...]
    activation: Literal["gaussian", "tanh"] = "gaussian"
    units: tuple[tuple[float, ...], ...] = ()  # tanh: each ends with its bias
    heights: tuple[float, ...] = ()
    landmarks: tuple[tuple[float, ...], ...] = ()  # scaled examples; the units, if left empty

    @model_validator(mode="after")
    def _sizes_agree(self) -> Self:
        size = len(self.mean)
        width = size + (self.activation == "tanh")
        if (
            {len(self.scale), len(self.weights), *map(len, self.landmarks)} != {size}
            or len(self.units) != len(self.heights)
            or any(len(unit) != width for unit in self.units)
            or not (self.landmarks or (self.units and self.activation == "gaussian"))
        ):
            raise ValueError("its lists differ in length")
        return self

    def predict(self, features: Floats) -> tuple[Floats, Floats]:
        """The estimates, and how far each row lies from the examples, whose own spread is 1."""
        scaled = (features - np.array(self.mean)) / np.array(self.scale)
        value = self.intercept + scaled @ np.array(self.weights)
        units = np.array(self.units)
        if self.units and self.activation == "tanh":
            value += np.tanh(scaled @ units[:, :-1].T + units[:, -1]) @ np.array(self.heights)
        elif self.units:
            value += _bumps(scaled, units) @ np.array(self.heights)
        nearest = _squared_distances(scaled, np.array(self.landmarks or self.units)).min(axis=1)
        return value, np.sqrt(nearest)


@dataclass(frozen=True)
class Scored:
    regression: Regression
    error: float  # a standard deviation, from the mean absolute error on the folds left out


def fit_regression(
    features: Floats,
    target: Floats,
    folds: Integers,
    importance: Floats,
    least_scale: Floats,
    penalties: Sequence[float],
) -> Scored:
    """Ridge regression, with or without bumps and as stiff as leaving out each fold prefers.

    One feature gives a straight line. Examples far off the fit lose their weight.
    """
    mean, scale, scaled = standardise(features, least_scale)
    curved = len(mean) > 1 and len(target) >= _FEWEST_FOR_BUMPS
    marks = landmarks(scaled, _CENTRES if curved else 6)
    size = 1 + len(mean)
    design = np.column_stack([np.ones(len(target)), scaled])
    prior = np.diag([0.0] + [1.0] * len(mean))
    if curved:
        design = np.hstack([design, _bumps(scaled, marks)])
        prior = np.pad(prior, (0, len(marks)))
        prior[size:, size:] = _bumps(marks, marks) + 1e-6 * np.eye(len(marks))
    prior *= importance.sum()

    weight = importance
    for _ in range(3):
        weighted = design.T * weight
        solution = np.linalg.solve(weighted @ design + 1e-3 * prior, weighted @ target)
        miss = np.abs(design @ solution - target)
        limit = max(6 * float(np.median(miss)), 0.003)
        weight = importance * (limit / np.maximum(miss, limit)) ** 2

    _, fold = np.unique(folds, return_inverse=True)
    parts = [(design[fold == k].T * weight[fold == k], fold == k) for k in range(fold.max() + 1)]
    grams = np.array([weighted @ design[rows] for weighted, rows in parts])
    moments = np.array([weighted @ target[rows] for weighted, rows in parts])[:, :, None]
    gram, moment = grams.sum(axis=0), moments.sum(axis=0)
    trials = []
    for columns in {size, design.shape[1]}:
        for penalty in penalties:
            system = (gram + penalty * prior)[:columns, :columns]
            held_out = np.linalg.solve(
                system - grams[:, :columns, :columns], (moment - moments)[:, :columns]
            )[:, :, 0]
            miss = (design[:, :columns] * held_out[fold]).sum(axis=1) - target
            error = 1.25 * float(np.average(np.abs(miss), weights=importance))
            trials.append((error, columns, penalty))
    error, columns, penalty = min(trials)
    system = (gram + penalty * prior)[:columns, :columns]
    solution = np.linalg.solve(system, moment[:columns, 0])
    regression = Regression(
        mean=tuple(mean),
        scale=tuple(scale),
        intercept=solution[0],
        weights=tuple(solution[1:size]),
        units=rows_of(marks) if columns > size else (),
        heights=tuple(solution[size:]),
        landmarks=() if columns > size else rows_of(marks[:12]),
    )
    return Scored(regression, error)


def standardise(features: Floats, least_scale: Floats) -> tuple[Floats, Floats, Floats]:
    mean = features.mean(axis=0)
    scale = np.maximum(features.std(axis=0), least_scale + 1e-12) * np.sqrt(len(mean))
    return mean, scale, (features - mean) / scale


def landmarks(scaled: Floats, count: int) -> Floats:
    """Examples that span the rest: each is the furthest from those before it."""
    distance = (scaled**2).sum(axis=1)
    chosen = [int(distance.argmin())]
    distance = np.full(len(scaled), np.inf)
    while len(chosen) < count:
        distance = np.minimum(distance, ((scaled - scaled[chosen[-1]]) ** 2).sum(axis=1))
        if distance.max() < 1e-4:
            break
        chosen.append(int(distance.argmax()))
    return scaled[chosen].round(3)


def rows_of(matrix: Floats) -> tuple[tuple[float, ...], ...]:
    return tuple(map(tuple, matrix.tolist()))


def _squared_distances(rows: Floats, others: Floats) -> Floats:
    squares = (rows**2).sum(axis=1)[:, None] + (others**2).sum(axis=1)
    return np.asarray(np.maximum(squares - 2 * rows @ others.T, 0))


def _bumps(rows: Floats, centres: Floats) -> Floats:
    return np.exp(-0.5 * _squared_distances(rows, centres) / _BUMP_WIDTH**2)
