"""The options that several commands share."""

from collections.abc import Callable
from functools import cache, partial, wraps
from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Argument, Option

from kextd.cli import terminal
from kextd.config import Settings
from kextd.errors import KextdError, quote
from kextd.files import SPACES, Dialect, FileFormat
from kextd.problem.options import DEFAULT_STREAM, MAX_NAME


def valid_name(stream: str | None) -> str | None:
    if stream is not None and (not 0 < len(stream) <= MAX_NAME or stream != stream.encode(errors="ignore").decode()):
        raise KextdError(f"--stream takes 1 to {MAX_NAME} characters of UTF-8")
    return stream


def check_stream(settings: Settings, stream: str) -> str:
    if stream != DEFAULT_STREAM and not settings.problem.stream and settings.kafka.layout != "keyed":
        raise KextdError(
            f"there is no stream {quote(stream)}: with no problem.stream, all events are in {DEFAULT_STREAM!r}. "
            "Set problem.stream to the field that names an event's stream"
        )
    return stream


Config = Annotated[
    Path | None, Option("--config", "-c", envvar="KEXTD_CONFIG", help="The TOML file.", show_default="./kextd.toml")
]
StreamName = Annotated[str, Option("--stream", help="The stream's name.", callback=valid_name)]
AsJson = Annotated[bool, Option("--json", help="Print JSON.")]
AsCsv = Annotated[bool, Option("--csv", help="Print the chosen elements as CSV.")]

FILE_HELP = "A table, .xlsx, JSON, Parquet or Avro; may be gzipped; `-` for standard input."
File = Annotated[Path, Argument(help=FILE_HELP, allow_dash=True, readable=False)]
_open = partial(Option, rich_help_panel="When the file leaves it open")


def _dialect(
    format: Annotated[FileFormat | None, _open(help="The kind of file.")] = None,
    encoding: Annotated[str | None, _open(help="A code page, such as cp1250.")] = None,
    delimiter: Annotated[str | None, _open(help="One character, `tab`, or `space` for runs of blanks.")] = None,
    columns: Annotated[str | None, _open(help="Names for a table with no header, such as a,b,c.")] = None,
    decimal: Annotated[Literal["point", "comma"] | None, _open(help="The decimal mark.")] = None,
    dates: Annotated[Literal["dmy", "mdy", "ymd"] | None, _open(help="The order in 01/02/2024.")] = None,
    keep_totals: Annotated[bool, _open("--keep-totals", help="Read a row that looks like a sum as an event.")] = False,
) -> Dialect:
    delimiter = "\t" if delimiter in ("tab", "\\t") else delimiter
    if delimiter not in (None, SPACES) and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise KextdError("--delimiter takes one character that is not a quote, or the word tab or space")
    names = None if columns is None else tuple(name.strip() for name in columns.split(","))
    if names is not None and not any(names):
        raise KextdError("--columns takes a name for each column, such as a,b,c")
    once = cache(terminal.tell)  # a command may read its file twice
    return Dialect(format, encoding, delimiter, decimal, dates, names, keep_totals, notice=once)


def reads_file(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the options for reading a file. It gets them as one argument, `dialect`."""
    added = signature(_dialect).parameters

    @wraps(command)
    def with_dialect(**arguments: Any) -> None:
        command(dialect=_dialect(**{name: arguments.pop(name) for name in added}), **arguments)

    own = [parameter for name, parameter in signature(command).parameters.items() if name != "dialect"]
    parameters = [parameter.replace(kind=Parameter.KEYWORD_ONLY) for parameter in (*own, *added.values())]
    with_dialect.__signature__ = Signature(parameters)  # type: ignore[attr-defined]  # Typer reads it
    with_dialect.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return with_dialect
