"""State of charge from the fused filter: through a run, and for any recording."""

from labctl.methods.soc.automatic import METHODS
from labctl.methods.soc.command import analyze

__all__ = ["METHODS", "analyze"]
