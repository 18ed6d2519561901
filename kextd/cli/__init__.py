"""The `kextd` command."""

import io
import sys
from importlib import metadata
from typing import Annotated

import typer

from kextd import logs
from kextd.cli import admin, check, daemon, demo, result, send, solve, terminal
from kextd.errors import KextdError

app = typer.Typer(
    help="Pick the heaviest set of events that obeys your constraints, in one pass over a Kafka topic.",
    epilog="New here? Try `kextd demo`.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,  # they would print local variables, secrets among them
    rich_markup_mode="markdown",
)
for command in (
    *(daemon.run, demo.demo, send.send, send.end, send.peek, result.result),
    *(solve.solve, check.check, admin.inspect, admin.reset),
):
    app.command()(command)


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


def main() -> None:
    logs.configure("warning")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a user's text may not fit the locale
    try:
        app()
    except KextdError as error:
        terminal.tell(f"kextd: {error}")
        sys.exit(1)
