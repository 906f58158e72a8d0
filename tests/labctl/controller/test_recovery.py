"""A controller in a process of its own, on simulators that outlive it."""

import signal
import sqlite3
import sys
from contextlib import closing

import numpy as np
import psutil
import pytest
from pytest import approx

from labctl import LabError
from labctl.control.simulation.remote import RemoteSimulators
from labctl.core.locks import ProcessLock
from labctl.core.store import Store
from tests.labctl.labs import bare, process, protocol_file, row, serving, wait_for
from tests.soak.kills import kill_campaign
from tests.support import cli

pytestmark = pytest.mark.slow

LONG = ["Discharge at C/50 for 20 hours", "Rest for 1 minute"]
posix = pytest.mark.skipif(sys.platform == "win32", reason="POSIX signals; see test_windows.py")


@pytest.fixture
def lab(sim_lab):
    lab = bare(sim_lab).lab
    with lab.simulators(speed=10):
        yield lab


def is_on(lab):
    return RemoteSimulators.require(lab.folder).ask("output_on", instrument="cycler")


def is_driving(lab):
    return lab.truth("cell1")["current_a"] < -0.01 and (row(lab)["current_a"] or 0) < -0.01


def kinds(lab):
    return [event["kind"] for event in lab.events().records()]


def test_kills_at_random_moments_lose_and_repeat_nothing(tmp_path):
    report = kill_campaign(tmp_path / "lab", kills=4, seed=1)
    assert report.kills == 4
    assert report.faults == []


def test_a_run_is_steered_from_another_process(lab):
    path = protocol_file(lab, [*LONG, "Charge at C/50 for 10 hours"])
    lab.submit(path, "cell1")
    with process(lab.folder, "serve", "--no-dashboard") as controller:
        wait_for(lambda: is_driving(lab))

        second = cli("serve", "--until-idle", "--lab", lab.folder)
        assert second.status == 1 and f"process {controller.pid}" in second.err

        assert lab.pause(1).records()[0]["state"] == "paused"
        assert not is_on(lab)
        lab.resume(1)
        wait_for(lambda: is_driving(lab))
        with pytest.raises(LabError, match="nothing to resume"):
            lab.resume(1)

        protocol_file(lab, [LONG[0], "Rest for 2 seconds", "Discharge at C/20 for 5 hours"])
        changes = lab.amend(1, path, note="Shorter.").summary["changes"]
        assert "+ Rest for 2 s" in changes
        lab.skip(1)
        wait_for(lambda: row(lab)["step"] == 3 and lab.truth("cell1")["current_a"] < -0.12)

        assert lab.off().summary == {"ok": True, "outputs": 1, "confirmed_off": 1}
        assert not is_on(lab)
        wait_for(lambda: row(lab)["state"] == "paused")
        assert lab.stop(1).records()[0]["state"] == "stopped"
    steps = lab.steps(1).records()
    assert [step["end_reason"] for step in steps] == ["skipped", "time_s", "stopped"]
    assert steps[0]["interrupted"] and not steps[0]["uncounted"] and steps[1]["duration_s"] >= 2
    assert {"paused", "resumed", "gap", "amended", "skipped", "stopped"} <= set(kinds(lab))


def test_the_guard_switches_off_and_a_swapped_cell_waits_for_a_person(lab):
    lab.submit(protocol_file(lab, LONG), "cell1")
    with process(lab.folder, "serve", "--no-dashboard"):
        wait_for(lambda: is_driving(lab))
    wait_for(lambda: not is_on(lab))
    wait_for(lambda: "guard" in kinds(lab))
    assert row(lab)["stale"]

    lab.inject("cell1", "swapped-cell", soc=0.95)
    before_ah = lab.truth("cell1")["discharge_ah"]
    (outcome,) = lab.serve(until_idle=True).records()
    assert outcome["state"] == "paused" and "was left at" in outcome["reason"]
    assert lab.truth("cell1")["discharge_ah"] == approx(before_ah, abs=1e-6)

    lab.skip(1)
    lab.amend(1, protocol_file(lab, [LONG[0], "Rest for 2 seconds"]))
    lab.resume(1)
    (outcome,) = lab.serve(until_idle=True).records()
    assert outcome["state"] == "completed"
    assert outcome["soc"] == approx(0.95, abs=0.05)
    assert lab.status().summary["open_alarms"] == 1  # the guard's; resuming answered the trip


def test_the_guard_switches_off_for_a_controller_that_hangs(lab):
    lab.submit(protocol_file(lab, LONG), "cell1")
    with process(lab.folder, "serve", "--no-dashboard"):
        wait_for(lambda: is_driving(lab))
        controller = psutil.Process(ProcessLock(lab.folder, "controller").owner()["pid"])
        controller.suspend()
        wait_for(lambda: not is_on(lab))
        controller.resume()
        wait_for(lambda: "gap" in kinds(lab) and is_driving(lab))
    assert lab.recording(1).trace.gap_before.any()


@posix
@pytest.mark.parametrize(
    ("command", "number", "state", "status"),
    [("run", signal.SIGINT, "paused", 1), ("serve", signal.SIGTERM, "queued", 0)],
)
def test_leaving_switches_off(lab, command, number, state, status):
    path = protocol_file(lab, LONG)
    arguments = [path, "--cell", "cell1"] if command == "run" else ["--no-dashboard"]
    if command == "serve":
        lab.submit(path, "cell1")
    with process(lab.folder, command, *arguments) as controller:
        wait_for(lambda: lab.status().rows and is_driving(lab))
        controller.send_signal(number)
        assert controller.wait(60) == status
    assert not is_on(lab)
    assert row(lab)["state"] == state
    assert "guard" not in kinds(lab)


def test_off_needs_no_controller_and_no_sound_lab_file(sim_lab):
    from labctl.control.simulation.bench import LocalSimulators
    from labctl.core.clock import RealClock
    from labctl.core.config import LabConfig
    from labctl.drivers import Drive, Protection

    lab = bare(sim_lab).lab
    with LocalSimulators(LabConfig(lab.folder), RealClock()) as simulators:
        sim_lab.configure(instruments={"cycler": {"address": simulators.addresses["cycler"]}})
        lab.serve(until_idle=True)
        lab.submit(protocol_file(lab, LONG), "cell1")
        cycler = LabConfig(lab.folder).link("cycler").create(RealClock())
        cycler.connect()
        cycler.channel().arm(Protection(2.5, 4.2, 1, 1, 2.5, 10))
        cycler.channel().begin(Drive("current", -1.0, 2.5))
        cycler.close()
        (lab.folder / "lab.yaml").write_text("instruments: [")
        answer = cli("off", "--lab", lab.folder, "--json")
        assert answer.status == 0 and answer.json["summary"]["confirmed_off"] == 1
        assert not simulators.bench.output_on("cycler")
    assert row(lab)["state"] == "paused"
    assert cli("off", "--lab", lab.folder).status == 1  # nothing answers now, and it says so


def test_a_locked_database_pauses_the_run_and_loses_nothing(lab):
    lab.submit(protocol_file(lab, LONG, head="record: {every: 1 s}\n"), "cell1")
    with process(lab.folder, "serve", "--no-dashboard"):
        wait_for(lambda: is_driving(lab))
        with closing(sqlite3.connect(lab.folder / "labctl.db", timeout=30)) as other:
            other.execute("BEGIN IMMEDIATE")
            wait_for(lambda: not is_on(lab))
            assert lab.backup(lab.folder.parent / "copy").summary["runs"] == 1
        wait_for(lambda: "gap" in kinds(lab) and is_driving(lab))
        lab.stop(1)
    assert "locked" in next(e["message"] for e in lab.events().records() if e["kind"] == "outage")
    assert lab.steps(1).records()[0]["discharge_ah"] == approx(
        lab.truth("cell1")["discharge_ah"], rel=0.1
    )
    trace = lab.recording(1).trace
    assert np.sum(trace.time_s < trace.time_s[trace.gap_before][0]) > 20  # those held in memory


def test_amended_limits_take_effect_and_a_stopped_trip_holds_the_next_run(lab):
    path = protocol_file(lab, LONG)
    lab.submit(path, "cell1")
    lab.submit(path, "cell1")
    with serving(lab):
        wait_for(lambda: is_driving(lab))
        lab.amend(1, protocol_file(lab, LONG, head="limits: {min_voltage: 3.9 V}\n"))
        wait_for(lambda: "below its limit of 3.9 V" in row(lab)["reason"])
    lab.stop(1)
    assert row(lab, 2)["state"] == "paused" and "ended on an alarm" in row(lab, 2)["reason"]


def test_a_run_on_a_dead_cycler_looks_stale_and_can_be_stopped(lab):
    lab.submit(protocol_file(lab, LONG), "cell1")
    with serving(lab):
        wait_for(lambda: is_driving(lab))
        lab.inject("cycler", "refused-connection")
        wait_for(lambda: row(lab)["stale"] and "not_off" in kinds(lab))
        assert lab.stop(1).records()[0]["state"] == "stopped"
        lab.clear_faults("cycler")
    wait_for(lambda: not is_on(lab))


def test_off_overrules_a_resume_that_no_controller_answered(lab):
    lab.submit(protocol_file(lab, LONG), "cell1")
    with Store.open(lab.folder) as store:
        store.commands.add(1, "resume")
    lab.off()
    lab.serve(until_idle=True)
    assert row(lab)["state"] == "paused" and lab.truth("cell1")["discharge_ah"] < 1e-5
