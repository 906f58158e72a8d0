"""The protocol language: `load` a file, `resolve` it for a cell, `check` it, then walk it."""

import importlib
from typing import TYPE_CHECKING

from .errors import Problem, ProtocolError

if TYPE_CHECKING:
    from .checks import check
    from .converting import Converted, convert
    from .cursor import Cursor
    from .loading import Parameter, Protocol, library, load, loads
    from .program import Limits, OutlineLine, Program
    from .ratings import AnalyserRatings, CellRatings, ChamberRatings, ChannelRatings, CyclerRatings
    from .resolving import resolve
    from .step_checks import check_step
    from .steps import End, Profile, Record, Step, Sweep
    from .values import ANALYSED, MEASURED
else:
    # Readers of data files want only `text` and `units`, and should not wait for the language.
    _MODULES = (
        "values",
        "ratings",
        "steps",
        "program",
        "step_checks",
        "loading",
        "resolving",
        "checks",
        "cursor",
        "converting",
    )

    def __getattr__(name: str) -> object:
        if name in __all__:
            for module in _MODULES:
                if found := getattr(importlib.import_module(f".{module}", __name__), name, None):
                    globals()[name] = found
                    return found
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


__all__ = [
    "ANALYSED",
    "MEASURED",
    "AnalyserRatings",
    "CellRatings",
    "ChamberRatings",
    "ChannelRatings",
    "Converted",
    "Cursor",
    "CyclerRatings",
    "End",
    "Limits",
    "OutlineLine",
    "Parameter",
    "Problem",
    "Profile",
    "Program",
    "Protocol",
    "ProtocolError",
    "Record",
    "Step",
    "Sweep",
    "check",
    "check_step",
    "convert",
    "library",
    "load",
    "loads",
    "resolve",
]
