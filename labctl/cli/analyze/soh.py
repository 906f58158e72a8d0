"""`labctl analyze soh`."""

from functools import partial
from typing import Annotated, Literal

from typer import Option

from labctl.cli.analyze import Job, command
from labctl.cli.analyze.cycles import EndSoh, Renumber
from labctl.cli.analyze.ic import SeriesCells
from labctl.cli.options import (
    Capacity,
    SaveModel,
    UseModel,
)


def soh(
    save: SaveModel = None,
    model: UseModel = None,
    method: Annotated[
        Literal["ridge", "network"], Option(help="What --save fits; network is as published.")
    ] = "ridge",
    minutes: Annotated[
        float, Option(help="The longest stretch of charge that an estimate may need.", min=1)
    ] = 20,
    start_voltage: Annotated[
        float | None,
        Option(help="Where the stretch begins, per cell.", metavar="V", show_default="the best"),
    ] = None,
    extrapolate: Annotated[
        bool | None,
        Option(
            help="Fit synthetic curves down to 75% SOH.",
            show_default="if the cells are still young",
        ),
    ] = None,
    end_soh: EndSoh = 0.8,
    capacity: Capacity = None,
    series: SeriesCells = None,
    renumber: Renumber = False,
) -> Job:
    """State of health from 10 to 20 minutes of charge, with a fade forecast and the knee."""
    from labctl.methods.soh import analyze

    analysis = partial(
        analyze,
        save=save,
        model=model,
        method=method,
        minutes=minutes,
        start_v=start_voltage,
        extrapolate=extrapolate,
        end_soh=end_soh,
        capacity_ah=capacity,
        series=series,
        renumber=renumber,
    )
    return Job(analysis, together=bool(save))


register = command(soh)
