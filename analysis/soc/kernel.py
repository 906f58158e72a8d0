"""The fused unscented Kalman filter, compiled. Import this module only where it is used.

The states are SOC, a slow voltage offset that stands for the model's error, factors on the
resistance and on the charge counted, and two for the unknown past: how far the slowest pair was
charged before the first row, and on which side of the hysteresis the cell then was. RC voltages
and hysteresis follow from the current, so they run beside the filter. The constants stay in this
file so that numba's cache follows them.
"""

import math

from numba import njit

from ..data import Floats

SOC, OFFSET, RESISTANCE, COUNTING, PAST_LOAD, PAST_BRANCH = range(6)
STATES = 6
OCV_MODEL, THEVENIN, RANDLES = range(3)

# Rows of the input, and of the output.
INTERVAL, CURRENT, MEAN_CURRENT, MOVED, VOLTAGE, PLACE, DEPLETION = range(7)
SOC_SD, FUSED_V, MODEL_V, WEIGHT = 4, 5, 6, 9
OUTPUTS = 12

# What is carried beside the states. Each model has a weight and a residual variance.
LAST_CURRENT, STRAIN, UNSETTLED, LEAD = range(4)
# The hysteresis state lies between LOW and HIGH, which meet as the cell travels. FELT is what is
# left of the slowest pair's first voltage, and LEAN the odds that the past was like the present.
LOW, HIGH, FELT, LEAN, SINCE_S, SINCE_AS, SINCE_SOC = range(4, 11)
WEIGHTS, VARIANCES, PAIR_V = 11, 14, 17

# The tables are indexed by temperature, SOC and column. The curves' columns are the OCV, the
# hysteresis and the doubt in both. The circuit's are R0 of Thevenin and
# of Randles, then R, tau and saturation of each pair, Thevenin's first.
LOWEST_SOC, HIGHEST_SOC = -0.3, 1.3

(NOISE_V, NOISE_SHARE, OFFSET_V, OFFSET_SHARE, OFFSET_SOC, OFFSET_S, SOC_WALK) = range(7)
(DRIFT_PER_S, RESISTANCE_WALK, COUNTING_WALK, OUTLIER, WEIGHT_FLOOR) = range(7, 12)
(NOISE_S, SETTLING_S, CAUTION, WEIGHT_S, OFFSET_HYSTERESIS) = range(12, 17)

_DEPLETION_S = 100.0  # as in ecm.circuit
_STRAIN_S = 100.0
_VARIANCE_S = 600.0
_SPREAD = 2.0  # deviations, of the sigma points: alpha 1, n + kappa 4 and beta 2
_HEADING_SOC = 0.003  # this much travel shows which way the cell is going

_part = njit(error_model="numpy", inline="always")


@_part
def _at(table: Floats, place: float, soc: float, column: int) -> float:
    last = table.shape[1] - 1
    x = min(max((soc - LOWEST_SOC) * (last / (HIGHEST_SOC - LOWEST_SOC)), 0.0), last - 1e-9)
    row, at = int(place), int(x)
    x, y = x - at, place - row
    cold = table[row, at, column] + x * (table[row, at + 1, column] - table[row, at, column])
    warm = table[row + 1, at, column] * (1 - x) + x * table[row + 1, at + 1, column]
    return float(cold + y * (warm - cold))


@_part
def _weigh(carried: Floats, log_likelihood: Floats, floor: float) -> None:
    """Bayes' rule, among the models that have any weight."""
    best, total = -math.inf, 0.0
    for model in range(3):
        if carried[WEIGHTS + model] > 0:
            best = max(best, log_likelihood[model])
    for model in range(3):
        if carried[WEIGHTS + model] > 0:
            weight = carried[WEIGHTS + model] * math.exp(log_likelihood[model] - best)
            carried[WEIGHTS + model] = max(weight, floor)
            total += carried[WEIGHTS + model]
    for model in range(3):
        carried[WEIGHTS + model] /= total


@njit(cache=True, error_model="numpy")
def run(
    rows: Floats,
    curves: Floats,
    circuit: Floats,
    thevenin_pairs: int,
    branch_per_soc: float,
    tuning: Floats,
    x: Floats,
    p: Floats,
    carried: Floats,
    work: Floats,
    out: Floats,
) -> None:
    """Filter `rows` into `out`, moving `x`, `p` and `carried` on. `work` is 3 x 6 of zeros."""
    slope, cross, drop = work[0], work[1], work[2]
    slope[OFFSET] = 1.0
    for k in range(rows.shape[1]):
        interval, current, voltage = rows[INTERVAL, k], rows[CURRENT, k], rows[VOLTAGE, k]
        moved, place = rows[MOVED, k], rows[PLACE, k]
        travel = abs(moved)

        # The prediction is linear, where the unscented transform is exact.
        x[SOC] += moved * x[COUNTING]
        keep = math.exp(-travel / tuning[OFFSET_SOC] - interval / tuning[OFFSET_S])
        x[OFFSET] *= keep
        for i in range(STATES):
            p[SOC, i] += moved * p[COUNTING, i]
            p[OFFSET, i] *= keep
        for i in range(STATES):
            p[i, SOC] += moved * p[i, COUNTING]
            p[i, OFFSET] *= keep
        offset_variance = tuning[OFFSET_V] ** 2 + (tuning[OFFSET_SHARE] * carried[STRAIN]) ** 2
        offset_variance += (tuning[OFFSET_HYSTERESIS] * _at(curves, place, x[SOC], 1)) ** 2
        p[SOC, SOC] += tuning[SOC_WALK] ** 2 * travel + tuning[DRIFT_PER_S] ** 2 * interval
        p[OFFSET, OFFSET] += (1 - keep * keep) * offset_variance
        p[RESISTANCE, RESISTANCE] += tuning[RESISTANCE_WALK] ** 2 * travel
        p[COUNTING, COUNTING] += tuning[COUNTING_WALK] ** 2 * travel

        soc = x[SOC]
        carried[SINCE_S] += interval
        carried[SINCE_AS] += interval * rows[MEAN_CURRENT, k]
        carried[SINCE_SOC] += moved
        low = carried[LOW] = min(max(carried[LOW] + moved * branch_per_soc, -1.0), 1.0)
        high = carried[HIGH] = min(max(carried[HIGH] + moved * branch_per_soc, -1.0), 1.0)
        heading = carried[SINCE_SOC] / (abs(carried[SINCE_SOC]) + _HEADING_SOC)
        branch = (high + low + (high - low) * (carried[LEAN] * heading + x[PAST_BRANCH])) / 2
        if rows[DEPLETION, k]:
            lead = rows[DEPLETION, k] * rows[MEAN_CURRENT, k]
            left = (carried[LEAD] - lead) * math.exp(-interval / _DEPLETION_S)
            carried[LEAD] = lead + (left if abs(left) > 1e-30 else 0.0)
        surface = soc + carried[LEAD]
        r0 = _at(circuit, place, surface, 0)
        drop[OCV_MODEL], drop[THEVENIN] = 0.0, r0 * current
        drop[RANDLES] = _at(circuit, place, surface, 1) * current
        for pair in range(len(carried) - PAIR_V):
            r = _at(circuit, place, surface, 2 + 3 * pair)
            steady = r * rows[MEAN_CURRENT, k]
            scaled = abs(steady) * _at(circuit, place, surface, 4 + 3 * pair)
            share = 1.0
            if scaled > 1e-3:
                share = math.log(scaled + math.sqrt(scaled * scaled + 1)) / scaled
            spans = interval / (share * _at(circuit, place, surface, 3 + 3 * pair))
            decay = math.exp(-min(spans, 50.0))
            if pair == thevenin_pairs - 1:
                felt = carried[FELT] = carried[FELT] * decay if carried[FELT] > 1e-9 else 0.0
                slope[PAST_LOAD] = felt * r * carried[SINCE_AS] / (carried[SINCE_S] + _STRAIN_S)
            left = (carried[PAIR_V + pair] - share * steady) * decay
            carried[PAIR_V + pair] = share * steady + (left if abs(left) > 1e-30 else 0.0)
            drop[THEVENIN if pair < thevenin_pairs else RANDLES] += carried[PAIR_V + pair]

        # A model that outweighs the others together is used alone.
        hysteresis_v = _at(curves, place, soc, 1)
        slope[PAST_BRANCH] = hysteresis_v * (high - low) / 2
        open_v = _at(curves, place, soc, 0) + branch * hysteresis_v
        rest_v = open_v + slope[PAST_LOAD] * x[PAST_LOAD]
        fused, alone = 0.0, -1
        for model in range(3):
            weight = out[WEIGHT + model, k] = carried[WEIGHTS + model]
            out[MODEL_V + model, k] = rest_v + x[RESISTANCE] * drop[model] + x[OFFSET]
            fused += weight * drop[model]
            if weight > 0.5:
                alone = model
        discord = 0.0
        for model in range(3):
            discord += carried[WEIGHTS + model] * (drop[model] - fused) ** 2
        if alone >= 0:
            fused = drop[alone]
        centre = out[FUSED_V, k] = rest_v + x[RESISTANCE] * fused + x[OFFSET]

        carried[UNSETTLED] *= tuning[SETTLING_S] / (interval + tuning[SETTLING_S])
        if carried[UNSETTLED] < 1e-9:
            carried[UNSETTLED] = 0.0
        if interval > 0 and math.isfinite(voltage):
            strain = max(abs(fused), abs(voltage - rest_v))
            carried[STRAIN] += (strain - carried[STRAIN]) * interval / (interval + _STRAIN_S)
            # Errors last a while, so faster readings say no more. Nor is a reading exact just
            # after the current has jumped.
            noise = tuning[NOISE_V] ** 2 + (tuning[NOISE_SHARE] * strain) ** 2
            unknown = discord + _at(curves, place, soc, 2) ** 2
            noise = (noise + tuning[CAUTION] * unknown) * max(1.0, tuning[NOISE_S] / interval)
            noise += carried[UNSETTLED] ** 2 * max(1.0, 2 * tuning[SETTLING_S] / interval)
            noise += (r0 * (current - carried[LAST_CURRENT])) ** 2

            # Only SOC acts nonlinearly, so one pair of sigma points gives the whole transform.
            reach = _SPREAD * math.sqrt(max(p[SOC, SOC], 1e-20))
            up, down = soc + reach, soc - reach
            above = _at(curves, place, up, 0) + branch * _at(curves, place, up, 1) - open_v
            below = _at(curves, place, down, 0) + branch * _at(curves, place, down, 1) - open_v
            bend = (above + below) / (2 * _SPREAD**2)
            slope[SOC], slope[RESISTANCE] = (above - below) / (2 * reach), fused
            variance = noise + (_SPREAD**2 + 1) * bend * bend
            for i in range(STATES):
                total = 0.0
                for j in range(STATES):
                    total += p[i, j] * slope[j]
                cross[i] = total
                variance += slope[i] * total
            shared = (
                variance - noise + carried[UNSETTLED] ** 2 + (tuning[NOISE_SHARE] * strain) ** 2
            )
            surprise = voltage - centre - bend
            variance = max(variance, (surprise / tuning[OUTLIER]) ** 2)
            for i in range(STATES):
                gain = cross[i] / variance
                x[i] += gain * surprise
                for j in range(STATES):
                    p[i, j] -= gain * cross[j]
            x[SOC] = min(max(x[SOC], LOWEST_SOC), HIGHEST_SOC)
            x[RESISTANCE] = min(max(x[RESISTANCE], 0.3), 5.0)
            x[COUNTING] = min(max(x[COUNTING], 0.5), 3.0)

            # At rest the models agree, and at the start the SOC is wrong: neither tells them apart.
            neglected = max(drop[THEVENIN] ** 2, drop[RANDLES] ** 2)
            if neglected > 9 * tuning[NOISE_V] ** 2 + 100 * carried[UNSETTLED] ** 2:
                for model in range(3):
                    squared = (voltage - out[MODEL_V + model, k]) ** 2
                    spread = carried[VARIANCES + model]
                    spread += (squared - spread) * interval / (interval + _VARIANCE_S)
                    carried[VARIANCES + model] = spread
                    spread += tuning[NOISE_V] ** 2 + tuning[CAUTION] * shared
                    if model == OCV_MODEL:  # or it would pass the polarisation off as SOC
                        spread += tuning[CAUTION] * neglected
                    drop[model] = -0.5 * (squared / spread + math.log(spread))
                    drop[model] *= interval / (interval + tuning[WEIGHT_S])
                _weigh(carried, drop, tuning[WEIGHT_FLOOR])
        carried[LAST_CURRENT] = current
        for i in range(PAST_LOAD):
            out[i, k] = x[i]
        out[SOC_SD, k] = math.sqrt(max(p[SOC, SOC], 0.0))
