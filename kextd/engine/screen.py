"""Sparing the intake the elements that would change nothing, which in a long stream is nearly all.

Each stream's selection says, for all its elements of a batch at once, which need offering. The screen decides
nothing itself: it only skips, and at the least doubt it does not.
"""

from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Sequence
from itertools import compress, islice
from operator import or_
from typing import Self, cast

from kextd.codecs.base import Record
from kextd.constraints.base import Prices
from kextd.engine.holders import Holders
from kextd.engine.stream import Stream
from kextd.problem.batch import Batch, pick, repeated
from kextd.solver import Id, Packed


class Screen:
    """For one run of records: which of them the intake has to take."""

    LEAST = 16
    """The fewest elements that are worth asking about."""

    def __init__(self, batch: Batch, run: range) -> None:
        self._batch = batch
        self._run = run
        self._wanted: list[int] = [1] * run.stop
        """By index. Nothing before the run is read."""
        self._groups: list[tuple[list[Stream], Sequence[int]]] = []
        self._reshapes: dict[Stream, int] = {}
        self._prices: dict[Stream, Sequence[Prices]] = {}
        """Those that held while anything was skipped."""

    @classmethod
    def of(
        cls,
        batch: Batch,
        keys: Sequence[Hashable],
        run: range,
        streams_of: Callable[[int], list[Stream]],
        holders: Holders | None,
    ) -> Self | None:
        """For a run of records in which no stream ends. Records with equal `keys` go to the same streams."""
        screen = cls(batch, run)
        twice = None
        for indexes in _groups(batch, keys, run):
            streams = streams_of(indexes[0])
            rows = indexes if isinstance(batch.rows, range) else cast(list[int], pick(batch.rows, indexes))
            flags = _flags(streams, batch, rows)
            if flags is None:
                continue
            if batch.ids:  # an id that is met again may be a duplicate, a conflict or a replacement
                if twice is None:
                    twice = repeated(batch.ids)
                ids = pick(batch.ids, rows)
                known = twice.union(*(stream.selection.held.keys() & ids for stream in streams))
                if holders is not None:
                    known |= holders.known(streams[0].name, ids)
                if known:
                    flags = list(map(or_, flags, map(known.__contains__, ids)))
            screen._add(streams, indexes, flags)
        return screen if screen._groups else None

    def _add(self, streams: list[Stream], indexes: Sequence[int], flags: list[int]) -> None:
        if isinstance(indexes, range):
            self._wanted[indexes.start : indexes.stop] = flags
        else:
            for index, flag in zip(indexes, flags, strict=True):
                self._wanted[index] = flag
        self._groups.append((streams, indexes))
        self._reshapes.update({stream: stream.selection.held.reshapes for stream in streams})
        self._prices.update({stream: stream.selection.prices() for stream in streams})

    def indexes(self) -> Iterator[int]:
        """Those that need the intake. It is lazy, and heeds `check`."""
        return compress(self._run, islice(self._wanted, self._run.start, None))

    def check(self, stream: Stream, index: int) -> None:
        """Call it when a stream has taken a record. If what it said no longer holds, no later record is skipped."""
        if stream in self._reshapes and self._reshapes[stream] != stream.selection.held.reshapes:
            self._wanted[index:] = [1] * (len(self._wanted) - index)
            self._reshapes.clear()

    def pass_over(self, end: int, id_of: Callable[[Record], Id]) -> int:
        """Count in their streams the elements that were skipped before `end`, and return how many they are."""
        self._wanted[end:] = [1] * (len(self._wanted) - end)
        total = 0
        for streams, indexes in self._groups:
            skipped = pick(self._wanted, indexes).count(0)
            total += skipped
            for stream in streams:
                stream.count_passed_over(skipped)
            if skipped and streams[0].answers:
                self._answer(streams, [index for index in indexes if not self._wanted[index]], id_of)
        return total

    def _answer(self, streams: list[Stream], indexes: Sequence[int], id_of: Callable[[Record], Id]) -> None:
        batch = self._batch
        rows = cast("Sequence[int]", pick(batch.rows, indexes))
        ids = pick(batch.ids, rows) if batch.ids else list(map(id_of, pick(batch.records, indexes)))
        footprints = list(zip(*[pick(column, rows) for column in batch.pieces], strict=True))
        for stream in streams:
            assert stream.answers
            stream.answers.let_go(stream, ids, pick(batch.weights, rows), footprints, self._prices[stream])


def _groups(batch: Batch, keys: Sequence[Hashable], run: range) -> list[Sequence[int]]:
    """The indexes of the elements of each key that has enough."""
    indexes: Sequence[int] = run if isinstance(batch.rows, range) else [p for p in run if batch.rows[p] is not None]
    if len(indexes) < Screen.LEAST:
        return []
    keys = pick(keys, indexes)
    if keys.count(keys[0]) == len(keys):
        return [indexes]
    groups: dict[Hashable, list[int]] = {key: [] for key, count in Counter(keys).items() if count >= Screen.LEAST}
    for key, index in zip(keys, indexes, strict=True) if groups else ():
        if key in groups:
            groups[key].append(index)
    return list(groups.values())


def _flags(streams: list[Stream], batch: Batch, rows: Sequence[int]) -> list[int] | None:
    """For each element, 0 if none of the streams needs to see it. None if they cannot say."""
    if not streams:
        return None
    weights = pick(batch.weights, rows)
    pieces = [pick(column, rows) for column in batch.pieces]
    flags: list[int] | None = None
    for stream in streams:
        wanted = None if isinstance(stream.holding, Packed) else stream.holding.screen(weights, pieces)
        if wanted is None:
            return None
        flags = list(map(or_, flags, wanted)) if flags else wanted
    return flags
