"""`labctl analyze`: a command for each installed analysis, made from its options when asked for."""

import inspect
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Annotated, Any, Literal, get_args, get_origin

import typer
from typer.core import TyperGroup

from labctl.cli.batch import Scheduler, emit_with_failures, keep_sources, progress_line
from labctl.cli.options import HERE, AsJson, LabDir, OutFile, PlotFile, Sources
from labctl.cli.output import emit
from labctl.cli.plotting import FigureNames, PictureSize, draw, refuse_plot
from labctl.core.errors import InputError

if TYPE_CHECKING:
    from labctl.methods.options import Options


def register(group: typer.Typer) -> None:
    group.info.cls = _Group


class _Commands(Mapping[str, Any]):
    """Importing an analysis is slow, so no other command pays for it."""

    def __iter__(self) -> Iterator[str]:
        from labctl.core.entry_points import installed

        return iter(sorted(installed("labctl.methods")))

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __getitem__(self, name: str) -> Any:
        if name not in iter(self):
            raise KeyError(name)
        return _command(name)


class _Group(TyperGroup):
    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        vars(self)["commands"] = _Commands()


def _escaped(text: str) -> str:
    """So that help shows square brackets. Rich is slow to load, and most texts have none."""
    if "[" not in text:
        return text
    from rich.markup import escape

    return escape(text)


def _command(name: str) -> Any:
    from labctl.pipeline import registry

    analysis, app = registry.load(name), typer.Typer(add_completion=False)
    if analysis.command is None:

        def refuse() -> None:
            registry.command_of(name)

        anything = {"ignore_unknown_options": True, "allow_extra_args": True}
        why = _escaped(analysis.fault)
        app.command(name, help=why, hidden=not why, context_settings=anything)(refuse)
        return typer.main.get_command(app)

    def run(
        sources: Sources,
        *,
        lab: LabDir = HERE,
        scheduler: Scheduler = None,
        as_json: AsJson = False,
        out: OutFile = None,
        plot: PlotFile = None,
        figure: FigureNames = None,
        size: PictureSize = None,
        **typed: Any,
    ) -> None:
        from labctl.pipeline.batch.request import Request

        refuse_plot(plot, figure, size)
        keep_sources(sources, out=out, plot=plot)
        given = {key: value for key, value in typed.items() if value is not None}
        request = Request.of(name, sources, given | {"figures": plot is not None}, "flags")
        if request.together and scheduler:
            raise InputError(
                "A fitted model or a plot takes all its sources at once. Leave out --scheduler."
            )
        if not request.is_batch:
            table = request.run(lab)
            draw(table, plot, figure, size)
            emit(table, as_json, out)
            return
        from labctl.pipeline.batch import Workers

        with Workers(scheduler=scheduler) as workers, progress_line("Analysing") as progress:
            table = request.run(lab, workers, progress)
        emit_with_failures(table, as_json, out)

    # Typer reads a command's options from its signature.
    first, *common, _ = inspect.signature(run).parameters.values()
    own = _parameters(analysis.command.options)
    vars(run)["__signature__"] = inspect.Signature([first, *own, *common])
    app.command(name, help=_escaped(analysis.command.summary))(run)
    return typer.main.get_command(app)


def _parameters(model: "type[Options]") -> Iterator[inspect.Parameter]:
    """Values stay text, and None where not given, for the model to read."""
    from labctl.methods.options import kinds_of, offered

    for name, option in offered(model, "flags").items():
        if name == "figures":
            continue
        field = model.model_fields[name]
        kind, default = kinds_of(field.annotation)[0], field.get_default(call_default_factory=True)
        flag, metavar = option.flag, option.metavar or "VALUE"
        if kind is bool and default is not False:
            flag += f"/--no-{flag.removeprefix('--')}"
        elif get_origin(kind) is Literal:
            metavar = "|".join(map(str, get_args(kind)))
        shown = option.default or (str(default) if default and not option.required else False)
        declared = typer.Option(
            flag,
            help=_escaped(option.help),
            metavar=None if kind is bool else metavar,
            show_default=shown,
        )
        yield inspect.Parameter(
            name,
            inspect.Parameter.KEYWORD_ONLY,
            default=inspect.Parameter.empty if option.required else None,
            annotation=Annotated[(bool if kind is bool else str) | None, declared],
        )
