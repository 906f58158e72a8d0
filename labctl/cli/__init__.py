"""The `labctl` command. Its modules import their work late, so that it starts quickly."""

import importlib
import io
import pkgutil
import sys
from types import ModuleType
from typing import Annotated

import typer

from labctl import __version__
from labctl.cli import first_use
from labctl.core.errors import InputError, LabError, refusals
from labctl.core.startup import tune_process


def build_app(wanted: str | None = None) -> typer.Typer:
    """With every command, or with only the one that is `wanted` if there is such a one."""
    from labctl.cli import analyze

    app = _group("Run, protect and analyse battery tests.")
    app.callback()(_main_options)
    if wanted != "analyze":
        _register(sys.modules[__name__], app)
    if chosen := [each for each in app.registered_commands if _name_of(each) == wanted]:
        app.registered_commands = chosen
        return app
    methods = _group("Analyse files or runs.")
    _register(analyze, methods)
    app.add_typer(methods, name="analyze", rich_help_panel="Data")
    return app


def _name_of(command: typer.models.CommandInfo) -> str:
    assert command.callback is not None
    return command.name or typer.main.get_command_name(command.callback.__name__)


def _show_version(wanted: bool) -> None:
    if wanted:
        sys.stdout.write(f"labctl {__version__}\n")
        raise typer.Exit


def _main_options(
    version: Annotated[
        bool, typer.Option("--version", help="Show the version.", callback=_show_version)
    ] = False,
) -> None:
    pass


def _group(summary: str) -> typer.Typer:
    return typer.Typer(
        help=summary, no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False
    )


def _register(package: ModuleType, app: typer.Typer) -> None:
    """Add the commands of each of the package's modules that has a `register`."""
    for found in pkgutil.iter_modules(package.__path__):
        module = importlib.import_module(f"{package.__name__}.{found.name}")
        if hasattr(module, "register"):
            module.register(app)


def main(arguments: list[str] | None = None) -> None:
    if arguments is None:
        tune_process()
    words = sys.argv[1:] if arguments is None else arguments
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A cell's name may not fit the console's code page.
        sys.stdout.reconfigure(errors="replace")
    if first_use.will_compile(words):
        sys.stderr.write(f"{first_use.NOTICE}\n")
    try:
        with refusals():
            build_app(words[0] if words else None)(arguments, prog_name="labctl")
    except LabError as error:
        sys.stderr.write(f"error: {error}\n")
        raise SystemExit(2 if isinstance(error, InputError) else 1) from None
