"""`labctl analyze faults`."""

from functools import partial
from typing import Annotated

from typer import Option

from labctl.cli.analyze import Job, command
from labctl.cli.analyze.soc import CellModel, EisModel, Variant
from labctl.cli.options import Capacity, InitialSoc


def faults(
    model: CellModel,
    eis_model: EisModel = None,
    capacity: Capacity = None,
    initial_soc: InitialSoc = None,
    method: Variant = "default",
    threshold: Annotated[
        float, Option(help="The SOC residual that is a fault.", metavar="FRACTION")
    ] = 0.05,
    fade_per_cycle: Annotated[
        float, Option(help="The most capacity loss that is normal.", metavar="FRACTION")
    ] = 0.002,
) -> Job:
    """Look for swelling, internal shorts and sensor faults, against a model of the healthy cell."""
    from labctl.methods.faults import analyze

    analysis = partial(
        analyze,
        model=model,
        capacity_ah=capacity,
        initial_soc=initial_soc,
        method=method,
        eis_model=eis_model,
        threshold=threshold,
        fade_per_cycle=fade_per_cycle,
    )
    return Job(analysis)


register = command(faults)
