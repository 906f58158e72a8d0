"""Commands that steer runs, from any terminal."""

from collections.abc import Callable
from typing import Annotated

from typer import Argument, Option, Typer

from labctl import Lab, LabError
from labctl.cli.options import (
    HERE,
    AsJson,
    LabDir,
    OutFile,
    ProtocolName,
    RunNumber,
    Settings,
    parse_settings,
)
from labctl.cli.output import emit, emit_verdict, tell

_ACTIONS = {
    "pause": "Switch runs off and hold them where they are.",
    "resume": "Go on with paused or tripped runs.",
    "skip": "End the present step of runs, and go on with the next.",
    "stop": "End runs for good. Their data are kept.",
}


def register(app: Typer) -> None:
    for action, summary in _ACTIONS.items():
        app.command(action, help=summary, rich_help_panel="Run")(_command(action))
    for command in (amend, off, forget):
        app.command(rich_help_panel="Run")(command)


def _command(action: str) -> Callable[..., None]:
    def command(
        runs: Annotated[list[str], Argument(help="Numbers of runs, or a batch.", metavar="RUN...")],
        lab: LabDir = HERE,
        as_json: AsJson = False,
        out: OutFile = None,
    ) -> None:
        numbers = [run for word in runs for run in _numbers(Lab(lab), word, action)]
        refused = False
        for run in numbers:
            try:
                getattr(Lab(lab), action)(run)
            except LabError as error:
                refused = True
                tell(f"error: {error}")
        table = Lab(lab).status(numbers)
        emit(table, as_json, out)
        left_on = {row["channel"] for row in table.records()} & set(table.summary["may_be_on"])
        if refused or (left_on and action in ("pause", "stop")):
            raise SystemExit(1)

    return command


def _numbers(lab: Lab, word: str, action: str) -> list[int]:
    """Of a batch, the runs that the action suits. A mistyped word changes nothing."""
    rows = lab.status(word).records()
    if not word.isdecimal():
        from labctl.core.store.runs import OPEN

        suited = {"resume": ["paused"], "skip": ["running", "paused"]}.get(action, OPEN)
        rows = [row for row in rows if row["state"] in suited]
    if not rows:
        tell(f"note: {word} has no run to {action}.")
    return [row["run"] for row in rows]


def amend(
    run: RunNumber,
    protocol: ProtocolName,
    settings: Settings = None,
    note: Annotated[str, Option(help="Your reason, for the event log.")] = "",
    lab: LabDir = HERE,
    as_json: AsJson = False,
    out: OutFile = None,
) -> None:
    """Change the remaining steps of a run to those of an edited protocol."""
    emit(Lab(lab).amend(run, protocol, parse_settings(settings), note=note), as_json, out)


def off(lab: LabDir = HERE, as_json: AsJson = False, out: OutFile = None) -> None:
    """Switch every output off and pause every run, with or without a controller."""
    emit_verdict(Lab(lab).off(), as_json, out)


def forget(
    output: Annotated[str, Argument(help="The channel or analyser, as `status` names it.")],
    lab: LabDir = HERE,
    as_json: AsJson = False,
    out: OutFile = None,
) -> None:
    """Declare that an output which cannot be reached is off, or has no cell on it."""
    emit(Lab(lab).forget(output), as_json, out)
