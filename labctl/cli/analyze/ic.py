"""`labctl analyze ic`."""

from functools import partial
from typing import Annotated, Literal

from typer import Option

from labctl.cli.analyze import Job, command
from labctl.cli.analyze.cycles import Renumber
from labctl.cli.options import (
    Capacity,
    SaveModel,
    UseModel,
)

SeriesCells = Annotated[
    int | None,
    Option("--series", help="Cells in series.", metavar="N", min=1, show_default="from the data"),
]


def ic(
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
) -> Job:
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
    )
    together = save is not None or design
    return Job(analysis, together=together)


register = command(ic)
