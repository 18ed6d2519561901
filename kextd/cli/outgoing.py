"""From a file's rows to the records that `kextd send` produces."""

from collections.abc import Iterable, Iterator
from contextlib import suppress

import msgspec

from kextd.cli import terminal
from kextd.config import Settings
from kextd.errors import BadEvent, KextdError
from kextd.formats import files
from kextd.streams import markers
from kextd.streams.decoding import MARK, Decoder
from kextd.streams.options import DEFAULT_STREAM
from kextd.streams.stream import validate


class Outgoing:
    def __init__(self, settings: Settings, stream: str | None, *, remember_streams: bool) -> None:
        """With `stream`, every row is put in that stream, whatever it says itself."""
        self.stream, self.field = stream, settings.problem.stream
        problem = settings.problem.model_copy(update={"stream": None}) if stream else settings.problem
        self.roles = problem.roles()
        self.decoder = Decoder(problem, settings.limits.max_record_bytes)
        self.bad = terminal.BadRows()
        self.streams: set[str] = set()
        self._remember = remember_streams

    def records(self, rows: Iterable[files.Row]) -> Iterator[tuple[str, bytes]]:
        """Each row's stream and value. A bad row is reported and sent all the same, so that nothing is lost."""
        for row in rows:
            name, value = self.stream or DEFAULT_STREAM, row.value
            try:
                event = self.decoder.decode(self.decoder.vet(value))
                if MARK in event:
                    name = markers.read_marker(value).stream or name
                else:
                    if self.field and self.stream:
                        value = _with_field(value, self.field, self.stream)
                    elif self.field:
                        name = markers.name(event.get(self.field), self.field)
                    if self._remember:
                        self.streams.add(name)
                    validate(self.decoder, event)
            except BadEvent as error:
                self.bad.add(row.line, row.flaw or error)
            yield name, value


def count_sendable(rows: Iterable[files.Row], most_bytes: int) -> int:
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
