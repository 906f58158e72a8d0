"""`labctl analyze ic`."""

from functools import partial
from typing import Annotated, Literal

from typer import Option, Typer

from labctl.cli.analyze.cycles import Renumber
from labctl.cli.batch import Scheduler, analyze_and_emit
from labctl.cli.options import (
    HERE,
    AsJson,
    Capacity,
    LabDir,
    OutFile,
    PlotFile,
    SaveModel,
    Sources,
    UseModel,
)

SeriesCells = Annotated[
    int | None,
    Option("--series", help="Cells in series.", metavar="N", min=1, show_default="from the data"),
]


def register(app: Typer) -> None:
    app.command()(ic)


def ic(
    sources: Sources,
    save: SaveModel = None,
    model: UseModel = None,
    design: Annotated[
        bool, Option("--design", help="Rank peak x voltage step x charge rate, a row for each.")
    ] = False,
    method: Annotated[
        Literal["window", "peak"],
        Option(
            help="What --save fits: the curve across a peak, or the published line in its height."
        ),
    ] = "window",
    step: Annotated[
        float | None,
        Option(help="Use a fixed voltage step, as published.", metavar="V", min=0.001, max=0.5),
    ] = None,
    peak: Annotated[
        int | None,
        Option(help="The peak for --method peak.", metavar="N", min=1, show_default="the best"),
    ] = None,
    rate: Annotated[
        float | None,
        Option(
            help="The charge rate to fit at.", metavar="C", min=1e-6, show_default="the commonest"
        ),
    ] = None,
    discharges: Annotated[
        bool, Option("--discharges", help="Analyse the discharges instead of the charges.")
    ] = False,
    capacity: Capacity = None,
    series: SeriesCells = None,
    renumber: Renumber = False,
    lab: LabDir = HERE,
    scheduler: Scheduler = None,
    as_json: AsJson = False,
    out: OutFile = None,
    plot: PlotFile = None,
) -> None:
    """Incremental capacity: curves, peaks through life, factor design and capacity estimates."""
    from labctl.methods.ic import analyze

    analysis = partial(
        analyze,
        save=save,
        model=model,
        design=design,
        method=method,
        step_v=step,
        peak=peak,
        c_rate=rate,
        discharges=discharges,
        capacity_ah=capacity,
        series=series,
        renumber=renumber,
        figures=plot is not None,
    )
    together = save is not None or design
    analyze_and_emit(analysis, sources, lab, scheduler, as_json, out, plot, together=together)
