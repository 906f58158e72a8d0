"""Bounded Levenberg-Marquardt on a circuit, compiled.

A circuit is a list of nodes, each before its parent. Every node has three slots in the vector of
unknowns: a size, the logarithm of a time constant, and an exponent. A slot that is not listed as
free keeps its value. Frequencies and impedances come scaled to about one.

The loops are written out because array expressions take numba several times longer to compile.
"""

import math

import numpy as np
from numba import njit

from ..data import Complexes, Floats, Integers
from .nodes import ARC, GERISCHER, OPEN_WARBURG, PARALLEL, POWER, SERIES

_ORDER_STIFFNESS = 1.0  # of the penalty on two arcs out of order, beside residuals of about 0.01


@njit(cache=True, error_model="numpy", fastmath=True)
def linearise(
    nodes: Integers,
    free: Integers,
    x: Floats,
    log_omega: Floats,
    measured: Complexes,
    weights: Floats,
    work: Complexes,
    rows: Floats,
) -> None:
    """Fill `rows` with the weighted derivatives by each free slot and, last, the residuals.

    A row of `nodes` is its shape, its parent, and whether its size is a logarithm.
    """
    count, points = len(nodes), len(log_omega)
    value, gain = work[3], work[4]  # work[0:3] are the derivatives by a node's own slots
    for node in range(count):
        for k in range(points):
            value[node, k] = 0
    for node in range(count):
        shape, parent, logarithmic = nodes[node, 0], nodes[node, 1], nodes[node, 2]
        size = math.exp(x[3 * node]) if logarithmic else x[3 * node]
        log_tau, exponent = x[3 * node + 1], x[3 * node + 2]
        turn = complex(math.cos(exponent * math.pi / 2), math.sin(exponent * math.pi / 2))
        for k in range(points):
            z = value[node, k]
            if shape == PARALLEL:
                z = z.conjugate() * (1 / (z.real * z.real + z.imag * z.imag))
            elif shape != SERIES:
                position = log_omega[k] + log_tau
                u = turn * math.exp(exponent * position) if exponent else turn
                # `slope` is the derivative of `unit` by log(u).
                if shape == POWER:
                    unit = slope = u
                elif shape == ARC:
                    unit = (1 + u).conjugate() * (1 / ((1 + u.real) ** 2 + u.imag * u.imag))
                    slope = -u * unit * unit
                else:
                    unit, slope = _diffusion(shape, u)
                z = size * unit
                work[0, node, k] = z if logarithmic else unit
                work[1, node, k] = slope * (size * exponent)
                work[2, node, k] = slope * complex(size * position, size * math.pi / 2)
            value[node, k] = z
            if parent >= 0:
                if nodes[parent, 0] == PARALLEL:
                    z = z.conjugate() * (1 / (z.real * z.real + z.imag * z.imag))
                value[parent, k] += z
    for k in range(points):
        gain[count - 1, k] = weights[k]
        miss = (value[count - 1, k] - measured[k]) * weights[k]
        rows[len(free), k], rows[len(free), points + k] = miss.real, miss.imag
    for node in range(count - 2, -1, -1):
        parent = nodes[node, 1]
        for k in range(points):
            gain[node, k] = gain[parent, k]
            if nodes[parent, 0] == PARALLEL:
                z = value[node, k]
                share = value[parent, k] * z.conjugate() * (1 / (z.real**2 + z.imag**2))
                gain[node, k] *= share * share
    for i in range(len(free)):
        node, slot = free[i] // 3, free[i] % 3
        for k in range(points):
            change = gain[node, k] * work[slot, node, k]
            rows[i, k], rows[i, points + k] = change.real, change.imag


@njit(cache=True, error_model="numpy")
def _diffusion(shape: int, u: complex) -> tuple[complex, complex]:
    """`u` is j w tau for a Gerischer element, and its square root for a finite Warburg."""
    if shape == GERISCHER:
        unit = 1 / np.sqrt(1 + u)
        return unit, -0.5 * u * unit * unit * unit
    decay = np.exp(-2 * u)
    ratio = (1 + decay) / (1 - decay) if shape == OPEN_WARBURG else (1 - decay) / (1 + decay)
    return ratio / u, 1 - ratio * ratio - ratio / u


@njit(cache=True, error_model="numpy", fastmath=True)
def _normal_equations(
    rows: Floats, free: Integers, x: Floats, ordered: Integers, gap: float, normal: Floats
) -> float:
    """Fill `normal` with the products of the rows, and return the cost."""
    last = len(free)
    for i in range(last + 1):
        for j in range(i + 1):
            total = 0.0
            for k in range(rows.shape[1]):
                total += rows[i, k] * rows[j, k]
            normal[i, j] = normal[j, i] = total
    for pair in range(len(ordered)):
        fast, slow = ordered[pair, 0], ordered[pair, 1]
        excess = x[free[fast]] + gap - x[free[slow]]
        if excess > 0:
            normal[fast, fast] += _ORDER_STIFFNESS
            normal[slow, slow] += _ORDER_STIFFNESS
            normal[fast, slow] -= _ORDER_STIFFNESS
            normal[slow, fast] -= _ORDER_STIFFNESS
            normal[last, fast] += _ORDER_STIFFNESS * excess
            normal[last, slow] -= _ORDER_STIFFNESS * excess
            normal[last, last] += _ORDER_STIFFNESS * excess * excess
    return float(normal[last, last])


@njit(cache=True, error_model="numpy")
def _bounded_step(
    normal: Floats, damping: float, room: Floats, system: Floats, step: Floats
) -> None:
    """Solve the damped equations, holding at its bound each unknown that would cross it.

    `room` is the least and the most that each may move; where they are equal it is held.
    """
    size = len(step)
    for _ in range(size):
        for i in range(size):
            held = room[0, i] == room[1, i]
            for j in range(size):
                system[i, j] = 0.0 if held else normal[i, j]
            system[i, i] = 1.0 if held else normal[i, i] * (1 + damping) + 1e-9 * damping + 1e-30
            step[i] = room[0, i] if held else -normal[size, i]
        for i in range(size):
            for below in range(i + 1, size):
                factor = system[below, i] / system[i, i]
                for j in range(i + 1, size):
                    system[below, j] -= factor * system[i, j]
                step[below] -= factor * step[i]
        for i in range(size - 1, -1, -1):
            for j in range(i + 1, size):
                step[i] -= system[i, j] * step[j]
            step[i] /= system[i, i]
        first, reach, bound = -1, 1.0, 0.0
        for i in range(size):
            limit = room[0, i] if step[i] < 0 else room[1, i]
            if room[0, i] != room[1, i] and abs(limit) < reach * abs(step[i]):
                first, reach, bound = i, limit / step[i], limit
        if first < 0:
            return
        room[0, first] = room[1, first] = step[first] = bound


@njit(cache=True, error_model="numpy", nogil=True)
def descend(
    nodes: Integers,
    free: Integers,
    limits: Floats,
    ordered: Integers,
    gap: float,
    log_omega: Floats,
    measured: Complexes,
    weights: Floats,
    work: Complexes,
    rows: Floats,
    starts: Floats,
    costs: Floats,
    iterations: int,
) -> None:
    """Move each of `starts` downhill, in place, and put its sum of squares in `costs`.

    `limits` holds each free slot's lower bound, upper bound and longest step. Each pair in
    `ordered` names two free slots, of which the first must stay `gap` below the second.
    """
    size = len(free)
    normal, trial_normal = np.empty((size + 1, size + 1)), np.empty((size + 1, size + 1))
    system, room = np.empty((size, size)), np.empty((2, size))
    step, trial = np.empty(size), np.empty(starts.shape[1])
    for start in range(len(starts)):
        x = starts[start]
        for slot in range(len(x)):
            trial[slot] = x[slot]
        cost, damping = np.inf, 1e-3
        for _ in range(iterations + 1):
            linearise(nodes, free, trial, log_omega, measured, weights, work, rows)
            trial_cost = _normal_equations(rows, free, trial, ordered, gap, trial_normal)
            if trial_cost < cost:
                settled = cost - trial_cost < 1e-8 * trial_cost and damping < 1
                normal, trial_normal, cost = trial_normal, normal, trial_cost
                for slot in range(len(x)):
                    x[slot] = trial[slot]
                if settled:
                    break
                damping = max(damping / 5, 1e-12)
            elif damping > 1e6 or cost == np.inf:
                break
            else:
                damping = max(damping * 8, 1e-5)
            for i in range(size):
                room[0, i] = max(limits[0, i] - x[free[i]], -limits[2, i])
                room[1, i] = min(limits[1, i] - x[free[i]], limits[2, i])
            _bounded_step(normal, damping, room, system, step)
            for i in range(size):
                trial[free[i]] = min(max(x[free[i]] + step[i], limits[0, i]), limits[1, i])
        costs[start] = cost
