"""What a released labctl stored must open whole, and its unfinished runs must go on."""

import sqlite3
from contextlib import closing
from pathlib import Path

import pytest
from pytest import approx


@pytest.fixture
def lab(sim_lab):
    with closing(sqlite3.connect(sim_lab.lab.folder / "labctl.db")) as database:
        database.executescript(Path(__file__).with_name("format_1.sql").read_text("utf-8"))
        database.execute("PRAGMA journal_mode = WAL")
    return sim_lab.lab


def test_a_finished_run_of_format_1_opens_whole(lab):
    recording = lab.recording(1)
    assert recording.trace.voltage_v[:3].tolist() == [3.636161, 3.560393, 3.539418]
    assert recording.spectra[0].impedance_ohm[0] == 0.014920137 + 0.000791897j
    assert [step["kind"] for step in lab.steps(1).records()] == ["current", "rest", "eis"]
    assert lab.results(1).summary["results"] == {"eis": 1}
    assert "Discharge at 1C for 4 min" in lab.report().read_text("utf-8")


def test_a_paused_run_of_format_1_goes_on_in_mid_step(lab):
    lab.resume(2)
    with lab.simulators(speed=50):
        assert lab.serve(until_idle=True).summary["ok"]
    steps = lab.steps(2).records()
    assert [step["interrupted"] for step in steps] == [False, False, True, False]
    assert lab.recording(2).trace.voltage_v[0] == approx(3.688561)
