"""Hold a lab of simulated channels in real time, with its analysis and its dashboard at work."""

import contextlib
import json
import sqlite3
import subprocess
import sys
import time
import urllib.request
from dataclasses import dataclass

import numpy as np

from tests.benchmarks import jobs
from tests.benchmarks.results import Figure
from tests.labctl.labs import CELL, SMU, wait_for

PULSES = """
params: {{rest: 40 s}}
record: {{every: {every}}}
steps:
  - repeat: 20
    purpose: pulse
    steps: ["Rest for {{rest}}", Discharge at 0.1C for {pulse}]
"""
_NOT_BEGUN = "SELECT 1 FROM runs WHERE NOT EXISTS (SELECT 1 FROM samples WHERE run = id) LIMIT 1"
VARIED_RESTS = [f"{seconds} s" for seconds in range(30, 94, 2)]
_PATIENCE_S = 120
_START_PATIENCE_S = 0.15  # more, for each run


@dataclass(frozen=True)
class Held:
    began_unix_s: float  # once all were running
    ended_unix_s: float
    core_share: float  # the controller's, as is the memory
    memory_mb: float
    start_s: float  # until all were running, or the wait was given up
    stolen_share: float  # of the processors' time, by the host of a virtual machine


def source_meters(count, **options):
    """The instruments, and each channel's wiring."""
    instruments = {f"smu{number}": SMU | options for number in range(1, count + 1)}
    return instruments, [{"cycler": name} for name in instruments]


def one_neware(count):
    outputs = [f"{n // 256 + 1}-{n // 8 % 32 + 1}-{n % 8 + 1}" for n in range(count)]
    instruments = {"bts": {"driver": "neware-bts", "address": "simulated"}}
    return instruments, [{"cycler": "bts", "output": output} for output in outputs]


def prepare(folder, bench, rests=VARIED_RESTS, every="1 s", pulse="20 s", python=sys.executable):
    """Make a lab, and queue a run of pulses on each channel."""
    instruments, wiring = bench
    channels = {f"ch{number}": channel for number, channel in enumerate(wiring, 1)}
    cells = {f"on-{name}": {"type": CELL, "channel": name, "soc": "50%"} for name in channels}
    group = {"protocol": "pulses.yaml", "cells": list(cells), "split": {"rest": rests}}
    folder.mkdir()
    for name, text in {
        "lab.yaml": json.dumps({"instruments": instruments, "channels": channels, "cells": cells}),
        "pulses.yaml": PULSES.format(every=every, pulse=pulse),
        "all.yaml": json.dumps({"campaign": "bench", "runs": [group]}),
    }.items():
        (folder / name).write_text(text, encoding="utf-8")
    jobs.timed("submit", python, "-m", "labctl", "submit", folder / "all.yaml", "--lab", folder)


def hold(folder, seconds, python=sys.executable, controller=("-m", "labctl")):
    """Serve the lab until all its runs have been going for `seconds`."""
    import psutil

    from labctl.core.locks import ProcessLock

    def port():
        return (ProcessLock(folder, "controller").owner() or {}).get("port")

    def wait_for_runs():
        """Those that never begin count as missing every reading."""
        began, [[count]] = time.time(), query(folder, "SELECT count(*) FROM runs")
        while time.time() < began + _PATIENCE_S + count * _START_PATIENCE_S:
            time.sleep(1)
            if not query(folder, _NOT_BEGUN):
                break
        return time.time() - began

    with _started(folder, "sim", python, "-m", "labctl", "sim"):
        wait_for(lambda: ProcessLock(folder, "simulator").owner(), _PATIENCE_S)
        with _started(folder, "serve", python, *controller, "serve", "--port", "0") as child:
            overview = f"http://127.0.0.1:{wait_for(port, _PATIENCE_S)}/api/overview"
            start_s = wait_for_runs()
            _fetch(overview)
            time.sleep(5)
            usage, began = psutil.Process(child.pid), time.time()
            usage.cpu_percent()
            psutil.cpu_times_percent()
            while time.time() < began + seconds:
                _fetch(overview)  # as the dashboard's first page does
                time.sleep(1)
            share, memory_mb = usage.cpu_percent() / 100, usage.memory_info().rss / 1e6
            stolen = getattr(psutil.cpu_times_percent(), "steal", 0.0) / 100
            time.sleep(1)  # so that the last readings are stored, however it is ended
            child.terminate()
            with contextlib.suppress(subprocess.TimeoutExpired):
                child.wait(_PATIENCE_S / 4)
    return Held(began, began + seconds, share, memory_mb, start_s, stolen)


def stolen(held, when=""):
    return Figure(f"Processor time taken by the machine's host{when}", 100 * held.stolen_share, "%")


def query(folder, sql, *arguments):
    with contextlib.closing(sqlite3.connect(folder / "labctl.db", timeout=60)) as database:
        return database.execute(sql, arguments).fetchall()


@contextlib.contextmanager
def _started(folder, name, *command):
    with (folder / f"{name}.log").open("wb") as log:
        child = subprocess.Popen(
            command, cwd=folder, stdout=log, stderr=log, stdin=subprocess.DEVNULL
        )
    try:
        yield child
    finally:
        child.kill()
        child.wait()


def _fetch(url):
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(url, timeout=120) as answer:
        return json.load(answer)


def timing(folder, held, period_s):
    """Of stored readings: the 99th percentile of lateness in ms, those missed, and those taken.

    A step's schedule starts at its first reading, and again at one that is a whole period late.
    """
    from labctl.core.store import Store

    late, missed = [], 0
    with Store.open(folder) as store:
        for run in store.runs.all():
            trace = store.samples.trace(run.id)
            unix_s = trace.time_s + (run.started_unix_s or 0.0)
            for step in np.unique(trace.step) if len(trace) else ():
                first, *others = unix_s[trace.step == step]
                due = first + period_s
                for taken in others[:-1]:  # the last is at the step's exact end
                    if held.began_unix_s <= taken <= held.ended_unix_s:
                        late.append(taken - due)
                        missed += max(int((taken - due) // period_s), 0)
                    due = (due if taken - due < period_s else taken) + period_s
            missed += int(trace.gap_before.sum()) if len(trace) else 0
            # A run that has fallen silent leaves no late reading behind.
            silent_since = max([held.began_unix_s, *unix_s[-1:]])
            missed += max(int((held.ended_unix_s - silent_since) // period_s), 0)
    return np.quantile(late or [np.inf], 0.99, method="higher") * 1e3, missed, len(late)
