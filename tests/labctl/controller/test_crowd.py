"""A lab with so many channels that its runs start in turn, and are read without threads."""

import asyncio
import math
import time
from contextlib import closing
from types import SimpleNamespace

import numpy as np
import pytest

from labctl.control.controller import controller as controllers
from labctl.control.controller.analysis_pool import Pool
from labctl.control.controller.controller import Controller
from labctl.control.engine import sampling
from labctl.control.engine.equipment.in_loop import LoopCalls
from labctl.control.engine.state.store_writer import StoreWriter
from labctl.core.clock import RealClock
from tests.labctl.labs import protocol_file, several


def test_runs_are_launched_a_few_at_a_time_and_each_drives_its_own_cell(sim_lab, monkeypatch):
    def noting(kind, name, letter):
        method = getattr(kind, name)
        monkeypatch.setattr(kind, name, lambda *a, **k: order.append(letter) or method(*a, **k))

    order = []
    noting(Controller, "_start", "s")
    noting(Controller, "_catch_up", "-")
    noting(LoopCalls, "begin", "c")
    monkeypatch.setattr(sampling, "_CROWD", 2)
    monkeypatch.setattr(Pool, "tend", lambda pool: None)
    start = Controller._start
    monkeypatch.setattr(Controller, "_start", lambda *a: time.sleep(0.05) or start(*a))
    lab = several(sim_lab, 4, chambers=(), probes=False).lab
    for number in range(1, 5):
        lab.submit(protocol_file(lab, [f"Discharge at 0.{number} A for 20 s"]), f"c{number}")
    with lab.simulators(speed=20):
        lab.serve(until_idle=True)
    assert "ssss" not in "".join(order) and "c" in order
    for number in range(1, 5):
        (step,) = lab.steps(number).records()
        assert step["discharge_ah"] * 3600 / step["duration_s"] == pytest.approx(number / 10, 0.01)
        assert step["duration_s"] >= 19.99


@pytest.mark.parametrize(("late_s", "waits"), [([0], 1), ([0.1, 0.1, 0.01], 3), ([1] * 9, 5)])
def test_a_start_waits_while_the_loop_is_behind_but_not_for_ever(monkeypatch, late_s, waits):
    async def sleep(seconds):
        moments.append(moments[-1] + seconds + late_s[len(moments) - 1])

    moments = [0.0]
    monkeypatch.setattr(controllers, "asyncio", SimpleNamespace(sleep=sleep))
    monkeypatch.setattr(controllers, "time", SimpleNamespace(perf_counter=lambda: moments[-1]))
    asyncio.run(Controller._time_to_spare(SimpleNamespace(_leaving=None, _clock=RealClock())))
    assert len(moments) - 1 == waits


def test_a_runs_steps_count_as_stored_though_others_never_stop_writing(sim_lab):
    def write_another(store):
        if is_busy:
            time.sleep(0.001)
            writer.write(write_another, urgent=True)

    async def outside(action):
        return action()

    is_busy = True
    with closing(StoreWriter(sim_lab.lab.folder, durable=False)) as writer:
        writer.write(write_another)
        poller = SimpleNamespace(analysed=lambda run: (True, {}))
        controller = SimpleNamespace(
            _writer=writer,
            _clock=RealClock(),
            _outside=outside,
            _services=SimpleNamespace(poller=poller),
        )
        is_caught_up = any(asyncio.run(Controller._analysed(controller, 1))[0] for _ in range(5))
        is_busy = False
    assert is_caught_up


@pytest.mark.parametrize("every_s", [1, 0.1])
def test_slow_readings_share_ticks_and_steps_still_end_on_time(sim_lab, monkeypatch, every_s):
    crowded = sampling.SamplingPeriod(1.0, 1.0, is_crowded=True)
    monkeypatch.setattr(sampling.SamplingPeriod, "of", lambda lab, clock: crowded)
    lab = several(sim_lab, 5, chambers=(), probes=False).lab
    steps = ["Rest for 5 s", "Discharge at 1 A for 4.333 s", "Rest for 5 s"]
    path = protocol_file(lab, steps, head=f"record: {{every: {every_s} s}}\n")
    lab.run(path, [f"c{number}" for number in range(1, 6)], sim=True)
    off_tick_s = []
    for run in range(1, 6):
        trace = lab.recording(run).trace
        durations_s = [step["duration_s"] for step in lab.steps(run).records()]
        assert durations_s == pytest.approx([5, 4.333, 5], abs=0.002)
        for step in (1, 2, 3):
            time_s = trace.time_s[trace.step == step]
            assert np.diff(time_s)[1:-1] == pytest.approx(every_s, abs=0.002)
            assert np.diff(time_s).min() > 0.03
            off_tick_s += [abs(math.remainder(each, 0.02)) for each in time_s[1:-1]]
    assert (max(off_tick_s) < 0.001) == (every_s == 1)
