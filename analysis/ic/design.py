"""IC factor design: which peak, voltage step and charge rate follow the capacity best."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..data import Floats
from ..errors import AnalysisError
from .curves import choose_smoothing, smooth_ic
from .examples import Life
from .peaks import find_peaks, track_peaks
from .readings import ChargeStack, WindowFeatures
from .training import FEWEST_EXAMPLES, LEAST_COVERED, Examples

STEPS_V = (0.01, 0.02, 0.05, 0.07, 0.1)  # those of Song's thesis (2024)

# Judgements.
_USEFUL_SOH = 0.75  # of the capacity when new: a straight line holds only above it
_FEWEST_TO_RANK = 6  # cycles: fewer correlate well by chance, so they rank last
_LATE_START, _EARLY_END = 0.8, 0.2  # quantiles of the charges' ends, between which a step must lie
_EDGE_SHIFTS, _MOST_R_LOST = (-1 / 3, 1 / 3), 0.2  # in steps; what that may take off a sound r
_PEAK_QUANTILES = (0.02, 0.5, 0.98)  # a peak's lowest, usual and highest voltage


@dataclass(frozen=True)
class Factor:
    """One choice of peak, voltage step and charge rate."""

    peak: int  # from 1, by rising voltage at this rate
    voltage_v: float  # where it usually is
    step_v: float
    c_rate: float
    r: float  # Pearson's, between its height and the capacity
    rmse: float  # of the straight line, over rated capacity, in sample
    window_v: tuple[float, float]  # its height is the highest IC between these
    height_ah_per_v: Floats
    capacity_ah: Floats
    # Its r does not survive moving the steps' edges: a narrow peak is drifting across one of them.
    artefact: bool = False

    @property
    def reading(self) -> WindowFeatures:
        return _reading(*self.window_v, self.step_v)


def design_factors(lives: Sequence[Life], steps_v: Sequence[float] = STEPS_V) -> list[Factor]:
    """Rank every peak x voltage step x charge rate by how well its height follows the capacity.

    Args:
        lives: One for each cell, from `life_of`. Only cycles above 75% SOH are used.
        steps_v: The voltage steps to try, per series cell.

    Returns:
        The factors, from the highest correlation to the lowest. The artefacts come after the rest,
        and a peak that grows as the cell fades comes last.

    Raises:
        AnalysisError: A voltage step is out of range, or the curves have no peak that lasts.
    """
    groups = Examples.of(useful_lives(lives)).by_rate()
    groups[0].require_fade()
    if not all(0.001 <= step <= 0.5 for step in steps_v):
        raise AnalysisError("A voltage step must be between 0.001 and 0.5 V for each series cell.")
    factors = [factor for group in groups for factor in factors_at_one_rate(group, steps_v)]
    if not factors:
        raise AnalysisError(
            "The IC curves have no peak that lasts. Peaks vanish as the rate rises: "
            "charge more slowly, and from a lower state of charge."
        )
    enough = min(_FEWEST_TO_RANK, max(len(factor.capacity_ah) for factor in factors))
    return sorted(factors, key=lambda f: (len(f.capacity_ah) < enough, f.r < 0, f.artefact, -f.r))


def useful_lives(lives: Sequence[Life]) -> list[Life]:
    return [life.above(_USEFUL_SOH) for life in lives]


def factors_at_one_rate(examples: Examples, steps_v: Sequence[float]) -> list[Factor]:
    if len(examples.soh) < FEWEST_EXAMPLES:
        return []
    stack, rate = examples.stack, float(np.median(examples.c_rate))
    bottom = np.quantile([charge.low_v for charge in examples.charges], _LATE_START, method="lower")
    top = np.quantile([charge.high_v for charge in examples.charges], _EARLY_END, method="higher")
    factors = []
    for number, (low, usual, high) in enumerate(peak_ranges(examples), 1):
        for step in steps_v:
            first = max(np.floor(low / step), np.ceil(bottom / step - 1e-6))
            last = min(np.floor(high / step) + 1, np.floor(top / step + 1e-6))
            if not first * step <= usual < last * step:
                continue
            window = (round(first * step, 6), round(last * step, 6))
            height = _reading(*window, step).measure(stack)[:, 0]
            seen = np.isfinite(height)
            height, soh, unit = height[seen], examples.soh[seen], examples.unit_ah[seen]
            if (
                len(soh) < max(FEWEST_EXAMPLES, LEAST_COVERED * len(seen))
                or min(np.ptp(height), np.ptp(soh)) < 1e-9
            ):
                continue
            r = float(np.corrcoef(height, soh)[0, 1])
            rmse = float(soh.std() * np.sqrt(max(1 - r * r, 0)))
            artefact = r < 0 or _moved_r(examples, stack, window, step) < r - _MOST_R_LOST
            measured = height * unit, soh * unit
            factors.append(Factor(number, usual, step, rate, r, rmse, window, *measured, artefact))
    return factors


def _moved_r(
    examples: Examples, stack: ChargeStack, window_v: tuple[float, float], step_v: float
) -> float:
    """The least r with the steps' edges moved, and one more step to keep the peak inside."""
    found = [1.0]
    for shift in _EDGE_SHIFTS:
        low_v = window_v[0] + (shift - (shift > 0)) * step_v
        edges = low_v + step_v * np.arange(round(np.ptp(window_v) / step_v) + 2)
        height = np.fmax.reduce(np.diff(stack.held_at(edges)), axis=1)
        seen = np.isfinite(height)
        height, soh = height[seen], examples.soh[seen]
        if len(soh) >= FEWEST_EXAMPLES and min(np.ptp(height), np.ptp(soh)) > 1e-9:
            found.append(float(np.corrcoef(height, soh)[0, 1]))
    return min(found)


def peak_ranges(examples: Examples) -> list[tuple[float, float, float]]:
    """The lowest, usual and highest voltage of each peak, following all cells by falling SOH."""
    examples = examples[examples.in_service]
    order = np.argsort(-examples.soh)[:: len(examples.soh) // 100 + 1]
    charges = [examples.charges[index] for index in order]
    smoothing = choose_smoothing(charges)
    tracks = track_peaks([find_peaks(smooth_ic(charge, smoothing)) for charge in charges])
    ranges = (np.nanquantile(track.voltage_v, _PEAK_QUANTILES).tolist() for track in tracks)
    return [(low, usual, high) for low, usual, high in ranges]


def _reading(low_v: float, high_v: float, step_v: float) -> WindowFeatures:
    return WindowFeatures(
        kind="peak", start_v=low_v, end_v=high_v, points=round((high_v - low_v) / step_v)
    )
