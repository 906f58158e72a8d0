"""Recursive least squares: on a run's profiles and pulses, and for any recording."""

from labctl.methods.rls.automatic import METHODS
from labctl.methods.rls.command import analyze

__all__ = ["METHODS", "analyze"]
