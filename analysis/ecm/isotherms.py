"""Fit each temperature in turn, starting from the one with the most to go on."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..data import Flags, Floats
from .circuit import coldness
from .load import Load
from .model import Circuit, EcmModel, Isotherm, Pair, Verdict
from .placing import circuit_knots, is_curve, ocv_knots, temperature_levels
from .problem import ENERGY_UNIT, Layout, Piece, Problem
from .sampling import thin
from .solve import Solution, assumed_circuit, first_guess, solve

_WORTH_A_PAIR = 0.9  # another pair must shrink the residuals to this share
_NOISE_ALIKE = 0.1
_CLOSE_ENOUGH_V = 5e-4
_LEAST_HYSTERESIS_V = 0.001
_HYSTERESIS_WIDTHS = (0.02, 0.05, 0.1, 0.2, 0.4)
_USUAL_WIDTH = 0.1
# Pulses hardly measure depletion, so it is taken to go with the 10 s polarisation of a cell.
_DEPLETION_PER_V = 0.3
_REFUTED = 1.05  # unless it makes the residuals this much larger


def fit_placed(
    loads: Sequence[Load], socs: Sequence[Floats], capacity_ah: float, pairs: int | None
) -> EcmModel:
    kept = [thin(load, soc) for load, soc in zip(loads, socs, strict=True)]
    socs = [soc[rows] for soc, rows in zip(socs, kept, strict=True)]
    loads = [load.keeping(rows) for load, rows in zip(loads, kept, strict=True)]
    levels = [
        [
            Piece(*parts)
            for parts in zip(loads, socs, level, strict=True)
            if _has_voltage(parts[0], parts[2])
        ]
        for level in temperature_levels(loads)
    ]
    levels = sorted(filter(None, levels), key=_temperature)
    # Slow curves alone say little of the circuit, so their temperatures come last.
    dynamic = [not all(is_curve(p.load, p.soc, p.wanted) for p in level) for level in levels]
    reach = [
        _coverage(level) * (1.0 if rich else 0.1)
        for level, rich in zip(levels, dynamic, strict=True)
    ]
    first = min(
        (index for index in range(len(levels)) if reach[index] > 0.9 * max(reach)),
        key=lambda index: abs(_temperature(levels[index]) - 25),
    )
    knots = circuit_knots([p.load for p in levels[first]], [p.soc for p in levels[first]])
    low, high = min(soc.min() for soc in socs), max(soc.max() for soc in socs)
    grid = ocv_knots(low, high, knots)
    problems = [Problem(level, grid, knots, _temperature(level)) for level in levels]

    width = _USUAL_WIDTH if _has_both_branches(problems[first]) else None
    problems[first].use_hysteresis(width)
    if dynamic[first]:
        best = _choose_pairs(problems[first], grid, knots, pairs)
    else:
        layout = Layout(grid, knots, pairs or 1)
        best = solve(
            problems[first], layout, assumed_circuit(problems[first], layout), curves_only=True
        )
    depletes = False
    if dynamic[first] and best.layout.pairs > 1:
        problems[first].use_depletion(_usual_depletion(problems[first], best, capacity_ah))
        tried = solve(problems[first], best.layout, first_guess(problems[first], best.layout))
        if depletes := tried.spread_v < _REFUTED * best.spread_v:
            best = tried
        else:
            problems[first].use_depletion(0.0)
    if width is not None:
        width, best = _choose_width(problems[first], best, not dynamic[first])
    solutions = {first: best}
    others = [index for index in range(len(levels)) if index != first]
    for index in sorted(others, key=lambda index: (not dynamic[index], abs(index - first))):
        problems[index].use_hysteresis(width)
        solved = {problems[each].temperature_c: solutions[each] for each in sorted(solutions)}
        like = _expected(solved, problems[index].temperature_c)
        problem, curves_only = problems[index], not dynamic[index]
        found = solve(problem, best.layout, like, borrowed=True, curves_only=curves_only)
        if depletes:
            problem.use_depletion(_usual_depletion(problem, found, capacity_ah))
            found = solve(problem, best.layout, like, borrowed=True, curves_only=curves_only)
        solutions[index] = found
    voltage = np.concatenate([load.voltage_v for load in loads])
    model = EcmModel(
        capacity_ah=capacity_ah,
        soc=tuple(knots),
        ocv_soc=tuple(grid),
        isotherms=tuple(_isotherm(each, solutions[index]) for index, each in enumerate(problems)),
        hysteresis_width=width or _USUAL_WIDTH,
        min_voltage_v=float(np.nanmin(voltage)),
        max_voltage_v=float(np.nanmax(voltage)),
    )
    return _with_law(model)


def _has_voltage(load: Load, wanted: Flags) -> bool:
    return bool(np.isfinite(load.voltage_v[wanted]).sum() > 2)


def _temperature(level: Sequence[Piece]) -> float:
    readings = np.concatenate([piece.load.temperature_c[piece.wanted] for piece in level])
    return float(np.median(np.nan_to_num(readings, nan=25.0)))


def _coverage(level: Sequence[Piece]) -> int:
    return len(np.unique(np.concatenate([np.round(50 * p.soc[p.wanted]) for p in level])))


def _has_both_branches(problem: Problem) -> bool:
    """Whether much of the SOC range was passed both ways: else hysteresis is part of the OCV."""
    problem.use_hysteresis(_USUAL_WIDTH)
    bins = np.round(20 * problem.soc)
    both = np.intersect1d(bins[problem.branch > 0.9], bins[problem.branch < -0.9])
    return len(both) > max(3, 0.4 * len(np.unique(bins)))


def _choose_pairs(problem: Problem, grid: Floats, knots: Floats, pairs: int | None) -> Solution:
    best: Solution | None = None
    for count in [pairs] if pairs else [1, 2, 3]:
        layout = Layout(grid, knots, count)
        solution = solve(problem, layout, first_guess(problem, layout))
        if best is None or _is_worth_a_pair(solution, best):
            best = solution
        elif best.spread_v < _CLOSE_ENOUGH_V * problem.cells:
            break
    assert best is not None
    return best


def _is_worth_a_pair(richer: Solution, simpler: Solution) -> bool:
    """In a noisy log the residuals hardly shrink, but they lose their pattern."""
    patterned = simpler.alike > _NOISE_ALIKE and richer.alike < simpler.alike / 2
    return richer.spread_v < (1.0 if patterned else _WORTH_A_PAIR) * simpler.spread_v


def _usual_depletion(problem: Problem, solution: Solution, capacity_ah: float) -> float:
    layout, x = solution.layout, solution.x

    def typical(tables: Sequence[slice]) -> Floats:
        return np.exp([[np.median(x[table])] for table in tables])

    saturation, none = np.exp(x[layout.saturation])[:, None], np.zeros(1)
    circuit = Circuit(
        none, none, typical([layout.r0])[0], typical(layout.r), typical(layout.tau), saturation
    )
    return _DEPLETION_PER_V * float(circuit.dcir_ohm(capacity_ah)[0]) / problem.cells


def _choose_width(
    problem: Problem, start: Solution, curves_only: bool
) -> tuple[float | None, Solution]:
    tried = {}
    for width in _HYSTERESIS_WIDTHS:
        problem.use_hysteresis(width)
        tried[width] = solve(problem, start.layout, start.x, curves_only=curves_only)
    width = min(tried, key=lambda each: tried[each].spread_v)
    layout, x = start.layout, tried[width].x.copy()
    if np.median(x[layout.hysteresis]) < _LEAST_HYSTERESIS_V * problem.cells:
        problem.use_hysteresis(None)
        return None, solve(problem, layout, x, curves_only=curves_only)
    problem.use_hysteresis(width)
    return width, tried[width]


def _expected(solved: Mapping[float, Solution], temperature_c: float) -> Floats:
    """The unknowns at a new temperature: between its neighbours', or by Arrhenius beyond them."""
    known, cold = coldness(np.array(list(solved))), coldness(temperature_c)
    shares = [np.interp(-cold, -known, unit) for unit in np.eye(len(known))]
    x = np.asarray(shares @ np.array([solution.x for solution in solved.values()]))
    layout = next(iter(solved.values())).layout
    for table in (layout.r0, *layout.r):
        x[table] += x[layout.energy] * ENERGY_UNIT * (cold - np.clip(cold, known[-1], known[0]))
    return x


def _with_law(model: EcmModel) -> EcmModel:
    """Beyond the fitted temperatures, go on as between the last two."""
    isotherms = list(model.isotherms)
    for end, inner in [(0, 1), (-1, -2)] if len(isotherms) > 1 else []:
        temperatures = np.array([isotherms[end].temperature_c, isotherms[inner].temperature_c])
        energy = float(np.clip(model.activation_j_per_mol(temperatures), 0, 8e4))
        isotherms[end] = isotherms[end].model_copy(update={"activation_j_per_mol": energy})
    return model.model_copy(update={"isotherms": tuple(isotherms)})


def _isotherm(problem: Problem, solution: Solution) -> Isotherm:
    layout, x, errors = solution.layout, solution.x, solution.standard_errors

    def table(where: slice) -> tuple[float, ...]:
        return tuple(np.exp(x[where]))

    def table_errors(where: slice) -> tuple[float, ...]:
        return tuple(np.exp(x[where]) * errors[where])

    pairs = [
        Pair(
            r_ohm=table(r),
            tau_s=table(tau),
            saturation_per_v=saturation,
            r_se_ohm=table_errors(r),
            tau_se_s=table_errors(tau),
        )
        for r, tau, saturation in zip(layout.r, layout.tau, table(layout.saturation), strict=True)
    ]
    verdict, reason = _judge(problem, solution)
    return Isotherm(
        verdict=verdict,
        reason=reason,
        temperature_c=problem.temperature_c,
        ocv_v=tuple(np.maximum.accumulate(x[layout.ocv])),
        r0_ohm=table(layout.r0),
        pairs=tuple(pairs),
        hysteresis_v=tuple(x[layout.hysteresis]) if problem.branch.any() else (),
        depletion_per_a=problem.depletion_per_a,
        activation_j_per_mol=float(x[layout.energy][0]) * ENERGY_UNIT,
        soc_range=(float(problem.soc.min()), float(problem.soc.max())),
        rmse_v=float(np.sqrt(np.mean(solution.residual_v**2))),
        ocv_se_v=tuple(np.interp(layout.soc, layout.ocv_soc, errors[layout.ocv])),
        r0_se_ohm=table_errors(layout.r0),
    )


def _judge(problem: Problem, solution: Solution) -> tuple[Verdict, str]:
    layout = solution.layout
    polarisation = problem.voltage_v - problem.ocv_knots.of(solution.x[layout.ocv])
    unexplained = float(
        np.quantile(np.abs(solution.residual_v), 0.75) / np.quantile(np.abs(polarisation), 0.75)
    )
    if unexplained > 0.25:
        return "poor" if unexplained > 0.5 else "doubtful", (
            f"The circuit leaves {unexplained:.0%} of the polarisation unexplained. "
            "Check that the sources are one cell, at one age."
        )
    left = problem.during.left
    if len(np.unique(left[problem.jumps])) <= len(np.unique(left[problem.rows])) / 2 - 0.5:
        return "doubtful", (
            "The current changes too seldom to tell resistance from OCV at each SOC. "
            "Add a pulse test or a drive cycle."
        )
    if np.ptp(problem.soc) < 0.5:
        return "doubtful", (
            f"The data covers only {problem.soc.min():.0%} to {problem.soc.max():.0%} SOC. "
            "The rest is extrapolated."
        )
    return "good", ""
