"""One protocol on every cycler, and the pack."""

from contextlib import closing

import numpy as np
import pytest
from pytest import approx

from labctl.core.clock import RealClock
from labctl.core.config import LabConfig
from labctl.drivers import Drive, Protection
from labctl.protocols import ProtocolError, loads
from tests.labctl.labs import bare

CAPACITY = """
record: {every: 60 s}
steps:
  - Charge at 1 A until 4.125 V
  - Hold at 4.125 V until 0.125 A
  - Rest for 5 minutes
  - Discharge at 1 A until 2.5 V
"""
CYCLERS = [
    "keithley-2400",
    "keithley-2450",
    "neware-bts",
    "ea-psb10000",
    "keysight-n7900",
    "rigol-dp800-dl3000",
    "maccor-macnet",
]


def on(sim_lab, driver):
    return bare(sim_lab, instruments={"cycler": {"driver": driver, "model": None}})


@pytest.mark.parametrize("driver", CYCLERS)
def test_every_cycler_measures_the_same_capacity(sim_lab, driver):
    lab = on(sim_lab, driver)
    forecast = lab.lab.check(loads(CAPACITY), "cell1").records()[-1]
    run = lab.run(CAPACITY)
    assert run.state == "completed", run.reason
    # Each within a quarter of a percent of the model, so any two within a half.
    assert run.steps[-1]["capacity_ah"] == approx(forecast["discharge_ah"], rel=0.0025)
    assert [s["end_reason"] for s in run.steps] == ["voltage_v", "current_a", "time_s", "voltage_v"]
    truth = lab.truth()
    assert truth.hazards == () and truth.current_a == approx(0, abs=1e-3)
    assert truth.min_voltage_v > 2.45 and truth.max_voltage_v < 4.135


def test_a_supply_that_senses_before_its_leads_still_finishes_a_charge(sim_lab):
    lab = on(sim_lab, "rigol-dp800-dl3000")
    lab.configure(instruments={"cycler": {"simulation": {"lead_ohm": 0.05}}})
    run = lab.run(["Charge at 1 A until 3.9 V", "Hold at 3.9 V until 0.1 A"])
    assert run.state == "completed", run.reason
    assert lab.truth().max_voltage_v == approx(3.9, abs=0.01)


@pytest.mark.parametrize("driver", ["neware-bts", "maccor-macnet"])
@pytest.mark.usefixtures("analysis_in_place")
def test_a_colleagues_test_on_the_channel_is_left_running(sim_lab, driver, monkeypatch):
    lab = on(sim_lab, driver).lab
    with lab.simulators(speed=10) as addresses:
        theirs = LabConfig(lab.folder).link("cycler", addresses).create(RealClock())
        with closing(theirs), monkeypatch.context() as patch:
            patch.setattr("labctl.drivers.cyclers.neware._BARCODE", "cell-17")
            patch.setattr("labctl.drivers.cyclers.maccor._TEST_NAME_PREFIX", "cell-17")
            theirs.connect()
            theirs.channel().arm(Protection(2.5, 4.2, 1, 1, 2.5, 1e5))
            theirs.channel().begin(Drive("current", -0.05, 2.5, stop_after_s=1e5))
        (outcome,) = lab.run(loads("steps: [Rest for 1 second]"), "cell1").records()
        assert outcome["state"] == "paused" and "Other software" in outcome["reason"]
        lab.serve(until_idle=True)
        assert lab.truth("cell1")["current_a"] == approx(-0.05, rel=0.05)
        lab.off()
        lab.resume(1)
        assert lab.serve(until_idle=True).summary["ok"]


def test_a_neware_carries_on_through_an_outage_and_its_rows_are_fetched(sim_lab):
    lab = on(sim_lab, "neware-bts")
    lab.inject("cycler", "refused-connection", 100, lasting=300)
    lab.inject("cycler", "refused-connection", 600, lasting=300)
    run = lab.run(["Discharge at 1 A for 20 minutes", "Rest for 1 minute"])
    assert lab.truth().discharge_ah == approx(1 / 3, rel=1e-3)
    assert run.steps[0]["discharge_ah"] == approx(1 / 3, rel=1e-3)
    trace = run.trace
    assert not trace.gap_before.any()
    assert np.diff(trace.time_s[trace.step == 1]) == approx(10, abs=0.01)


def test_a_neware_ends_on_charge_even_while_out_of_reach(sim_lab):
    lab = on(sim_lab, "neware-bts")
    lab.inject("cycler", "refused-connection", 100, lasting=600)
    (done,) = lab.run(["Discharge at 1 A until 0.1 Ah"]).steps
    assert (done["end_reason"], done["discharge_ah"]) == ("charge_ah", approx(0.1, rel=1e-3))
    assert lab.truth().discharge_ah == approx(0.1, rel=1e-3)


def test_the_host_ends_a_neware_step_on_what_the_cycler_cannot_see(sim_lab):
    sim_lab.configure(instruments={"cycler": {"driver": "neware-bts", "model": None}})
    (done,) = sim_lab.run(["{discharge: 1C, for: 25 min, until: temperature > 26 degC}"]).steps
    assert done["end_reason"] == "temperature_c"
    assert done["discharge_ah"] == approx(sim_lab.truth().discharge_ah, rel=1e-3)


def test_an_arbin_schedule_is_recorded_and_analysed_step_by_step(sim_lab):
    lab = on(sim_lab, "arbin-cti")
    run = lab.run(["schedule: default.sdx"])
    assert run.state == "completed", run.reason
    assert [step["kind"] for step in run.steps][:2] == ["current", "voltage"]
    (cycle,) = run.results("cycles")
    assert cycle["discharge_ah"] == approx(lab.truth().discharge_ah, rel=5e-3)


@pytest.mark.parametrize(
    ("driver", "step"),
    [
        ("arbin-cti", "Discharge at 1 A for 1 minute"),
        ("neware-bts", "Discharge at 3 W for 1 minute"),
        ("keithley-2400", "Discharge at 2 A for 1 minute"),
        ("keithley-2450", "schedule: default"),
        ("rigol-dp800-dl3000", "{discharge: 1 A, hold: 3 V, until: 0.1 A}"),
    ],
)
def test_what_a_cycler_cannot_do_is_refused_beforehand(sim_lab, driver, step):
    with pytest.raises(ProtocolError, match="cycler"):
        on(sim_lab, driver).run([step])
    assert not sim_lab.lab.status().rows


def pack(sim_lab):
    taps = [str(102 + number) for number in range(7)]
    sim_lab.configure(
        instruments={
            "cycler": {"driver": "ea-psb10000", "model": None},
            "analyser": None,
            "chamber": None,
        },
        channels={"ch1": {"series_cells": taps, "analyser": None, "chamber": None}},
        cells={
            "cell1": {
                "type": "LIB-24-A-module",
                "series": 7,
                "soc": "70%",
                "simulation": {"deviations": {4: {"soc": "15%"}}},
            }
        },
        simulation={"longest_period": "60 s"},
    )
    return sim_lab


def test_one_high_module_ends_a_pack_charge(sim_lab):
    run = pack(sim_lab).run("""
        record: {every: 60 s}
        steps:
          - {charge: 5 A, hold: 28 V, until: [1.25 A, highest_cell > 4 V]}
        """)
    assert run.steps[0]["end_reason"] == "highest_cell_v"
    assert run.trace.cell_voltages_v[-1].argmax() == 3
    assert sim_lab.truth().max_cell_voltage_v == approx(4.0, abs=2e-3)
    assert sim_lab.truth().max_voltage_v < 27.5


def test_safety_watches_each_series_cell_whatever_the_protocol_says(sim_lab):
    run = pack(sim_lab).run("record: {every: 60 s}\nsteps: [Charge at 5 A until 28 V]\n")
    assert run.trip == "over_voltage" and "Series cell 4" in run.reason
    assert sim_lab.truth().max_cell_voltage_v < 4.07


def test_small_currents_are_counted_on_a_large_cycler(sim_lab):
    lab = on(sim_lab, "neware-bts")
    (done,) = lab.run(["Discharge at 2.5 mA for 10 minutes"]).steps
    assert done["discharge_ah"] == approx(2.5e-3 / 6, rel=0.05)


@pytest.mark.parametrize("driver", ["ea-psb10000", "maccor-macnet"])
def test_a_cycler_that_obeys_but_cannot_be_read_trips(sim_lab, driver):
    lab = on(sim_lab, driver)
    lab.inject("cycler", "missing-reading", 30)
    assert lab.run(["Discharge at 1 A for 10 minutes"]).trip == "bad_reading"
    assert lab.truth().discharge_ah < 60 / 3600


@pytest.mark.parametrize("driver", ["neware-bts", "maccor-macnet"])
@pytest.mark.parametrize(
    ("first", "hold_v", "sign"),
    [
        ("Charge at 2 A until 3.72 V", 3.72, 1),  # it rests at 3.70 V, and jumps past this at once
        ("Charge at 2 A for 5 s", 3.72, 1),
        ("Charge at 2 A for 5 s", 3.66, -1),
        ("Discharge at 2 A for 5 s", 3.68, -1),
        ("Discharge at 2 A for 5 s", 3.74, 1),
    ],
)
def test_a_hold_goes_by_the_cells_own_voltage_not_that_under_load(
    sim_lab, driver, first, hold_v, sign
):
    lab = on(sim_lab, driver)
    run = lab.run(f"steps:\n  - {first}\n  - Hold at {hold_v} V for 2 minutes\n")
    trace = run.trace
    held = trace.step == 2
    assert sign * np.median(trace.current_a[held]) > 0.1
    assert np.median(trace.voltage_v[held]) == approx(hold_v, abs=0.015)
