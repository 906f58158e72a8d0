"""Battery analysis as plain functions from arrays to frozen results.

Each method is a subpackage, imported by name: `from labctl.analysis import cycles, ic`.
"""

from .data import Spectrum, Trace
from .errors import AnalysisError

__all__ = ["AnalysisError", "Spectrum", "Trace"]
