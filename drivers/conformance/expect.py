"""Assertions that explain themselves without pytest's help, and survive `python -O`."""

import contextlib
from collections.abc import Iterator

from ..errors import DriverError


def expect(condition: object, problem: str) -> None:
    if not condition:
        raise AssertionError(problem)


def expect_close(found: complex, true: complex, tolerance: float, what: str) -> None:
    expect(abs(found - true) <= tolerance, f"{what} is {found:.6g}, not {true:.6g}")


@contextlib.contextmanager
def expect_error(what: str, kind: type[DriverError] = DriverError) -> Iterator[None]:
    try:
        yield
    except kind:
        return
    raise AssertionError(f"{what} must raise {kind.__name__}")
