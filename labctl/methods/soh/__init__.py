"""SOH from a partial charge: during a run, and `labctl analyze soh`."""

from labctl.methods.soh.automatic import METHODS
from labctl.methods.soh.command import analyze

__all__ = ["METHODS", "analyze"]
