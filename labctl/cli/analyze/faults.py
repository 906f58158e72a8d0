"""`labctl analyze faults`."""

from functools import partial
from typing import Annotated

from typer import Option, Typer

from labctl.cli.analyze.soc import CellModel, EisModel, Variant
from labctl.cli.batch import Scheduler, analyze_and_emit
from labctl.cli.options import (
    HERE,
    AsJson,
    Capacity,
    InitialSoc,
    LabDir,
    OutFile,
    PlotFile,
    Sources,
)


def register(app: Typer) -> None:
    app.command()(faults)


def faults(
    sources: Sources,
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
    lab: LabDir = HERE,
    scheduler: Scheduler = None,
    as_json: AsJson = False,
    out: OutFile = None,
    plot: PlotFile = None,
) -> None:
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
    analyze_and_emit(analysis, sources, lab, scheduler, as_json, out, plot)
