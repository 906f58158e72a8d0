"""Many channels in real time, with analysis running and the dashboard being read."""

import json
import os
import tempfile
import time
import urllib.request
from pathlib import Path

import numpy as np

from tests.benchmarks.results import Figure

TITLE = "Control in real time"
CHANNELS = int(os.environ.get("LABCTL_BENCH_CHANNELS", "512"))
MEASURED_S = 120
PULSES = "{repeat: 1000, purpose: pulse, steps: [Discharge at 0.1C for 20 s, Rest for 40 s]}"


def _hold(folder, channels, steps, every, seconds, **smu):
    """Returns the lab, the wall time at which all were running, and the controller's usage."""
    import psutil

    from labctl.ownership import Part
    from labctl.testing import SimLab
    from tests.labctl.labs import process, protocol_file, several, wait_for

    sim = several(SimLab(folder), channels, chambers=(), probes=False)
    if smu:
        sim.configure(instruments={"smu1": smu})
    lab = sim.lab
    path = protocol_file(lab, steps, head=f"record: {{every: {every}}}\n")
    lab.submit(path, [f"c{number + 1}" for number in range(channels)])
    with process(folder, "sim"):
        wait_for(lambda: Part(folder, "simulator").holder(), 180)
        with process(folder, "serve", "--port", 0) as child:
            port = wait_for(lambda: (Part(folder, "controller").holder() or {}).get("port"), 180)
            while not all(row["step"] for row in _read(port)["rows"]) and child.poll() is None:
                time.sleep(1)
            time.sleep(5)
            controller, began = psutil.Process(child.pid), time.time()
            controller.cpu_percent()
            for _ in range(seconds):
                _read(port)
                time.sleep(1)
            usage = controller.cpu_percent(), controller.memory_info().rss / 1e6
            child.terminate()
            child.wait(120)
    return lab, began, usage


def _read(port):
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(f"http://127.0.0.1:{port}/api/runs", timeout=60) as answer:
        return json.load(answer)


def _timing(lab, began, period_s):
    """How late each reading was on its step's schedule, and how many were missed."""
    late, missed = [], 0
    for status in lab.status().records():
        trace = lab.recording(status["run"]).trace
        for step in np.unique(trace.step):
            time_s = trace.time_s[trace.step == step][:-1]  # the last is at the step's exact end
            ticks = np.arange(len(time_s)) * period_s
            counted = time_s + status["started_unix_s"] >= began
            if counted.sum() > 1:
                offsets = (time_s - ticks)[counted]
                late.append(offsets - offsets.min())
                missed += int(np.sum(np.diff(time_s[counted]) >= 2 * period_s))
        missed += int(trace.gap_before.sum())
    return np.concatenate(late), missed


def _result_delays(lab, began):
    from labctl.store import Store

    with Store.open(lab.folder) as store:
        query = (
            "SELECT stored_unix_s - started_unix_s - time_s FROM results JOIN runs ON id = run "
            "WHERE started_unix_s + time_s >= ?"
        )
        return [delay for (delay,) in store.connection.execute(query, [began])]


def run():
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        lab, began, (cpu, mb) = _hold(Path(folder, "many"), CHANNELS, [PULSES], "1 s", MEASURED_S)
        late, missed = _timing(lab, began, 1.0)
        delays = _result_delays(lab, began)
        many = f"{CHANNELS} channels at 1 Hz"
        yield Figure(f"{many}: readings missed, of {len(late)}", missed, at_most=0)
        yield Figure(
            f"{many}: 99% are late by less than", np.quantile(late, 0.99) * 1e3, "ms", at_most=50
        )
        yield Figure(f"{many}: the controller's memory", mb, "MB", at_most=1000)
        yield Figure(f"{many}: the controller's share of one core", cpu, "%")
        yield Figure(
            f"{many}: median delay of {len(delays)} results, all due together",
            np.median(delays),
            "s",
        )

        lab, began, _ = _hold(
            Path(folder, "one"),
            1,
            [PULSES.replace("20 s", "2 s").replace("40 s", "10 s")],
            "20 ms",
            40,
            nplc=0.1,
        )
        late, missed = _timing(lab, began, 0.02)
        yield Figure(f"One channel at 50 Hz: readings missed, of {len(late)}", missed, at_most=0)
        yield Figure(
            "One channel at 50 Hz: 99% are late by less than",
            np.quantile(late, 0.99) * 1e3,
            "ms",
            at_most=10,
        )
        yield Figure(
            "One channel: longest delay from a step's end to its result",
            max(_result_delays(lab, began)),
            "s",
            at_most=1,
        )
