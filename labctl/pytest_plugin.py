"""labctl's pytest plugin."""

from pathlib import Path

import pytest

from labctl.testing import SimLab


@pytest.fixture
def sim_lab(tmp_path: Path) -> SimLab:
    """A simulated lab in virtual time, with a half-charged cell `cell1`."""
    return SimLab(tmp_path / "lab")
