"""Bring training curves to one level, and measure a model's doubt on cells that it has not seen."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ..cycles import outliers
from ..data import Floats, Integers
from ..errors import AnalysisError
from .charges import Charge
from .estimator import CapacityModel, Window, Windows
from .examples import Life
from .placing import FEWEST_POINTS, References, levels, sampled
from .readings import Readings, WindowFeatures
from .training import Examples, fit_windows

_MOST_REFERENCES = 32
_MOST_PLACED = 150  # for each cell
_MOST_FOLDS, _MOST_TRIALS = 4, 40  # cells left out in turn, and charges tried for each
_END_OF_LIFE = 0.8  # of the capacity when new: the doubt is calibrated above it
_COVERED = 0.95  # of the errors lie within two deviations

# Judgements.
_LEAST_IMPORTANCE = 0.05  # spent cells are no reference
_FROM_EMPTY = 0.75  # of the share of its capacity that the usual charge puts in
_TRIAL_SHIFT_V = 0.03  # by which a window's sensitivity to an offset is measured
_LEAST_FACTOR_CELLS = 1.8  # chosen with the four data sets of docs/validation.md in view
_FEWEST_TRIALS, _PLACING_TRIALS = 20, 5


@dataclass(frozen=True)
class Frame:
    """The reference curves, and the training cell of each."""

    references: References
    cell: Integers

    @classmethod
    def of(cls, examples: Examples, *, levelled: bool) -> Self:
        """Charges from empty, spread over the examples' life.

        `levelled` takes out what leads and contacts added to each, and keeps the rise with age.
        A few examples lose that too: a curve older than all of them is placed on the oldest.
        """
        sound = examples.importance > _LEAST_IMPORTANCE
        for own in (examples.cell == cell for cell in np.unique(examples.cell)):
            sound[own] &= ~outliers(examples.soh[own])
        few, examples = examples.few, examples[sound]
        filled = np.array([charge.total_ah for charge in examples.charges]) / examples.unit_ah
        filled /= examples.soh
        order = np.argsort(examples.soh)
        order = order[filled[order] >= _FROM_EMPTY * np.median(filled)]
        order = order[_spread(len(order), _MOST_REFERENCES)]
        each = {k: sampled(examples.charges[k], examples.unit_ah[k]) for k in order.tolist()}
        chosen = [k for k, curve in each.items() if len(curve) >= FEWEST_POINTS]
        if not chosen:
            raise AnalysisError("The constant-current charges are too short to fit a model.")
        curves, cell = [each[k] for k in chosen], examples.cell[chosen]
        if levelled:
            level = levels(curves)
            level -= 0.0 if few else _trend(examples.soh[chosen], level)
            curves = [curve - own for curve, own in zip(curves, level, strict=True)]
        return cls(References.of(curves, cell), cell)

    def placed(self, examples: Examples) -> Examples:
        """The examples, each moved onto the references as a charge to be estimated will be."""
        examples = examples.thinned(_MOST_PLACED)
        curves = list(map(sampled, examples.charges, examples.unit_ah))
        return examples.moved(-np.array([each.offset_v for each in self.references.place(curves)]))

    def shaken(self, examples: Examples) -> Examples:
        """Each example twice, moved up and down by as much as a placement may miss."""
        if examples.few:
            return examples
        shift_v = self.references.play_v * np.sin(2.4 * np.arange(len(examples.soh)))
        twice = examples[np.repeat(np.arange(len(shift_v)), 2)]
        return twice.moved(np.outer(shift_v, [1, -1]).ravel())

    def scattered(self, scatter_v: float) -> Self:
        return replace(self, references=self.references.model_copy(update={"scatter_v": scatter_v}))

    def without(self, cells: Integers) -> References:
        pairs = zip(self.references.voltage_v, self.cell, strict=True)
        others = tuple(curve for curve, cell in pairs if cell not in cells)
        return self.references.model_copy(update={"voltage_v": others or self.references.voltage_v})


class Lives(tuple[Life, ...]):
    """Training cells. Fits that are given the same `Lives` share the work of placing the curves."""

    @classmethod
    def of(cls, lives: Sequence[Life]) -> Self:
        return lives if isinstance(lives, cls) else cls(lives)

    @cached_property
    def by_rate(self) -> list[Examples]:
        return Examples.of(self).by_rate()

    @cached_property
    def _levelled(self) -> dict[int, tuple[Frame, Examples, Examples]]:
        return {}

    def levelled(self, group: int) -> tuple[Frame, Examples, Examples]:
        """The levelled frame of one of `by_rate`, its examples as placed, and those shaken."""
        if group not in self._levelled:
            frame = Frame.of(self.by_rate[group], levelled=True)
            placed = frame.placed(self.by_rate[group])
            self._levelled[group] = frame, placed, frame.shaken(placed)
        return self._levelled[group]


def with_sensitivity(windows: tuple[Window, ...], examples: Examples) -> tuple[Window, ...]:
    """The windows, each with the error that an offset would cause if it went unnoticed."""
    examples = examples[examples.in_service]
    examples = examples[_spread(len(examples.soh), _MOST_TRIALS // 2)]
    thrice = examples[np.tile(np.arange(len(examples.soh)), 3)]
    stack = thrice.moved(np.repeat([0, -_TRIAL_SHIFT_V, _TRIAL_SHIFT_V], len(examples.soh))).stack
    estimates = Windows(windows).read(stack)[..., 0].reshape(len(windows), 3, -1)
    found = []
    for window, values in zip(windows, estimates, strict=True):
        change = np.abs(values[1:] - values[0])
        change = change[np.isfinite(change)]
        per_v = float(change.mean() if len(change) else np.ptp(examples.soh)) / _TRIAL_SHIFT_V
        found.append(window.model_copy(update={"error_per_v": per_v}))
    return tuple(found)


def placing_trials(examples: Examples) -> Examples:
    examples = examples[examples.in_service]
    return examples[_spread(len(examples.soh), _PLACING_TRIALS)]


def placing_error(window: Window, frame: Frame, trials: Examples) -> float:
    """What the window's error grows by, where its own stretch is all there is to place it by."""
    curves = list(map(sampled, _parts(trials, window.reading), trials.unit_ah))
    return window.error_per_v * float(np.mean([p.doubt_v for p in frame.references.place(curves)]))


def doubt_factor(model: CapacityModel, frame: Frame, examples: Examples) -> float:
    """What to multiply the model's uncertainty by, for 95% of errors to lie within twice it.

    Each cell in turn is left out of the references and of the fit, and estimated from the stretch
    that the model advises. One cell cannot show this, and gets 1.
    """
    cells = np.unique(examples.cell)
    best = model.windows[0].reading
    errors = {
        each.reading: each
        for each in model.windows
        if each.reading.start_v >= best.start_v and each.reading.end_v <= best.end_v
    }
    ratios: list[float] = []
    for fold in range(min(len(cells), _MOST_FOLDS) if len(cells) > 1 else 0):
        left_out = np.isin(examples.cell, cells[fold::_MOST_FOLDS])
        others, trials = (
            examples[~left_out],
            examples[left_out & (examples.soh > _END_OF_LIFE * examples.new_soh)],
        )
        if not len(trials.soh):
            continue
        try:
            shaken = frame.shaken(others)
            refitted = fit_windows(errors, shaken, shaken.stack)
        except AnalysisError:  # the other cells alone do not cover the stretch
            continue
        windows = [
            errors[w.reading].model_copy(update={"regression": w.regression}) for w in refitted
        ]
        references = frame.without(cells[fold::_MOST_FOLDS])
        inner = model.model_copy(update={"windows": windows, "references": references})
        trials = trials[_spread(len(trials.soh), _MOST_TRIALS)]
        parts = _parts(trials, best)
        for unit_ah in np.unique(trials.unit_ah):
            rows = np.flatnonzero(trials.unit_ah == unit_ah)
            found = inner.estimate_all([parts[row] for row in rows], unit_ah)
            ratios += [
                abs(each.capacity_ah - soh * unit_ah) / each.uncertainty_ah
                for each, soh in zip(found, trials.soh[rows], strict=True)
                if each.capacity_ah and each.uncertainty_ah
            ]
    if len(ratios) < _FEWEST_TRIALS:
        return 1.0
    # A new cell differs by more than these do among themselves. And a few may agree by chance,
    # so they can narrow the doubt only so far.
    factor = np.quantile(ratios, _COVERED) / 2 * np.sqrt(1 + 1 / len(cells))
    return float(max(factor, _LEAST_FACTOR_CELLS / len(cells)))


def _parts(examples: Examples, window: WindowFeatures) -> list[Charge]:
    ends_ah = Readings([window]).ends(examples.stack)[0] * examples.unit_ah[:, None]
    return list(map(_part, examples.charges, ends_ah))


def _part(charge: Charge, ends_ah: Floats) -> Charge:
    """The rows between two charges, with a twentieth to spare; all, if it does not span them."""
    if not np.isfinite(ends_ah).all():
        return charge
    first, last = np.searchsorted(
        charge.charge_ah, ends_ah + np.ptp(ends_ah) * np.array([-1, 1]) / 40
    )
    rows = slice(max(first - 1, 0), last + 1)
    return replace(
        charge,
        charge_ah=charge.charge_ah[rows],
        voltage_v=charge.voltage_v[rows],
        temperature_c=None if charge.temperature_c is None else charge.temperature_c[rows],
        began_here=charge.began_here and first <= 1,
    )


def _spread(count: int, most: int) -> Integers:
    return np.unique(np.linspace(0, count - 1, most).round().astype(np.int64))


def _trend(soh: Floats, level_v: Floats) -> Floats:
    """Theil and Sen's line, which a spell of bad contact does not tilt."""
    run, rise = np.subtract.outer(soh, soh), np.subtract.outer(level_v, level_v)
    line = soh * (np.median(rise[run > 0] / run[run > 0]) if np.ptp(soh) else 0.0)
    return np.asarray(line + np.median(level_v - line))
