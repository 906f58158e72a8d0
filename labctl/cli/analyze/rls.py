"""`labctl analyze rls`."""

from functools import partial
from typing import Annotated

from typer import Option

from labctl.cli.analyze import Job, command
from labctl.cli.analyze.soc import Variant
from labctl.cli.options import Capacity, InitialSoc, UseModel


def rls(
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
) -> Job:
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
    return Job(analysis, together=pulses)


register = command(rls)
