"""Capacity, efficiency, fade and rate capability: during a run, and `labctl analyze cycles`."""

from labctl.methods.cycles.automatic import METHODS
from labctl.methods.cycles.command import analyze

__all__ = ["METHODS", "analyze"]
