"""The commands that talk to the broker on a person's behalf."""

import sys
import time
from collections.abc import Iterable, Iterator
from typing import Annotated, Any

import msgspec
import typer
from typer import Option

from kextd import config
from kextd.cli import files, options, output, terminal
from kextd.cli.outgoing import Outgoing, count_sendable
from kextd.errors import KextdError, quote
from kextd.kafka import lookup, recovery
from kextd.kafka.sending import ANY_PARTITION, Sender
from kextd.kafka.topics import connected
from kextd.streams.markers import Kind
from kextd.streams.options import DEFAULT_STREAM


def send(
    file: options.File,
    config_path: options.Config = None,
    stream: Annotated[str | None, Option(help="Put every row in this stream.", callback=options.valid_name)] = None,
    end: Annotated[bool, Option("--end", help="Then end the streams that the file has.")] = False,
    spread: Annotated[bool, Option("--spread", help="Deal rows over all partitions; order is lost.")] = False,
    format: options.Format = None,
    encoding: options.Encoding = None,
    delimiter: options.Delimiter = None,
    decimal: options.Decimal = None,
    dates: options.Dates = None,
) -> None:
    """Produce a file's rows to the input topic, as events. A stream keeps its order, on one partition."""
    settings = config.load(config_path)
    if spread and settings.kafka.layout == "keyed":
        raise KextdError("--spread needs layout topic: in layout keyed a stream lies on one partition")
    outgoing = Outgoing(settings, stream and _checked(settings, stream), remember_streams=end)
    dialect = options.dialect(format, encoding, delimiter, decimal, dates)

    def rows(doing: str, total: int | None = None) -> Iterator[files.Row]:
        return terminal.progress(files.read(file, outgoing.roles, dialect), doing, total)

    with connected(settings.kafka) as topics:
        total = count_sendable(rows("Checking"), topics.clients.most_bytes) if file.is_file() else None
        sender = Sender(topics)
        sender.send(outgoing.records(rows("Sending", total)), range(sender.partitions) if spread else [ANY_PARTITION])
        outgoing.bad.close("sent, for the daemon to put in the dead-letter topic")
        terminal.say(f"Sent {sender.acknowledged:,} events to {settings.kafka.input_topic}.")
        if end:
            sender.mark("end", streams := outgoing.streams or [stream or DEFAULT_STREAM])
            terminal.say(f"Ended {len(streams):,} stream(s).")


def end(config_path: options.Config = None, stream: options.StreamName = DEFAULT_STREAM) -> None:
    """End a stream, so that the daemon publishes its solution."""
    _mark("end", config.load(config_path), stream)


def peek(config_path: options.Config = None, stream: options.StreamName = DEFAULT_STREAM) -> None:
    """Have the daemon publish a stream's best solution so far. The stream goes on."""
    _mark("peek", config.load(config_path), stream)


def _mark(kind: Kind, settings: config.Settings, stream: str) -> None:
    _checked(settings, stream)
    with connected(settings.kafka) as topics:
        Sender(topics).mark(kind, [stream])
    terminal.say(f"Wrote the {kind} marker for stream {stream}. `kextd result --wait 60` shows the solution.")


def _checked(settings: config.Settings, stream: str) -> str:
    if stream != DEFAULT_STREAM and not settings.problem.stream and settings.kafka.layout == "topic":
        raise KextdError(
            f"there is no stream {quote(stream)}: with no problem.stream, all events are in {DEFAULT_STREAM!r}. "
            "Set problem.stream to the field that names an event's stream"
        )
    return stream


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
        solution = lookup.latest_solution(topics, stream, deadline)
    if solution is None:
        raise KextdError(
            f"no solution for stream {quote(stream)} in {settings.kafka.solution_topic}. "
            "Is `kextd run` running, and was the stream ended? --wait SECONDS waits for it"
        )
    if not current:
        terminal.tell("The daemon is not known to have caught up: a newer solution may be on its way.")
    output.show([solution], as_json, as_csv)


def inspect(config_path: options.Config = None, as_json: options.AsJson = False) -> None:
    """Show what the checkpoints hold: streams, offsets, sizes and age. Changes nothing."""
    settings = config.load(config_path)
    with connected(settings.kafka) as topics, terminal.busy("Reading the checkpoints"):
        shards = [_describe(stored, settings) for stored in lookup.checkpoints(topics)]
    if as_json:
        sys.stdout.buffer.write(msgspec.json.encode(shards) + b"\n")
        return
    if not shards:
        terminal.say(f"There is no checkpoint in {settings.kafka.checkpoint_topic}.")
    for shard in shards:
        streams = sorted(shard["streams"], key=lambda stream: -stream["bytes"])
        terminal.say(
            f"Shard {shard['shard']}: {len(streams):,} stream(s), {shard['bytes']:,} bytes, format {shard['format']}, "
            f"{shard['age_seconds']:,.0f} s old{'' if shard['same_problem'] else ', FOR ANOTHER PROBLEM'}",
            "bold",
        )
        terminal.say(f"Offsets, by partition: {_offsets(shard['offsets'].items())}")
        if streams:
            terminal.table(list(streams[0]), (stream.values() for stream in streams[:20]))
        if len(streams) > 20:
            terminal.say(f"and {len(streams) - 20:,} more; --json lists all", "dim")


def _describe(stored: lookup.Stored, settings: config.Settings) -> dict[str, Any]:
    return {
        "shard": stored.shard,
        "format": stored.head.format,
        "same_problem": stored.head.problem == settings.problem.fingerprint(),
        "age_seconds": time.time() - stored.head.time,
        "bytes": stored.nbytes,
        "offsets": stored.head.offsets,
        "streams": [
            {
                "stream": saved.name,
                "state": "open" if not saved.request else "finishing" if saved.request.due else "waiting",
                "seen": saved.seen,
                "held": len(saved.state.elements),
                "bytes": size,
            }
            for saved, size in stored.streams
        ],
    }


def _offsets(offsets: Iterable[tuple[int, int]]) -> str:
    return ", ".join(f"{partition}: {offset}" for partition, offset in sorted(offsets))


def reset(
    config_path: options.Config = None,
    start_over: Annotated[bool, Option("--start-over", help="Drop every open stream, and read from --from.")] = False,
    accept_gap: Annotated[bool, Option("--accept-gap", help="Keep the streams; skip the lost input.")] = False,
    start: Annotated[recovery.Start, Option("--from", help="`committed` is where the group was.")] = "earliest",
    yes: Annotated[bool, Option("--yes", help="Do not ask.")] = False,
) -> None:
    """Get past a checkpoint that the daemon refuses. Stop every replica first."""
    if start_over == accept_gap:
        raise KextdError("give exactly one of --start-over and --accept-gap")
    settings = config.load(config_path)
    effect = "goes on without the events that are gone; solutions will not know of them"
    if start_over:
        again = ", and publishes their solutions again" if start == "earliest" else ""
        effect = f"drops every open stream, reads from the {start} offsets{again}"
    terminal.tell(f"Group {settings.kafka.group} {effect}.")
    if not yes and not (sys.stdin.isatty() and typer.confirm("Go ahead?", err=True)):
        raise KextdError("nothing was changed; confirm with --yes")
    with connected(settings.kafka) as topics:
        offsets = recovery.reset(settings, topics, start if start_over else None)
    terminal.say(f"Done. Offsets, by partition: {_offsets(offsets.items())}")
