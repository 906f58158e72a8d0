"""Samples at a fixed period, which a difference equation needs."""

from dataclasses import dataclass

import numpy as np

from ..data import Flags, Floats, Integers
from ..ecm.load import Load

EXCITED_S = 120.0  # how long after a change of current the voltage still tells of the circuit
LEAD_S = 20.0  # before a change, the voltage tells of the OCV
_USUAL_PERIOD_S = 1.0


@dataclass(frozen=True)
class Samples:
    period_s: float
    row: Integers  # the first row by which each sample is known
    current_a: Floats
    voltage_v: Floats
    charge_ah: Floats
    follows: Flags  # one period after the sample before
    excited: Flags


def samples_of(load: Load, voltage_v: Floats, period_s: float | None) -> Samples:
    """The rows themselves if they are evenly spaced; else the stretches after each change."""
    size = np.abs(load.current_a)
    change = np.abs(np.diff(load.current_a, prepend=load.current_a[0]))
    noise = 10 * float(np.quantile(change, 0.25))
    jumped = (change > max(0.02 * size.max(), min(noise, 0.2 * size.max()))) & ~load.gap_before
    usual = float(np.median(load.interval_s[load.interval_s > 0]))
    even = np.abs(load.interval_s - usual) < 0.2 * usual
    if period_s is None and even[1:].mean() > 0.9 and even[jumped].sum() >= 0.9 * jumped.sum():
        jumps = load.elapsed_s[jumped]
        since = load.elapsed_s - max(EXCITED_S, 10 * usual)
        excited = np.searchsorted(jumps, load.elapsed_s + LEAD_S) > np.searchsorted(jumps, since)
        rows = np.arange(len(load))
        # In the difference equation a current holds from its own sample to the next.
        charge = np.cumsum(np.roll(load.current_a, 1) * load.interval_s * ~load.gap_before) / 3600
        return Samples(usual, rows, load.current_a, voltage_v, charge, even, excited)

    period = period_s or _USUAL_PERIOD_S
    lead = int(LEAD_S / period) + 1
    # A row at a step's end is followed by the new current, so a change dates from the row before.
    changes = load.elapsed_s[np.flatnonzero(jumped) - 1]
    apart = np.flatnonzero(np.diff(changes) > EXCITED_S + (lead + 2) * period)
    stretches = [
        burst[0] + period * np.arange(-lead, (burst[-1] - burst[0] + EXCITED_S) / period)
        for burst in np.split(changes, apart + 1)
        if len(burst)
    ]
    time = np.concatenate([np.empty(0), *stretches]) + 1e-6 * period
    time = time[(time >= 0) & (time <= load.elapsed_s[-1])]
    row = np.searchsorted(load.elapsed_s, time)
    voltage = np.where(jumped[row], voltage_v[row], np.interp(time, load.elapsed_s, voltage_v))
    voltage[load.gap_before[row]] = np.nan
    follows = np.abs(np.diff(time, prepend=-np.inf) - period) < 0.01 * period
    charge = np.interp(time, load.elapsed_s, load.net_charge_ah)
    return Samples(
        period, row, load.current_a[row], voltage, charge, follows, np.ones_like(follows)
    )
