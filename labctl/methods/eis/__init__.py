"""Impedance: a fit after every sweep of a run, and `labctl analyze eis`."""

from labctl.methods.eis.automatic import METHODS
from labctl.methods.eis.command import analyze

__all__ = ["METHODS", "analyze"]
