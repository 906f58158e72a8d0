"""Summarise the cycles of a large Neware file, from a cold process."""

import json
import sys
import tempfile
import zipfile
from pathlib import Path

import numpy as np

from tests.benchmarks import jobs
from tests.benchmarks.races import ROOT
from tests.benchmarks.results import Job, Skipped
from tests.support import DATA

TITLE = "Summarising a Neware file"

_FILE, _ROWS = "vendor/neware/20260302_IFE_BTS85_2_9_8_1.ndax", 252_951
_ROUNDS = 7  # of which the best counts, since one takes about a second
_BY_HAND = """
import sys, fastnda, polars as pl
counted = pl.col("capacity_mAh")
steps = fastnda.read(sys.argv[1]).group_by("cycle_count", "step_count").agg(
    counted.max().clip(0).alias("in"), counted.min().clip(None, 0).alias("out")
)
print(steps.group_by("cycle_count").agg(pl.col("in", "out").sum())["in"].sum() / 1000)
"""

# Each .ndc is a heading page, then pages of records. This file's are of version 17.
_PAGE, _FIRST_RECORD = 4096, 132
_REPEATED_ROWS = 252_450  # as many as fill whole pages
_ROWS_IN_A_PAGE = {"data.ndc": 495, "data_AUX": 990}
_RUN_INFO = np.dtype(
    {"names": ["unix_s", "row"], "formats": ["<u4"] * 2, "offsets": [33, 41], "itemsize": 100}
)


def _repeated(source, target, times):
    """The test `times` over, one after the other."""
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w", zipfile.ZIP_DEFLATED) as new:
        for name in old.namelist():
            content = old.read(name)
            if name.endswith(".ndc"):
                pages = content[_PAGE:]
                if rows := _ROWS_IN_A_PAGE.get(name[:8]):
                    pages = pages[: _REPEATED_ROWS // rows * _PAGE]
                copies = (_later(pages, k) if "runInfo" in name else pages for k in range(times))
                content = b"".join([content[:_PAGE], *copies])
            new.writestr(name, content)
    return target


def _later(pages, tests):
    """Only these records say which row they belong to, and when it was taken."""
    pages = bytearray(pages)
    shape = len(pages) // _PAGE, (_PAGE - _FIRST_RECORD) // _RUN_INFO.itemsize
    records = np.ndarray(shape, _RUN_INFO, pages, _FIRST_RECORD, (_PAGE, _RUN_INFO.itemsize))
    records["row"][records["row"] > _REPEATED_ROWS] = 0
    used = records["row"] > 0
    records["row"][used] += tests * _REPEATED_ROWS
    records["unix_s"][used] += tests * (np.ptp(records["unix_s"][used]) + 1)
    return bytes(pages)


def _job(key, work, path, rounds):
    ours, theirs = [], []
    for _ in range(rounds):
        ours.append(jobs.ours("analyze", "cycles", path, "--json"))
        theirs.append(jobs.timed("fastnda and polars", sys.executable, "-c", _BY_HAND, path))
    (own, answer), (peer, total) = (min(e, key=lambda one: one[0].wall_s) for e in (ours, theirs))
    apart = abs(sum(row["charge_ah"] for row in json.loads(answer)["rows"]) / float(total) - 1)
    return Job(key, work, own, peer, apart < 1e-3, f"the charge is within {apart:.3%}", 1 / 1.2)


def run(quick=False):
    real, rounds = ROOT / DATA / _FILE, 1 if quick else _ROUNDS
    if not real.exists():
        raise Skipped("set LABCTL_DATA to the folder of real measurements")
    work = f"`labctl analyze cycles` of a real Neware .ndax file of {_ROWS:,} rows"
    yield _job("ndax", work, real, rounds)
    with tempfile.TemporaryDirectory() as folder:
        long = _repeated(real, Path(folder, "long.ndax"), 3)
        work = f"the same with that file's records three times over, {3 * _REPEATED_ROWS:,} rows"
        yield _job("ndax_long", work, long, rounds)
