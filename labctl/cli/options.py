"""Arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

HERE = Path()

LabDir = Annotated[Path, Option("--lab", help="The lab folder.", metavar="DIR")]
AsJson = Annotated[bool, Option("--json", help="Print the summary and rows as JSON.")]
OutFile = Annotated[
    Path | None, Option("--out", help="Write the rows as .csv, .parquet or .xlsx.", metavar="FILE")
]
PlotFile = Annotated[
    Path | None, Option("--plot", help="Draw the figures in an HTML file.", metavar="FILE")
]
Sources = Annotated[list[str], Argument(help="Files, or numbers of runs.", metavar="SOURCE...")]
Capacity = Annotated[
    float | None, Option("--capacity", help="Rated capacity in Ah.", metavar="AH", min=1e-9)
]
InitialSoc = Annotated[
    float | None,
    Option("--initial-soc", help="SOC at the first row.", metavar="FRACTION", min=0, max=1),
]
SaveModel = Annotated[
    Path | None, Option("--save", help="Fit a model and save it.", metavar="M.json")
]
UseModel = Annotated[Path | None, Option("--model", help="Apply a saved model.", metavar="M.json")]
