"""The rows of `no_overlap`: time is cut into cells, and the shares that intervals take of a cell sum to at most 1.

`rows` is for one interval and `entries` for many. All is worked out in whole numbers, up to the shares.
"""

from collections.abc import Sequence
from operator import itemgetter
from typing import TYPE_CHECKING, Any

from kextd.constraints.base import RowName
from kextd.expressions.values import Exact

if TYPE_CHECKING:
    from kextd.constraints.arrays import Entries

Interval = tuple[str, Exact, Exact, int]
"""The value of `per`, the start, the end, and how many intervals may be under way at once."""
Ratio = tuple[int, int]

SCALES = 3
"""With no declared range, cells come in powers of eight, and an interval draws on this many sizes of them."""


def _whole(start: Exact, end: Exact) -> tuple[int, int, int]:
    """The two over one denominator, and that."""
    a, b = start.as_integer_ratio()
    c, d = end.as_integer_ratio()
    return a * d, c * b, b * d


def _finest(since: int, until: int, bottom: int) -> int:
    return ((until - since).bit_length() - bottom.bit_length() - 1) // 3


def rows(interval: Interval, cell: Ratio | None) -> list[tuple[RowName, float]]:
    """`cell` is the length of the cells, if all have the same."""
    resource, start, end, limit = interval
    since, until, bottom = _whole(start, end)
    if cell:
        return _shares(f" {resource}", since * cell[1], until * cell[1], bottom * cell[0], limit)
    found = []
    finest = _finest(since, until, bottom)
    for scale in range(finest, finest + SCALES) if since < until else ():
        up, down = (0, 3 * scale) if scale >= 0 else (-3 * scale, 0)
        found += _shares(f"@{scale} {resource}", since << up, until << up, bottom << down, limit)
    return found


def _shares(suffix: str, start: int, end: int, cell: int, limit: int) -> list[tuple[RowName, float]]:
    first = start // cell
    last = (end - 1) // cell
    room = cell * limit
    if last <= first:
        return [(f"{first}{suffix}", (end - start) / room)]
    found: list[tuple[RowName, float]] = [(f"{number}{suffix}", 1 / limit) for number in range(first + 1, last)]
    found += (f"{first}{suffix}", ((first + 1) * cell - start) / room), (f"{last}{suffix}", (end - last * cell) / room)
    return found


def entries(intervals: Sequence[Interval], cell: Ratio | None) -> "Entries":
    """Numbers that are too large for 64 bits go through the same steps, as Python's own."""
    import numpy as np

    from kextd.constraints.arrays import Entries, listed, numbered

    places = [i for i, interval in enumerate(intervals) if interval[1] < interval[2]]
    if not places:
        return listed(())
    resources, starts, ends, limits = (list(map(itemgetter(n), map(intervals.__getitem__, places))) for n in range(4))
    wholes = starts, ends, [1] * len(places)
    if set(map(type, starts + ends)) != {int}:
        wholes = tuple(map(list, zip(*map(_whole, starts, ends), strict=True)))  # type: ignore[assignment]
    scales = [0] if cell else list(map(_finest, *wholes))
    reach = max(cell) if cell else 8 ** (max(map(abs, scales)) + SCALES)
    is_small = max(-min(wholes[0]), max(wholes[1]), max(wholes[2]) * max(limits)) * reach < min(
        2**52, 2**62 // (SCALES * len(places))
    )
    kind: Any = np.int64 if is_small else object
    owner = np.tile(np.arange(len(places)), 1 if cell else SCALES)
    since, until, bottom, limit = (np.array(column, kind)[owner] for column in (*wholes, limits))
    scale = 0 * owner if cell else np.array(scales)[owner] + np.arange(len(owner)) // len(places)
    up = cell[1] if cell else 8 ** np.maximum(-scale, 0).astype(kind)
    size = bottom * (cell[0] if cell else 8 ** np.maximum(scale, 0).astype(kind))
    since, until = since * up, until * up

    first = since // size
    count = ((until - 1) // size - first + 1).astype(np.intp)
    run = np.repeat(np.arange(len(owner)), count)
    number = first[run] + (np.arange(len(run)) - (count.cumsum() - count)[run])
    begins = number * size[run]
    inside = np.minimum(until[run], begins + size[run]) - np.maximum(since[run], begins)
    amount = (inside / (size * limit)[run]).astype(float)

    names, resource = numbered(resources)
    lines, line = np.unique(scale * len(names) + resource[owner], return_inverse=True)
    suffixes = [f"{'' if cell else f'@{n // len(names)}'} {names[n % len(names)]}" for n in lines.tolist()]
    cells, row = np.unique(number * len(lines) + line[run], return_inverse=True)
    numbers = (cells // len(lines)).tolist()
    named = [f"{n}{suffixes[own]}" for n, own in zip(numbers, (cells % len(lines)).tolist(), strict=True)]
    drawn = amount > 0
    return Entries(named, row[drawn], np.array(places, np.intp)[owner[run]][drawn], amount[drawn])
