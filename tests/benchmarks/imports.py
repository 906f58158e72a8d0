"""Files imported with their analyses, from a cold process."""

import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

import numpy as np

from tests.benchmarks import jobs
from tests.benchmarks.races import ROOT
from tests.benchmarks.results import Figure, Job, Skipped
from tests.support import DATA

TITLE = "Importing files"


def _stored(lab, query):
    with closing(sqlite3.connect(lab / "labctl.db")) as database:
        return database.execute(query).fetchall()


def _imported(key, work, source, folder, target):
    """Against the release, whose steps must hold the same charge."""
    labs = folder / f"{key}-ours", folder / f"{key}-released"
    ours = jobs.ours("import", source, "--lab", labs[0])[0]
    released = jobs.released("import", source, "--lab", labs[1])[0]
    query = "SELECT total(charge_ah), total(discharge_ah) FROM steps GROUP BY run ORDER BY run"
    new, old = (np.array(_stored(lab, query)) for lab in labs)
    worst = np.abs(new / old - 1).max()
    phrase = f"each run's charge and discharge are within {worst:.2%}"
    return Job(key, work, ours, released, worst < 0.01, phrase, target)


def _small_files(folder, count):
    from tests.labctl.files.samples import rows, write

    for number in range(count):
        write(folder / "data" / f"cell{number}.csv", rows(resistance_ohm=0.02 + number * 1e-5))
    work = f"`labctl import` of {count:,} simulated two-cycle files, with their analyses"
    yield (shared := _imported("import_many", work, folder / "data", folder, 4))
    one_worker = {"LABCTL_WORKERS": "1"}
    alone = jobs.ours("import", folder / "data", "--lab", folder / "one", environment=one_worker)[0]
    query = "SELECT run, step, method, result, curves, error FROM results ORDER BY 1, 2, 3"
    assert _stored(folder / "one", query) == _stored(folder / "import_many-ours", query)
    speed_up = alone.wall_s / shared.ours.wall_s
    yield Figure("The same results on all cores as on one, sooner by", speed_up, "×", at_least=1.7)
    again = jobs.ours("import", folder / "data", "--lab", folder / "one")[0]
    yield Figure(
        "A repeat, which finds nothing new, is sooner by", alone.wall_s / again.wall_s, "×"
    )


def run(quick=False):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        yield from _small_files(folder, 20 if quick else 1000)
        if quick:
            return
        if not DATA.exists():
            raise Skipped("set LABCTL_DATA to the folder of real measurements")
        work = "`labctl import` of CALCE's CS2_35 (92,623 real rows), with its analyses"
        calce = ROOT / DATA / "aging/calce_cs2/CS2_35.csv.gz"
        yield _imported("import_life", work, calce, folder, 5)
