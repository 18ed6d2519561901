"""`kextd send`, `end` and `peek`: writing to the input topic."""

from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Annotated

from typer import Option

from kextd import config, files
from kextd.cli import options, reading, terminal
from kextd.cli.outgoing import Outgoing, encoded, row_keys
from kextd.client.sending import ANY_PARTITION, Sender
from kextd.client.writing import Writer
from kextd.errors import KextdError, quote
from kextd.kafka.coordinators import check_coordinators
from kextd.kafka.topics import connected
from kextd.problem.markers import Kind
from kextd.problem.options import DEFAULT_STREAM
from kextd.problem.tables import check_names

PIPE_SAMPLE = 10_000
"""The rows from which a schema is inferred, if they cannot be read twice."""


@options.reads_file
def send(
    file: options.File,
    config_path: options.Config = None,
    stream: Annotated[str | None, Option(help="Put every row in this stream.", callback=options.valid_name)] = None,
    end: Annotated[bool, Option("--end", help="Then end the streams that the file has.")] = False,
    spread: Annotated[bool, Option("--spread", help="Deal rows over all partitions; order is lost.")] = False,
    table: Annotated[str | None, Option(metavar="NAME", help="Send the rows to this table's topic.")] = None,
    *,
    dialect: files.Dialect,
) -> None:
    """Produce a file's rows to the input topic, as events. A stream keeps its order, on one partition."""
    settings = config.load(config_path)
    if table and (stream or end or spread):
        raise KextdError("--table goes with none of --stream, --end and --spread")
    if table:
        _send_table(settings, table, file, dialect)
        return
    if spread and settings.kafka.layout == "keyed":
        raise KextdError("--spread needs layout topic or spread: in layout keyed a stream lies on one partition")
    outgoing = Outgoing(settings, stream and options.check_stream(settings, stream), remember_streams=end)

    def rows(doing: str, total: int | None = None) -> Iterator[files.Row]:
        events = reading.events(settings.input, files.read(file, outgoing.roles, settings.with_rows(dialect)))
        return terminal.progress(events, doing, total)

    with connected(settings.kafka) as topics:
        piped = None if file.is_file() else rows("Sending")
        first: list[files.Row] = []

        def sample() -> Iterator[bytes]:
            if piped:
                first.extend(islice(piped, PIPE_SAMPLE))
                yield from map(outgoing.event, first)
            else:
                yield from map(outgoing.event, rows("Inferring a schema"))

        write = Writer(settings.input, settings.kafka.input_topic, sample())
        total = None if piped else outgoing.count_sendable(rows("Checking"), write, topics.clients.most_bytes)
        sender = Sender(topics)
        if end:
            check_coordinators(topics)  # before any row is sent
        records = outgoing.records(chain(first, piped or rows("Sending", total)), write)
        sender.send(records, range(sender.partitions) if spread else [ANY_PARTITION])
        outgoing.bad.close("sent, for the daemon to put in the dead-letter topic")
        if write.left_out:
            names = ", ".join(map(quote, sorted(write.left_out)[:20]))
            terminal.tell(f"Note: the topic's schema lacks these fields, which were left out: {names}.")
        terminal.say(f"Sent {sender.acknowledged:,} events to {settings.kafka.input_topic}.")
        if end:
            sender.mark("end", streams := outgoing.streams or [stream or DEFAULT_STREAM])
            terminal.say(f"Ended {len(streams):,} stream(s).")


def _send_table(settings: config.Settings, name: str, file: Path, dialect: files.Dialect) -> None:
    """The file is read through first, so that nothing is sent unless all of it can be."""
    check_names([name], settings.tables, (), "")
    if settings.tables[name].file:
        raise KextdError(f"table {name} is read from a file, and has no topic")
    topic = settings.table_topics().get(name)
    if not topic and settings.kafka.layout == "keyed":
        raise KextdError(f"table {name} lies on the input, where a record's key names its stream; give it a topic")
    input = settings.table_input(name)
    rows = list(reading.events(input, settings.read_table(name, file, dialect)))
    keys = row_keys(settings, name, rows)
    with connected(settings.kafka) as topics:
        write = Writer(input, topic or settings.kafka.input_topic, (row.value for row in rows))
        records = [
            (key, encoded(write, row, row.value, "Nothing was sent")) for key, row in zip(keys, rows, strict=True)
        ]
        sender = Sender(topics, topic)
        sender.send_rows(records)
    terminal.say(f"Sent {sender.acknowledged:,} rows to {topic or settings.kafka.input_topic}.")


def end(config_path: options.Config = None, stream: options.StreamName = DEFAULT_STREAM) -> None:
    """End a stream, so that the daemon publishes its solution."""
    _mark("end", config.load(config_path), stream)


def peek(config_path: options.Config = None, stream: options.StreamName = DEFAULT_STREAM) -> None:
    """Have the daemon publish a stream's best solution so far. The stream goes on."""
    _mark("peek", config.load(config_path), stream)


def _mark(kind: Kind, settings: config.Settings, stream: str) -> None:
    options.check_stream(settings, stream)
    with connected(settings.kafka) as topics:
        Sender(topics).mark(kind, [stream])
    terminal.say(f"Wrote the {kind} marker for stream {stream}. `kextd result --wait 60` shows the solution.")
