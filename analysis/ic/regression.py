"""Small regressions from features to capacity, scored on cells that they have not seen.

A model has one for each of its windows. They are fitted and applied at once, so arrays are by
window, then by example.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, Self

import numpy as np
from pydantic import PositiveFloat, model_validator

from ..data import Flags, Floats, Integers
from ..saved import Part

# Chosen with the four ageing data sets of docs/validation.md in view.
_CENTRES, _PLANE_LANDMARKS = 20, 6  # examples kept, with bumps and without
_FEWEST_FOR_BUMPS = 40  # examples, however often each is repeated
_BUMP_WIDTH = 3.0  # in units of the examples' spread
_BUMP_STIFFNESS = 0.1  # against the plane's
_OUTLIER, _LEAST_OUTLIER_SOH = 6.0, 0.003  # a miss beyond both loses weight; in medians, in SOH
_VOTE_POWER = 4  # of the least error over a fit's own

_SD_PER_MEAN_ERROR = 1.25  # sqrt(pi/2), for normal errors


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


class Regressions:
    """Several of one activation. `columns` marks the features that each one takes."""

    def __init__(self, regressions: Sequence[Regression], columns: Flags) -> None:
        count, width = columns.shape
        self._is_tanh = regressions[0].activation == "tanh"
        self._mean, self._weights = np.zeros((2, count, width))
        self._scale = np.ones((count, width))
        self._mean[columns] = [x for each in regressions for x in each.mean]
        self._scale[columns] = [x for each in regressions for x in each.scale]
        self._weights[columns] = [x for each in regressions for x in each.weights]
        self._intercepts = np.array([[each.intercept] for each in regressions])
        units = max(len(each.units) for each in regressions)
        marks = max(len(each.landmarks or each.units) for each in regressions)
        self._units, self._marks = np.zeros((count, units, width)), np.zeros((count, marks, width))
        self._heights, self._biases = np.zeros((2, count, units))
        for index, (each, own) in enumerate(zip(regressions, columns, strict=True)):
            rows, used = np.array(each.units), len(each.units)
            if used:
                self._units[index][:used, own] = rows[:, : len(each.mean)]
                self._heights[index, :used], self._biases[index, :used] = each.heights, rows[:, -1]
            rows = np.array(each.landmarks) if each.landmarks else rows
            self._marks[index][:, own] = rows[np.arange(marks) % len(rows)]

    def predict(self, features: Floats) -> tuple[Floats, Floats]:
        """The estimates, and how far each row lies from the examples, whose own spread is 1."""
        scaled = (features - self._mean[:, None]) / self._scale[:, None]
        values = self._intercepts + np.vecdot(scaled, self._weights[:, None])
        if self._is_tanh:
            hidden = np.tanh(scaled @ self._units.mT + self._biases[:, None])
            values += np.vecdot(hidden, self._heights[:, None])
        elif self._units.size:
            values += np.vecdot(_bumps(scaled, self._units), self._heights[:, None])
        return values, np.sqrt(_squared_distances(scaled, self._marks).min(axis=2))


@dataclass(frozen=True)
class Scored:
    regression: Regression
    error: float  # a standard deviation, from the mean absolute error on the folds left out


def fit_regressions(
    features: Floats,
    scale: Floats,
    target: Floats,
    foldings: Sequence[Integers],
    importance: Floats,
    penalties: Sequence[float],
) -> dict[int, Scored]:
    """By window: a mean of ridge regressions, with and without bumps, weighted by their scores.

    A few cells cannot single out one stiffness, so none is chosen. One feature gives a straight
    line. Examples far off the fit lose their weight, and those with a NaN have none. A window whose
    examples all lie in one fold cannot be scored, and is left out.
    """
    seen = np.asarray(np.isfinite(features).all(axis=2))
    features = np.where(seen[..., None], features, 0.0)
    mean = features.sum(axis=1) / seen.sum(axis=1, keepdims=True)
    scaled = (features - mean[:, None]) / scale[:, None]
    folds = np.array([each == fold for each in foldings for fold in sorted({*each.tolist()})])
    folds = folds[~folds.all(axis=1)]
    left_out = folds & seen[:, None]
    left_out[(left_out == seen[:, None]).all(axis=2)] = False
    scorable = left_out.any(axis=(1, 2))
    curved = np.array([len({*target[own].tolist()}) >= _FEWEST_FOR_BUMPS for own in seen])
    curved &= mean.shape[1] > 1
    found = {}
    for bumps in (False, True):
        if not len(own := np.flatnonzero(scorable & (curved == bumps))):
            continue
        marks, counts = landmarks(scaled[own], seen[own], _CENTRES if bumps else _PLANE_LANDMARKS)
        columns, prior = _design(scaled[own], target, marks if bumps else marks[:, :0], counts)
        weights = importance * seen[own]
        prior *= weights.sum(axis=1)[:, None, None]
        size = 1 + mean.shape[1]
        grams = _grams(columns, _robust(columns, prior, weights), folds, left_out[own].any(axis=2))
        fits = _ridge_fits(grams, prior, penalties, sorted({size, prior.shape[1]}))
        solutions, errors = _voted(fits, columns, folds, left_out[own] * importance)
        for at, (index, solution) in enumerate(zip(own.tolist(), solutions.tolist(), strict=True)):
            kept = rows_of(marks[at, : counts[at]])
            regression = Regression(
                mean=mean[index].tolist(),
                scale=scale[index].tolist(),
                intercept=solution[0],
                weights=solution[1:size],
                units=kept if bumps else (),
                heights=solution[size:][: len(kept)],
                landmarks=() if bumps else kept,
            )
            found[index] = Scored(regression, _SD_PER_MEAN_ERROR * float(errors[at]))
    return found


def _design(
    scaled: Floats, target: Floats, centres: Floats, counts: Integers
) -> tuple[Floats, Floats]:
    """The columns (a constant, the features, the bumps, and the target last), and their prior."""
    windows, examples, size = *scaled.shape[:2], 1 + scaled.shape[2]
    used = (np.arange(centres.shape[1]) < counts[:, None])[:, None]
    columns = np.ones((windows, examples, size + centres.shape[1] + 1))
    columns[..., 1:size], columns[..., -1] = scaled, target
    columns[..., size:-1] = _bumps(scaled, centres) * used
    prior = np.zeros((windows, *[columns.shape[2] - 1] * 2))
    prior[:, 1:size, 1:size] = np.eye(size - 1)
    alike = _bumps(centres, centres) * (used & used.mT)
    prior[:, size:, size:] = _BUMP_STIFFNESS * (alike + 1e-6 * np.eye(centres.shape[1]))
    return columns, prior


def _robust(columns: Floats, prior: Floats, importance: Floats) -> Floats:
    """Each example's weight: its importance, or less if it lies far off the fit."""
    weights, moving = importance.copy(), np.arange(len(columns))
    for _ in range(3):
        own, full = columns[moving], importance[moving]
        weighted = own * np.sqrt(weights[moving])[..., None]
        gram = weighted.mT @ weighted
        solution = np.linalg.solve(gram[:, :-1, :-1] + 1e-3 * prior[moving], gram[:, :-1, -1:])
        miss = np.abs((own[..., :-1] @ solution)[..., 0] - own[..., -1])
        ordered, count = np.sort(np.where(full > 0, miss, np.inf)), (full > 0).sum(axis=1)
        usual = np.take_along_axis(ordered, np.array([count - 1, count]).T // 2, axis=1).mean(
            axis=1
        )
        limit = np.maximum(_OUTLIER * usual, _LEAST_OUTLIER_SOH)[:, None]
        found = full * (limit / np.maximum(miss, limit)) ** 2
        changed = (found != weights[moving]).any(axis=1)
        weights[moving], moving = found, moving[changed]
        if not len(moving):
            break
    return weights


def _grams(columns: Floats, weights: Floats, folds: Flags, counted: Flags) -> Floats:
    """The columns' products: first over all examples, then without each fold that is `counted`."""
    weighted = columns * np.sqrt(weights)[..., None]
    grams = np.zeros((len(columns), 1 + len(folds), *[columns.shape[2]] * 2))
    for index, fold in enumerate(folds, 1):
        part = weighted[:, fold]
        grams[:, index] = part.mT @ part
    whole = grams.sum(axis=1, keepdims=True) / folds[:, 0].sum()  # each folding holds them all
    grams[:, 1:][~counted] = 0.0
    return np.asarray(np.subtract(whole, grams, out=grams))


def _ridge_fits(
    grams: Floats, prior: Floats, penalties: Sequence[float], widths: Sequence[int]
) -> Floats:
    """By window, then by width and penalty, then as `grams`: the fit of the first `width` columns.

    One Cholesky factor serves every width, and its last row is the forward substitution.
    """
    size = prior.shape[1]
    bordered = np.zeros((len(prior), 1, 1, size + 1, size + 1))
    bordered[:, 0, 0, :size, :size], bordered[..., size, size] = prior, 1 / min(penalties)
    factors = np.linalg.cholesky(grams[:, None] + bordered * np.reshape(penalties, (-1, 1, 1, 1)))
    factors = factors.reshape(-1, size + 1, size + 1)
    fits = factors[:, size, None, :size] * (np.arange(size) < np.array(widths)[:, None])
    for row in reversed(range(size)):
        known = np.vecdot(fits[..., row + 1 :], factors[:, None, row + 1 : size, row])
        fits[..., row] = (fits[..., row] - known) / factors[:, row, row, None]
    fits = np.moveaxis(fits.reshape(len(prior), len(penalties), -1, len(widths), size), 3, 1)
    return fits.reshape(len(prior), -1, grams.shape[1], size)


def _voted(fits: Floats, columns: Floats, folds: Flags, tried: Floats) -> tuple[Floats, Floats]:
    """The mean of the fits to all examples, and its error. `tried` weighs each fold's examples."""
    errors = np.full(fits.shape[:2], 1e-12)
    shares = tried / tried.sum(axis=(1, 2), keepdims=True)
    for index, fold in enumerate(folds):
        part = columns[:, fold]
        miss = np.abs(fits[:, :, 1 + index] @ part[..., :-1].mT - part[:, None, :, -1])
        errors += np.vecdot(miss, shares[:, index][:, None, fold])
    votes = (errors.min(axis=1, keepdims=True) / errors) ** _VOTE_POWER
    votes /= votes.sum(axis=1, keepdims=True)
    return (votes[:, None] @ fits[:, :, 0])[:, 0], np.vecdot(errors, votes)


def landmarks(scaled: Floats, seen: Flags, most: int) -> tuple[Floats, Integers]:
    """Examples that span those `seen`, each the furthest from those before it, and how many."""
    every, squares = np.arange(len(scaled)), np.vecdot(scaled, scaled)
    distance = np.where(seen, np.inf, -np.inf)
    chosen, counts = [np.maximum(squares, -distance).argmin(axis=1)], np.ones(len(scaled), np.int64)
    for _ in range(most - 1):
        last = scaled[every, chosen[-1], :, None]
        apart = squares - 2 * (scaled @ last)[..., 0] + squares[every, chosen[-1], None]
        chosen.append(np.minimum(distance, apart, out=distance).argmax(axis=1))
        counts += distance[every, chosen[-1]] >= 1e-4
    return scaled[every[:, None], np.array(chosen).T].round(3), counts


def rows_of(matrix: Floats) -> tuple[tuple[float, ...], ...]:
    return tuple(map(tuple, matrix.tolist()))


def _squared_distances(rows: Floats, others: Floats) -> Floats:
    squares = np.vecdot(rows, rows)[..., None] + np.vecdot(others, others)[:, None]
    return np.asarray(np.maximum(squares - rows @ (2 * others).mT, 0))


def _bumps(rows: Floats, centres: Floats) -> Floats:
    return np.exp(-0.5 / _BUMP_WIDTH**2 * _squared_distances(rows, centres))
