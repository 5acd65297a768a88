"""The `tba-monitor` command."""

import os
import sys
from collections.abc import Callable
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

from monitor.cli import deliveries, fairness, load, query, starting, watching
from monitor.errors import InputError, MonitorError

_COMMANDS: dict[str, list[Callable[..., None]]] = {
    "Get started": [starting.demo, starting.init, starting.check],
    "Watch the market": [watching.run, watching.serve, watching.status, watching.dismiss],
    "Load trades": [load.import_files, load.replay_files, load.backfill, load.rescore],
    "Take a load back": [deliveries.deliveries, deliveries.undo],
    "Look into flags": [query.anomalies, query.explain, query.review, query.reviews, query.report],
    "Check your own prices": [fairness.verify, fairness.marks],
}


def _without_types(parameters: list[Any]) -> list[Any]:
    """Tidies the help, in which some releases of Typer show Python's types and FILE... twice."""
    for parameter in parameters:
        if getattr(parameter, "is_flag", False):
            parameter.metavar = ""
        elif parameter.param_type_name == "argument":
            parameter.display_type_rich = lambda ctx: ""
            parameter.get_usage_pieces = lambda ctx, name=parameter.metavar: [name]
    return parameters


class _Command(TyperCommand):
    def get_params(self, ctx: Any) -> list[Any]:
        return _without_types(super().get_params(ctx))


class _Group(TyperGroup):
    def get_params(self, ctx: Any) -> list[Any]:
        return _without_types(super().get_params(ctx))


app = typer.Typer(
    cls=_Group, no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False
)
for _panel, _commands in _COMMANDS.items():
    for _command in _commands:
        _name = _command.__name__.removesuffix("_files")  # no function can be named `import`
        app.command(_name, cls=_Command, rich_help_panel=_panel)(_command)


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(version("tba-monitor"))
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    """Find off-market prints in TBA mortgage-backed securities."""


def main() -> None:
    try:
        app(prog_name="tba-monitor")
    except MonitorError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except BrokenPipeError:
        # The reader of a pipe left early, as `head` does; the flush at exit must not complain.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
