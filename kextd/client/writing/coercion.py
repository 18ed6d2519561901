"""Making an outgoing event fit a schema. Each format describes its schema as a `Target`, and one walk does the rest."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

from kextd.client.writing import cells
from kextd.errors import BadEvent

OMITTED = object()
"""As a default: a field that the event lacks is left out."""
REQUIRED = object()
"""As a default: an event that lacks the field is rejected."""


class ListOf(NamedTuple):
    """A list, or a cell that holds one as JSON."""

    each: "Target"


class MapOf(NamedTuple):
    """An object with any names."""

    each: "Target"


class Nullable(NamedTuple):
    """A value that may be null, and is otherwise of another target."""

    otherwise: "Target"


class Field(NamedTuple):
    """A field of an `ObjectOf`."""

    target: "Target"
    default: object = OMITTED
    blanks: tuple[object, ...] = ()
    """Values that count as absent."""


@dataclass(eq=False)
class ObjectOf:
    """An object with named fields. They are added after it is made, since the type may be recursive."""

    fields: dict[str, Field] = field(default_factory=dict)
    keeps_others: bool = False


class Branch(NamedTuple):
    """One way to write a `OneOf`."""

    name: str
    target: "Target"
    natural: tuple[type, ...]
    """Values of these Python types try this branch first."""


class OneOf(NamedTuple):
    """A union. A value becomes a pair: the name of the branch that fits it best, and the value coerced to it."""

    branches: Sequence[Branch]


Target = Callable[[object], object] | ListOf | MapOf | Nullable | ObjectOf | OneOf
"""A function is for a single value, as those in `cells` are."""


def coerce(target: Target, value: object, left_out: set[str]) -> object:
    """Make a value fit its target, and add to `left_out` the fields that the schema lacks.

    Raises BadEvent for a field, or ValueError for the value as a whole.
    """
    match target:
        case ListOf(each):
            return [coerce(each, item, left_out) for item in cells.items(value)]
        case MapOf(each):
            return {key: coerce(each, item, left_out) for key, item in cells.entries(value).items()}
        case Nullable(otherwise):
            return None if value is None else coerce(otherwise, value, left_out)
        case ObjectOf():
            return _record(target, cells.entries(value), left_out)
        case OneOf(branches):
            return _choice(branches, value, left_out)
    return target(value)


def _record(record: ObjectOf, given: dict[str, object], left_out: set[str]) -> dict[str, object]:
    found = dict(given) if record.keeps_others else {}
    for name, (target, default, blanks) in record.fields.items():
        value = given[name] if name in given and given[name] not in blanks else default
        if value is REQUIRED:
            raise BadEvent("is missing or null", name)
        if value is not OMITTED:
            with cells.field(name):
                found[name] = coerce(target, value, left_out)
    if not record.keeps_others:
        left_out.update(given.keys() - record.fields.keys())
    return found


def _choice(branches: Sequence[Branch], value: object, left_out: set[str]) -> tuple[str, object]:
    def misfit(branch: Branch) -> tuple[bool, int, bool]:
        known = branch.target.fields if isinstance(branch.target, ObjectOf) else ()
        unknown = value.keys() - known if isinstance(value, dict) else ()
        return branch.name == "null", len(unknown), type(value) not in branch.natural

    best, *others = sorted(branches, key=misfit)
    try:
        return best.name, coerce(best.target, value, left_out)
    except (ValueError, BadEvent):
        for branch in others:
            with suppress(ValueError, BadEvent):
                return branch.name, coerce(branch.target, value, left_out)
        raise
