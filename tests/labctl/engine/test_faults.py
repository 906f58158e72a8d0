"""Injected faults: the run must trip or carry on, and the true cell must stay within its limits."""

import numpy as np
import pytest
from pytest import approx

from tests.labctl.labs import bare, several

CYCLE = ["Charge at 1C until 4.125 V", "Discharge at 1C for 10 minutes or until 2.5 V"]


def assert_unharmed(truth):
    assert truth.min_voltage_v >= 2.499 and truth.max_voltage_v <= 4.126
    assert max(truth.max_current_a, -truth.min_current_a) <= 2.5 * 1.001
    assert truth.max_temperature_c < 60
    assert truth.hazards == ()


TRIPS = [
    ("cell1", "reversed-cell", 0, {}, "reversed_cell"),
    ("cell1", "missing-cell", 0, {}, "missing_cell"),
    ("cell1", "wrong-cell", 0, {}, "wrong_cell"),
    ("cell1", "missing-cell", 100, {}, "no_contact"),
    ("cell1", "overheating", 100, {}, "temperature_rise"),
    ("cycler", "frozen-reading", 100, {}, "frozen_reading"),
    ("cycler", "frozen-reading", 100, {"quantity": "voltage"}, "frozen_reading"),
    ("cycler", "absurd-reading", 100, {}, "bad_reading"),
    ("cycler", "missing-reading", 100, {}, "bad_reading"),
    ("cycler", "current-not-following", 100, {}, "current_not_following"),
    ("cycler", "gain-error", 100, {"quantity": "voltage", "factor": 1.2}, "over_voltage"),
    ("cycler", "gain-error", 100, {"factor": 1.3}, "over_current"),
    ("scanner", "open-thermocouple", 100, {}, "bad_reading"),
    ("scanner", "frozen-reading", 100, {}, "frozen_reading"),
    ("chamber", "chamber-drifts", 100, {}, "chamber_drift"),
    ("chamber", "chamber-alarm", 100, {}, "chamber_alarm"),
]


@pytest.mark.parametrize(("target", "fault", "at", "settings", "trip"), TRIPS)
def test_a_fault_trips_and_latches(sim_lab, target, fault, at, settings, trip):
    sim_lab.inject(target, fault, at, **settings)
    run = sim_lab.run(["chamber: {to: 25 degC}", *CYCLE])
    assert (run.state, run.trip) == ("paused", trip)
    assert not sim_lab.bench.output_on("cycler")
    if fault not in ("reversed-cell", "wrong-cell"):
        assert_unharmed(sim_lab.truth())
    if at == 0 and "cell" in fault:
        assert sim_lab.truth().charge_ah + sim_lab.truth().discharge_ah < 1e-6


def test_a_slow_overheating_trips_before_the_limit(sim_lab):
    sim_lab.configure(cells={"cell1": {"max_temperature": "35 degC"}})
    sim_lab.inject("cell1", "overheating", c_per_min=3.5)
    assert sim_lab.run(CYCLE).trip == "over_temperature"
    assert 34 < sim_lab.truth().max_temperature_c < 35


def test_a_trip_switches_off_within_one_sample_period(sim_lab):
    bare(sim_lab, simulation={"longest_period": "1 s"})
    sim_lab.inject("cycler", "gain-error", 20.5, factor=1.3)
    assert sim_lab.run(CYCLE).trip == "over_current"
    assert 20.5 <= sim_lab.truth().charge_ah * 3600 / 2.5 <= 21.5


def test_switching_off_is_retried_until_it_is_confirmed(sim_lab):
    bare(sim_lab)
    sim_lab.inject("cycler", "output-stuck-on", 10, lasting=120)
    sim_lab.inject("cycler", "current-not-following", 20)
    run = sim_lab.run(CYCLE)
    assert [event["kind"] for event in run.events][-3:] == ["trip", "not_off", "off"]
    assert not sim_lab.bench.output_on("cycler")


def test_a_cell_that_is_not_the_declared_one_is_refused(sim_lab):
    bare(sim_lab, cells={"cell1": {"voltage": "3.3 V"}})
    assert sim_lab.run(CYCLE).trip == "unexpected_voltage"


def test_a_shorted_cell_trips_on_the_charge_of_one_step(sim_lab):
    bare(sim_lab, simulation={"longest_period": "60 s"})
    sim_lab.inject("cell1", "soft-short", ohm=2)
    run = sim_lab.run("record: {every: 60 s}\nsteps: [Charge at 0.8C until 4.125 V]\n")
    assert run.trip == "step_charge"
    assert sim_lab.truth().charge_ah == approx(1.3 * 2.5, rel=0.02)


def test_a_timed_step_stops_at_the_voltage_limit(sim_lab):
    bare(sim_lab)
    sim_lab.inject("cell1", "self-discharge", 60, soc_lost=0.45)
    assert sim_lab.run(["Discharge at 1C for 20 minutes"]).trip == "voltage_limit"
    assert_unharmed(sim_lab.truth())


def test_a_chamber_that_never_arrives_trips(sim_lab):
    sim_lab.configure(safety={"chamber_timeout": "30 min"})
    sim_lab.inject("chamber", "chamber-never-arrives")
    run = sim_lab.run(["chamber: {to: 40 degC, soak: 1 min}", *CYCLE])
    assert run.trip == "chamber_timeout"
    assert sim_lab.truth().charge_ah < 1e-6


def test_a_cold_cell_is_not_charged(sim_lab):
    sim_lab.configure(instruments={"chamber": {"default_temperature": "-10 degC"}})
    run = sim_lab.run(["Rest for 40 minutes", *CYCLE])
    assert run.trip == "charge_temperature"
    assert sim_lab.truth().charge_ah < 1e-6


def test_heat_stops_every_cell_in_that_chamber_and_no_other(sim_lab):
    several(sim_lab, 3, chambers=("left", "right"))
    sim_lab.inject("c1", "overheating", 60)
    steps = ["Discharge at 0.5C for 10 minutes"]
    runs = sim_lab.run_together(dict.fromkeys(("c1", "c2", "c3"), steps))
    assert [run.trip for run in runs.values()] == ["temperature_rise", None, "neighbour_hot"]
    assert sim_lab.truth("c3").discharge_ah == approx(sim_lab.truth("c1").discharge_ah, abs=1e-3)
    assert runs["c2"].steps[0]["duration_s"] == approx(600, abs=0.01)


def test_a_chamber_that_overheats_is_switched_off(sim_lab):
    sim_lab.inject("chamber", "chamber-drifts", 60, towards_c=90, c_per_min=2)
    assert sim_lab.run(["chamber: {to: 25 degC}", "Rest for 1 hour"]).trip == "chamber_drift"
    assert not sim_lab.bench.output_on("chamber")


@pytest.mark.parametrize("target", ["cycler", "chamber", "scanner"])
@pytest.mark.parametrize(
    ("fault", "settings"),
    [
        ("dropped-connection", {}),
        ("refused-connection", {"lasting": 600}),
        ("reboot", {"lasting": 60}),
        ("garbled-reply", {"count": 1}),
        ("missing-reply", {"count": 1}),
        ("late-reply", {"count": 1, "delay_s": 0.8}),
    ],
)
def test_a_link_fault_is_survived(sim_lab, target, fault, settings):
    sim_lab.configure(instruments={target: {"timeout_s": 0.5}})
    sim_lab.inject(target, fault, 95, **settings)
    run = sim_lab.run(["Discharge at 0.2C for 15 minutes", "Rest for 1 minute"])
    assert run.state == "completed"
    if (target, fault) == ("cycler", "refused-connection"):  # it drove on, and that time counts
        assert run.steps[0]["uncounted"]
        assert sim_lab.truth().discharge_ah == approx(0.5 / 4, rel=2e-3)
    else:
        assert run.steps[0]["discharge_ah"] == approx(0.5 / 4, rel=2e-3)
    trace = run.trace
    assert np.all(np.abs(trace.current_a[trace.step == 1] + 0.5) < 0.005)
    assert np.all(np.abs(trace.ambient_c - 25) < 3)
    gaps = [event for event in run.events if event["kind"] == "gap"]
    assert trace.gap_before.sum() == len(gaps)
    assert run.steps[0]["interrupted"] == bool(gaps)


def test_an_instrument_that_never_returns_fails_the_simulation(sim_lab):
    bare(sim_lab)
    sim_lab.inject("cycler", "refused-connection", 30)
    run = sim_lab.run(CYCLE)
    assert run.state == "failed"
    assert "not_off" in [event["kind"] for event in run.events]
    assert_unharmed(sim_lab.truth())


def test_a_sweep_starts_again_after_the_analyser_reboots(sim_lab):
    sim_lab.inject("analyser", "reboot", 20)
    run = sim_lab.run(["eis: {from: 1 kHz, to: 0.1 Hz, points_per_decade: 5, amplitude: 50 mA}"])
    (spectrum,) = sim_lab.lab.recording(run.id).spectra
    assert len(spectrum.frequency_hz) == 21
    assert "outage" in [event["kind"] for event in run.events]
    assert not sim_lab.bench.output_on("analyser")


def test_heat_is_watched_while_the_cycler_is_out_of_reach(sim_lab):
    several(sim_lab, 2)
    sim_lab.inject("smu1", "refused-connection", 60, lasting=600)
    sim_lab.inject("c1", "overheating", 120)
    runs = sim_lab.run_together(dict.fromkeys(("c1", "c2"), CYCLE))
    assert [run.trip for run in runs.values()] == ["temperature_rise", "neighbour_hot"]
    assert sim_lab.truth("c2").charge_ah * 3600 / 2.5 < 240
    assert not sim_lab.bench.output_on("smu1")


def test_one_step_in_a_temperature_reading_is_no_runaway(sim_lab):
    sim_lab.inject("scanner", "gain-error", 100, quantity="temperature", factor=1, offset=4)
    assert sim_lab.run(["Discharge at 0.2C for 5 minutes"]).state == "completed"


def test_charge_that_flowed_unseen_voids_the_capacity(sim_lab):
    bare(sim_lab, cells={"cell1": {"soc": "95%"}})
    sim_lab.inject("cycler", "refused-connection", 1200, lasting=120)
    run = sim_lab.run(["{charge: 1C, hold: 4.125 V, until: C/5}", "Discharge at 1C until 2.5 V"])
    assert run.state == "completed"
    assert run.steps[1]["discharge_ah"] < 0.98 * sim_lab.truth().discharge_ah
    assert run.steps[1]["capacity_ah"] is None
    assert [step["uncounted"] for step in run.steps] == [False, True]
    assert run.steps[1]["mean_current_a"] == approx(-2.5, rel=2e-3)  # the gap is left out
    assert run.steps[0]["end_current_a"] == approx(0.5, rel=0.02)


def test_a_chamber_stopped_at_its_panel_is_not_started_again(sim_lab, monkeypatch):
    from labctl.drivers import driver_type

    chamber = driver_type("watlow-f4t")
    read = chamber.read

    def stopped_by_hand(self):
        if 300 < self.clock.now() < 500:
            self.off()
        return read(self)

    monkeypatch.setattr(chamber, "read", stopped_by_hand)
    assert sim_lab.run(["chamber: {to: 25 degC}", *CYCLE]).trip == "chamber_stopped"
    assert not sim_lab.bench.output_on("chamber")


def test_a_loop_of_steps_that_end_at_once_trips(sim_lab, monkeypatch):
    monkeypatch.setattr("labctl.control.simulation.dry_run._MOST_STEPS", 1000)  # gives up sooner
    run = bare(sim_lab).run(["{repeat: 100000, steps: [Discharge at 1C until 3.9 V]}"])
    assert run.trip == "protocol" and len(run.steps) == 200


def test_a_step_cannot_end_on_an_soc_that_is_not_known(sim_lab):
    bare(sim_lab, cells={"cell1": {"type": "IFR26650-3400", "soc": None}})
    assert sim_lab.run(["{discharge: 1C, until: soc < 30%}"]).trip == "protocol"
    assert sim_lab.truth().discharge_ah < 1e-6
