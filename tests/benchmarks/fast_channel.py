"""One source meter, read and recorded every 20 ms."""

import sys
import tempfile
from dataclasses import replace
from pathlib import Path

from tests.benchmarks import jobs
from tests.benchmarks.real_time import hold, prepare, source_meters, stolen, timing
from tests.benchmarks.results import Figure

TITLE = "One channel at 50 Hz"
_PERIOD_S = 0.02


def _spells(lab, python, count, seconds):
    """The timing of `count` spells, one after the other in one run."""
    prepare(lab, source_meters(1, nplc=0.1), ["10 s"], "20 ms", "2 s", python)
    held = hold(lab, count * seconds, python)
    starts = [held.began_unix_s + number * seconds for number in range(count)]
    spells = [replace(held, began_unix_s=start, ended_unix_s=start + seconds) for start in starts]
    return [timing(lab, spell, _PERIOD_S) for spell in spells], held


def run(quick=False):
    seconds = 2 if quick else 60
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        spells, held = _spells(Path(folder, "ours"), sys.executable, 3, seconds)
        for number, (_, missed, count) in enumerate(spells, 1):
            what = f"Readings missed in spell {number} of {seconds} s, of {count + missed:,}"
            yield Figure(what, missed, at_most=0)
        late_ms = max(late_ms for late_ms, _, _ in spells)
        yield Figure("In each, 99% are late by less than", late_ms, "ms", at_most=10)
        yield stolen(held)

        python = jobs.released_python()
        [(old_late_ms, missed, count)], old = _spells(Path(folder, "released"), python, 1, seconds)
        yield Figure(f"{jobs.RELEASED}: readings missed, of {count + missed:,}", missed)
        yield Figure("Its lateness, over today's", old_late_ms / late_ms, "times")
        yield stolen(old, " meanwhile")
