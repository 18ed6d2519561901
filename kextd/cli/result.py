"""`kextd result`."""

import time
from typing import Annotated

from typer import Option

from kextd import config
from kextd.cli import options, output, terminal
from kextd.client import lookup, results
from kextd.errors import KextdError, quote
from kextd.kafka.topics import connected
from kextd.streams.options import DEFAULT_STREAM


def result(
    config_path: options.Config = None,
    stream: options.StreamName = DEFAULT_STREAM,
    wait: Annotated[float, Option(min=0, metavar="SECONDS", help="Wait this long for one that is on its way.")] = 0,
    as_json: options.AsJson = False,
    as_csv: options.AsCsv = False,
) -> None:
    """Print a stream's latest solution, its parts joined."""
    settings, deadline = config.load(config_path), time.monotonic() + wait
    with connected(settings.kafka) as topics, terminal.busy("Looking for the solution"):
        current = not wait or lookup.await_markers(topics, stream, deadline)
        solution = results.latest_solution(topics, stream, deadline)
    if solution is None:
        raise KextdError(
            f"no solution for stream {quote(stream)} in {settings.kafka.solution_topic}. "
            "Is `kextd run` running, and was the stream ended? --wait SECONDS waits for it"
        )
    if not current:
        terminal.tell("The daemon is not known to have caught up: a newer solution may be on its way.")
    output.show([solution], as_json, as_csv)
