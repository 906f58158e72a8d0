"""A known circuit, simulated by an integrator of the tests' own."""

import numpy as np

from labctl.analysis import Trace

CAPACITY_AH = 2.0


def ocv_v(soc):
    return 3.3 + 0.7 * soc + 0.15 * soc**2


def respond(steps, pairs=((0.015, 30.0),), r0_ohm=0.03, soc=1.0, noise_v=1e-4, **more):
    """`steps` are (amperes, seconds, period). A row closes each interval, as cyclers log.

    `hysteresis_v` is half the gap between the curves, and `saturation_per_v` bends the first pair.
    """
    current = np.concatenate([[0.0], *(np.full(round(s / dt), a) for a, s, dt in steps)])
    interval = np.concatenate([[0.0], *(np.full(round(s / dt), dt) for _, s, dt in steps)])
    moved = current * interval / 3600 / CAPACITY_AH
    voltage = ocv_v(soc + np.cumsum(moved)) + r0_ohm * current
    bend, branch, states = more.get("saturation_per_v"), 1.0, [0.0] * len(pairs)
    for row, (amperes, seconds) in enumerate(zip(current, interval, strict=True)):
        for pair, (r_ohm, tau_s) in enumerate(pairs):
            steady = r_ohm * amperes
            if bend and pair == 0 and amperes:
                steady = np.arcsinh(bend * steady) / bend
                tau_s *= steady / (r_ohm * amperes)
            states[pair] = steady + (states[pair] - steady) * np.exp(-seconds / tau_s)
        branch = min(1.0, max(-1.0, branch + 2 * moved[row] / 0.05))
        voltage[row] += sum(states) + branch * more.get("hysteresis_v", 0.0)
    voltage += np.random.default_rng(0).normal(0, noise_v, len(voltage))
    ambient = np.full(len(voltage), more["ambient_c"]) if "ambient_c" in more else None
    return Trace(np.cumsum(interval), current, voltage, ambient_c=ambient)


def hppc(levels=9, pulses=(-2.0,)):
    """Unevenly sampled pulses, then a move down to the next tenth of SOC."""
    probes = [step for a in pulses for step in [(a, 10, 0.5), (0, 20, 0.5), (0, 900, 20)]]
    move = [(-1.0, 720 + 10 * sum(pulses), 10), (0, 100, 5), (0, 1800, 60)]
    return [(0, 60, 10), *(probes + move) * levels]


def drive(seconds=1500):
    return [(a, 5, 1) for a in np.random.default_rng(1).normal(-1.5, 1.5, seconds // 5)]
