"""Commands for files: `inspect`, `import` and `export`."""

from pathlib import Path
from typing import Annotated

import typer

from labctl.cli.options import AsJson, OutFile
from labctl.cli.output import emit

Columns = Annotated[
    Path | None,
    typer.Option(
        "--columns", help="A column map, for a table of another kind.", metavar="MAP.yaml"
    ),
]


def register(app: typer.Typer) -> None:
    app.command(rich_help_panel="Data")(inspect)


def inspect(
    file: Annotated[Path, typer.Argument(help="A cycler's or an analyser's file.", metavar="FILE")],
    columns: Columns = None,
    as_json: AsJson = False,
    out: OutFile = None,
) -> None:
    """Show a file's format, totals, steps or sweeps, and any repairs."""
    from labctl import files

    emit(files.inspect(file, columns), as_json, out)
