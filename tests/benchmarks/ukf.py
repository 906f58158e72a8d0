"""Track SOC through a drive cycle on one model: SOC and the voltages of two RC pairs."""

import numpy as np

from tests.benchmarks import cell
from tests.benchmarks.races import race
from tests.benchmarks.results import Figure

TITLE = "Unscented Kalman filter"

ROWS = 18_000  # one a second
TRUE_SOC, GUESSED_SOC = 0.9, 0.6
SETTLED = slice(600, None)

_OHM, _TAU_S = np.array(cell.PAIRS).T
_KEEP = np.exp(-1 / _TAU_S)


def with_labctl(inputs):
    from labctl.analysis import Trace
    from labctl.analysis.soc import estimate_soc

    model = cell.labctl_model(cell.PAIRS)
    trace = Trace(inputs["time_s"], inputs["current_a"], inputs["voltage_v"])
    options = {"initial_soc": GUESSED_SOC, "method": "published", "only": ("thevenin",)}
    return lambda: {"soc": estimate_soc(model, trace, **options).soc}


def with_filterpy(inputs):
    from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter

    keep = np.array([1, *_KEEP])
    gain = np.array([1 / 3600 / cell.CAPACITY_AH, *(_OHM * (1 - _KEEP))])
    noise_v, drift_per_s, walk, doubt = inputs["tuning"].tolist()

    def advance(x, dt, current):
        return keep * x + gain * current

    def measure(x, current):
        return [np.interp(x[0], cell.SOC, cell.OCV_V) + x[1] + x[2] + cell.R0_OHM * current]

    def work():
        points = MerweScaledSigmaPoints(3, alpha=1, beta=2, kappa=1)
        ukf = UnscentedKalmanFilter(3, 1, 1.0, measure, advance, points)
        ukf.x, ukf.P = np.array([GUESSED_SOC, 0, 0]), np.diag([doubt**2, 1e-14, 1e-14])
        ukf.Q, ukf.R = 1e-16 * np.eye(3), np.array([[noise_v**2]])
        soc = []
        for current, voltage in zip(inputs["current_a"].tolist(), inputs["voltage_v"], strict=True):
            ukf.Q[0, 0] = drift_per_s**2 + walk**2 * abs(gain[0] * current)
            ukf.predict(current=current)
            ukf.update(voltage, current=current)
            soc.append(ukf.x[0])
        return {"soc": soc}

    return work


def drive():
    from scipy.signal import lfilter

    random = np.random.default_rng(0)
    current = np.repeat(random.normal(0, 1.5, ROWS // 20), 20)
    current += -0.7 * cell.CAPACITY_AH * 3600 / ROWS - current.mean()
    current[:20] = 0
    soc = TRUE_SOC + np.cumsum(current) / 3600 / cell.CAPACITY_AH
    pairs = sum(lfilter([r * (1 - k)], [1, -k], current) for r, k in zip(_OHM, _KEEP, strict=True))
    voltage = np.interp(soc, cell.SOC, cell.OCV_V) + cell.R0_OHM * current + pairs
    return {
        "time_s": np.arange(ROWS, dtype=float),
        "current_a": current,
        "voltage_v": voltage + random.normal(0, 0.005, ROWS),
    }


def compare(ours, theirs):
    worst = 100 * np.abs(ours["soc"] - theirs["soc"])[SETTLED].max()
    return worst < 0.25, f"after ten minutes the two SOCs stay within {worst:.2f} points"


def run():
    from labctl.analysis.soc.tuning import PUBLISHED

    tuning = [PUBLISHED.noise_v, PUBLISHED.drift_per_s, PUBLISHED.soc_walk, PUBLISHED.soc]
    result = race(
        "ukf",
        f"{ROWS:,} simulated steps",
        drive() | {"tuning": tuning},
        with_labctl,
        {"filterpy": with_filterpy},
        compare,
        target=100,
    )
    yield result
    for times in (result.ours, *result.peers):
        yield Figure(times.name, ROWS / times.warm_s, "steps/s")
