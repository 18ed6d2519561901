"""What a user may have meant by a setting that does not exist."""

import dataclasses
import difflib
from collections.abc import Iterable, Iterator, Sequence
from typing import get_args, get_origin

from pydantic import BaseModel

PREFIX = "KEXTD_"
Place = Sequence[str | int]


def nearest(word: str, known: Iterable[str], cutoff: float = 0) -> str | None:
    return next(iter(difflib.get_close_matches(word, list(known), n=1, cutoff=cutoff)), None)


def for_key(root: type[BaseModel], place: Place) -> str:
    """The rest of a message that begins "unknown key"."""
    *table, key = place
    if not any(isinstance(step, int) for step in table):
        homes = [path[:-1] for path, _ in _settings(root) if path[-1] == key and path[:-1] != tuple(table)]
        if homes:
            home = max(homes, key=lambda path: path[:1] == tuple(table[:1]))
            return f" here; it belongs under [{'.'.join(home)}]" if home else f" here; write it as [{key}]"
    found = nearest(str(key).lower(), _keys_at(root, table))
    return f"; the nearest known one is {found!r}" if found else ""


def for_variable(root: type[BaseModel], name: str) -> str | None:
    """The environment variable that `name` narrowly misses. None if it is one, or is like none."""
    name = name.upper()
    settings = {PREFIX + "__".join(path).upper(): (path, kind) for path, kind in _settings(root)}
    if name in settings or not name.startswith(PREFIX[:3]) or (name.startswith(PREFIX) and "__" in name):
        return None  # an unknown name with a double underscore is an error
    given = _loosely(name)
    by_loose = {_loosely(known): known for known in settings}
    if given in by_loose:
        return by_loose[given]
    for loose, known in sorted(by_loose.items(), reverse=True):
        _, kind = settings[known]
        if get_origin(kind) is dict and given.startswith(f"{loose}_"):
            return f"{known}__{given.removeprefix(f'{loose}_')}"
    # Kubernetes sets KEXTD_PORT for a service named kextd.
    unsectioned = {path[-1].upper(): known for known, (path, _) in settings.items() if path[-1] != "port"}
    close = nearest(given, by_loose, cutoff=0.88)
    return unsectioned.get(given) or (close and by_loose[close])


def _loosely(variable: str) -> str:
    """Without its prefix, and with single underscores."""
    return variable.replace("__", "_").partition("_")[2]


def _fields(kind: object) -> dict[str, object]:
    if isinstance(kind, type) and issubclass(kind, BaseModel):
        return {field.alias or name: field.annotation for name, field in kind.model_fields.items()}
    return {field.name: field.type for field in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else {}


def _tables(annotation: object) -> list[object]:
    """The kinds of table that an annotation allows, through unions, lists and dicts."""
    if get_origin(annotation) is None:
        return [annotation] if isinstance(annotation, type) and _fields(annotation) else []
    return [kind for argument in get_args(annotation) for kind in _tables(argument)]


def _keys_at(root: object, table: Place) -> list[str]:
    kinds = [root]
    for step in table:  # a field, a union's tag, or else an index or a name of the user's
        inner = [kind for outer in kinds for kind in _tables(_fields(outer).get(str(step)))]
        kinds = [kind for kind in kinds if getattr(kind, "type", None) == step] or inner or kinds
    return [key for kind in kinds for key in _fields(kind)]


def _settings(kind: object, path: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], object]]:
    """Every section and setting that is not inside a list, with its annotation."""
    for name, annotation in _fields(kind).items():
        yield (*path, name), annotation
        if get_origin(annotation) not in (list, dict):
            for inner in _tables(annotation):
                yield from _settings(inner, (*path, name))
