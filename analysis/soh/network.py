"""The published regressor: one hidden layer of 100 units."""

import numpy as np

from ..data import Floats
from ..ic.regression import Regression, landmarks, rows_of

_UNITS = 100  # as published
_DECAY = 1e-4  # of the weights; a judgement


def fit_network(features: Floats, scale: Floats, target: Floats) -> Regression:
    """Least squares with weight decay, by L-BFGS from a seeded start."""
    from scipy.optimize import minimize

    mean = features.mean(axis=0)
    scaled = (features - mean) / scale
    inputs = np.column_stack([scaled, np.ones(len(target))])
    spread = float(target.std())
    wanted = (target - target.mean()) / spread
    split = _UNITS * inputs.shape[1]

    def loss(parameters: Floats) -> tuple[float, Floats]:
        units, heights = parameters[:split].reshape(_UNITS, -1), parameters[split:]
        hidden = np.tanh(inputs @ units.T)
        miss = (hidden @ heights - wanted) / len(wanted)
        inner = (miss[:, None] * heights * (1 - hidden**2)).T @ inputs
        gradient = np.concatenate([inner.ravel(), miss @ hidden]) + _DECAY * parameters
        return float(len(wanted) * miss @ miss + _DECAY * parameters @ parameters) / 2, gradient

    start = np.random.default_rng(0).normal(size=split + _UNITS) * 0.3
    start[split:] *= 0.1
    found = minimize(loss, start, jac=True, method="L-BFGS-B", options={"maxiter": 200}).x
    [marks], [count] = landmarks(scaled[None], np.ones((1, len(target)), bool), 24)
    return Regression(
        mean=tuple(mean),
        scale=tuple(scale),
        intercept=target.mean(),
        weights=(0.0,) * len(mean),
        activation="tanh",
        units=rows_of(found[:split].reshape(_UNITS, -1)),
        heights=tuple(found[split:] * spread),
        landmarks=rows_of(marks[:count]),
    )
