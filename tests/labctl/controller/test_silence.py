"""Silence is an alarm, and nothing that is said holds a secret."""

import json
import signal
import subprocess
import sys
import threading
import time
from contextlib import closing

from pytest import approx

from labctl.control.controller import heartbeat, log_file
from labctl.control.controller.analysis_pool import Pool
from labctl.control.controller.session import Session
from labctl.core.claims import Claim, Claims
from labctl.core.config import LabConfig
from labctl.core.config.schema import HeartbeatEntry
from labctl.core.locks import ProcessLock
from labctl.core.store import Store
from labctl.core.store.events import Event
from labctl.drivers import driver_type
from labctl.drivers.errors import LinkError
from tests.labctl.labs import bare, protocol_file, row, wait_for
from tests.labctl.operating import Operator
from tests.support import cli

LONG = ["Discharge at C/50 for 20 hours"]
NEWARE = {"cycler": {"driver": "neware-bts", "model": None}}


def test_people_hear_of_a_controllers_end_and_of_how_long_each_run_stood_still(sim_lab):
    with Operator(bare(sim_lab)) as op:
        op.submit(["Discharge at 0.1C for 5 minutes"])
        op.serve(until_s=100)
        assert (op.told[-1]["kind"], op.told[-1]["severity"]) == ("no_controller", "alarm")
        op.wait(27 * 3600)
        op.serve()
    (told,) = [event for event in op.told if event["kind"] == "stood_still"]
    assert told["severity"] == "warning" and told["evidence"]["for_s"] == approx(27 * 3600)
    assert len(op.events("no_controller")) == 1 and op.lab.status().summary["open_alarms"] == 0


def test_a_neware_that_finished_alone_says_how_long_its_cell_then_stood(sim_lab):
    with Operator(bare(sim_lab, instruments=NEWARE)) as op:
        op.submit(["Charge at 0.1C for 10 minutes"])
        op.serve(until_s=100, power_cut=True)
        op.wait(10 * 3600)
        op.serve()
    away, idle = (event["evidence"]["for_s"] for event in op.events("stood_still"))
    assert (away, idle) == approx((36000, 35500), abs=15)


def test_the_guard_tells_of_a_death_that_leaves_it_nothing_to_switch_off(sim_lab):
    folder = sim_lab.lab.folder
    Claims(folder).put(Claim("key", {"name": "ch1"}, 1, "ch1"))
    said = json.dumps({"settings": {"open_runs": 1, "insist_s": 0}}) + "\n"
    command = [sys.executable, "-m", "labctl.controller.guard", folder]
    subprocess.run(command, input=said, text=True, check=True, timeout=60)
    (alarm,) = sim_lab.lab.events().records()
    assert alarm["severity"] == "alarm" and "finish their steps, unwatched: ch1" in alarm["message"]


def test_ctrl_c_leaves_a_run_paused_however_often_it_is_pressed(
    sim_lab, monkeypatch, analysis_in_place
):
    lab, close = bare(sim_lab).lab, Pool.close

    def press(*_):
        signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(Pool, "close", lambda pool: (press(), close(pool), press()))
    with lab.simulators(speed=10):
        lab.run(protocol_file(lab, LONG), "cell1", on_event=press)
    assert row(lab)["state"] == "paused"


def test_serve_exits_with_1_if_an_output_may_be_on(sim_lab, monkeypatch, analysis_in_place):
    lab, work = bare(sim_lab).lab, Session.work

    def stop_while_out_of_reach(session):
        wait_for(lambda: lab.truth("cell1")["current_a"] < -0.01)
        lab.inject("cycler", "refused-connection")
        session._interrupt(signal.SIGTERM, None)

    def watched(session, *arguments):
        threading.Thread(target=stop_while_out_of_reach, args=[session], daemon=True).start()
        return work(session, *arguments)

    monkeypatch.setattr(Session, "work", watched)
    with lab.simulators(speed=10):
        lab.submit(protocol_file(lab, LONG), "cell1")
        answer = cli("serve", "--no-dashboard", "--json", "--lab", lab.folder)
        assert (answer.status, answer.json["summary"]["may_be_on"]) == (1, ["ch1"])
        assert row(lab)["stale"] and "may still be ON" in row(lab)["doing"]
        lab.clear_faults("cycler")
        wait_for(lambda: not lab.status().summary["may_be_on"])  # the guard has taken over
        assert lab.stop(1).records()[0]["current_a"] == 0
    log = (lab.folder / ".labctl" / log_file.LOG_FILE).read_text("utf-8")
    assert "run 1: queued -> running" in log and "ERROR run 1 (cell1): not_off" in log


def test_status_says_that_a_controller_is_silent(sim_lab, monkeypatch):
    lab, now = bare(sim_lab).lab, time.time()
    with Operator(sim_lab) as op:
        op.submit(LONG)
        op.serve(until_s=60, power_cut=True)
    with ProcessLock(lab.folder, "controller").held(mode="real"), Store.open(lab.folder) as store:
        store.instruments.report("cycler", {})
        assert not row(lab)["stale"]
        monkeypatch.setattr(time, "time", lambda: now + 120)
        assert row(lab)["stale"] and "2 min ago) The controller is silent" in row(lab)["doing"]


def test_the_log_rotates(tmp_path, monkeypatch):
    monkeypatch.setattr(log_file, "_MOST_BYTES", 1000)
    with log_file.logging_to_file(tmp_path):
        for number in range(500):
            log_file.logging.getLogger("labctl.control").info("line %d", number)
    files = sorted((tmp_path / ".labctl").iterdir())
    assert len(files) == 10 and files[0].read_text("utf-8").endswith("line 499\n")


def test_the_heartbeat_stops_with_the_control_loop(webhook, monkeypatch):
    url, received = webhook
    monkeypatch.setenv("PING_KEY", "k3y")
    monkeypatch.setattr(heartbeat, "_ALIVE_S", 0.2)
    entry = HeartbeatEntry.model_construct(url=f"http{url[4:]}/${{PING_KEY}}", every=0.02)
    with closing(heartbeat.Heartbeat(entry, print)) as beating:
        wait_for(lambda: beating.beat() or len(received) >= 3)
        monkeypatch.setattr(heartbeat, "_ALIVE_S", 0.0)
        calls = len(received)
        time.sleep(0.2)
    assert set(received) == {"/hook/k3y"} and len(received) <= calls + 1


def test_serve_and_doctor_call_the_heartbeat_and_never_repeat_its_url(
    sim_lab, webhook, analysis_in_place
):
    url, received = webhook
    lab = bare(sim_lab, heartbeat=f"http{url[4:]}/wrong-hunter2").lab
    answer = lab.doctor(notify=True)
    assert "status 404" in answer.records()[-1]["finding"] and "hunter2" not in str(
        answer.to_json()
    )
    lab.serve(until_idle=True)
    wait_for(lambda: len(received) >= 2)


def test_a_password_that_a_driver_repeats_reaches_nobody(sim_lab, monkeypatch):
    def connect(tester):
        raise LinkError(f"bad login b'admin\\x00' {tester.options.password.get_secret_value()!r}")

    bare(
        sim_lab,
        instruments={"cycler": {"driver": "arbin-cti", "model": None, "password": "hunter2"}},
    )
    monkeypatch.setattr(driver_type("arbin-cti"), "connect", connect)
    with Operator(sim_lab) as op:
        op.submit(["schedule: default.sdx"])
        op.serve(until_s=700)
    link = LabConfig(op.lab.folder).link("cycler")
    said = [op.told, op.row(), op.events(), op.lab.doctor().records(), link]
    assert all("bad login" in str(part) for part in said[:4]) and "hunter2" not in str(said)
    assert "hunter2" not in (op.lab.folder / ".labctl" / log_file.LOG_FILE).read_text("utf-8")


def test_a_page_of_events_costs_the_same_however_long_the_log(sim_lab):
    def instructions(store):
        count = []
        store.connection.set_progress_handler(lambda: count.append(1), 1)
        assert [event.id for event in store.events.page(None, 5, 3)] == [6, 7, 8]
        store.connection.set_progress_handler(None, 1)
        return len(count)

    costs = []
    with Store.open(sim_lab.lab.folder) as store:
        for more in (10, 1000):
            with store.transaction():
                for _ in range(more):
                    store.events.add(Event("test", "info", ""))
            costs.append(instructions(store))
    assert costs[1] < 1.5 * costs[0]
