"""The checks that every driver of a role must pass, ours and a lab's own.

    @pytest.mark.parametrize("check", conformance.checks("chamber"))
    def test_conforms(check, rig):
        check(rig)

Each check needs a fresh rig. It fails with `AssertionError`, and raises `unittest.SkipTest` where
it does not apply. The checks drive current and inject faults: they are meant for simulators.
"""

from collections.abc import Callable
from typing import Any

from ..errors import ConfigurationError
from ..roles import Role
from . import analyser, chamber, common, cycler, scanner
from .rigs import AnalyserRig, ChamberRig, CyclerRig, ScannerRig

__all__ = ["AnalyserRig", "ChamberRig", "CyclerRig", "ScannerRig", "checks"]

_BY_ROLE: dict[str, tuple[Callable[[Any], None], ...]] = {
    "cycler": cycler.CHECKS,
    "chamber": chamber.CHECKS,
    "analyser": analyser.CHECKS,
    "scanner": scanner.CHECKS,
}


def checks(role: Role) -> list[Callable[[Any], None]]:
    """Functions that each take a rig of this role. Their names say what they check."""
    if role not in _BY_ROLE:
        raise ConfigurationError(
            f"there is no role {role!r}", f"Give one of {', '.join(_BY_ROLE)}."
        )
    return [*_BY_ROLE[role], *common.CHECKS]
