"""The 180 V, 5.3 Ah pack of Kim, Heo and Kang (2008), sampled exactly."""

import numpy as np

from labctl.analysis import Trace

PACK = {"r0_ohm": 0.11, "rct_ohm": 0.06, "cdl_f": 78.99, "dcir_ohm": 0.1627}


def pack_trace(noise_v=0.0, volts_per_soc=0.0, period_s=1.0, seconds=600, rest_s=0, r0_ohm=0.11):
    """Ten seconds each of rest, 5C discharge, rest and 5C charge; then `rest_s` of rest."""
    time = np.arange(round((seconds + rest_s) / period_s)) * period_s
    phase = (time + 1e-9) // 10 % 4
    current = 26.5 * np.select([time >= seconds, phase == 1, phase == 3], [0, -1, 1], 0)
    keep = np.exp(-period_s / (PACK["rct_ohm"] * PACK["cdl_f"]))
    pair = np.zeros(len(time))
    for k in range(1, len(time)):
        pair[k] = keep * pair[k - 1] + (1 - keep) * PACK["rct_ohm"] * current[k - 1]
    soc = (np.cumsum(current) - current) * period_s / 3600 / 5.3
    noise = np.random.default_rng(0).normal(0, noise_v, len(time))
    return Trace(time, current, 180 + volts_per_soc * soc + r0_ohm * current + pair + noise)
