"""`labctl analyze ecm`."""

from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Option

from labctl.cli.analyze import Job, command
from labctl.cli.options import Capacity, InitialSoc, SaveModel, UseModel


def ecm(
    save: SaveModel = None,
    model: UseModel = None,
    capacity: Capacity = None,
    initial_soc: InitialSoc = None,
    pairs: Annotated[
        int | None,
        Option(help="RC pairs.", metavar="N", min=1, max=3, show_default="as the data needs"),
    ] = None,
    pybamm: Annotated[
        Path | None, Option(help="Write tables for PyBaMM's Thevenin model.", metavar="DIR")
    ] = None,
) -> Job:
    """Fit OCV and an equivalent circuit over SOC and temperature, or predict with one."""
    from labctl.methods.ecm import analyze

    analysis = partial(
        analyze,
        save=save,
        model=model,
        capacity_ah=capacity,
        initial_soc=initial_soc,
        pairs=pairs,
        pybamm=pybamm,
    )
    together = model is None or pybamm is not None
    return Job(analysis, together=together)


register = command(ecm)
