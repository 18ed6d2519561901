"""The `kextd` command."""

import io
import os
import sys
from importlib import metadata
from typing import Annotated, Any, NoReturn

import typer
from typer.core import TyperCommand, TyperGroup

from kextd import logs
from kextd.cli import admin, check, daemon, demo, ledger, result, send, solve, terminal, why
from kextd.errors import KextdError
from kextd.kafka import watchdog
from kextd.timeouts import DEFAULT, Timeouts


def _plain_flags(parameters: list[Any]) -> list[Any]:
    """Typer would show `<bool>` after each, as if it took a value."""
    for parameter in parameters:
        if getattr(parameter, "is_flag", False):
            parameter.metavar = ""
    return parameters


class _Group(TyperGroup):
    def get_params(self, ctx: Any) -> list[Any]:
        return _plain_flags(super().get_params(ctx))


class _Command(TyperCommand):
    def get_params(self, ctx: Any) -> list[Any]:
        return _plain_flags(super().get_params(ctx))


app = typer.Typer(
    cls=_Group,
    help="Pick the heaviest set of events that obeys your constraints, in one pass over a Kafka topic.",
    epilog="New here? Try `kextd demo`.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,  # they would print local variables, secrets among them
    rich_markup_mode="markdown",
)
for command in (
    daemon.run,
    demo.demo,
    send.send,
    send.end,
    send.peek,
    result.result,
    solve.solve,
    check.check,
    why.why,
    admin.inspect,
    admin.reset,
):
    app.command(cls=_Command)(command)

_ledger = typer.Typer(cls=_Group, help="See, release, export and import pins.", no_args_is_help=True)
for command in ledger.list_, ledger.release, ledger.export, ledger.import_, ledger.forget:
    _ledger.command(command.__name__.rstrip("_"), cls=_Command)(command)
app.add_typer(_ledger, name="ledger")


def _show_version(asked: bool) -> None:
    if asked:
        terminal.say(f"kextd {metadata.version('kextd')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", help="Print the version.", callback=_show_version, is_eager=True)
    ] = False,
) -> None:
    pass


def main(timeouts: Timeouts = DEFAULT) -> None:
    """Run the command line. `timeouts` are for `kextd run`."""
    logs.configure("warning")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a user's text may not fit the locale
    try:
        app(obj=timeouts)
    except KextdError as error:
        terminal.tell(f"kextd: {error}")
        _leave(1)
    except SystemExit as exit:
        _leave(exit.code)


def _leave(code: int | str | None) -> NoReturn:
    """Readers close in the background, and the interpreter's own shutdown could crash in one that is still at it."""
    if not watchdog.has_closed_any.is_set() or isinstance(code, str):
        sys.exit(code)
    for stream in sys.stdout, sys.stderr:
        try:
            stream.flush()
        except OSError:
            code = code or 1
    os._exit(code or 0)
