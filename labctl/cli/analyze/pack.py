"""`labctl analyze pack`."""

from functools import partial

from labctl.cli.analyze import Job, command
from labctl.cli.options import Capacity


def pack(
    capacity: Capacity = None,
) -> Job:
    """Name a series cell that drifts, or that differs in resistance, SOC or capacity."""
    from labctl.methods.pack import analyze

    analysis = partial(analyze, capacity_ah=capacity)
    return Job(analysis)


register = command(pack)
