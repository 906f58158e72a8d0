from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from labctl.analysis import Trace
from labctl.analysis.cycles import cycle_numbers, find_steps
from tests.analysis.campaigns import Log

CELL = "INR18650-29E"


def lasting(seconds):
    return {"stops": [("time_s", True, seconds)]}


def drive(log, seconds):
    currents = np.random.default_rng(0).normal(-0.6, 1.0, 200)
    profile = (np.arange(201) * 5.0, currents)
    log.run("current", 1.0, profile=profile, voltage_bound_v=(2.0, 4.5), **lasting(seconds))


@pytest.mark.parametrize("labels", [True, False])
@pytest.mark.parametrize("noise", [0.0, 5e-4])
def test_each_kind_of_step_is_told(labels, noise):
    log = Log(CELL, period_s=2.0, soc=0.3)
    log.rest(300)
    log.charge(1.25)
    log.rest(300)
    log.run("power", -6.0, **lasting(1500))
    log.rest(300)
    log.run("current", -2.0, **lasting(10))
    log.rest(40)
    log.run("current", 1.0, **lasting(10))
    log.rest(300)
    drive(log, 900)
    log.rest(300)
    log.run("voltage", 3.9, **lasting(900))
    trace = log.trace(noise, labels)
    shaken = trace.current_a + np.random.default_rng(1).normal(0, noise, len(trace))
    steps = find_steps(replace(trace, current_a=shaken))
    loads = ["cccv", "power", "current", "current", "profile", "voltage"]
    assert [step.kind for step in steps] == [kind for load in loads for kind in ("rest", load)]
    assert steps[1].current_a == approx(1.25, rel=1e-3)
    assert trace.voltage_v[steps[1].constant_stop - 1] == approx(4.125, abs=3e-3)
    assert steps[1].charge_ah == approx(log.parts[1][0].charge_ah, rel=1e-3)
    assert steps[3].discharge_wh == approx(2.5, rel=1e-3)


def test_the_stages_of_a_multistage_charge_are_steps_but_a_dropout_is_not():
    current = np.repeat([2.0, 1.8, 1.0], 100)
    current[40] = 0.0
    steps = find_steps(Trace(np.arange(300.0) * 5, current, np.linspace(3.5, 4.1, 300)))
    assert [(step.kind, step.stop) for step in steps] == [("current", n) for n in (100, 200, 300)]


def test_a_densely_logged_ramp_is_part_of_its_constant_current():
    time = np.append(np.linspace(0, 1, 12), np.arange(1, 41) * 30.0)
    current = np.minimum(0.2 + time, 1.1)
    trace = Trace(time, current, 3 + time / 1500, step=np.ones(len(time), int))
    assert [(s.kind, s.current_a) for s in find_steps(trace)] == [("current", approx(1.1))]


def test_a_coarsely_measured_current_is_constant():
    current = np.where(np.arange(1000) % 400 < 150, -0.1450, -0.1442)
    steps = find_steps(Trace(np.arange(1000.0) * 60, current, np.linspace(4.1, 3.0, 1000)))
    assert [step.kind for step in steps] == ["current"]


def test_noisy_rests_between_rare_pulses_are_rests():
    time = np.arange(6000.0)
    pulse = (time % 1500 >= 700) & (time % 1500 < 710)
    current = -5.0 * pulse + np.random.default_rng(0).normal(0, 0.002, len(time))
    steps = find_steps(Trace(time, current, 3.7 + 0.03 * current))
    assert [step.kind for step in steps] == ["rest", "current"] * 4 + ["rest"]


def test_a_log_of_noise_alone_is_a_rest():
    noise = np.random.default_rng(0).normal(0, 1e-4, (2, 500))
    assert [s.kind for s in find_steps(Trace(np.arange(500.0), noise[0], 3.7 + noise[1]))] == [
        "rest"
    ]


def test_cycles_are_numbered_from_each_charge():
    log = Log(CELL).cycles(3)
    assert (cycle_numbers(log.trace(labels=False)) == log.trace().cycle).all()


def test_pulses_and_regeneration_begin_no_cycle():
    log = Log(CELL, period_s=5.0, soc=0.9)
    drive(log, 5000)
    for _ in range(3):
        log.run("current", 2.0, **lasting(10))
        log.rest(300)
        log.run("current", -2.0, **lasting(300))
    assert cycle_numbers(log.trace(labels=False)).max() == 1


def test_charges_logged_without_their_discharges_are_cycles():
    time = np.concatenate([86400 * day + np.arange(100.0) * 30 for day in range(3)])
    trace = Trace(time, np.ones(300), np.tile(np.linspace(3.0, 4.2, 100), 3))
    assert cycle_numbers(trace).tolist() == np.repeat([1, 2, 3], 100).tolist()
