"""Charge curves of an aged cell, extrapolated from its early life."""

import numpy as np

from ..data import Floats
from ..errors import AnalysisError
from ..ic.charges import Charge
from ..ic.training import Examples

LOWEST_SOH = 0.75  # of the capacity when new
_SOC = np.linspace(0.004, 1, 250)
_COUNT = 400


def synthetic_examples(early: Examples, offset_v: Floats, *, published: bool = False) -> Examples:
    """Curves from new to 75% SOH, with `offset_v` already taken off.

    Voltage at each SOC is fitted as a line in the capacity lost. As published, only its mean slope
    is kept: a resistance that grows. Otherwise the change of shape is kept too. Early life says
    little about how fast either will go on, so both vary from curve to curve, on top of the early
    curves' own scatter: a model fitted to them must lean on what holds regardless.
    """
    voltage = np.array(
        [
            charge.voltage_at(_SOC * soh * unit)
            for charge, soh, unit in zip(early.charges, early.soh, early.unit_ah, strict=True)
        ]
    )
    voltage -= offset_v[:, None]
    # SOC is counted from the start of the charge, so only the charges from empty can serve.
    reach = np.isfinite(voltage).sum(axis=1)
    whole = reach >= 0.93 * np.quantile(reach, 0.75)
    covered = np.isfinite(voltage[whole]).all(axis=0)
    voltage, soh, soc = voltage[whole][:, covered], early.soh[whole], _SOC[covered]
    if len(soh) < 3 or len(soc) < 50 or np.ptp(soh) < 0.002:
        raise AnalysisError(
            "Extrapolating from early life needs three charges from empty, at different capacities."
        )
    design = np.column_stack([np.ones(len(soh)), 1 - soh / soh.mean()])
    level, slope = fitted = np.linalg.lstsq(design, voltage)[0]
    scatter = voltage - design @ fitted

    random = np.random.default_rng(0)
    new = soh.max() / soh.mean()
    loss = random.uniform(1 - 1.02 * new, 1 - LOWEST_SOH * new, (_COUNT, 1))
    if published:
        curves = level + slope.mean() * loss
    else:
        # Resistance may fall while a new cell settles, but it does not go on falling.
        slope = slope - min(float(np.median(slope)), 0.0)
        pace = np.exp(0.25 * random.normal(size=(_COUNT, 1)))
        rise_v = 0.25 * random.uniform(-0.5, 1.5, (_COUNT, 1))
        waves = np.cos(np.pi * np.arange(1, 9)[:, None] * soc)
        bend_v = (
            random.normal(size=(_COUNT, len(waves)))
            @ waves
            * (0.01 + 0.02 * np.gradient(level, soc))
        )
        curves = level + loss * (slope * pace + rise_v + bend_v) + random.choice(scatter, _COUNT)
    aged = (1 - loss[:, 0]) * soh.mean()
    rate = float(np.median(early.c_rate))
    temperatures = random.choice(
        np.array([c.mean_temperature_c for c in early.charges], float), _COUNT
    )
    charges = [
        Charge(soc * capacity, curve, rate, np.full(len(soc), heat) if np.isfinite(heat) else None)
        for capacity, curve, heat in zip(aged, curves, temperatures, strict=True)
    ]
    return Examples(charges, aged, np.ones(_COUNT), np.arange(_COUNT) % 4, early.rated)
