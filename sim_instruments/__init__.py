"""Simulated batteries and chambers, behind servers that speak real instruments' protocols."""

import importlib
from typing import TYPE_CHECKING, Any

from .catalogue import CELLS
from .cells import CellModel
from .errors import SimulationError
from .records import BatteryTruth, ChamberTruth, Segment
from .spec import BatterySpec, BenchSpec, Deviation, FaultSpec, InstrumentSpec, Wire

if TYPE_CHECKING:
    from .battery import Battery

# These need numba, which reading a datasheet should not wait for.
_LAZY = {"Battery": "battery"}

__all__ = [
    "CELLS",
    "Battery",
    "BatterySpec",
    "BatteryTruth",
    "BenchSpec",
    "CellModel",
    "ChamberTruth",
    "Deviation",
    "FaultSpec",
    "InstrumentSpec",
    "Segment",
    "SimulationError",
    "Wire",
]


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_LAZY[name]}", __name__), name)
