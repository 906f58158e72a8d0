"""`labctl analyze soc`."""

from functools import partial
from pathlib import Path
from typing import Annotated, Literal

from typer import Option, Typer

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

Variant = Annotated[
    Literal["default", "published"], Option(help="labctl's method, or the paper's.")
]
CellModel = Annotated[Path, Option("--model", help="From `analyze ecm --save`.", metavar="M.json")]
EisModel = Annotated[
    Path | None, Option(help="From `analyze eis --save`: adds the Randles model.", metavar="E.json")
]


def register(app: Typer) -> None:
    app.command()(soc)


def soc(
    sources: Sources,
    model: CellModel,
    eis_model: EisModel = None,
    capacity: Capacity = None,
    initial_soc: InitialSoc = None,
    method: Variant = "default",
    lab: LabDir = HERE,
    scheduler: Scheduler = None,
    as_json: AsJson = False,
    out: OutFile = None,
    plot: PlotFile = None,
) -> None:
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
    analyze_and_emit(analysis, sources, lab, scheduler, as_json, out, plot)
