"""What is done to whole columns at once gives what the plain way does, row by row."""

import numpy as np
import polars as pl
import pytest

from labctl.files.judging import counters
from labctl.files.tables.headings import Unit
from labctl.files.tables.values import numbers


@pytest.mark.parametrize("oddity", [0.0, None, np.nan, np.inf, 1e-12, 1e20])
@pytest.mark.parametrize("unit", [Unit(1e-3), Unit(3600.0), Unit(5 / 9, -160 / 9)])
def test_a_change_of_unit_keeps_fourteen_digits(unit, oddity):
    random = np.random.default_rng(0)
    any_size = random.choice([1, -1], 3000) * 10 ** random.uniform(-5, 9, 3000)
    powers = 10.0 ** np.arange(-5, 10) / unit.scale
    near_powers = [np.nextafter(powers, towards) for towards in (0, np.inf)]
    given = np.concatenate([any_size, any_size.round(3), any_size.astype("f4"), *near_powers])
    given = given[(np.abs(given * unit.scale) > 1e-8) & (np.abs(given * unit.scale) < 1e12)]
    cells = pl.Series([*given.tolist(), oddity])
    expected = (cells * unit.scale + unit.offset).round_sig_figs(14)
    assert numbers(cells, "current", unit, False).equals(expected)


@pytest.mark.parametrize("count", [1, 2, 3, 200])
def test_a_row_without_current_keeps_the_last_sign(count):
    random = np.random.default_rng(count)
    for _ in range(30):
        current = random.choice([0, 0, np.nan, 2, 1e-9, -1], count)
        signs = [0]
        for amperes in current:
            signs.append(1 if amperes > 0 else -1 if amperes < 0 else signs[-1])
        assert counters._last_sign(current).tolist() == signs[1:]
        assert counters._turns(current)[0].tolist() == np.flatnonzero(np.diff(signs)).tolist()
