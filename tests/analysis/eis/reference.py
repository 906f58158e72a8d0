"""A slow, dense search for the default circuit's best fit. It shares no code with labctl's."""

import numpy as np
from scipy.optimize import least_squares

from tests.analysis.eis.spectra import randles

FAR = 1.5  # times the best residual
_STEPS, _EXPONENTS, _DESCENTS = 36, np.linspace(0.4, 1, 7), 9
_SPACING = np.log(2)


def residual(spectrum, parameters):
    """RMS over all points, relative to |Z|."""
    z = spectrum.impedance_ohm
    return np.sqrt(np.mean(np.abs(randles(spectrum.frequency_hz, **parameters) / z - 1) ** 2))


def best_residual(spectrum, tau_range_s):
    """The least `residual` with both arcs in this range, the film's at least twice as fast.

    It tries 9,072 shapes of the two arcs with their best sizes, and descends with SciPy from the
    best shape in each ninth of the range of the slower arc.
    """
    s, z = 2j * np.pi * spectrum.frequency_hz, spectrum.impedance_ohm
    fastest, slowest = np.log(tau_range_s)

    def basis(log_tau, place, exponent):
        log_film = fastest + place * (log_tau - _SPACING - fastest)
        film = (s * np.exp(log_film)) ** exponent
        arcs = [1 / (1 + film), 1 / (1 + s * np.exp(log_tau))]
        return np.array([s / abs(s).max(), s**0, s**-0.5, *arcs]) / abs(z), film

    def stacked(values):
        return np.concatenate([values.real, values.imag], axis=-1)

    target = stacked(z / abs(z))

    def misses(x):
        return x[:5] @ stacked(basis(*x[5:])[0]) - target

    def slopes(x):
        columns, film = basis(*x[5:])
        by_film = -x[3] * columns[3] * film / (1 + film)
        by_tau = -x[4] * columns[4] * (1 - columns[4] * abs(z))
        reach = x[5] - _SPACING - fastest
        shape = [
            by_tau + by_film * x[7] * x[6],
            by_film * x[7] * reach,
            by_film * np.log(film) / x[7],
        ]
        return stacked(np.vstack([columns, shape])).T

    taus = np.linspace(fastest + _SPACING + 0.01, slowest, _STEPS)
    places, exponents = (a.ravel() for a in np.meshgrid(np.linspace(0, 1, _STEPS), _EXPONENTS))
    scanned = []
    for log_tau in taus:
        log_film = fastest + places * (log_tau - _SPACING - fastest)
        films = 1 / (1 + np.exp(exponents[:, None] * (np.log(s) + log_film[:, None]))) / abs(z)
        design = np.repeat(stacked(basis(log_tau, 0, 1)[0])[None], len(places), axis=0)
        design[:, 3] = stacked(films)
        gram = design @ design.mT
        sizes = np.linalg.solve(gram * (1 + 1e-9 * np.eye(5)), design @ target[:, None]).clip(1e-12)
        costs = (((sizes.mT @ design)[:, 0] - target) ** 2).sum(axis=1)
        i = costs.argmin()
        scanned.append((costs[i], *sizes[i, :, 0], log_tau, places[i], exponents[i]))
    bounds = ([0] * 5 + [fastest + _SPACING, 0, 0.4], [np.inf] * 5 + [slowest, 1, 1])
    starts = [band[band[:, 0].argmin(), 1:] for band in np.split(np.array(scanned), _DESCENTS)]
    cost = min(
        least_squares(misses, x, slopes, bounds, x_scale="jac", ftol=1e-5, max_nfev=60).cost
        for x in starts
    )
    return np.sqrt(2 * cost / len(z))
