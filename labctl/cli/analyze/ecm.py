"""`labctl analyze ecm`."""

from pathlib import Path
from typing import Annotated

from typer import Option, Typer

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
    as_json: AsJson = False,
    out: OutFile = None,
    plot: PlotFile = None,
) -> None:
    """Fit OCV and an equivalent circuit over SOC and temperature, or predict with one."""
    from labctl.cli.output import emit
    from labctl.methods.ecm import analyze
    from labctl.sources import load

    table = analyze(
        [load(source, lab) for source in sources],
        save=save,
        model=model,
        capacity_ah=capacity,
        initial_soc=initial_soc,
        pairs=pairs,
        pybamm=pybamm,
    )
    emit(table, as_json, out, plot)
