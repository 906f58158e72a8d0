"""Series packs: voltage spread, IC by cell, the cause of an imbalance, and drifting cells."""

from .drift import Departure, find_departures
from .imbalance import CellImbalance, Imbalance, diagnose_imbalance
from .voltages import Spread, clean_voltages, scale_ic, voltage_spread

__all__ = [
    "CellImbalance",
    "Departure",
    "Imbalance",
    "Spread",
    "clean_voltages",
    "diagnose_imbalance",
    "find_departures",
    "scale_ic",
    "voltage_spread",
]
