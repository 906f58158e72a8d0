"""How long the commands take to answer, and the demo to finish."""

import subprocess
import sys
import tempfile
import time

from tests.benchmarks.results import Figure

TITLE = "Start-up and the demo"


def _best_of(times, *arguments):
    seconds = []
    for _ in range(times):
        began = time.perf_counter()
        subprocess.run(
            [sys.executable, "-m", "labctl", *arguments], check=True, capture_output=True
        )
        seconds.append(time.perf_counter() - began)
    return min(seconds)


def run():
    with tempfile.TemporaryDirectory() as lab:
        yield Figure("`labctl demo`", _best_of(2, "demo", "--out", lab), "s", at_most=45)
        yield Figure("`labctl --help`", _best_of(5, "--help"), "s", at_most=0.4)
        yield Figure("`labctl status`", _best_of(5, "status", "--lab", lab), "s", at_most=0.4)
