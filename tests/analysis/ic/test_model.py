from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from pytest import approx

from labctl.analysis import AnalysisError, ic
from tests.analysis.campaigns import Log, aged_life
from tests.support import real_data
from tests.validation import capacity, pack

CELL = "INR18650-29E"


@cache
def model_of(method="window"):
    return ic.fit_ic_model([aged_life(CELL)], method)


def cut(charge, low_v, high_v, **changes):
    kept = (charge.voltage_v > low_v) & (charge.voltage_v < high_v)
    columns = {
        name: getattr(charge, name)[kept] for name in ("charge_ah", "voltage_v", "temperature_c")
    }
    return replace(charge, **{**columns, "began_here": False, **changes})


@pytest.mark.parametrize("name", capacity.SIMULATED)
def test_factor_design_ranks_every_peak_step_and_rate(name):
    factors = capacity.factor_design(name)
    assert {round(factor.c_rate, 1) for factor in factors} == {0.1, 0.5, 1.0}
    assert {factor.step_v for factor in factors} == {0.01, 0.02, 0.05, 0.07, 0.1}
    assert len({factor.peak for factor in factors}) >= 2
    best = factors[0]
    assert best.r == approx(np.corrcoef(best.height_ah_per_v, best.capacity_ah)[0, 1])
    assert best.r == max(abs(factor.r) for factor in factors) > 0.99


@pytest.mark.parametrize(("method", "tolerance"), [("window", 0.003), ("peak", 0.015)])
def test_a_part_of_another_cells_charge_gives_its_capacity(method, tolerance):
    model, other = model_of(method), aged_life(CELL, cycles=20, ageing=30)
    best = model.windows[0].reading
    parts = [cut(charge, best.start_v - 0.01, best.end_v + 0.01) for charge in other.charges[1:]]
    estimates = model.estimate_all(parts)
    assert [each.capacity_ah for each in estimates] == approx(other.capacity_ah[1:], rel=tolerance)
    assert all(0 < each.uncertainty_ah < 0.02 * 2.5 for each in estimates)


def test_a_shorter_charge_falls_back_on_a_narrower_window():
    life = aged_life(CELL)
    estimate = model_of().estimate(cut(life.charges[10], 3.63, 3.76))
    assert 3.63 <= estimate.window_v[0] < estimate.window_v[1] <= 3.76
    assert estimate.capacity_ah == approx(life.capacity_ah[10], rel=0.01)


def test_it_declines_outside_what_it_was_fitted_on():
    charge = aged_life(CELL).charges[5]
    lfp = Log("IFR26650-3400").cycles(1, 1.25 / 3.4).trace()
    for strange, reason in [
        (replace(charge, current_a=2.5), "charged at 1C"),
        (replace(charge, temperature_c=charge.temperature_c + 20), "degC"),
        (cut(charge, 4.05, 4.2), "covers no window"),
        (replace(charge, charge_ah=charge.charge_ah / 2), "another type"),
        (ic.find_charges(lfp)[0], "another type"),
    ]:
        estimate = model_of().estimate(strange)
        assert estimate.capacity_ah is None
        assert any(word in estimate.reason for word in reason.split("|"))


def test_cycles_cut_short_do_not_bend_the_fit():
    log = Log(CELL, ageing=25)
    for _ in range(6):
        log.cycles(3)
        log.charge(1.25, hold=False)
        log.discharge(1.25)
        log.cycle += 1
    life = ic.life_of(log.trace(3e-4), 2.5)
    assert len(life.charges) == 18
    clean = aged_life(CELL)
    estimate = ic.fit_ic_model([life]).estimate(clean.charges[10])
    assert estimate.capacity_ah == approx(clean.capacity_ah[10], rel=0.003)


def test_one_wrong_capacity_does_not_bend_the_fit():
    life = aged_life(CELL)
    wrong = replace(
        life, capacity_ah=[ah - 0.3 * (k == 12) for k, ah in enumerate(life.capacity_ah)]
    )
    estimates = ic.fit_ic_model([wrong]).estimate_all(life.charges[1:])
    assert [each.capacity_ah for each in estimates] == approx(life.capacity_ah[1:], rel=0.004)


def test_a_cells_model_serves_a_pack_of_it():
    life = ic.life_of(Log(CELL, ageing=25, series=4, parallel=3).cycles(8).trace(3e-4))
    estimate = model_of().estimate(life.charges[-1], capacity_ah=7.5)
    assert estimate.capacity_ah == approx(life.capacity_ah[-1], rel=0.003)


def test_the_online_estimate_of_the_thesis_pack_is_within_its_figure():
    assert pack.online_errors("window").max() < 0.0075


def test_a_fit_needs_fade():
    with pytest.raises(AnalysisError, match="more of the cell's life"):
        ic.fit_ic_model([ic.life_of(Log(CELL, ageing=0).cycles(4).trace())])


def test_a_damaged_model_is_refused():
    saved = model_of().to_mapping()
    assert ic.IcModel.from_mapping(saved) == model_of()
    saved["windows"][0]["regression"]["weights"].append(1.0)
    with pytest.raises(AnalysisError, match=r"damaged at windows\.0"):
        ic.IcModel.from_mapping(saved)


def test_real_cells_left_out_meet_the_target():
    real_data("aging/oxford_kokam")
    # The two that are estimated worst. `make validate` leaves out each of the five.
    score = capacity.leave_one_out("Oxford", capacity.by_ic, cells=(0, 3))
    assert np.isfinite(score.error).all()
    assert score.rmse < 0.3


def test_a_log_that_begins_with_the_current_is_read_once_it_has_settled():
    charge = cut(aged_life(CELL).charges[10], 3.645, 3.76)
    minutes = (charge.charge_ah - charge.charge_ah[0]) / charge.current_a * 60
    onset = replace(charge, voltage_v=charge.voltage_v - 0.03 * np.exp(-minutes))
    settled_v = np.interp(5, minutes, onset.voltage_v)
    assert model_of().estimate(charge).window_v[0] < settled_v
    assert (model_of().estimate(onset).window_v or (np.inf,))[0] >= settled_v


def test_a_model_fitted_without_a_rated_capacity_serves_a_slightly_larger_cell():
    life = aged_life(CELL)
    model, charge = ic.fit_ic_model([replace(life, rated_ah=None)]), life.charges[10]
    larger = replace(charge, charge_ah=1.2 * charge.charge_ah, current_a=1.2 * charge.current_a)
    estimate = model.estimate(larger, capacity_ah=1.2 * 2.5)
    assert estimate.capacity_ah == approx(1.2 * life.capacity_ah[10], rel=0.002)


def test_a_narrow_peak_that_drifts_across_a_steps_edge_is_an_artefact():
    voltage = np.linspace(3.0, 3.8, 1601)
    charges, capacities = [], np.linspace(1.0, 0.95, 10)
    for age in range(10):
        # It never changes its height. Only the 100 mV steps, with an edge at 3.4 V, split it.
        narrow = np.exp(-0.5 * ((voltage - 3.388 - 0.0012 * age) / 0.008) ** 2)
        broad = (1 - 0.01 * age + 0.004 * (-1) ** age) * np.exp(-(((voltage - 3.65) / 0.06) ** 2))
        charges.append(ic.Charge(np.cumsum(20 * narrow + 5 * broad + 0.1) / 2000, voltage, 0.5))
    factors = ic.design_factors([ic.Life(charges, capacities, 1.0)], [0.1])
    assert [(factor.peak, factor.artefact) for factor in factors] == [(2, False), (1, True)]
    assert factors[1].r > 0.95
