"""`labctl analyze cycles`."""

from functools import partial
from typing import Annotated

from typer import Option

from labctl.cli.analyze import Job, command
from labctl.cli.options import Capacity

EndSoh = Annotated[
    float, Option(help="The SOH that ends a cell's life.", metavar="FRACTION", min=0.01, max=1)
]
Renumber = Annotated[
    bool, Option("--renumber", help="Ignore the cycle column: begin a cycle with each charge.")
]


def cycles(
    capacity: Capacity = None,
    end_soh: EndSoh = 0.8,
    renumber: Renumber = False,
) -> Job:
    """Charge, energy, efficiency and SOH of each cycle; fade forecast, knee and rate capability."""
    from labctl.methods.cycles import analyze

    analysis = partial(analyze, capacity_ah=capacity, end_soh=end_soh, renumber=renumber)
    return Job(analysis)


register = command(cycles)
