"""Trouble around the controller: its disk, its calendar, and those it tells."""

import shutil
import socket
import sqlite3
import sys
import threading
import time
from contextlib import closing, nullcontext
from types import SimpleNamespace

import numpy as np
import pytest
import wakepy
from pytest import approx

from labctl import InputError
from labctl.control.controller import notify
from labctl.control.engine.state.store_writer import StoreWriter
from labctl.control.simulation.bench import LocalSimulators
from labctl.core.clock import RealClock, VirtualClock
from labctl.core.config import LabConfig
from labctl.core.config.schema import Receiver
from labctl.core.store import Store
from labctl.core.store.events import Event
from tests.labctl.labs import bare, protocol_file, row, serving, several, wait_for


def test_trips_and_completion_reach_a_webhook_past_a_dead_receiver(sim_lab, webhook):
    url, received = webhook
    several(sim_lab, 2, chambers=(), probes=False)
    fault = {"target": "smu1", "kind": "current-not-following", "at": "10 s"}
    with socket.create_server(("127.0.0.1", 0)) as silent:
        dead = f"json://127.0.0.1:{silent.getsockname()[1]}/?rto=0.1"
        sim_lab.configure(notify=[dead, url], name="Bay 2", simulation={"faults": [fault]})
        rows = sim_lab.lab.run(
            protocol_file(sim_lab, ["Discharge at 1 A for 1 minute"]), ["c1", "c2"], sim=True
        )
    assert [row["state"] for row in rows.records()] == ["paused", "completed"]
    assert [(message["title"], message["type"]) for message in received] == [
        ("[Bay 2, simulated] run 1 (c1): trip", "failure"),
        ("[Bay 2, simulated] run 2 (c2): completed", "info"),
    ]
    assert "1 A was set" in received[0]["message"]


def test_an_alarm_outlasts_an_outage_of_its_receiver(webhook, monkeypatch):
    url, received = webhook
    lost, really_send = [], notify.send
    monkeypatch.setattr(notify, "_RETRY_AFTER_S", (0, 0))
    monkeypatch.setattr(notify, "_OWED_EVERY_S", 0.01)
    monkeypatch.setattr(
        notify,
        "send",
        lambda *sent: len(lost) == 3 and "Refused" not in sent[2].message and really_send(*sent),
    )
    with closing(notify.Notifier([Receiver(url=url)], "lab", lost.append)) as notifier:
        notifier.tell(Event("trip", "alarm", "Refused for ever."))
        notifier.tell(Event("trip", "alarm", "Too hot.", unix_s=0))
        notifier.tell(Event("completed", "info", "Done."))
        wait_for(lambda: received)
    assert [message["message"] for message in received] == [
        "Late, from 1970-01-01 00:00 UTC: Too hot."
    ]


def test_doctor_tries_the_receivers_and_keeps_their_passwords(sim_lab, webhook):
    url, received = webhook
    bare(sim_lab, notify=[url])
    assert sim_lab.lab.doctor(notify=True).summary["ok"] and len(received) == 1
    sim_lab.configure(notify=["nonsense://me:hunter2@127.0.0.1"])
    with pytest.raises(InputError, match="entry 1") as refusal:
        sim_lab.lab.run("first", "cell1", sim=True)
    assert "hunter2" not in str(refusal.value)
    assert not sim_lab.lab.status().rows


@pytest.mark.parametrize("jump_s", [3600, -86400])
def test_a_jump_of_the_wall_clock_alters_no_duration(sim_lab, monkeypatch, jump_s):
    steady = VirtualClock.unix
    monkeypatch.setattr(
        VirtualClock, "unix", lambda clock: steady(clock) + jump_s * (clock.now() > 100)
    )
    run = bare(sim_lab).run(["Discharge at 1 A for 5 minutes", "Rest for 5 minutes"])
    assert [step["duration_s"] for step in run.steps] == approx([300, 300], abs=0.01)
    assert np.diff(run.trace.time_s).max() <= 10.01


@pytest.mark.skipif(sys.platform != "linux", reason="moves Linux's clock")
@pytest.mark.usefixtures("analysis_in_place")
def test_the_pc_is_kept_awake_and_a_sleep_all_the_same_is_a_gap(sim_lab, monkeypatch):
    lab, slept_s, awake, read_clock = bare(sim_lab).lab, [0], [], time.clock_gettime
    monkeypatch.setattr(wakepy.keep, "running", lambda on_fail: nullcontext(awake.append(True)))
    monkeypatch.setattr(
        time,
        "clock_gettime",
        lambda which: read_clock(which) + slept_s[0] * (which == time.CLOCK_BOOTTIME),
    )
    with LocalSimulators(LabConfig(lab.folder), RealClock()) as simulators:
        sim_lab.configure(instruments={"cycler": {"address": simulators.addresses["cycler"]}})
        lab.submit(protocol_file(lab, ["Discharge at C/50 for 20 hours"]), "cell1")
        with serving(lab):
            wait_for(lambda: (row(lab)["current_a"] or 0) < -0.01)
            slept_s[0] = 3600
            wait_for(lambda: "gap" in [event["kind"] for event in lab.events().records()])
            lab.stop(1)
    (step,) = lab.steps(1).records()
    assert awake and step["interrupted"] and step["duration_s"] > 3600
    assert step["discharge_ah"] < 0.01  # an hour at C/50 is 0.05 Ah, and nobody saw it


def test_a_full_disk_keeps_the_writes_until_there_is_room(sim_lab):
    folder, full = sim_lab.lab.folder, threading.Event()

    def write(store):
        if full.is_set():  # SQLite's own limit gives the error of a full disk
            store.connection.execute("PRAGMA max_page_count = 1")
        else:
            store.connection.execute("PRAGMA max_page_count = 1000000")
        store.events.add(Event("test", "info", "x" * 100_000))

    writer = StoreWriter(folder, durable=True)
    full.set()
    writer.write(write, urgent=True)
    assert "disk is full" in wait_for(lambda: writer.trouble)
    writer.write(write)
    full.clear()
    assert writer.close()
    with Store.open(folder) as store:
        assert len(store.events.of()) == 2


@pytest.mark.usefixtures("analysis_in_place")
def test_a_filling_disk_pauses_the_run_until_there_is_room(sim_lab, monkeypatch):
    lab, free = bare(sim_lab).lab, [10**12]
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=free[0]))
    lab.submit(protocol_file(lab, ["Discharge at C/50 for 20 hours"]), "cell1")
    with lab.simulators(speed=10), serving(lab):
        wait_for(lambda: lab.truth("cell1")["current_a"] < -0.01)
        free[0] = 1000
        wait_for(lambda: "nearly full" in row(lab)["reason"])
        assert lab.truth("cell1")["current_a"] == approx(0, abs=1e-6)
        free[0] = 10**12
        wait_for(lambda: lab.truth("cell1")["current_a"] < -0.01)
        lab.stop(1)
    assert lab.steps(1).records()[0]["interrupted"]


@pytest.mark.usefixtures("analysis_in_place")
def test_a_mute_instrument_holds_up_no_other_channel(sim_lab):
    """Counts readings rather than timing them: c2 must take its turns while c1's call hangs."""
    several(sim_lab, 2, chambers=(), probes=False).configure(instruments={"smu1": {"timeout_s": 3}})
    lab = sim_lab.lab
    lab.submit(
        protocol_file(lab, ["Discharge at C/50 for 20 hours"], head="record: {every: 1 s}\n"),
        ["c1", "c2"],
    )
    with lab.simulators(speed=20), serving(lab):
        wait_for(lambda: all((row(lab, run)["current_a"] or 0) < -0.01 for run in (1, 2)))
        lab.inject("smu1", "missing-reply", count=1)
        time.sleep(0.5)
        stuck_at_s = row(lab, 1)["time_s"]
        wait_for(lambda: row(lab, 1)["time_s"] > stuck_at_s + 30)
        lab.stop(1), lab.stop(2)
    held, other = (lab.recording(run).trace.time_s for run in (1, 2))
    longest = np.diff(held).argmax()
    assert np.sum((other > held[longest] + 2) & (other < held[longest + 1] - 2)) >= 10


def test_a_backup_of_a_busy_lab_is_a_whole_lab(sim_lab, tmp_path):
    lab = bare(sim_lab).lab
    sim_lab.run(["Discharge at 1 A for 5 minutes"])
    with sqlite3.connect(lab.folder / "labctl.db") as writer:
        writer.execute("DELETE FROM steps")  # not committed, so not in the copy
        copy = type(lab)(lab.backup(tmp_path / "copy").summary["backup"])
        writer.rollback()
    assert copy.steps(1).records() == lab.steps(1).records() != []
    assert np.array_equal(copy.recording(1).trace.voltage_v, lab.recording(1).trace.voltage_v)
    assert copy.check("first", "cell1").summary["ok"]
    with pytest.raises(InputError, match="is a backup"):
        copy.serve(until_idle=True)
    with pytest.raises(InputError, match="exists already"):
        lab.backup(tmp_path / "copy")


def test_one_impossible_write_does_not_hold_back_the_rest(sim_lab):
    writer, rejected = StoreWriter(sim_lab.lab.folder, durable=False), []
    writer.on_rejected = rejected.append
    writer.write(
        *(
            lambda store, text=text: store.events.add(Event("test", "info", text))
            for text in ("a", "\udce9", "b")
        )
    )
    assert writer.close() and len(rejected) == 1
    assert [event["message"] for event in sim_lab.lab.events().records()] == ["a", "b"]
