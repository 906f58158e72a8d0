"""`labctl analyze soc`."""

from functools import partial
from pathlib import Path
from typing import Annotated, Literal

from typer import Option

from labctl.cli.analyze import Job, command
from labctl.cli.options import Capacity, InitialSoc

Variant = Annotated[
    Literal["default", "published"], Option(help="labctl's method, or the paper's.")
]
CellModel = Annotated[Path, Option("--model", help="From `analyze ecm --save`.", metavar="M.json")]
EisModel = Annotated[
    Path | None, Option(help="From `analyze eis --save`: adds the Randles model.", metavar="E.json")
]


def soc(
    model: CellModel,
    eis_model: EisModel = None,
    capacity: Capacity = None,
    initial_soc: InitialSoc = None,
    method: Variant = "default",
) -> Job:
    """Estimate the SOC at every row, with a Kalman filter on the fused model."""
    from labctl.methods.soc import analyze

    analysis = partial(
        analyze,
        model=model,
        capacity_ah=capacity,
        initial_soc=initial_soc,
        method=method,
        eis_model=eis_model,
    )
    return Job(analysis)


register = command(soc)
