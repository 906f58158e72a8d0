"""The Battery Data Alliance's own package validates and reads what `export` writes."""

import bdf
import numpy as np
import polars as pl
import pytest

from labctl.files import export, frame
from labctl.importing import import_files
from labctl.testing import SimLab
from tests.labctl.files import samples


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    """Run 1 is simulated, and run 2 is imported from a file whose time steps back."""
    folder = tmp_path_factory.mktemp("bdf") / "lab"
    SimLab(folder).run(["Discharge at 1 A for 5 minutes", "Rest for 1 minute"])
    data = samples.rows()
    data[20].t = 0.0
    import_files(samples.write(folder / "arbin.csv", data, samples.ARBIN), folder)
    return folder


@pytest.mark.parametrize("run", [1, 2])
@pytest.mark.parametrize("name", ["r.bdf.csv", "r.csv", "r.bdf.parquet"])
def test_an_export_is_valid_and_reads_the_same(run, name, lab, tmp_path):
    export(run, tmp_path / name, lab)
    report = bdf.validate(tmp_path / name)
    assert report["ok"] and report["time_stats"]["monotonic"], report
    assert report["extras"] == ["Surface Temperature / degC"]  # newer than this release of it
    theirs, ours = bdf.read(tmp_path / name), frame(run, lab)
    for column in ours.columns:
        np.testing.assert_allclose(theirs[column], ours[column], rtol=1e-12)


def test_the_validator_can_fail(lab, tmp_path):
    frame(1, lab).select(pl.exclude("Current / A")).write_csv(tmp_path / "r.bdf.csv")
    assert not bdf.validate(tmp_path / "r.bdf.csv")["ok"]
