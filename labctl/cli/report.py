"""`labctl report`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option, Typer

from labctl.cli.options import HERE, AsJson, LabDir
from labctl.cli.output import emit

_Runs = Annotated[
    list[int] | None,
    Argument(help="Numbers of runs; by default, all that have started.", metavar="[RUN...]"),
]
_Page = Annotated[
    Path | None, Option("--out", help="By default, report.html in the lab.", metavar="FILE")
]


def register(app: Typer) -> None:
    @app.command(rich_help_panel="Data")
    def report(
        runs: _Runs = None, out: _Page = None, lab: LabDir = HERE, as_json: AsJson = False
    ) -> None:
        """Write one self-contained HTML report of a run, or comparing several."""
        from labctl.reports import write_report

        emit(write_report(lab, runs, out), as_json)
