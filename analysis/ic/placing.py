"""Find how far leads and contacts have moved a charge in voltage, from its shape alone.

At a constant current, a series resistance or a voltmeter's offset adds a constant. A part of a
charge is slid along each of some reference curves; where the shapes agree, what is left between
them is that constant. It needs no step in current, which a partial log seldom has.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Annotated, Self

import numpy as np
from pydantic import Field, PositiveFloat

from ..data import Complexes, Flags, Floats, Integers
from ..order_statistics import median
from ..saved import Part
from .charges import Charge

STEP = 0.005  # of the capacity, between the points of a curve
FEWEST_POINTS = 6
REACH_V = 0.2  # the furthest that a curve is looked for, either way
MOST_DOUBT_V = 0.05  # a curve with more has no place; one too short to slide is given this
_LENGTHS = (16, 32, 64, 128)  # in points, of the parts on which left-out curves are tried
_SD_PER_MEDIAN = 1.48  # of the sizes of normal errors
_BEFORE, _AFTER = 12, 40  # points by which a charge may outrun the references
_CURVES_AT_ONCE = 32
_SIGNS = np.array([[-1], [-1], [-1], [-2], [1]])  # with which a reference enters each of the sums
_QUICK_SIZES = (64, 96, 128, 160, 192, 200, 216, 240, 256, 288, 320, 384, 512)  # of transforms

# Judgements, made with the four ageing data sets of docs/validation.md in view.
_STEEP_V = 1.5  # per unit of capacity: on steeper parts a trifle of charge is many millivolts
_STRETCH = 0.1  # how far a curve may be stretched in charge, at the cost of this misfit:
_STRETCH_COST_V = 0.001
_STIFFNESS = np.diag((_STRETCH_COST_V / np.array([STEP, _STRETCH, np.inf])) ** 2)
_LEAST_MISFIT_V = 2e-4
_POWER = 8  # of the least misfit over a place's own: its weight
_SAME_PLACE_V = 0.04
_LEAST_USUAL_V, _ONE_CELL = 5e-4, 2.0  # other cells are taken to misfit this many times its own
_PLAY, _LEAST_PLAY_V = 2.0, 0.001  # times the scatter of the offsets that are found
_USUAL = 0.9  # the quantile of the left-out curves' misfits that counts as usual


@dataclass(frozen=True)
class Placement:
    """Where a charge lies against the reference curves."""

    offset_v: float  # above them
    doubt_v: float  # RMS distance to the other places at which it fits
    strangeness: float = 0.0  # its misfit, over the usual one of a left-out curve


class References(Part):
    """Charges through the life of the training cells, at every `STEP` of the capacity."""

    voltage_v: tuple[Annotated[tuple[float, ...], Field(min_length=FEWEST_POINTS)], ...] = Field(
        min_length=1
    )
    usual_misfit_v: tuple[PositiveFloat, PositiveFloat, PositiveFloat, PositiveFloat]  # by length
    scatter_v: float = Field(ge=0)  # of the offsets found for parts of left-out curves

    @classmethod
    def of(cls, curves: Sequence[Floats], cell: Integers) -> Self:
        """From `sampled` curves. Each is tried, in parts, on those of the other cells."""
        table, folds = _Table.of(curves), cell if np.ptp(cell) else np.arange(len(cell))
        parts = [
            curve[int(max(len(curve) - length, 0) * (0.618 * (index + row) % 1)) :][:length]
            for index, curve in enumerate(curves)
            for row, length in enumerate(_LENGTHS)
        ]
        others = {fold: table.only(folds != fold) if np.ptp(folds) else table for fold in {*folds}}
        tables = (others[fold] for fold in folds for _ in _LENGTHS)
        found = np.array(list(map(_place, tables, _sliders(table, parts))))
        offsets, _, misfits = found.reshape(len(curves), len(_LENGTHS), 3).T
        usual = np.maximum.accumulate(np.quantile(np.minimum(misfits, REACH_V), _USUAL, axis=1))
        return cls(
            voltage_v=tuple(tuple(curve.round(5).tolist()) for curve in curves),
            usual_misfit_v=tuple(
                np.maximum(usual, _LEAST_USUAL_V) * (1 if np.ptp(cell) else _ONE_CELL)
            ),
            scatter_v=_SD_PER_MEDIAN * float(np.median(np.abs(offsets[1:]))),
        )

    @cached_property
    def _table(self) -> "_Table":
        return _table_of(self.voltage_v)

    @property
    def play_v(self) -> float:
        """How far a placement may miss. Models are fitted to be blind to that much."""
        return max(_PLAY * self.scatter_v, _LEAST_PLAY_V)

    def place(self, curves: Sequence[Floats]) -> list[Placement]:
        """The place of each `sampled` curve."""
        long_enough = tuple(curve.tobytes() for curve in curves if len(curve) >= FEWEST_POINTS)
        places = iter(_places(self._table, long_enough, self.play_v / _PLAY))
        found = []
        for curve in curves:
            if len(curve) < FEWEST_POINTS:
                found.append(Placement(0.0, MOST_DOUBT_V))
                continue
            offset, doubt, misfit = next(places)
            usual = float(np.interp(len(curve), _LENGTHS, self.usual_misfit_v))
            # A noisier bench is no other cell. Second differences show the noise, times sqrt(6).
            noise = 0.6 * median(np.abs(curve[2:] - 2 * curve[1:-1] + curve[:-2]))
            found.append(Placement(offset, doubt, misfit / float(np.hypot(usual, noise))))
        return found


def sampled(charge: Charge, unit_ah: float, first: int = 0) -> Floats:
    """The mean voltage in each `STEP` of `unit_ah`, from this point of `charge.rising` on."""
    voltage, held = (each[first:] for each in charge.rising)
    count = min(int((held[-1] - held[0]) / unit_ah / STEP), int(2 / STEP))
    at = held[0] + (np.arange(4 * count) + 0.5) * STEP / 4 * unit_ah
    return np.asarray(np.interp(at, held, voltage).reshape(count, 4).sum(axis=1) / 4)


def levels(curves: Sequence[Floats]) -> Floats:
    """How far each curve lies above the median one, by least squares over all pairs."""
    table, every = _Table.of(curves), np.arange(len(curves))
    apart, weight = np.zeros((2, len(curves), len(curves)))
    for index, slider in enumerate(_sliders(table, curves)):
        offset, squares = _slide(table, slider)
        best = squares.argmin(axis=1)
        apart[index], weight[index] = offset[every, best], 1 / squares[every, best]
    both, pulls = weight + weight.T, weight * apart
    found = np.linalg.lstsq(np.diag(both.sum(axis=1)) - both, pulls.sum(axis=1) - pulls.sum(axis=0))
    return np.asarray(found[0] - np.median(found[0]))


@dataclass(frozen=True, eq=False)
class _Table:
    """Reference curves, as Fourier transforms of their voltages about `level_v` and the squares."""

    voltages: Complexes
    squares: Complexes
    level_v: float
    size: int  # points in a curve
    transform_size: int

    @classmethod
    def of(cls, curves: Sequence[Floats]) -> Self:
        rows = _padded(curves)
        level_v, size = float(rows.mean()), rows.shape[1]
        transform_size = next(n for n in _QUICK_SIZES if n >= size) if size <= 512 else size
        voltages, squares = np.fft.rfft([rows - level_v, (rows - level_v) ** 2], transform_size)
        return cls(voltages, squares, level_v, size, transform_size)

    def only(self, kept: Flags) -> Self:
        return replace(self, voltages=self.voltages[kept], squares=self.squares[kept])


@lru_cache(maxsize=16)
def _table_of(voltage_v: tuple[tuple[float, ...], ...]) -> _Table:
    return _Table.of([np.array(curve) for curve in voltage_v])


@lru_cache(maxsize=4)
def _places(
    table: _Table, curves: tuple[bytes, ...], scatter_v: float
) -> list[tuple[float, float, float]]:
    """A cell's IC and SOH models mostly have the same references, and read each charge in turn."""
    sliders = _sliders(table, [np.frombuffer(curve) for curve in curves])
    return [_place(table, slider, scatter_v) for slider in sliders]


def _padded(curves: Sequence[Floats]) -> Floats:
    """A row for each curve, carried on straight at both ends."""
    lengths, last = np.array([len(curve) for curve in curves]), FEWEST_POINTS - 1
    at = np.arange(-_BEFORE, lengths.max() + _AFTER)
    joined, firsts = np.concatenate(curves), (np.cumsum(lengths) - lengths)[:, None]
    lasts = firsts + lengths[:, None] - 1
    before = (joined[firsts + 1] - joined[firsts]) * np.minimum(at, 0)
    after = (joined[lasts] - joined[lasts - last]) / last * np.maximum(firsts + at - lasts, 0)
    return np.asarray(joined[np.clip(firsts + at, firsts, lasts)] + before + after)


@dataclass(frozen=True)
class _Slider:
    """What is needed of a curve to fit it at every starting point of a reference at once.

    Beside the offset, a shift of less than a point and a slight stretch are fitted, both linearly.
    These three are made orthogonal, with the offset last, so that each takes its own square off
    the misfit. Each is a weighted sum, and so a correlation with the reference plus a constant.
    """

    kernels: Complexes  # for those three, the voltages' product, and the reference's squares
    constants: Floats
    offset_per_unit: float
    starts: int


def _sliders(table: _Table, curves: Sequence[Floats]) -> Iterator[_Slider]:
    for first in range(0, len(curves), _CURVES_AT_ONCE):
        some = [curve[: table.size] for curve in curves[first : first + _CURVES_AT_ONCE]]
        counts = [len(curve) for curve in some]
        at = np.arange(max(counts))
        voltage, basis = np.zeros((len(some), len(at))), np.zeros((len(some), 3, len(at)))
        for row, (slope, _, one), curve in zip(voltage, basis, some, strict=True):
            count = len(curve)
            row[:count], one[:count] = curve - table.level_v, 1.0
            slope[1 : count - 1] = (curve[2:] - curve[:-2]) / (2 * STEP)
            slope[0], slope[count - 1] = (
                (curve[1] - curve[0]) / STEP,
                (curve[-1] - curve[-2]) / STEP,
            )
        weight = basis[:, 2:] / (1 + (basis[:, :1] / _STEEP_V) ** 2) ** 2
        weight /= weight.sum(axis=2, keepdims=True)
        basis[:, 1] = basis[:, 0] * STEP * (at - weight @ at)
        weighted = basis * weight
        whitening = np.linalg.inv(np.linalg.cholesky(weighted @ basis.mT + _STIFFNESS))
        rows = np.concatenate([whitening @ weighted, weight * voltage[:, None], weight], axis=1)
        constants = np.vecdot(rows[:, :4], voltage[:, None]) * table.transform_size
        kernels = np.fft.rfft(rows * _SIGNS, table.transform_size).conj()
        for index, count in enumerate(counts):
            per_unit, starts = whitening[index, 2, 2], table.size - count + 1
            yield _Slider(kernels[index, :, None], constants[index, :, None], per_unit, starts)


def _place(
    table: _Table, slider: _Slider, scatter_v: float = REACH_V
) -> tuple[float, float, float]:
    """The offset, its doubt and the least misfit.

    A bench is taken to be as likely within `scatter_v` of the training cells' as anywhere else in
    reach, so a curve whose shape cannot decide stays where it was measured. Its doubt is the
    shape's alone.
    """
    offset, squares = _slide(table, slider)
    least = float(squares.min())
    if not math.isfinite(least):
        return 0.0, REACH_V, least
    near = squares < 3**2 * least
    offset, weight = offset[near], (least / squares[near]) ** (_POWER // 2)
    near_zero = np.exp(-0.5 / scatter_v**2 * offset**2) / (math.sqrt(2 * math.pi) * scatter_v)
    likely = weight * (near_zero + 1 / (2 * REACH_V))
    likely *= np.abs(offset - offset[likely.argmax()]) < _SAME_PLACE_V
    found = float(offset @ likely / likely.sum())
    return found, math.sqrt((offset - found) ** 2 @ weight / weight.sum()), math.sqrt(least)


def _slide(table: _Table, slider: _Slider) -> tuple[Floats, Floats]:
    """The offset and mean square misfit of a curve, by reference and then by starting point."""
    products = slider.kernels[:4] * table.voltages
    products[3] += slider.kernels[4] * table.squares
    products[..., 0] += slider.constants
    sums = np.fft.irfft(products, table.transform_size)[..., : slider.starts]
    squares = sums[3] - np.einsum("ijk,ijk->jk", sums[:3], sums[:3])
    squares = np.maximum(squares, 0, out=squares) + _LEAST_MISFIT_V**2
    offset = sums[2] * slider.offset_per_unit
    squares[np.abs(offset) >= REACH_V] = np.inf
    return offset, squares
