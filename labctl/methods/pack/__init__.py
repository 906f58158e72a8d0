"""Series packs: after each step of a run with cell voltages, and `labctl analyze pack`."""

from labctl.methods.pack.automatic import METHODS
from labctl.methods.pack.command import analyze

__all__ = ["METHODS", "analyze"]
