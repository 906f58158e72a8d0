"""Fault diagnosis: through a run, and for any recording."""

from labctl.methods.faults.automatic import METHODS
from labctl.methods.faults.command import analyze

__all__ = ["METHODS", "analyze"]
