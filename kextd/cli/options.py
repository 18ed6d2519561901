"""The options that several commands share."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

from kextd.errors import KextdError
from kextd.formats.files import Dialect
from kextd.streams.options import MAX_NAME


def valid_name(stream: str | None) -> str | None:
    if stream is not None and (not 0 < len(stream) <= MAX_NAME or stream != stream.encode(errors="ignore").decode()):
        raise KextdError(f"--stream takes 1 to {MAX_NAME} characters of UTF-8")
    return stream


Config = Annotated[
    Path | None, Option("--config", "-c", envvar="KEXTD_CONFIG", help="The TOML file.", show_default="./kextd.toml")
]
StreamName = Annotated[str, Option("--stream", help="The stream's name.", callback=valid_name)]
AsJson = Annotated[bool, Option("--json", help="Print JSON.")]
AsCsv = Annotated[bool, Option("--csv", help="Print the chosen elements as CSV.")]

FILE_HELP = "CSV, TSV, JSON Lines or a JSON array; may be gzipped; `-` for standard input."
File = Annotated[Path, Argument(help=FILE_HELP, allow_dash=True, readable=False)]
_PANEL = "When the file leaves it open"
Format = Annotated[Literal["csv", "jsonl", "json"] | None, Option(help="The kind of file.", rich_help_panel=_PANEL)]
Encoding = Annotated[str | None, Option(help="A code page, such as cp1252.", rich_help_panel=_PANEL)]
Delimiter = Annotated[str | None, Option(help="One character, or `tab`.", rich_help_panel=_PANEL)]
Decimal = Annotated[Literal["point", "comma"] | None, Option(help="The decimal mark.", rich_help_panel=_PANEL)]
Dates = Annotated[Literal["dmy", "mdy"] | None, Option(help="The order in 01/02/2024.", rich_help_panel=_PANEL)]


def dialect(format: Format, encoding: Encoding, delimiter: Delimiter, decimal: Decimal, dates: Dates) -> Dialect:
    delimiter = "\t" if delimiter in ("tab", "\\t") else delimiter
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise KextdError("--delimiter takes one character that is not a quote, or the word tab")
    return Dialect(format, encoding, delimiter, decimal, dates)
