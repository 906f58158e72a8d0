"""What a controller changes in the interpreter, it puts back."""

import gc
import sys

import pytest

from labctl.core.pauses import short_pauses


def settings():
    return sys.getswitchinterval(), gc.get_threshold(), gc.get_freeze_count() > 0


@pytest.fixture(autouse=True)
def _as_python_starts():
    """The tests' own process has been tuned already."""
    tuned = gc.get_threshold()
    gc.set_threshold(700)
    yield
    gc.set_threshold(*tuned)


@pytest.mark.parametrize(("threads", "sign"), [("few_threads", -1), ("many_threads", 1)])
def test_the_settings_are_restored_even_after_an_error(threads, sign):
    before = settings()
    with pytest.raises(KeyError), short_pauses(**{threads: True}):
        during = settings()
        with short_pauses():
            pass
        assert settings() == during
        raise KeyError
    assert sign * (during[0] - before[0]) > 0 and during[1][0] >= 30_000 and during[2]
    assert settings() == (pytest.approx(before[0], abs=1e-5), *before[1:])
