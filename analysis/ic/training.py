"""Choose and fit the windows of a capacity model."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..cycles.summary import rate_groups
from ..data import Flags, Floats, Integers
from ..errors import AnalysisError
from ..order_statistics import quantile
from .charges import Charge
from .estimator import Conditions, Window
from .examples import Life
from .readings import ChargeStack, Readings, WindowFeatures, alike
from .regression import fit_regressions

_MOST_PER_CELL = 300
_MOST_WINDOWS = 150
_MOST_FOLDS = 8
_ROWS_AT_ONCE = 4000  # windows times examples, for the arrays to stay in the processor's cache

# The rest are judgements, made with the four ageing data sets of docs/validation.md in view.
# What the examples must offer.
FEWEST_EXAMPLES = 3
LEAST_FADE = 0.002  # SOH
LEAST_COVERED = 0.7  # of them must cover a window
_FEWEST_FOR_SHAPE, _FEWEST_FOR_WARMING = 16, 40
_TEMPERATURE_SPAN_C = 10.0  # over a wider one, the mean temperature is a feature

# An example's importance, at these shares of the capacity when new. On those data, models erred by
# up to 20 points below 60%.
SPENT = 0.7
_IMPORTANCE_AT, _IMPORTANCE = (0.6, SPENT, 0.78), (0.01, 0.1, 1.0)
_NEW_QUANTILE = 0.98  # of the examples' SOH

# A charge is part full if it begins this far above this quantile of the examples' starts.
_PART_FULL_V, _START_QUANTILE = 0.1, 0.9
_FOOT = 0.15  # of a charge from empty is its steep foot

# Scoring and keeping windows.
_STRETCHES = 6
_PENALTIES = (1e-5, 1e-4, 1e-3, 1e-2)
_BETWEEN_CELLS = 0.018  # of the capacity: what one cell cannot show of how others differ
_MOST_ERROR_SOH, _MOST_ERROR_OF_SPREAD = 0.04, 0.6  # a window must err by less than both
_NEAR_BEST = 1.3  # or by no more than this many times the best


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

    def __getitem__(self, kept: Flags | Integers) -> "Examples":
        charges = [self.charges[row] for row in np.arange(len(self.soh))[kept]]
        return replace(
            self,
            charges=charges,
            soh=self.soh[kept],
            unit_ah=self.unit_ah[kept],
            cell=self.cell[kept],
        )

    def moved(self, by_v: Floats) -> "Examples":
        return replace(self, charges=list(map(Charge.moved, self.charges, by_v)))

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

    @cached_property
    def new_soh(self) -> float:
        return quantile(self.soh, _NEW_QUANTILE)

    @cached_property
    def importance(self) -> Floats:
        """Each example's weight. Those past the end of life only show what they look like."""
        return np.interp(self.soh / self.new_soh, _IMPORTANCE_AT, _IMPORTANCE)

    @property
    def in_service(self) -> Flags:
        """Which examples come before the end of life."""
        return self.importance > 0.5

    @property
    def few(self) -> bool:
        """Whether the examples support only a straight line."""
        return len(self.soh) < _FEWEST_FOR_SHAPE

    def by_rate(self) -> list["Examples"]:
        """A group for each charge rate, the commonest first."""
        rows = np.arange(len(self.soh))
        return [self[np.isin(rows, group)].thinned() for group in rate_groups(self.c_rate)]

    def thinned(self, most_per_cell: int = _MOST_PER_CELL) -> "Examples":
        kept = np.zeros(len(self.soh), bool)
        for cell in np.unique(self.cell):
            rows = np.flatnonzero(self.cell == cell)
            kept[rows[np.linspace(0, len(rows) - 1, most_per_cell).round().astype(int)]] = True
        return self[kept]

    def require_fade(self) -> None:
        if len(self.soh) < FEWEST_EXAMPLES or np.ptp(self.soh) < LEAST_FADE:
            raise AnalysisError(
                f"A capacity model needs {FEWEST_EXAMPLES} full cycles at one charge rate, over "
                f"which the capacity changes by {LEAST_FADE:.1%}. There are {len(self.soh)}, "
                f"changing by {np.ptp(self.soh):.2%}. Give more of the cell's life."
            )

    @cached_property
    def conditions(self) -> Conditions:
        temperatures = [c.mean_temperature_c for c in self.charges if c.temperature_c is not None]
        known = np.array(temperatures, float)
        starts = np.array([charge.low_v for charge in self.charges])
        late_start_v = np.quantile(starts[self.in_service], _START_QUANTILE, method="lower")
        feet = [
            charge.voltage_at(charge.charge_ah[0] + _FOOT * charge.total_ah)
            for charge in self.charges
        ]
        return Conditions(
            capacity_ah=float(np.median(self.unit_ah)),
            rated=self.rated,
            c_rate=float(np.median(self.c_rate)),
            temperature_c=(known.min(), known.max()) if len(known) else None,
            soh=(max(self.soh.min(), SPENT * self.new_soh), self.soh.max()),
            lowest_measured_soh=self.soh.min(),
            usual_start_v=float(late_start_v) + _PART_FULL_V,
            foot_v=float(np.nanmedian(np.array(feet, float))),
            cells=len(np.unique(self.cell)),
            examples=len(self.soh),
            between_cells=0.0 if np.ptp(self.cell) else _BETWEEN_CELLS,
        )

    @cached_property
    def stack(self) -> ChargeStack:
        usual = self.conditions
        return ChargeStack(self.charges, self.unit_ah, usual.usual_start_v, usual.foot_v)


def with_temperature(
    readings: Iterable[WindowFeatures], conditions: Conditions
) -> list[WindowFeatures]:
    """The readings with the thermal features that the examples can teach."""
    if conditions.temperature_c is None:
        return list(readings)
    low, high = conditions.temperature_c
    plain = [
        r.model_copy(update={"temperature": high - low > _TEMPERATURE_SPAN_C}) for r in readings
    ]
    if conditions.examples < _FEWEST_FOR_WARMING or conditions.cells < 2:
        return plain  # within one cell, warming would tell its age and carry to no other
    return plain + [r.model_copy(update={"warming": True}) for r in plain if r.points > 1]


def fit_windows(
    readings: Iterable[WindowFeatures],
    examples: Examples,
    stack: ChargeStack,
    penalties: Sequence[float] = _PENALTIES,
) -> list[Window]:
    """A fit for each reading that most of the examples cover, best first."""
    readings, foldings, importance = list(readings), examples.foldings, examples.importance
    windows: dict[int, Window] = {}
    for group in alike(reading.shape for reading in readings):
        for rows in np.array_split(
            group, min(len(group) * len(importance) // _ROWS_AT_ONCE + 1, len(group))
        ):
            some = Readings([readings[row] for row in rows])
            features = some.measure(stack)
            seen = np.isfinite(features).all(axis=2)
            covered = seen @ importance / importance.sum()
            kept = (seen.sum(axis=1) >= FEWEST_EXAMPLES) & (covered >= LEAST_COVERED)
            if not kept.any():
                continue
            features, rows, covered = features[kept], rows[kept], covered[kept]
            fits = fit_regressions(
                features, some.scale(features), examples.soh, foldings, importance, penalties
            )
            for at, scored in fits.items():
                # The charges that a window misses are the aged ones, which are the hardest.
                error = scored.error * (1 + 2 * (1 - covered[at])) ** 0.5
                windows[rows[at]] = Window(
                    reading=readings[rows[at]], regression=scored.regression, error=error
                )
    if not windows:
        raise AnalysisError(
            "The charges have too little voltage range in common to fit a model. "
            "Give cycles that are charged from a low state of charge."
        )
    return [windows[row] for row in sorted(windows, key=lambda row: (windows[row].error, row))]


def prune_windows(windows: Sequence[Window], examples: Examples) -> tuple[Window, ...]:
    """Drop the windows that tell little, or that no charge covers without a better one."""
    telling = min(_MOST_ERROR_OF_SPREAD * examples.soh[examples.in_service].std(), _MOST_ERROR_SOH)
    worst = max(telling, _NEAR_BEST * windows[0].error)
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
