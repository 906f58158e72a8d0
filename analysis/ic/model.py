"""Capacity from the IC curve around a peak."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Literal

import numpy as np

from ..errors import AnalysisError
from .calibration import Frame, Lives, doubt_factor, with_sensitivity
from .design import Factor, design_factors, peak_ranges, useful_lives
from .estimator import CapacityModel, same_rate
from .examples import Life
from .readings import ChargeStack, WindowFeatures
from .training import Examples, fit_windows, prune_windows, with_temperature

IcMethod = Literal["window", "peak"]

# Chosen among variants by their scores on the four ageing data sets of docs/validation.md.
_WIDTHS_V = (0.05, 0.1, 0.15, 0.2, 0.25, 0.3)
_GRID_V = 0.025
_WINDOW_STEPS = 10

# Judgements.
_LARGEST_SHARE = 0.7  # of the capacity: a window that holds more is no partial charge
_LEADS_V = 0.1  # the drop for which the advised stretch has room
_BELOW_TOP_V = 0.01  # the last window stops this far short of the CV stage


class IcModel(CapacityModel):
    """Capacity from the IC curve, for any size and series count, at the C-rate that was fitted."""

    KIND = "ic"

    method: IcMethod

    @property
    def best_window_v(self) -> tuple[float, float]:
        """The measured voltages that a charge should span, with room for a drop in the leads."""
        low_v, high_v = super().best_window_v
        if self.references is None or self.as_published:
            return low_v, high_v
        top_v = max(curve[-1] for curve in self.references.voltage_v)
        return low_v, round(max(min(high_v + _LEADS_V, top_v), high_v), 4)

    @property
    def as_published(self) -> bool:
        return self.method == "peak"


def fit_ic_model(
    lives: Sequence[Life],
    method: IcMethod = "window",
    *,
    factor: Factor | None = None,
    c_rate: float | None = None,
    widest_v: float = 0.3,
) -> IcModel:
    """Fit a model that tells the capacity from a part of a charge.

    Args:
        lives: One for each training cell, from `life_of`.
        method: "window" regresses on the shape of the curve across a peak. "peak" is the published
            straight line in a peak's height.
        factor: For "peak", one from `design_factors`; by default, the best. It sets the rate.
        c_rate: The charge rate to fit at. By default, the commonest.
        widest_v: For "window", the widest one, per series cell.

    Returns:
        A model that can be saved, with each window's cross-validated error.

    Raises:
        AnalysisError: No full cycle was charged at the rate that was asked for.
    """
    cells = Lives.of(useful_lives(lives) if method == "peak" else lives)
    groups = cells.by_rate
    c_rate = factor.c_rate if factor else c_rate
    matching = [
        k for k, g in enumerate(groups) if c_rate is None or same_rate(np.median(g.c_rate), c_rate)
    ]
    if not matching:
        rates = ", ".join(f"{np.median(group.c_rate):.2g}C" for group in groups)
        raise AnalysisError(f"No full cycle was charged at {c_rate:g}C. Choose from {rates}.")
    examples = groups[matching[0]]
    examples.require_fade()
    if method == "window":
        frame, examples, shaken = cells.levelled(matching[0])
        readings: Iterable[WindowFeatures] = _readings(examples, examples.stack, widest_v)
        readings = with_temperature(readings, examples.conditions)
        windows = prune_windows(fit_windows(readings, shaken, shaken.stack), examples)
    else:
        frame = Frame.of(examples, levelled=False)
        rate, factors = np.median(examples.c_rate), [factor] if factor else design_factors(lives)
        best = [each.reading for each in factors if same_rate(each.c_rate, rate)][:1]
        windows = tuple(fit_windows(best, examples, examples.stack, penalties=(1e-9,)))
    model = IcModel(
        conditions=examples.conditions,
        windows=with_sensitivity(windows, examples),
        references=frame.references,
        method=method,
    )
    if model.as_published:
        return model
    return model.model_copy(update={"doubt_factor": doubt_factor(model, frame, examples)})


def _readings(examples: Examples, stack: ChargeStack, widest_v: float) -> Iterator[WindowFeatures]:
    """Windows across each peak; anywhere, if the curves have none."""
    peaks = [usual for _, usual, _ in peak_ranges(examples)]
    bottom = float(np.median([charge.low_v for charge in examples.charges]))
    top = float(np.median([charge.high_v for charge in examples.charges]))
    starts = (np.arange(np.ceil(bottom / _GRID_V), top / _GRID_V) * _GRID_V).round(4)
    points = 1 if examples.few else _WINDOW_STEPS
    for width in [width for width in _WIDTHS_V if width < widest_v] + [widest_v]:
        ends = np.minimum(starts + width, top - _BELOW_TOP_V).round(4)
        shares = (stack.held_at(ends) - stack.held_at(starts)) / examples.soh[:, None]
        too_large = (width > _WIDTHS_V[0]) & ((shares > _LARGEST_SHARE).mean(axis=0) > 0.5)
        for low, high, large in zip(starts.tolist(), ends.tolist(), too_large, strict=True):
            if high - low < width - _GRID_V + 1e-6 or high <= low:
                break
            if not large and (not peaks or any(low < peak < high for peak in peaks)):
                yield WindowFeatures(kind="ic", start_v=low, end_v=high, points=points)
