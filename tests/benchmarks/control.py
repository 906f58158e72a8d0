"""Many source meters at 1 Hz, each on its own socket."""

import sys
import tempfile
from pathlib import Path

from tests.benchmarks import jobs
from tests.benchmarks.real_time import hold, prepare, query, source_meters, stolen, timing
from tests.benchmarks.results import Figure

TITLE = "Control in real time"
# A cycle's result is left out: it is stored again, under its old time, as each later step joins it.
_RESULT_DELAYS = (
    "SELECT stored_unix_s - started_unix_s - time_s FROM results JOIN runs ON id = run "
    "WHERE method != 'cycles' AND started_unix_s + time_s BETWEEN ? AND ?"
)


def _control(lab, channels, seconds, python, **pulses):
    """What was held, its timing, and the controller's processor time for each reading, in ms."""
    prepare(lab, source_meters(channels), python=python, **pulses)
    held = hold(lab, seconds, python)
    late_ms, missed, count = timing(lab, held, 1.0)
    return held, late_ms, missed, count, held.core_share * seconds * 1e3 / max(count, 1)


def run(quick=False):
    channels, seconds = (8, 10) if quick else (1024, 60)
    pulses = {"rests": ["4 s"], "pulse": "4 s"} if quick else {}
    name = f"{channels:,} channels at 1 Hz"
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        lab = Path(folder, "ours")
        held, late_ms, missed, count, cost_ms = _control(
            lab, channels, seconds, sys.executable, **pulses
        )
        delays = query(lab, _RESULT_DELAYS, held.began_unix_s, held.ended_unix_s)
        yield Figure(f"{name}: readings missed, of {count + missed:,}", missed, at_most=0)
        yield Figure("99% are late by less than", late_ms, "ms", at_most=50)
        yield Figure("The controller's memory", held.memory_mb, "MB", at_most=1000)
        yield Figure("The controller's share of one core", 100 * held.core_share, "%")
        yield Figure("Time to start all the runs", held.start_s, "s")
        yield stolen(held)
        if delays:
            what = f"The longest wait for a step's result, of {len(delays):,}"
            yield Figure(what, max(delays)[0], "s", at_most=1)

        old, old_late_ms, missed, count, old_cost_ms = _control(
            Path(folder, "released"), channels, seconds / 2, jobs.released_python(), **pulses
        )
        yield Figure(f"{jobs.RELEASED}: readings missed, of {count + missed:,}", missed)
        if count:
            yield Figure("Its lateness, over today's", old_late_ms / late_ms, "times")
            yield Figure(
                "Its processor time for a reading, over today's", old_cost_ms / cost_ms, "times"
            )
        yield stolen(old, " meanwhile")
