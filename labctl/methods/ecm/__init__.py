"""Equivalent circuits: after each pulse and rest of a run, and from whole tests on demand."""

from labctl.methods.ecm.automatic import METHODS
from labctl.methods.ecm.command import analyze

__all__ = ["METHODS", "analyze"]
