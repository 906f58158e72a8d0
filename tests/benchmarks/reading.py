"""Read one and ten million rows of BDF text, each in a new process."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from tests.benchmarks.results import Figure
from tests.support import ROOT

TITLE = "Reading files"

_SMALL, _LARGE = 1_000_000, 10_000_000
_LINEAR = 13  # ten times the rows, and some room for the caches


def write(path, rows):
    """Hour-long charges and discharges at 1 Hz, with sensor noise."""
    import numpy as np
    import polars as pl

    time_s = np.arange(rows)
    step, phase = time_s // 3600, time_s % 3600 / 3600
    charging = step % 2 == 0
    soc, noise = np.where(charging, phase, 1 - phase), np.random.default_rng(0).normal(size=rows)
    current = np.where(charging, 2.0, -2.0)
    columns = {
        "Test Time / s": time_s * 1.0,
        "Current / A": (current + 1e-4 * noise).round(5),
        "Voltage / V": (3.2 + 0.9 * soc + 0.03 * current + 1e-4 * noise[::-1]).round(5),
        "Cycle Count / 1": step // 2 + 1,
        "Step Count / 1": step + 1,
        "Surface Temperature / degC": (25 + 2 * phase).round(2),
        "Net Capacity / Ah": (2 * soc).round(6),
    }
    pl.DataFrame(columns).write_csv(path)


def measure(path, warm_up):
    """The least CPU time of three reads, and how far they raise the process's peak memory."""
    import psutil

    from labctl.files import read

    read(warm_up)
    before, seconds = psutil.Process().memory_info().rss, []
    for attempt in range(3):
        began = time.process_time()
        rows = len(read(path).trace)
        seconds.append(time.process_time() - began)
        if not attempt:
            peak = _peak_bytes(psutil.Process())
    return {"rows": rows, "seconds": min(seconds), "bytes": peak - before}


def _peak_bytes(process):
    if sys.platform == "win32":
        return process.memory_info().peak_wset
    status = Path("/proc/self/status")
    if status.exists():  # getrusage would count the parent's peak too
        return 1024 * int(status.read_text(encoding="utf-8").split("VmHWM:")[1].split()[0])
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def run():
    found = {}
    with tempfile.TemporaryDirectory() as folder:
        path, warm_up = Path(folder, "data.csv"), Path(folder, "small.csv")
        write(warm_up, 1000)
        for rows in (_SMALL, _LARGE):
            write(path, rows)
            command = [sys.executable, "-m", __name__, path, warm_up]
            answer = subprocess.run(command, cwd=ROOT, capture_output=True, timeout=900, check=True)
            found[rows] = json.loads(answer.stdout)
            assert found[rows]["rows"] == rows
    small, large = found[_SMALL], found[_LARGE]
    for name, one in (("a million", small), ("ten million", large)):
        yield Figure(f"Read {name} rows of seven columns, CPU time", one["seconds"], "s")
        yield Figure(f"Peak memory for {name}", one["bytes"] / 1e6, "MB")
    yield Figure("Time, ten million over one", large["seconds"] / small["seconds"], "×", _LINEAR)
    yield Figure("Memory, ten million over one", large["bytes"] / small["bytes"], "×", _LINEAR)


if __name__ == "__main__":
    print(json.dumps(measure(*sys.argv[1:])))
