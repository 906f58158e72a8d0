"""The protocol language: `load` a file, `resolve` it for a cell, `check` it, walk it by `Cursor`."""

from .checks import check
from .cursor import Cursor
from .errors import Problem, ProtocolError
from .loading import Parameter, Protocol, library, load, loads
from .program import Limits, OutlineLine, Program
from .ratings import AnalyserRatings, CellRatings, ChamberRatings, ChannelRatings, CyclerRatings
from .resolving import resolve
from .step_checks import check_step
from .steps import End, Profile, Record, Step, Sweep
from .values import ANALYSED, MEASURED

__all__ = [
    "ANALYSED",
    "MEASURED",
    "AnalyserRatings",
    "CellRatings",
    "ChamberRatings",
    "ChannelRatings",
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
    "library",
    "load",
    "loads",
    "resolve",
]
