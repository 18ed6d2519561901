"""From a file's rows to the records that `kextd send` produces."""

import time
from collections.abc import Iterator, Sequence
from contextlib import suppress

import msgspec

from kextd import files
from kextd.cli import reading, terminal
from kextd.client.writing import Writer
from kextd.codecs.options import InputOptions
from kextd.config import Settings
from kextd.constraints.stated import names
from kextd.diagnostics.notices import Notices
from kextd.errors import BadEvent, KextdError
from kextd.problem import metadata
from kextd.problem.batch import Batch
from kextd.problem.lines import Line
from kextd.problem.markers import Marker
from kextd.problem.options import DEFAULT_STREAM
from kextd.tables.reading import TableReader


class Outgoing:
    """Names the stream of each row, and writes it in the topic's format."""

    def __init__(self, settings: Settings, stream: str | None, *, remember_streams: bool) -> None:
        """With `stream`, every row is put in that stream, whatever it says itself."""
        problem, window = settings.problem, settings.window
        self.stream, self.field = stream, problem.stream
        if stream and self.field and (not isinstance(self.field, str) or self.field not in problem.roles()):
            raise KextdError("--stream needs problem.stream to be one plain field of the events")
        if metadata.KEY in names(problem.id):
            raise KextdError(
                "problem.id is kextd.key, and `send` keys each record by its stream, so all would have one id. "
                "Use a producer that sets keys, or let problem.id be a field"
            )
        self._validates = not any(
            map(metadata.is_field, problem.inputs().keys() - {metadata.NOW})
        )  # a row has no key or offset yet
        self._settings = settings.model_copy(
            update={
                "problem": problem.model_copy(update={"stream": None}) if stream else problem,
                "window": None if window and metadata.is_field(window.time) else window,
            }
        )
        self.roles = self._settings.roles()
        self.bad = terminal.BadRows()
        self.streams: set[str] = set()
        self._remember = remember_streams

    def records(self, rows: Iterator[files.Row], write: Writer) -> Iterator[tuple[str, bytes]]:
        """Each row's stream and value. A bad row is reported and sent all the same, so that nothing is lost.

        One that the topic's schema cannot hold stops the sending: it would break the topic's other consumers.
        """
        plan, batches = reading.planned(self._settings, rows)
        notices = Notices(plan)
        for some in batches:
            batch = plan.read([Line(row.value, row.line) for row in some], time.time())
            notices.observe(batch)
            for place, row in enumerate(some):
                yield self._record(batch, place, row, write)
        if self._validates:
            reading.tell(notices)

    def _record(self, batch: Batch, place: int, row: files.Row, write: Writer) -> tuple[str, bytes]:
        other, named = batch.others.get(place), batch.names[place]
        name = self.stream or (DEFAULT_STREAM if named is None else named)
        if isinstance(other, Marker) and other.stream is not None:
            return other.stream, row.value
        if isinstance(other, BadEvent) and (self._validates or row.flaw):
            self.bad.add(row.line, row.flaw or other)
        if self._remember and named is not None and not isinstance(other, Marker):
            self.streams.add(name)
        return name, encoded(write, row, self.event(row))

    def event(self, row: files.Row) -> bytes:
        if self.stream and isinstance(self.field, str):
            return _with_field(row.value, self.field, self.stream, in_change=bool(self._settings.input.envelope))
        return row.value

    def count_sendable(self, rows: Iterator[files.Row], write: Writer, most_bytes: int) -> int:
        """Read a file through first, so that a fault in its last line does not leave half of it sent."""
        count = 0
        for row in rows:
            if (size := len(encoded(write, row, self.event(row), "Nothing was sent"))) > most_bytes:
                raise KextdError(
                    f"line {row.line} has {size:,} bytes, and a record may have {most_bytes:,}. Nothing was "
                    "sent. Shorten it, or raise message.max.bytes in [kafka.client] and max.message.bytes on the topic"
                )
            count += 1
        return count


def row_keys(settings: Settings, name: str, rows: Sequence[files.Row]) -> list[str]:
    """The key of each record of a table. Raises if any is no row and no delete."""
    if metadata.KEY in names(settings.tables[name].key):
        raise KextdError(f"tables.{name}.key is kextd.key, which a file's rows lack. Use a producer that sets keys")
    plan = settings.plan(InputOptions(envelope=settings.input.envelope))
    reader = TableReader(plan, plan.setup.tables[name])
    keys: list[str] = []
    for some in reading.batches(iter(rows)):
        read = reader.read([Line(row.value, row.line) for row in some], time.time())
        found = {index: row.key for index, row in read.rows}
        for index, row in enumerate(some):
            if index not in found:
                cause = row.flaw or dict(read.rejected).get(index) or f"it does not pass tables.{name}.where"
                raise KextdError(f"line {row.line} is no row of {name} ({cause}). Nothing was sent")
        keys += found.values()
    return keys


def encoded(write: Writer, row: files.Row, event: bytes, outcome: str = "Only the rows above it were sent") -> bytes:
    try:
        return write(event)
    except BadEvent as error:
        raise KextdError(f"line {row.line} does not fit the topic's schema ({row.flaw or error}). {outcome}") from None


def _with_field(value: bytes, field: str, name: str, *, in_change: bool = False) -> bytes:
    with suppress(msgspec.DecodeError):
        event = msgspec.json.decode(value, type=dict[str, msgspec.Raw])
        if not in_change:
            return msgspec.json.encode(event | {field: name})
        part = "payload" if "payload" in event else "after"
        inner = _with_field(bytes(event.get(part, b"null")), field, name, in_change=part == "payload")
        return msgspec.json.encode(event | {part: msgspec.Raw(inner)}) if part in event else value
    return value
