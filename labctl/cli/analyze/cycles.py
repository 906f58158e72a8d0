"""`labctl analyze cycles`."""

from functools import partial
from typing import Annotated

from typer import Option, Typer

from labctl.cli.batch import Scheduler, analyze_and_emit
from labctl.cli.options import HERE, AsJson, Capacity, LabDir, OutFile, PlotFile, Sources

EndSoh = Annotated[
    float, Option(help="The SOH that ends a cell's life.", metavar="FRACTION", min=0.01, max=1)
]
Renumber = Annotated[
    bool, Option("--renumber", help="Ignore the cycle column: begin a cycle with each charge.")
]


def register(app: Typer) -> None:
    app.command()(cycles)


def cycles(
    sources: Sources,
    capacity: Capacity = None,
    end_soh: EndSoh = 0.8,
    renumber: Renumber = False,
    lab: LabDir = HERE,
    scheduler: Scheduler = None,
    as_json: AsJson = False,
    out: OutFile = None,
    plot: PlotFile = None,
) -> None:
    """Charge, energy, efficiency and SOH of each cycle; fade forecast, knee and rate capability."""
    from labctl.methods.cycles import analyze

    analysis = partial(
        analyze, capacity_ah=capacity, end_soh=end_soh, renumber=renumber, figures=plot is not None
    )
    analyze_and_emit(analysis, sources, lab, scheduler, as_json, out, plot)
