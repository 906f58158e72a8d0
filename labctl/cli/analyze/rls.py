"""`labctl analyze rls`."""

from functools import partial
from typing import Annotated

from typer import Option, Typer

from labctl.cli.analyze.soc import Variant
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
    UseModel,
)


def register(app: Typer) -> None:
    app.command()(rls)


def rls(
    sources: Sources,
    model: UseModel = None,
    capacity: Capacity = None,
    initial_soc: InitialSoc = None,
    method: Variant = "default",
    forgetting: Annotated[
        float, Option(help="What is remembered after a second of excitation.", metavar="FACTOR")
    ] = 0.998,
    period: Annotated[
        float | None, Option(help="Resample to this period.", metavar="SECONDS")
    ] = None,
    pulses: Annotated[
        bool, Option("--pulses", help="A row for each pulse, and the sensitivity table.")
    ] = False,
    lab: LabDir = HERE,
    scheduler: Scheduler = None,
    as_json: AsJson = False,
    out: OutFile = None,
    plot: PlotFile = None,
) -> None:
    """Track R0, Rct and Cdl through a profile by recursive least squares."""
    from labctl.methods.rls import analyze

    analysis = partial(
        analyze,
        model=model,
        capacity_ah=capacity,
        initial_soc=initial_soc,
        method=method,
        forgetting=forgetting,
        period_s=period,
        pulses=pulses,
    )
    analyze_and_emit(analysis, sources, lab, scheduler, as_json, out, plot, together=pulses)
