from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from pytest import approx

from labctl.analysis import AnalysisError, ic
from labctl.analysis.soh import SohModel, fit_soh_model
from tests.analysis.campaigns import Log, aged_life
from tests.validation.capacity import advised

CELL = "INR18650-29E"


@cache
def model_of(method="ridge"):
    return SohModel.from_mapping(fit_soh_model([aged_life(CELL)], method).to_mapping())


def errors(model, life, capacity_ah=None):
    estimates = model.estimate_all(life.charges[1:], capacity_ah)
    return np.array([each.capacity_ah for each in estimates], float) / life.capacity_ah[1:] - 1


@pytest.mark.parametrize("method", ["ridge", "network"])
def test_twenty_minutes_of_another_cells_charge_suffice(method):
    trace = Log(CELL, ageing=30).cycles(15).trace(3e-4, seed=1)
    life, model = ic.life_of(trace), model_of(method)
    charge, start_v = life.charges[-1], model.best_window_v[0]
    part = advised(trace[charge.start : charge.stop], {"method": method, "start_v": start_v})
    assert np.ptp(part.time_s) <= 1200
    estimate = model.estimate(ic.find_charges(part)[0])
    assert estimate.capacity_ah == approx(life.capacity_ah[-1], rel=0.005)
    assert estimate.soh == approx(estimate.capacity_ah / 2.5)


def test_the_published_model_is_ten_inputs_and_a_hundred_units():
    [window] = model_of("network").windows
    assert (len(window.regression.mean), len(window.regression.units)) == (10, 100)
    assert window.reading.span == approx(9 * 0.015)


def test_rf_is_the_step_as_the_first_discharge_ends():
    log = Log(CELL).cycles(1)
    assert ic.life_of(log.trace()).rf_ohm == approx(log.battery.truth().r0_ohm, rel=0.05)


def test_a_model_carries_to_another_capacity_and_rate():
    log = Log(CELL, ageing=25, capacity_ah=7.0).cycles(15, 0.65)
    life, rated_ah = ic.life_of(log.trace(3e-4)), log.sheet["capacity_ah"]
    assert np.abs(errors(model_of(), life, rated_ah)).max() < 0.012
    assert "fitted at 0.5C" in model_of().estimate(life.charges[3]).reason


def test_early_life_is_extrapolated_unasked():
    life = aged_life(CELL)
    model = fit_soh_model([life.above(0.96)])
    assert model.extrapolated and not model_of().extrapolated
    assert life.capacity_ah[-1] < 0.87 * life.new_ah
    assert np.abs(errors(model, life)).mean() < 0.02


def test_a_start_voltage_and_a_shorter_time_can_be_given():
    model = fit_soh_model([aged_life(CELL)], start_v=3.6, minutes=10)
    assert {window.reading.start_v for window in model.windows} == {3.6}
    assert max(window.reading.span for window in model.windows) <= 0.5 * 10 / 60
    with pytest.raises(AnalysisError, match=r"from 4\.12 V"):
        fit_soh_model([aged_life(CELL)], start_v=4.12)


def test_a_model_fitted_at_two_temperatures_serves_both_and_needs_one():
    lives = [
        ic.life_of(Log(CELL, ageing=25).cycles(14, ambient_c=c).trace(3e-4), 2.5) for c in (25, 45)
    ]
    model = fit_soh_model(lives, extrapolate=False)
    assert max(np.abs(errors(model, life)).max() for life in lives) < 0.01
    assert "temperature" in model.estimate(replace(lives[0].charges[3], temperature_c=None)).reason
