"""Choose and fit the windows of a capacity model."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..cycles.summary import rate_groups
from ..data import Flags, Floats, Integers
from ..errors import AnalysisError
from .charges import Charge
from .estimator import Conditions, Window
from .examples import Life
from .readings import Reading, Stack
from .regression import fit_regression

FEWEST_EXAMPLES = 3
_MOST_PER_CELL = 300
_LEAST_FADE = 0.002
_MOST_WINDOWS = 150
_SPENT = 0.7  # of the capacity when new: below it, examples hardly count
_STRETCHES = 6
_MOST_FOLDS = 8
_BETWEEN_CELLS = 0.015  # of the capacity: what one cell cannot show of how others differ
_PENALTIES = (1e-5, 1e-4, 1e-3, 1e-2)


@dataclass(frozen=True)
class Examples:
    """The charges of all training cells, in units of each cell's rated capacity."""

    charges: Sequence[Charge]
    soh: Floats
    unit_ah: Floats
    cell: Integers
    rated: bool

    @classmethod
    def of(cls, lives: Sequence[Life]) -> "Examples":
        if not any(life.charges for life in lives):
            raise AnalysisError(
                "No cycle has both a constant-current charge and a full discharge, so there is "
                "nothing to fit. Give the cycles of an ageing test."
            )
        given = [life.rated_ah for life in lives if life.charges and life.rated_ah]
        usual = float(np.median(given or [life.new_ah for life in lives if life.charges]))
        rows = [
            (life.charges[k], life.capacity_ah[k], life.rated_ah or usual, cell)
            for cell, life in enumerate(lives)
            for k in range(len(life.charges))
        ]
        charges, capacity, unit, cell = zip(*rows, strict=True)
        return cls(charges, np.divide(capacity, unit), np.array(unit), np.array(cell), bool(given))

    def __getitem__(self, kept: Flags) -> "Examples":
        charges = [charge for charge, keep in zip(self.charges, kept, strict=True) if keep]
        return replace(
            self,
            charges=charges,
            soh=self.soh[kept],
            unit_ah=self.unit_ah[kept],
            cell=self.cell[kept],
        )

    @property
    def c_rate(self) -> Floats:
        return np.asarray(np.divide([charge.current_a for charge in self.charges], self.unit_ah))

    @property
    def foldings(self) -> list[Integers]:
        """Ways to leave examples out: by stretches of each life, and by cell.

        Cells alone would rank the windows by how two or three happen to differ.
        """
        stretch = np.zeros(len(self.cell), np.int64)
        for cell in np.unique(self.cell):
            own = self.importance[self.cell == cell]
            stretch[self.cell == cell] = (np.cumsum(own) - own / 2) / own.sum() * _STRETCHES
        return [(stretch + 2 * self.cell) % _STRETCHES, self.cell % _MOST_FOLDS]

    @property
    def new_soh(self) -> float:
        return float(np.quantile(self.soh, 0.98))

    @property
    def importance(self) -> Floats:
        """Cycles past the end of life only teach a model what they look like."""
        return np.interp(self.soh / self.new_soh, [0.6, _SPENT, 0.78], [0.01, 0.1, 1.0])

    @property
    def few(self) -> bool:
        """They support only a straight line."""
        return len(self.soh) < 16

    def by_rate(self) -> list["Examples"]:
        """A group for each charge rate, the commonest first."""
        rows = np.arange(len(self.soh))
        return [self[np.isin(rows, group)].thinned() for group in rate_groups(self.c_rate)]

    def thinned(self) -> "Examples":
        kept = np.zeros(len(self.soh), bool)
        for cell in np.unique(self.cell):
            rows = np.flatnonzero(self.cell == cell)
            kept[rows[np.linspace(0, len(rows) - 1, _MOST_PER_CELL).round().astype(int)]] = True
        return self[kept]

    def require_fade(self) -> None:
        if len(self.soh) < FEWEST_EXAMPLES or np.ptp(self.soh) < _LEAST_FADE:
            raise AnalysisError(
                f"A capacity model needs {FEWEST_EXAMPLES} full cycles at one charge rate, over "
                f"which the capacity changes by {_LEAST_FADE:.1%}. There are {len(self.soh)}, "
                f"changing by {np.ptp(self.soh):.2%}. Give more of the cell's life."
            )

    def conditions(self, offset_v: Floats | float = 0.0) -> Conditions:
        temperatures = [c.mean_temperature_c for c in self.charges if c.temperature_c is not None]
        known = np.array(temperatures, float)
        starts = np.array([charge.low_v for charge in self.charges]) - offset_v
        feet = [
            charge.voltage_at(charge.charge_ah[0] + 0.15 * charge.total_ah)
            for charge in self.charges
        ]
        return Conditions(
            capacity_ah=float(np.median(self.unit_ah)),
            rated=self.rated,
            c_rate=float(np.median(self.c_rate)),
            temperature_c=(known.min(), known.max()) if len(known) else None,
            soh=(max(self.soh.min(), _SPENT * self.new_soh), self.soh.max()),
            lowest_measured_soh=self.soh.min(),
            usual_start_v=float(np.quantile(starts[self.importance > 0.5], 0.9, method="lower"))
            + 0.1,
            foot_v=float(np.nanmedian(np.array(feet) - offset_v)),
            cells=len(np.unique(self.cell)),
            examples=len(self.soh),
            between_cells=0.0 if np.ptp(self.cell) else _BETWEEN_CELLS,
        )

    def stack(self, offset_v: Floats | float = 0.0) -> Stack:
        usual, offset_v = self.conditions(offset_v), offset_v + np.zeros(len(self.soh))
        return Stack(self.charges, self.unit_ah, offset_v, usual.usual_start_v, usual.foot_v)


def with_temperature(readings: Iterable[Reading], conditions: Conditions) -> list[Reading]:
    """The readings with the thermal features that the examples can teach."""
    if conditions.temperature_c is None:
        return list(readings)
    low, high = conditions.temperature_c
    plain = [r.model_copy(update={"temperature": high - low > 10}) for r in readings]
    if conditions.examples < 40 or conditions.cells < 2:
        return plain  # within one cell, warming would tell its age and carry to no other
    return plain + [r.model_copy(update={"warming": True}) for r in plain if r.points > 1]


def fit_windows(
    readings: Iterable[Reading],
    examples: Examples,
    stack: Stack,
    penalties: Sequence[float] = _PENALTIES,
) -> list[Window]:
    """A fit for each reading that most of the examples cover, best first."""
    windows, foldings, importance = [], examples.foldings, examples.importance
    for reading in readings:
        features = reading.measure(stack)
        seen = np.isfinite(features).all(axis=1)
        covered = np.average(seen, weights=importance)
        if seen.sum() < FEWEST_EXAMPLES or covered < 0.7:
            continue
        features, folds = features[seen], [each[seen] for each in foldings if np.ptp(each[seen])]
        scored = fit_regression(
            features,
            reading.scale(features),
            examples.soh[seen],
            folds,
            importance[seen],
            penalties,
        )
        # The charges that a window misses are the aged ones, which are the hardest.
        error = scored.error * float(np.sqrt(1 + 2 * (1 - covered)))
        windows.append(Window(reading=reading, regression=scored.regression, error=error))
    if not windows:
        raise AnalysisError(
            "The charges have too little voltage range in common to fit a model. "
            "Give cycles that are charged from a low state of charge."
        )
    return sorted(windows, key=lambda window: window.error)


def useful(windows: Sequence[Window], examples: Examples) -> tuple[Window, ...]:
    """Without those that tell little, or that a charge cannot cover without a better one."""
    telling = min(0.6 * examples.soh[examples.importance > 0.5].std(), 0.04)
    worst = max(telling, 1.3 * windows[0].error)
    kept: list[Window] = []
    for window in windows:
        own = window.reading
        superseded = any(
            other.start_v >= own.start_v - 1e-9
            and other.end_v <= own.end_v + 1e-9
            and other.warming <= own.warming
            for other in (better.reading for better in kept)
        )
        if not superseded and window.error <= worst:
            kept.append(window)
    # The narrowest are the last, and the ones that a short charge needs.
    chosen = np.linspace(0, 1, min(len(kept), _MOST_WINDOWS)) * (len(kept) - 1)
    return tuple(kept[index] for index in chosen.round().astype(int))
