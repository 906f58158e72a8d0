"""Smooth curves through tables. They avoid scipy, since merely reading a lab needs them."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


def hermite(x: Array, y: Array, slopes: Array, wanted: Array) -> Array:
    """Cubic pieces with the given slopes at the points, and level beyond the ends."""
    inside = np.clip(wanted, x[0], x[-1])
    piece = np.clip(np.searchsorted(x, inside) - 1, 0, len(x) - 2)
    width = np.diff(x)[piece]
    t, secant = (inside - x[piece]) / width, np.diff(y)[piece] / width
    bend = (1 - t) * (slopes[piece] - secant) - t * (slopes[piece + 1] - secant)
    return np.asarray(y[piece] + width * t * (secant + (1 - t) * bend))


def pchip_slopes(x: Array, y: Array) -> Array:
    """Slopes with which no piece overshoots its ends."""
    widths = np.diff(x)
    secants = np.diff(y) / widths
    if len(secants) == 1:
        return np.repeat(secants, 2)
    before, after = secants[:-1], secants[1:]
    weight = (widths[:-1] + 2 * widths[1:]) / (3 * (widths[:-1] + widths[1:]))
    blend = weight * after + (1 - weight) * before
    means = np.divide(before * after, blend, out=np.zeros_like(blend), where=before * after > 0)
    ends = 2 * secants[[0, -1]] - means[[0, -1]]
    first, last = np.where(ends * secants[[0, -1]] > 0, ends, 0.0)
    return np.array([first, *means, last])


def spline_slopes(x: Array, y: Array) -> Array:
    """Slopes with which the curvature is continuous too. Needs four points."""
    widths = np.diff(x)
    secants = np.diff(y) / widths
    left, right, inner = widths[:-1], widths[1:], np.arange(1, len(widths))
    system = np.zeros((len(x), len(x)))
    system[inner, inner - 1], system[inner, inner + 1] = right, left
    system[inner, inner] = 2 * (left + right)
    # The first piece goes on bending as the second does; the last ends straight.
    both = widths[0] + widths[1]
    system[0, :2], system[-1, -2:] = (widths[1], both), (1, 2)
    first = ((widths[0] + 2 * both) * widths[1] * secants[0] + widths[0] ** 2 * secants[1]) / both
    known = [first, *(3 * (right * secants[:-1] + left * secants[1:])), 3 * secants[-1]]
    return np.linalg.solve(system, known).astype(np.float64)
