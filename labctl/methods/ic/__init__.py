"""Incremental capacity: after each charge of a run, and `labctl analyze ic`."""

from labctl.methods.ic.automatic import METHODS
from labctl.methods.ic.command import analyze

__all__ = ["METHODS", "analyze"]
