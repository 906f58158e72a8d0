"""`labctl analyze ecm`."""

from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Option, Typer

from labctl.cli.batch import Scheduler, analyze_and_emit
from labctl.cli.options import (
    HERE,
    AsJson,
    Capacity,
    InitialSoc,
    LabDir,
    OutFile,
    PlotFile,
    SaveModel,
    Sources,
    UseModel,
)


def register(app: Typer) -> None:
    app.command()(ecm)


def ecm(
    sources: Sources,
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
    lab: LabDir = HERE,
    scheduler: Scheduler = None,
    as_json: AsJson = False,
    out: OutFile = None,
    plot: PlotFile = None,
) -> None:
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
    analyze_and_emit(analysis, sources, lab, scheduler, as_json, out, plot, together=together)
