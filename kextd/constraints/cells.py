"""The rows of `no_overlap`: time is cut into cells, and the shares that intervals take of a cell sum to at most 1."""

from collections.abc import Iterator

from kextd.constraints.timelines import Interval

MOST_CELLS = 48
"""About the most cells of one size that an interval spans."""
SCALES = 3
"""With no declared range, cells come in powers of eight, and an interval draws on this many sizes of them."""

Ratio = tuple[int, int]
Run = tuple[str, int, int, float, float, float]
"""The consecutive cells that an interval touches: the suffix of their row names, the numbers of the first and the
last cell, and the interval's share of the first cell, of each cell between, and of the last."""


def runs(interval: Interval, cell: Ratio | None) -> list[Run]:
    """The cells that an interval touches. `cell` is their length, if all have the same."""
    resource, start, end, limit = interval
    a, b = start.as_integer_ratio()
    c, d = end.as_integer_ratio()
    since = a * d
    until = c * b
    bottom = b * d
    if cell:
        return [_run(f" {resource}", since * cell[1], until * cell[1], bottom * cell[0], limit)]
    if since == until:
        return []
    finest = ((until - since).bit_length() - bottom.bit_length() - 1) // 3
    found = []
    for scale in range(finest, finest + SCALES):
        up, down = (0, 3 * scale) if scale >= 0 else (-3 * scale, 0)
        found.append(_run(f"@{scale} {resource}", since << up, until << up, bottom << down, limit))
    return found


def _run(suffix: str, start: int, end: int, cell: int, limit: int) -> Run:
    first, before = divmod(start, cell)
    last, within = divmod(end, cell)
    room = cell * limit
    return suffix, first, last, ((within if first == last else cell) - before) / room, 1 / limit, within / room


def shares(run: Run) -> Iterator[tuple[str, float]]:
    suffix, first, last, of_first, between, of_last = run
    yield f"{first}{suffix}", of_first
    for cell in range(first + 1, last):
        yield f"{cell}{suffix}", between
    if last > first and of_last:
        yield f"{last}{suffix}", of_last
