"""Between kextd and a notebook: frames and their scalars as events, and solutions and decisions as rows.

No frame library is imported here. narwhals speaks to whichever one the caller has.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from datetime import UTC, date, datetime, timedelta
from typing import Any

import msgspec

from kextd.decisions.records import Decision
from kextd.engine.solutions import Solution
from kextd.problem.windows import Period

BATCH = 1000


def is_frame(value: object) -> bool:
    """Whether it is a table of pandas, Polars, Arrow or the like."""
    if isinstance(value, list | tuple | bytes | Mapping | Iterator) or not hasattr(type(value), "columns"):
        return False
    return _as_frame(value) is not None


def _as_frame(value: Any) -> Any:
    import narwhals as nw  # which only a notebook needs

    frame = nw.from_native(value, pass_through=True)
    return frame if isinstance(frame, nw.DataFrame | nw.LazyFrame) else None


def events_of(events: Any) -> Iterable[Any]:
    """The rows of a frame, and anything else as it is. A duration becomes seconds."""
    return _rows_of(_as_frame(events)) if is_frame(events) else events


def _rows_of(frame: Any) -> Iterator[dict[str, Any]]:
    import narwhals as nw

    frame = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
    names = list(map(str, frame.columns))
    for first in range(0, len(frame), BATCH):
        columns = [_values(column) for column in frame[first : first + BATCH].iter_columns()]
        yield from (dict(zip(names, row, strict=True)) for row in zip(*columns, strict=True))


def _values(column: Any) -> list[Any]:
    import narwhals as nw

    if column.dtype == nw.Float32:  # with the digits that it shows, and not those of the float that it widens to
        return list(column.to_numpy())
    values: list[Any] = column.to_list()
    if column.dtype == nw.Duration:
        return [value.total_seconds() if isinstance(value, timedelta) else None for value in values]
    return values


def plain(value: Any) -> object:
    """One of NumPy's or pandas' values, as one that JSON has. What stands for a missing value becomes None."""
    if type(value).__name__ in ("NAType", "NaTType"):
        return None
    if isinstance(value, timedelta):
        return value.total_seconds()
    if isinstance(value, date):
        return value.isoformat()
    kind = getattr(getattr(value, "dtype", None), "kind", None)
    if kind is None:
        raise TypeError(f"Encoding objects of type {type(value).__name__} is unsupported")
    if value.ndim:
        return list(value)
    if kind == "M":
        return None if str(value) == "NaT" else str(value)
    if kind == "m":
        return float(value / type(value)(1, "s"))
    return float(str(value)) if kind == "f" else value.item()


encode: Callable[[object], bytes] = msgspec.json.Encoder(decimal_format="number", enc_hook=plain).encode
"""NaN is written as null."""


def seconds(time: Any) -> float:
    """A number of seconds since 1970, or a `datetime`. One with no zone is in UTC."""
    time = time if isinstance(time, int | float | datetime) else plain(time)
    time = datetime.fromisoformat(time) if isinstance(time, str) else time
    if isinstance(time, datetime):
        return (time if time.tzinfo else time.replace(tzinfo=UTC)).timestamp()
    return float(time)


def rows(results: Solution | Decision | Iterable[Solution | Decision]) -> list[dict[str, Any]]:
    """One flat row for each chosen element, or for each decision. Any frame can be made of such a list.

    All rows have the same columns. An event's fields are named `event.FIELD`, and those of a paired row `row.FIELD`.
    """
    found: list[dict[str, Any]] = []
    for result in [results] if isinstance(results, Solution | Decision) else results:
        found += _of_solution(result) if isinstance(result, Solution) else [_of_decision(result)]
    blank = dict.fromkeys([name for row in found for name in row])
    return [blank | row for row in found]


def _of_solution(solution: Solution) -> Iterator[dict[str, Any]]:
    shared = {"stream": solution.stream, **_of_window(solution.window)}
    for element in solution.elements:
        fields = {f"event.{name}": value for name, value in (element.event or {}).items()}
        fields |= {f"row.{name}": value for name, value in (element.row or {}).items()}
        yield shared | {"id": element.id, "weight": element.weight} | fields


def _of_decision(decision: Decision) -> dict[str, Any]:
    fields = msgspec.structs.asdict(decision) | {"by": list(decision.by)}
    del fields["window"]
    return {"stream": decision.stream, **_of_window(decision.window), **fields}


def _of_window(window: Period | None) -> dict[str, datetime]:
    if not window:
        return {}
    return {"window_start": datetime.fromisoformat(window.start), "window_end": datetime.fromisoformat(window.end)}
