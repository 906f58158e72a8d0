"""Thousands of channels of one Neware, each looked at every second and logging every ten."""

import tempfile
from pathlib import Path

import numpy as np

from tests.benchmarks.real_time import hold, one_neware, prepare, stolen
from tests.benchmarks.results import Figure

TITLE = "A large Neware"
# A Neware's own rows are stored, and not the live readings that the safety rules judge. So this
# controller notes when each of those has reached its run.
_NOTING_CONTROLLER = """
import struct, time
from labctl.cli import main
from labctl.control.engine.state.recorder import Recorder

def show(recorder, reading, show=Recorder.show):
    notes.write(struct.pack("2d", recorder.run, time.time()))
    show(recorder, reading)

Recorder.show = show
with open("readings", "wb") as notes:
    main()
"""


def run(quick=False):
    channels, seconds = (32, 5) if quick else (4096, 30)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        lab = Path(folder, "lab")
        prepare(lab, one_neware(channels), every="10 s")
        held = hold(lab, seconds, controller=("-c", _NOTING_CONTROLLER))
        noted = np.fromfile(lab / "readings")
    runs, unix_s = noted[: len(noted) // 2 * 2].reshape(-1, 2).T
    within = (held.began_unix_s <= unix_s) & (unix_s <= held.ended_unix_s)
    runs, unix_s = runs[within], unix_s[within]
    gaps_s = np.concatenate(
        [
            np.diff([held.began_unix_s, *unix_s[runs == run], held.ended_unix_s])
            for run in range(1, channels + 1)
        ]
    )
    missed = np.maximum(np.round(gaps_s) - 1, 0).sum()
    name = f"{channels:,} channels at 1 Hz"
    yield Figure(f"{name}: readings missed, of {channels * seconds:,}", missed)
    yield Figure("99% of readings follow the last within", np.quantile(gaps_s, 0.99), "s")
    yield Figure("The longest time without one", gaps_s.max(), "s")
    yield Figure("The controller's memory", held.memory_mb, "MB")
    yield Figure("The controller's share of one core", 100 * held.core_share, "%")
    yield Figure("Time to start all the runs", held.start_s, "s")
    yield stolen(held)
