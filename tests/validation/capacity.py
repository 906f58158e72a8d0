"""Capacity, IC and SOH on real cells, leaving one cell out, and on simulated ones."""

from dataclasses import dataclass, replace
from functools import cache
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from labctl.analysis import AnalysisError, Trace, cycles, ic, soh
from labctl.core.recording import Recording
from labctl.files import read
from labctl.methods import ic as by_ic
from labctl.methods import soh as by_soh
from tests.analysis.campaigns import Log
from tests.support import DATA
from tests.validation.table import Row

TITLE = "Capacity, IC and SOH"

SETS = {
    "Oxford": "oxford_kokam",
    "CALCE": "calce_cs2",
    "NASA": "nasa_pcoe",
    "Samsung 30Q": "samsung_30q",
}
RATED_AH = {"Oxford": 0.74, "CALCE": 1.1, "NASA": 2.0, "Samsung 30Q": 3.0}
DROPS_V = (0.02, 0.05, 0.1)
KINDS = {by_ic: ic.IcModel, by_soh: soh.SohModel}
SIMULATED = {"IFR26650-3400": 40, "INR18650-29E": 25, "INR21700-50S": 15}  # ageing factors


@dataclass(frozen=True)
class Cell:
    trace: Trace
    reported_ah: dict  # by cycle: the source's own capacities, where it has them
    life: ic.Life  # with those capacities

    def above(self, soh):
        """Its cycles with at least this share of its first capacity; for 0, all of it."""
        cycles = [charge.cycle for charge in self.life.above(soh).charges]
        return self.trace[np.isin(self.trace.cycle, cycles)] if soh else self.trace


@dataclass(frozen=True)
class Score:
    """Errors and uncertainties in points of SOH, NaN where the model declined."""

    soh: np.ndarray
    error: np.ndarray
    uncertainty: np.ndarray

    @property
    def rmse(self):
        return np.sqrt(np.nanmean(self.error**2))

    def mae(self, lowest_soh=0.8):
        return np.nanmean(np.abs(self.error[self.soh >= lowest_soh]))

    @property
    def answered(self):
        return np.isfinite(self.error).mean()

    @property
    def inside(self):
        return np.mean((abs(self.error) < 2 * self.uncertainty)[np.isfinite(self.error)])

    @property
    def declined(self):
        return str(np.isnan(self.error).sum())


@cache
def cells_of(name):
    cells = []
    for path in sorted((DATA / "aging" / SETS[name]).glob("*.csv.gz")):
        trace, reported = read(path).trace, {}
        life = ic.life_of(trace)
        if (table := path.with_name(path.name.replace(".csv.gz", ".capacity.csv"))).exists():
            reported = dict(np.loadtxt(table, delimiter=",", skiprows=1, usecols=(0, 1)))
            life = replace(life, capacity_ah=[reported[charge.cycle] for charge in life.charges])
        cells.append(Cell(trace, reported, life))
    return cells


def advised(rows, model):
    """The stretch that --save names: 20 minutes from its start for SOH, its voltages for IC."""
    first = max(int(np.argmax(rows.voltage_v > model["start_v"])) - 1, 0)
    if model["method"] in ("ridge", "network"):
        return lasting(rows[first:], 20)
    return rows[first : len(rows) - int(np.argmax(rows.voltage_v[::-1] < model["end_v"])) + 1]


def lasting(rows, minutes):
    return rows[rows.time_s <= rows.time_s[0] + 60 * minutes]


def best_window(rows, model):
    """The best window alone, without the room that the advice leaves for a drop in the leads."""
    return advised(rows, model | {"end_v": model["window_end_v"]})


def with_drop(drop_v, part=advised):
    """The part as found on a bench that adds this, and so reaches the top voltage sooner."""

    def cut(rows, model):
        raised = replace(rows, voltage_v=rows.voltage_v + drop_v)
        return part(
            raised[raised.voltage_v <= max(rows.voltage_v.max(), raised.voltage_v[0])], model
        )

    return cut


def misread(offset_v=0.0, gain_v=1.0, offset_c=0.0, gain_a=1.0, heat=True):
    """The advised stretch of the true curve, as a faulty bench logs it."""

    def cut(rows, model):
        rows = advised(rows, model)
        one_c = np.median(rows.current_a) / model["c_rate"]
        return replace(
            rows,
            voltage_v=gain_v * rows.voltage_v + offset_v,
            current_a=gain_a * rows.current_a + offset_c * one_c,
            temperature_c=rows.temperature_c if heat else None,
        )

    return cut


def whole(rows, _):
    return rows


def each_minute(rows, model):
    rows = advised(rows, model)
    return rows[np.union1d(np.unique(rows.time_s // 60, return_index=True)[1], [len(rows) - 1])]


def anywhere(minutes):
    def part(rows, _):
        spare_s = max(np.ptp(rows.time_s) - 60 * minutes, 0)
        start_s = rows.time_s[0] + np.random.default_rng(rows.cycle[0]).uniform(0, spare_s)
        return lasting(rows[rows.time_s >= start_s], minutes)

    return part


def sources(traces):
    return [Recording("cell", "bdf", trace) for trace in traces]


@cache
def fitted_without(name, index, command, trained_above=0.0, heated=True, **options):
    """What `analyze --save` says of all cells but one, and the model that it writes."""
    others = [each.above(trained_above) for k, each in enumerate(cells_of(name)) if k != index]
    others = [each if heated else replace(each, temperature_c=None) for each in others]
    with TemporaryDirectory() as folder:
        path = Path(folder, "model.json")
        table = command.analyze(sources(others), save=path, figures=False, **options)
        model = KINDS[command].load(path)
    return table.summary["model"] | {"window_end_v": model.windows[0].reading.end_v}, model


def fitted(name, command, **options):
    return [fitted_without(name, k, command, **options) for k in range(len(cells_of(name)))]


def estimated(cell, life, command, about, model, part, **options):
    """`analyze --model` on a source that holds nothing but that `part` of each charge."""
    parts = [part(cell.trace[c.start : c.stop], about) for c in life.charges]
    columns = {
        name: np.concatenate([getattr(each, name) for each in parts])
        for name in ("time_s", "current_a", "voltage_v", "temperature_c", "cycle")
        if getattr(parts[0], name) is not None
    }
    table = command.analyze(sources([Trace(**columns)]), model=model, figures=False, **options)
    by_cycle = {row["cycle"]: row for row in table.records()}
    for charge, true_ah in zip(life.charges, life.capacity_ah, strict=True):
        row = by_cycle.get(charge.cycle, {})
        values = [true_ah, row.get("estimated_capacity_ah"), row.get("uncertainty_ah")]
        true, found, uncertainty = np.array(values, float) / life.new_ah
        yield true, 100 * (found - true), 100 * uncertainty


@cache
def leave_one_out(name, command, part=advised, cells=None, **options):
    """Of every cell in turn, or of those with the indices `cells`."""
    found = []
    for index in cells or range(len(cells_of(name))):
        cell, (about, model) = (
            cells_of(name)[index],
            fitted_without(name, index, command, **options),
        )
        found += estimated(cell, cell.life.above(0.8), command, about, model, part)
    return Score(*np.array(found).T)


def misled(name, command, other):
    """Of a sample of another type's charges, the share answered, and wrongly so.

    Each of the type's models is tried, on whole charges and on the advised stretch, with the
    cell's rating given and without.
    """
    found = []
    for index, (about, model) in enumerate(fitted(name, command)):
        cell = cells_of(other)[index % len(cells_of(other))]
        life = cell.life.above(0.8)
        every = len(life.charges) // 10
        life = replace(life, charges=life.charges[::every], capacity_ah=life.capacity_ah[::every])
        for part, rated_ah in product((whole, advised), (RATED_AH[other], None)):
            found += estimated(cell, life, command, about, model, part, capacity_ah=rated_ah)
    score = Score(*np.array(found).T)
    return score.answered, np.mean(abs(score.error) > 2 * score.uncertainty)


def calce_capacity_errors():
    errors = []
    for cell in cells_of("CALCE"):
        summary = cycles.summarize(cell.trace)
        pairs = zip(summary.cycle, summary.discharge_ah, strict=True)
        errors += [ah / cell.reported_ah[n] - 1 for n, ah in pairs if cell.reported_ah[n] > 0.1]
    return np.abs(errors)


def compared(table, name, ours, theirs, error, target, *, check="", published=""):
    """The default beside the published method, by one measure of their errors."""
    return Row(
        check,
        f"real: {name}",
        f"{error(ours):.2f}",
        published,
        f"{error(theirs):.2f}",
        f"at most {target:g}" if target else "",
        bool(error(ours) <= target) if target else None,
        table,
        {
            "Charges": str(len(ours.error)),
            "Declined by labctl": ours.declined,
            "Declined as published": theirs.declined,
        },
    )


def rows():
    yield from whole_life()
    yield from other_parts()
    yield from leads()
    yield from nuisances()
    yield from other_types()
    yield from early_life()
    yield from forecasts()
    errors = calce_capacity_errors()
    share = np.mean(errors <= 0.005)
    yield Row(
        "",
        "real: CALCE",
        target="99% within",
        met=bool(share >= 0.99),
        table="Discharge capacity against the cycler's own counter",
        more={
            "Cycles": str(len(errors)),
            "Within 0.5%": f"{share:.1%}",
            "Worst error": f"{errors.max():.3%}",
        },
    )
    for name, published in zip(SIMULATED, ("0.929", "0.992", "0.995"), strict=True):
        best = factor_design(name)[0]
        yield Row(
            "",
            f"simulated: {name}",
            f"{best.r:.3f}",
            published,
            target="above 0.9",
            met=bool(best.r > 0.9),
            table="Factor design: Pearson's r of the best factor",
            more={
                "Peak": str(best.peak),
                "Step (mV)": f"{1000 * best.step_v:g}",
                "Rate": f"{best.c_rate:.2g}C",
            },
        )


def rmse(score):
    return score.rmse


def whole_life():
    table = "Capacity from IC: RMSE (%)"
    for name, target in zip(SETS, (0.3, 0.7, 2.0, None), strict=True):
        ours, line = leave_one_out(name, by_ic), leave_one_out(name, by_ic, method="peak")
        yield compared(table, name, ours, line, rmse, target, published="0.05 to 0.4")
    table = "SOH from 20 minutes of charge: MAE (%)"
    for name, target in zip(SETS, (0.25, 0.5, 1.5, None), strict=True):
        ours, network = leave_one_out(name, by_soh), leave_one_out(name, by_soh, method="network")
        yield compared(table, name, ours, network, Score.mae, target, published="under 1")
    blind = leave_one_out("NASA", by_soh, heated=False)
    counts = {"Charges": str(len(blind.error)), "Declined by labctl": blind.declined}
    yield Row("", "real: NASA, without temperature", f"{blind.mae():.2f}", table=table, more=counts)


METHODS = {"IC": (by_ic, "RMSE", rmse), "SOH": (by_soh, "MAE", Score.mae)}


def leads():
    drops = [f"{1000 * drop:g} mV" for drop in (0, *DROPS_V)]
    for (words, (command, measure, error)), name in product(METHODS.items(), SETS):
        clean = leave_one_out(name, command)
        ways = {"": with_drop}
        if command is by_soh:
            # The same measured voltage is reached sooner, so its 20 minutes are other ones.
            ways = {", same minutes": misread, ", same start voltage": with_drop}
        for way, part in ways.items():
            scores = [clean, *(leave_one_out(name, command, part(drop)) for drop in DROPS_V)]
            errors = [error(score) for score in scores]
            yield Row(
                f"{words} {measure}{way}",
                f"real: {name}",
                target="+25% at most",
                met=bool(max(errors) <= 1.25 * errors[0]),
                table="With a voltage drop in the leads: error (%)",
                more={drop: f"{each:.2f}" for drop, each in zip(drops, errors, strict=True)},
            )
            inside, answered = [s.inside for s in scores], min(s.answered for s in scores)
            shares = {drop: f"{each:.1%}" for drop, each in zip(drops, inside, strict=True)}
            yield Row(
                f"{words}{way}",
                f"real: {name}",
                target="90 to 99%, with 90% answered",
                met=bool(min(inside) >= 0.9 and max(inside) <= 0.99 and answered >= 0.9),
                table="With a voltage drop in the leads: errors within two standard deviations",
                more=shares | {"Fewest answered": f"{answered:.0%}"},
            )


def by_set(table, check, command, part, text):
    figures = {name: text(leave_one_out(name, command, part)) for name in SETS}
    return Row(check, "real", table=table, more=figures)


def coverage(score):
    return f"{score.inside:.0%}"


def nuisances():
    table = "With faulty sensors"
    for words, (command, measure, error) in METHODS.items():
        for fault, part in {
            "voltage 10 mV and 0.2% low": misread(offset_v=-0.01, gain_v=0.998),
            "current 0.002C and 0.2% high": misread(offset_c=0.002, gain_a=1.002),
            "no temperature": misread(heat=False),
        }.items():
            check = f"{words} {measure} (%), {fault}"
            yield by_set(table, check, command, part, lambda s, error=error: f"{error(s):.2f}")
            yield by_set(table, f"{words} within two deviations, {fault}", command, part, coverage)


def other_types():
    for (words, (command, _, _)), name in product(METHODS.items(), SETS):
        shares = [misled(name, command, other) for other in SETS if other != name]
        answered, wrong = np.max(shares, axis=0)
        yield Row(
            words,
            f"real: models of {name}",
            target="10% beyond at most",
            met=bool(wrong <= 0.1),
            table="A model applied to the other three types of cell: the worst of them",
            more={"Answered": f"{answered:.0%}", "Beyond two deviations": f"{wrong:.0%}"},
        )


def other_parts():
    table = "From other parts of the charge"
    for words, part in {"the whole charge": whole, "the best window alone": best_window}.items():
        yield by_set(table, f"IC RMSE (%), {words}", by_ic, part, lambda s: f"{s.rmse:.2f}")
    at_random = {f"{minutes} minutes at random": anywhere(minutes) for minutes in (20, 10)}
    parts = {"the whole charge": whole, "logged once a minute": each_minute, **at_random}
    for words, part in parts.items():
        yield by_set(table, f"SOH MAE (%), {words}", by_soh, part, lambda s: f"{s.mae():.2f}")
    for words, part in at_random.items():
        check = f"SOH declined, {words}"
        yield by_set(table, check, by_soh, part, lambda s: f"{1 - s.answered:.0%}")
    words = "20 minutes at random"
    yield by_set(table, f"SOH within two deviations, {words}", by_soh, at_random[words], coverage)


def early_life():
    table = "SOH from a model trained only above 96% SOH: MAE (%)"
    for name in SETS:
        ours = leave_one_out(name, by_soh, trained_above=0.96)
        network = leave_one_out(name, by_soh, trained_above=0.96, method="network")
        for lowest, target in ((0.9, 1.0), (0.8, 2.0)):
            row = compared(
                table,
                name,
                ours,
                network,
                lambda score, lowest=lowest: score.mae(lowest),
                target if name in ("Oxford", "CALCE") else None,
                check=f"down to {lowest:.0%}",
                published="under 1" if lowest == 0.9 else "",
            )
            yield row if lowest == 0.8 else replace(row, more={})  # the counts are of all charges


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
        yield Row(
            f"from {share:.0%} of life",
            f"real: {len(histories)} cells",
            table="Forecast of the cycles to 80% SOH",
            more={
                "Median error": f"{np.median(errors):.0%}",
                "Worst error": f"{max(errors):.0%}",
                "Within the interval": f"{inside} of {len(errors)}",
            },
        )


def factor_design(name):
    log = Log(name, ageing=SIMULATED[name])
    for _ in range(8):
        for charge_c in (0.5, 0.5, 0.1, 1.0):
            log.cycles(1, charge_c)
    return ic.design_factors([ic.life_of(log.trace(3e-4), log.sheet["capacity_ah"])])
