"""`labctl analyze pack`."""

from functools import partial

from typer import Typer

from labctl.cli.batch import Scheduler, analyze_and_emit
from labctl.cli.options import HERE, AsJson, Capacity, LabDir, OutFile, PlotFile, Sources


def register(app: Typer) -> None:
    app.command()(pack)


def pack(
    sources: Sources,
    capacity: Capacity = None,
    lab: LabDir = HERE,
    scheduler: Scheduler = None,
    as_json: AsJson = False,
    out: OutFile = None,
    plot: PlotFile = None,
) -> None:
    """Name a series cell that drifts, or that differs in resistance, SOC or capacity."""
    from labctl.methods.pack import analyze

    analysis = partial(analyze, capacity_ah=capacity, figures=plot is not None)
    analyze_and_emit(analysis, sources, lab, scheduler, as_json, out, plot)
