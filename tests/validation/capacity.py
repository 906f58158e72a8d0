"""Capacity, IC and SOH on real cells, leaving one cell out, and on simulated ones."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from labctl.analysis import AnalysisError, Trace, cycles, ic, soh
from labctl.files import read
from tests.analysis.campaigns import Log
from tests.support import DATA
from tests.validation.table import Row

TITLE = "Capacity, IC and SOH"

SETS = {
    "Oxford": ("oxford_kokam", 0.74),
    "CALCE": ("calce_cs2", 1.1),
    "NASA": ("nasa_pcoe", 2.0),
    "Samsung 30Q": ("samsung_30q", 3.0),
}
SIMULATED = {"IFR26650-3400": 40, "INR18650-29E": 25, "INR21700-50S": 15}  # ageing factors


@dataclass(frozen=True)
class Cell:
    trace: Trace
    life: ic.Life
    reported_ah: dict  # by cycle: the source's own capacities, where it has them


@dataclass(frozen=True)
class Score:
    """Errors and uncertainties in points of SOH, NaN where the model declined."""

    soh: np.ndarray
    error: np.ndarray
    uncertainty: np.ndarray
    minutes: np.ndarray

    @property
    def rmse(self):
        return np.sqrt(np.nanmean(self.error**2))

    def mae(self, lowest_soh=0.8):
        return np.nanmean(np.abs(self.error[self.soh >= lowest_soh]))

    def text(self, value):
        declined = int(np.isnan(self.error).sum())
        return f"{value:.2f}" + (f" ({declined} of {len(self.error)} declined)" if declined else "")


@cache
def cells_of(name):
    folder, rated_ah = SETS[name]
    cells = []
    for path in sorted((DATA / "aging" / folder).glob("*.csv.gz")):
        trace, reported = read(path).trace, {}
        life = ic.life_of(trace, rated_ah)
        if (table := path.with_name(path.name.replace(".csv.gz", ".capacity.csv"))).exists():
            reported = dict(np.loadtxt(table, delimiter=",", skiprows=1, usecols=(0, 1)))
            life = replace(life, capacity_ah=[reported[charge.cycle] for charge in life.charges])
        cells.append(Cell(trace, life, reported))
    return cells


def only_the_window(trace, charge, window_v):
    """The rows across the window and one either side, without labels: all that an estimate sees."""
    rows = trace[charge.start : charge.stop]
    first = max(int(np.argmax(rows.voltage_v > window_v[0])) - 1, 0)
    stop = len(rows) - int(np.argmax(rows.voltage_v[::-1] < window_v[1])) + 1
    return replace(rows[first:stop], step=None, cycle=None, gap_before=None)


def leave_one_out(name, fit, trained_above=0.0):
    cells, found = cells_of(name), []
    for cell in cells:
        model = fit([other.life.above(trained_above) for other in cells if other is not cell])
        model = type(model).from_mapping(model.to_mapping())
        life = cell.life.above(0.8)
        own = {"rf_ohm": life.rf_ohm} if model.method == "network" else {}
        located = model.estimate_all(life.charges, **own)
        for charge, true_ah, where in zip(life.charges, life.capacity_ah, located, strict=True):
            estimate, minutes = where, np.nan
            if where.window_v:
                part = only_the_window(cell.trace, charge, where.window_v)
                estimate = (model.estimate_all(ic.find_charges(part), **own) or [ic.Estimate()])[0]
                minutes = np.ptp(charge.charge_at(where.window_v)) / charge.current_a * 60
            values = np.array([true_ah, estimate.capacity_ah, estimate.uncertainty_ah], float)
            true, estimated, uncertainty = values / life.new_ah
            found.append((true, 100 * (estimated - true), 100 * uncertainty, minutes))
    return Score(*np.array(found).T)


def calce_capacity_errors():
    errors = []
    for cell in cells_of("CALCE"):
        summary = cycles.summarize(cell.trace)
        pairs = zip(summary.cycle, summary.discharge_ah, strict=True)
        errors += [ah / cell.reported_ah[n] - 1 for n, ah in pairs if cell.reported_ah[n] > 0.1]
    return np.abs(errors)


def judged(check, name, value, text, target, **columns):
    goal = {"target": f"{target:g}", "met": bool(value <= target)} if target else {}
    return Row(check, f"real: {name}", text, **columns, **goal)


def rows():
    errors = calce_capacity_errors()
    share = np.mean(errors <= 0.005)
    yield Row(
        "Cycles within 0.5% of the cycler's discharge capacity",
        "real: CALCE",
        f"{share:.1%} of {len(errors)}; worst {errors.max():.3%}",
        target="99%",
        met=bool(share >= 0.99),
    )
    scores = {"IC": [], "Partial charge": []}
    for name, target in zip(SETS, (0.3, 0.7, 2.0, None), strict=True):
        ours = leave_one_out(name, ic.fit_ic_model)
        line = leave_one_out(name, lambda lives: ic.fit_ic_model(lives, "peak"))
        columns = {"published": "0.05 to 0.4, in sample", "as_published": line.text(line.rmse)}
        yield judged(
            "IC capacity RMSE, %", name, ours.rmse, ours.text(ours.rmse), target, **columns
        )
        scores["IC"].append(ours)
    for name, target in zip(SETS, (0.25, 0.5, 1.5, None), strict=True):
        ours = leave_one_out(name, soh.fit_soh_model)
        network = leave_one_out(name, lambda lives: soh.fit_soh_model(lives, "network"))
        columns = {"published": "under 1", "as_published": network.text(network.mae())}
        yield judged(
            "Partial-charge MAE, %", name, ours.mae(), ours.text(ours.mae()), target, **columns
        )
        scores["Partial charge"].append(ours)
    blind = leave_one_out("NASA", lambda lives: soh.fit_soh_model(list(map(unheated, lives))))
    yield Row("The same without temperature", "real: NASA", blind.text(blind.mae()))
    for name in SETS:
        ours = leave_one_out(name, soh.fit_soh_model, 0.96)
        network = leave_one_out(name, lambda lives: soh.fit_soh_model(lives, "network"), 0.96)
        for lowest, target in ((0.9, 1.0), (0.8, 2.0)):
            yield judged(
                f"Trained above 96% SOH: MAE down to {lowest:.0%}, %",
                name,
                ours.mae(lowest),
                ours.text(ours.mae(lowest)) if lowest == 0.8 else f"{ours.mae(lowest):.2f}",
                target if name in ("Oxford", "CALCE") else None,
                published="under 1" if lowest == 0.9 else "",
                as_published=network.text(network.mae())
                if lowest == 0.8
                else f"{network.mae(lowest):.2f}",
            )
    data = "real: " + ", ".join(SETS)
    for method, each in scores.items():
        inside = [np.mean((abs(s.error) < 2 * s.uncertainty)[np.isfinite(s.error)]) for s in each]
        yield Row(
            f"{method}: errors within two stated deviations",
            data,
            ", ".join(f"{x:.0%}" for x in inside),
        )
        longest = ", ".join(f"{np.nanmax(score.minutes):.0f}" for score in each)
        yield Row(f"{method}: longest window read, minutes", data, longest)
    yield from forecasts()
    for name in SIMULATED:
        best = factor_design(name)[0]
        text = f"peak {best.peak}, {1000 * best.step_v:g} mV, {best.c_rate:.2g}C: r = {best.r:.3f}"
        published = {"IFR26650-3400": ".929", "INR18650-29E": ".992", "INR21700-50S": ".995"}[name]
        yield Row(
            f"Factor design, {name}",
            "simulated",
            text,
            f"r = {published}",
            target="runs",
            met=bool(best.r > 0.9),
        )


def unheated(life):
    return replace(life, charges=[replace(charge, temperature_c=None) for charge in life.charges])


def forecasts():
    histories = []
    for cell in (cell for name in SETS for cell in cells_of(name)):
        summary = cycles.summarize(cell.trace)
        cycle, capacity = summary.cycle[summary.complete], summary.capacity_ah[summary.complete]
        end = cycles.forecast_fade(cycle, capacity / capacity[0])
        histories += [(cycle, capacity / capacity[0], end.cycle)] * end.reached
    for share in (0.25, 0.5, 0.75):
        errors, inside = [], 0
        for cycle, health, true in histories:
            try:
                known = cycle <= share * true
                forecast = cycles.forecast_fade(cycle[known], health[known])
            except AnalysisError:
                continue
            errors.append(abs(forecast.cycle / true - 1))
            inside += forecast.earliest <= true <= forecast.latest
        text = f"{np.median(errors):.0%} (worst {max(errors):.0%}); "
        text += f"{inside} of {len(errors)} in the interval"
        yield Row(
            f"Cycles to 80% from {share:.0%} of life: median error",
            f"real: {len(histories)} cells",
            text,
        )


def factor_design(name):
    log = Log(name, ageing=SIMULATED[name])
    for _ in range(8):
        for charge_c in (0.5, 0.5, 0.1, 1.0):
            log.cycles(1, charge_c)
    return ic.design_factors([ic.life_of(log.trace(3e-4), log.sheet["capacity_ah"])])
