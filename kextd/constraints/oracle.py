"""The user's own independence oracle: `python`."""

import pkgutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from decimal import Decimal
from fractions import Fraction
from functools import cached_property
from typing import Annotated, Any, Literal, Protocol

from pydantic import Field
from pydantic.dataclasses import dataclass

from kextd.constraints.base import Span, bits
from kextd.constraints.fields import Fields
from kextd.constraints.rule import Index, Rule
from kextd.constraints.stated import Constraint, Roles
from kextd.errors import BadEvent, quote
from kextd.settings import STRICT

WHOLE = ""
"""The name under which `Fields` has each event whole."""


Event = dict[str, Any]


class Whole:
    """An oracle's piece: the event with its computed fields. It is stored as JSON, which holds any number."""

    __slots__ = ("event",)

    def __init__(self, event: Event) -> None:
        self.event = event

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Whole) and self.event == other.event


class Incremental(Protocol):
    """One feasible set that grows. It is made empty, with no arguments."""

    def can_add(self, event: Event) -> bool: ...

    def add(self, event: Event) -> None: ...


class _Listed:
    """Makes an `Incremental` of a function that judges a whole list of events."""

    def __init__(self, feasible: Callable[[list[Event]], bool]) -> None:
        self.feasible = feasible
        self.events: list[Event] = []

    def can_add(self, event: Event) -> bool:
        return self.feasible([*self.events, event])

    def add(self, event: Event) -> None:
        self.events.append(event)


@contextmanager
def _blame_the_event() -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except (Exception, SystemExit) as error:
        raise BadEvent(f"the oracle raised {type(error).__name__}: {quote(str(error), 200)}") from error


class _Sets:
    """An oracle's index: an `Incremental` for each set, which are asked one by one."""

    def __init__(self, empty: Callable[[], Incremental]) -> None:
        self.empty = empty
        self.sets: dict[int, Incremental] = {}
        self.size = 0

    def free(self, piece: Whole, among: int) -> int:
        with _blame_the_event():
            return sum(bit for bit in bits(among) if bit not in self.sets or self.sets[bit].can_add(piece.event))

    def add(self, piece: Whole, sets: int) -> None:
        with _blame_the_event():
            for bit in bits(sets):
                if bit not in self.sets:
                    self.sets[bit] = self.empty()
                self.sets[bit].add(piece.event)
        self.size += 8 * sets.bit_count()

    def nbytes(self) -> int:
        return 300 + 200 * len(self.sets) + self.size


@dataclass(frozen=True, kw_only=True, config=STRICT)
class Oracle(Constraint, Rule[Whole]):
    """Feasible is what `factory` says: a function of a list of events, or an `Incremental` class."""

    is_oracle = True

    type: Literal["python"] = "python"
    factory: str | Callable[..., Any]
    k: Annotated[int, Field(ge=1)]

    def __post_init__(self) -> None:
        _ = self._empty  # a factory that cannot be loaded is a mistake in the configuration

    @cached_property
    def _empty(self) -> Callable[[], Incremental]:
        try:
            found = pkgutil.resolve_name(self.factory) if isinstance(self.factory, str) else self.factory
        except Exception as error:
            raise ValueError(
                f"cannot load factory {self.factory!r} ({type(error).__name__}: {error}); "
                'write it as "package.module:name", and install the package or put it on PYTHONPATH'
            ) from error
        if not callable(found):
            raise ValueError(f"factory {self.factory!r} is neither a function nor a class")
        if not isinstance(found, type):
            return lambda: _Listed(found)
        if not (hasattr(found, "can_add") and hasattr(found, "add")):
            raise ValueError(f"factory {self.factory!r} needs the methods can_add(event) and add(event)")
        return found

    def roles(self) -> Roles:
        return {}

    def meaning(self) -> str:
        return f"The chosen events are a set that {getattr(self.factory, '__name__', self.factory)} accepts"

    def counted(self, part: int) -> dict[str, object]:
        return {"factory": self.factory}

    def piece_type(self) -> object:
        return Whole

    def extendibility(self, sizes: Span | None) -> int:
        return self.k

    def read(self, fields: Fields) -> list[Whole]:
        names = list(fields.computed)

        def whole(given: Event, *computed: object) -> Event:
            event: Event = _with_floats(given | dict(zip(names, computed, strict=True)))
            return event

        events = fields.each(whole, fields.given(WHOLE), *map(fields.__getitem__, names), blank=Event())
        failed = [place in fields.failures for place in fields.places]
        fields.rule_out(fields.each(lambda event, bad: not (bad or self._fits(event)), events, failed, blank=False))
        return list(map(Whole, events))

    def _fits(self, event: Event) -> bool:
        with _blame_the_event():
            return self._empty().can_add(event)

    def piece_bytes(self, piece: Whole) -> int:
        """The event, parsed, and kept again for undoing."""
        return 1700

    def index(self) -> Index[Whole]:
        return _Sets(self._empty)


def _with_floats(value: Any) -> Any:
    """An oracle gets floats, whatever the other constraints need."""
    if isinstance(value, dict):
        return {name: _with_floats(item) for name, item in value.items()}
    if isinstance(value, list):
        return list(map(_with_floats, value))
    return float(value) if isinstance(value, Decimal | Fraction) else value
