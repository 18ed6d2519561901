"""The user's own independence oracle: `python`."""

import pkgutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Annotated, Any, Literal, Protocol

from pydantic import Field
from pydantic.dataclasses import dataclass

from kextd.constraints.base import SETTINGS, Constraint, Event, Index, bits
from kextd.errors import BadEvent, quote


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
    except (Exception, SystemExit) as error:
        raise BadEvent(f"the oracle raised {type(error).__name__}: {quote(str(error), 200)}") from error


class _Sets:
    """The adapter that loops: an `Incremental` for each set."""

    def __init__(self, empty: Callable[[], Incremental]) -> None:
        self.empty = empty
        self.sets: dict[int, Incremental] = {}
        self.size = 0

    def free(self, footprint: Event, among: int) -> int:
        with _blame_the_event():
            return sum(bit for bit in bits(among) if bit not in self.sets or self.sets[bit].can_add(footprint))

    def add(self, footprint: Event, sets: int) -> None:
        with _blame_the_event():
            for bit in bits(sets):
                if bit not in self.sets:
                    self.sets[bit] = self.empty()
                self.sets[bit].add(footprint)
        self.size += 150 + 70 * len(footprint) + 8 * sets.bit_count()

    def nbytes(self) -> int:
        return 300 + 200 * len(self.sets) + self.size


@dataclass(frozen=True, kw_only=True, config=SETTINGS)
class Oracle(Constraint[Event]):
    """Feasible is what `factory` says: a function of a list of events, or an `Incremental` class."""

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

    def extendibility(self) -> int:
        return self.k

    def roles(self) -> None:
        return None

    def read(self, event: Event) -> Event | None:
        with _blame_the_event():
            return event if self._empty().can_add(event) else None

    def index(self) -> Index[Event]:
        return _Sets(self._empty)
