"""The queue, campaigns and the calendar, in virtual time."""

import os
import time
from datetime import UTC, datetime

import pytest
from pytest import approx

from labctl import InputError, LabError
from labctl.control.controller import calendar
from labctl.core.store import Store
from labctl.protocols import ProtocolError
from tests.labctl.labs import CELL, bare, protocol_file, several

DAY_S = 86400
SHORT = ["Discharge at 0.5 A for 1 minute"]


def test_runs_on_one_cell_follow_each_other_and_hand_on_its_soc(sim_lab):
    lab = bare(sim_lab).lab
    for _ in range(2):
        lab.submit(protocol_file(lab, ["Discharge at 1C for 6 minutes"]), "cell1")
    first, second = lab.serve(sim=True).records()
    assert (first["state"], second["state"]) == ("completed", "completed")
    assert second["started_unix_s"] >= first["ended_unix_s"]
    assert second["soc"] == approx(0.3, abs=0.002)


def test_cells_without_a_channel_get_one_that_is_free_and_capable(sim_lab):
    several(sim_lab, 2, chambers=(), probes=False)
    loose = {
        name: {"type": CELL, "soc": f"{soc}%"} for name, soc in (("a", 30), ("b", 60), ("c", 90))
    }
    sim_lab.configure(
        cells={"c1": None, "c2": None, **loose}, instruments={"smu1": {"model": 2450}}
    )
    lab = sim_lab.lab
    lab.submit(protocol_file(lab, ["Discharge at 2 A for 1 minute"]), ["a", "b"])
    lab.submit(protocol_file(lab, SHORT), "c")
    rows = lab.serve(sim=True).records()
    assert [(row["channel"], row["state"]) for row in rows] == [("ch2", "completed")] * 2 + [
        ("ch1", "completed")
    ]
    assert [lab.steps(run).records()[0]["start_soc"] for run in (1, 2, 3)] == approx(
        [0.3, 0.6, 0.9], abs=0.01
    )


@pytest.mark.usefixtures("analysis_in_place")
def test_a_real_cell_without_a_channel_waits_to_be_connected(sim_lab):
    from labctl.control.simulation.bench import LocalSimulators
    from labctl.core.clock import RealClock
    from labctl.core.config import LabConfig

    lab = bare(sim_lab).lab
    with LocalSimulators(LabConfig(lab.folder), RealClock()) as simulators:
        sim_lab.configure(
            instruments={"cycler": {"address": simulators.addresses["cycler"]}},
            cells={"cell1": {"channel": None}},
        )
        (row,) = _served(lab, protocol_file(lab, ["Discharge at 1 A for 1 second"]))
        assert (row["state"], row["reason"]) == (
            "paused",
            "Connect cell1 to channel ch1, then resume run 1.",
        )
        assert simulators.bench.truth("cell1").discharge_ah < 1e-6
        lab.resume(1)
        (row,) = lab.serve(until_idle=True).records()
        assert (row["state"], row["mode"]) == ("completed", "real")
        assert lab.steps(1).records()[0]["duration_s"] >= 1


def _served(lab, path):
    lab.submit(path, "cell1")
    return lab.serve(until_idle=True).records()


def test_a_check_up_recurs_every_14_days(sim_lab):
    lab = bare(sim_lab).lab
    lab.submit(protocol_file(lab, SHORT), "cell1", after="2 days", every="14 days", times=3)
    began = time.time()
    rows = lab.serve(sim=True).records()
    assert [row["state"] for row in rows] == ["completed"] * 3
    assert [(row["started_unix_s"] - began) / DAY_S for row in rows] == approx(
        [2, 16, 30], abs=0.01
    )


def test_check_ups_missed_in_an_outage_run_once_and_late(sim_lab):
    lab = bare(sim_lab).lab
    first_due = time.time() - 45 * DAY_S
    lab.submit(
        protocol_file(lab, SHORT),
        "cell1",
        at=datetime.fromtimestamp(first_due, UTC),
        every="14 days",
        times=2,
    )
    rows = lab.serve(sim=True).records()
    assert [(row["started_unix_s"] - first_due) / DAY_S for row in rows] == approx(
        [45, 56], abs=0.01
    )


@pytest.fixture
def berlin(monkeypatch):
    if not hasattr(time, "tzset"):
        pytest.skip("needs tzset")
    import tzlocal

    monkeypatch.setitem(os.environ, "TZ", "Europe/Berlin")
    time.tzset()
    tzlocal.reload_localzone()
    yield
    monkeypatch.undo()
    time.tzset()
    tzlocal.reload_localzone()


def test_daylight_saving_changes_no_interval_and_cron_keeps_local_time(berlin):
    start, recurrence = calendar.first_start(0, "2027-03-27 12:00", None, "1 day", None, None)
    assert calendar.next_start(recurrence, start)[0] - start == DAY_S
    sunday, _ = calendar.first_start(start, None, None, None, "0 12 * * 0", None)
    assert sunday - start == DAY_S - 3600


@pytest.mark.parametrize(
    "timing",
    [
        {"at": "soon"},
        {"after": "3 V"},
        {"cron": "daily"},
        {"cron": "0 0 31 2 *"},
        {"times": 2},
        {"every": "1 h", "cron": "0 * * * *"},
    ],
)
def test_a_bad_start_time_is_refused(sim_lab, timing):
    with pytest.raises(InputError):
        sim_lab.lab.submit(protocol_file(sim_lab, SHORT), "cell1", **timing)


CAMPAIGN = """
campaign: matrix
runs:
  - protocol: pulse.yaml
    cells: [c1, c2, c3, c4]
    split: {rate: [0.2C, 0.4C]}
    each: {length: [30 s, 60 s]}
"""


def campaign(sim_lab, text=CAMPAIGN):
    several(sim_lab, 4, chambers=(), probes=False)
    protocol_file(
        sim_lab,
        ["Discharge at {rate} for {length}"],
        "pulse.yaml",
        "params: {rate: 1C, length: 1 s}\n",
    )
    path = sim_lab.lab.folder / "campaign.yaml"
    path.write_text(text)
    return path


def test_a_campaign_crosses_cells_and_parameters(sim_lab):
    lab = sim_lab.lab
    rows = lab.run_campaign(campaign(sim_lab), sim=True).records()
    done = {(row["cell"], lab.steps(row["run"]).records()[0]["text"]) for row in rows}
    rates = {"c1": "0.2C", "c2": "0.2C", "c3": "0.4C", "c4": "0.4C"}
    assert done == {
        (c, f"Discharge at {r} for {t}") for c, r in rates.items() for t in ("30 s", "1 min")
    }
    assert {row["campaign"] for row in rows} == {"matrix"}


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [("0.4C", "9C", "pulse.yaml:3"), ("c4]", "c5]", "campaign.yaml:5"), (", c4]", "]", "evenly")],
)
def test_a_campaign_with_one_fault_queues_nothing(sim_lab, old, new, said):
    with pytest.raises(ProtocolError, match=said):
        sim_lab.lab.submit_campaign(campaign(sim_lab, CAMPAIGN.replace(old, new)))
    assert not sim_lab.lab.status().rows


def test_queued_runs_are_steered_with_no_controller(sim_lab):
    lab = bare(sim_lab).lab
    path = protocol_file(lab, SHORT)
    for _ in range(3):
        lab.submit(path, "cell1")
    lab.stop(1)
    lab.pause(2)
    lab.amend(3, protocol_file(lab, ["Rest for 5 seconds"]), note="Only a rest.")
    assert "Waits for run 2" in lab.serve(sim=True).records()[0]["reason"]
    lab.resume(2)
    with pytest.raises(ProtocolError):
        lab.amend(3, protocol_file(lab, ["Discharge at 9C for 1 minute"]))
    with pytest.raises(LabError, match="has ended"):
        lab.resume(1)
    lab.serve(sim=True)
    assert [row["state"] for row in lab.status().records()] == ["stopped", "completed", "completed"]
    assert [step["kind"] for step in lab.steps(3).records()] == ["rest"]
    with Store.open(lab.folder) as store:
        assert [revision["note"] for revision in store.runs.revisions(3)] == ["", "Only a rest."]


def test_a_simulation_does_not_use_up_a_run_for_real_instruments(sim_lab):
    lab = bare(sim_lab, instruments={"cycler": {"address": "COM99"}}).lab
    lab.submit(protocol_file(lab, SHORT), "cell1")
    (row,) = lab.serve(sim=True).records()
    assert row["state"] == "queued" and "real instruments" in row["reason"]


def test_simulated_instruments_are_never_run_as_real(sim_lab):
    with pytest.raises(InputError, match="Add --sim"):
        sim_lab.lab.run(protocol_file(sim_lab, SHORT), "cell1")
    assert not sim_lab.lab.status().rows


def test_each_run_of_a_campaign_is_forecast_from_where_the_last_one_ends(sim_lab):
    lab = bare(sim_lab).lab
    for name, step in (
        ("a", "Go to 0% SOC at 1C"),
        ("b", "Charge at 1C until 4.1 V"),
        ("c", SHORT[0]),
    ):
        protocol_file(lab, [step], f"{name}.yaml")
    path = lab.folder / "campaign.yaml"
    path.write_text("campaign: x\nruns: [{protocol: [a, b, c], cells: cell1}]")
    assert len(lab.submit_campaign(path).rows) == 3


def test_an_endless_recurrence_is_not_simulated(sim_lab):
    lab = bare(sim_lab).lab
    lab.submit(protocol_file(lab, SHORT), "cell1", every="1 day")
    (row,) = lab.serve(sim=True).records()
    assert row["state"] == "queued" and "for ever" in row["reason"]
