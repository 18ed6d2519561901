"""The fields that every record has: `kextd.key`, `kextd.timestamp` and the like."""

from collections.abc import Callable, Sequence

from kextd.codecs.base import Column, Record, headers_of

ROOT = "kextd"
KEY, TIMESTAMP, HEADERS = "kextd.key", "kextd.timestamp", "kextd.headers"
NOW = "kextd.now"
"""The end of the window that an element competes in. No record has it."""
ELEMENT = "kextd.element"
"""The id of a candidate's element. Only the rule that `problem.pair` adds reads it."""


def is_field(name: str) -> bool:
    return name.startswith(f"{ROOT}.")


def check(name: str) -> None:
    if is_field(name) and name not in (TIMESTAMP, NOW, *_PLAIN) and not name.startswith(f"{HEADERS}."):
        raise ValueError(f"a record has no {name}; it has {', '.join(_PLAIN)}, {TIMESTAMP} and {HEADERS}.NAME")


def column(name: str, records: Sequence[Record]) -> Column:
    if name in _PLAIN:
        return list(map(_PLAIN[name], records))
    if name == NOW:
        return [None] * len(records)
    if name == TIMESTAMP:
        stamps = [record.timestamp()[1] for record in records]
        return [None if ms < 0 else ms / 1000 for ms in stamps]  # a float has digits enough
    header = name.removeprefix(f"{HEADERS}.")
    return [_text(dict(headers_of(record)).get(header)) for record in records]


def _text(data: bytes | None) -> str | None:
    return None if data is None else data.decode(errors="backslashreplace")


_PLAIN: dict[str, Callable[[Record], object]] = {
    KEY: lambda record: _text(record.key()),
    "kextd.partition": lambda record: record.partition(),
    "kextd.offset": lambda record: record.offset(),
}
