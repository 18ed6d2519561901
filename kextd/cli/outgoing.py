"""From a file's rows to the records that `kextd send` produces."""

import time
from collections.abc import Iterator
from contextlib import suppress

import msgspec

from kextd.cli import reading, terminal
from kextd.config import Settings
from kextd.errors import BadEvent, KextdError
from kextd.formats import files
from kextd.streams import metadata
from kextd.streams.batch import Batch
from kextd.streams.log import Line
from kextd.streams.markers import Marker
from kextd.streams.notices import Notices
from kextd.streams.options import DEFAULT_STREAM


class Outgoing:
    def __init__(self, settings: Settings, stream: str | None, *, remember_streams: bool) -> None:
        """With `stream`, every row is put in that stream, whatever it says itself."""
        problem, window = settings.problem, settings.window
        self.stream, self.field = stream, problem.stream
        if stream and self.field and (not isinstance(self.field, str) or self.field not in problem.roles()):
            raise KextdError("--stream needs problem.stream to be one plain field of the events")
        self._validates = not any(map(metadata.is_field, problem.inputs()))  # a row has no key or offset yet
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

    def records(self, rows: Iterator[files.Row]) -> Iterator[tuple[str, bytes]]:
        """Each row's stream and value. A bad row is reported and sent all the same, so that nothing is lost."""
        plan, batches = reading.planned(self._settings, rows)
        notices = Notices(plan.problem)
        for some in batches:
            batch = plan.read([Line(row.value, row.line) for row in some], time.time())
            notices.observe(batch)
            for place, row in enumerate(some):
                yield self._record(batch, place, row)
        if self._validates:
            reading.tell(notices)

    def _record(self, batch: Batch, place: int, row: files.Row) -> tuple[str, bytes]:
        other, named = batch.others.get(place), batch.names[place]
        name = self.stream or (DEFAULT_STREAM if named is None else named)
        if isinstance(other, Marker) and other.stream is not None:
            return other.stream, row.value
        if isinstance(other, BadEvent) and (self._validates or row.flaw):
            self.bad.add(row.line, row.flaw or other)
        if self._remember and named is not None and not isinstance(other, Marker):
            self.streams.add(name)
        if self.stream and isinstance(self.field, str):
            return name, _with_field(row.value, self.field, self.stream)
        return name, row.value


def count_sendable(rows: Iterator[files.Row], most_bytes: int) -> int:
    """Read a file through first, so that a fault in its last line does not leave half of it sent."""
    count = 0
    for row in rows:
        if len(row.value) > most_bytes:
            raise KextdError(
                f"line {row.line} has {len(row.value):,} bytes, and a record may have {most_bytes:,}. Nothing was "
                "sent. Shorten it, or raise message.max.bytes in [kafka.client] and max.message.bytes on the topic"
            )
        count += 1
    return count


def _with_field(value: bytes, field: str, name: str) -> bytes:
    with suppress(msgspec.DecodeError):
        return msgspec.json.encode(msgspec.json.decode(value, type=dict[str, msgspec.Raw]) | {field: name})
    return value
