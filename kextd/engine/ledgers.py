"""A shard's ledgers, one for each name: whose turn it is, what is to be stored, and when each is next needed."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

import msgspec

from kextd.engine.cursor import Cursor
from kextd.engine.entries import CLOSED, Change
from kextd.engine.stream import Stream
from kextd.engine.turns import Standing, Turn
from kextd.errors import KextdError, quote
from kextd.ledger import storage
from kextd.ledger.ledger import Ledger
from kextd.ledger.timers import Timers
from kextd.problem.options import Limits
from kextd.problem.plan import Plan
from kextd.problem.windows import FOREVER, NEVER, Window
from kextd.solver import Id, Memory


class Ledgers:
    """A name has a ledger while anything is pinned or waits, or one of its streams is due."""

    def __init__(self, plan: Plan, memory: Memory, limits: Limits, cursor: Cursor) -> None:
        self._plan = plan
        self._memory = memory
        self._limits = limits
        self._cursor = cursor
        self._ledgers: dict[str, Ledger] = {}
        self._standings: dict[str, Standing] = {}
        self._turns: Counter[str] = Counter()
        """How many due streams each name has."""
        self._wakes = Timers()
        """Of the names that have none."""
        self._left_over: dict[str, storage.Restored] = {}
        self._unwritten: storage.Entries = {}
        self._closed: dict[str, int] = {}
        """The names whose windows a marker has ended ahead of the watermark, and up to when."""
        self._names_by_id: dict[Id, tuple[str, ...]] | None = {} if plan.withdraws_anywhere else None
        """Some of those names may no longer hold the id."""
        self.pinned = 0
        self.waiting = 0
        self.nbytes = 0
        self.dropped: set[str] = set()
        """The titles of the constraints whose usage was restored, and is of no constraint any more."""

    def __bool__(self) -> bool:
        """Whether any stream has to do with a ledger."""
        return self._plan.needs_ledger or bool(self._ledgers)

    # Turns

    def begin_turn(self, stream: Stream) -> None:
        """For a stream that has become due. Its name's turns must be taken in this order."""
        name = stream.name
        if name not in self._ledgers:
            if not self._plan.needs_ledger:
                return
            self._ledgers[name] = Ledger(name, self._plan, self._memory)
            self._standings[name] = Standing()
        self._wakes.discard(self._standings[name].wake, name)
        self._turns[name] += 1
        turn = stream.turn = Turn(self._ledgers[name], self._cursor.origin, is_stored=self._cursor.is_endless)
        if name in self._left_over and stream.barrier and not stream.barrier.is_peek:
            left_over = self._left_over.pop(name)
            turn.strays += left_over.strays
            turn.ignored += left_over.ignored
            turn.changes |= dict.fromkeys(left_over.stale)

    def end_turn(self, stream: Stream) -> None:
        """For a stream that is retired. Raises if the ledgers are past a limit; nothing may then be committed."""
        turn = stream.turn
        if not isinstance(turn, Turn):
            return
        name = stream.name
        self._unwritten |= turn.changes
        if turn.standing:
            self._set_standing(name, turn.standing)
            self._index(name, turn.ids)
            self._check_limits(name)
        self._turns[name] -= 1
        if self._turns[name]:
            return
        del self._turns[name]
        if self._ledgers[name].is_empty() and name not in self._left_over:
            self._set_standing(name, Standing())
            del self._ledgers[name], self._standings[name]
        else:
            self._wakes.add(self._standings[name].wake, name)

    def _set_standing(self, name: str, standing: Standing) -> None:
        before = self._standings.get(name, Standing())
        self._standings[name] = standing
        self.pinned += standing.pinned - before.pinned
        self.waiting += standing.waiting - before.waiting
        self.nbytes += standing.nbytes - before.nbytes

    def _check_limits(self, name: str) -> None:
        limits = self._limits
        if self.pinned + self.waiting > limits.max_held_elements:
            limit = f"max_held_elements = {limits.max_held_elements:,}"
        elif self.nbytes > limits.max_state_bytes:
            limit = f"max_state_bytes = {limits.max_state_bytes:,}"
        else:
            return
        raise KextdError(
            f"with the next solution of stream {quote(name)}, the ledger would have {self.pinned:,} pinned and "
            f"{self.waiting:,} waiting elements, and pass limits.{limit}. That solution is not published, and "
            "nothing was forgotten. Raise the limit; shorter `lasts` and waits keep the ledger smaller"
        )

    def woken(self, watermark: int) -> list[tuple[str, Window]]:
        """The names whose ledgers have work in windows that are closed, each with the last of those."""
        grid = self._plan.setup.grid
        if not grid or self._wakes.earliest() > watermark:
            return []
        if watermark == FOREVER:  # the input has ended, and nothing is stored
            ends = {str(name): self._standings[str(name)].last_wait for name in self._wakes.pop_until(FOREVER)}
            return [(name, grid.first_ending_from(end)) for name, end in ends.items() if end > NEVER]
        window = grid.first_ending_from(grid.closed_by(watermark))
        return [(str(name), window) for name in self._wakes.pop_until(window.end)]

    # What the intake asks

    def closed_until(self, name: str) -> int:
        """A name's windows are settled in order, so none that ends by then takes any more events."""
        return self._closed.get(name, NEVER)

    def close_until(self, name: str, end: int) -> None:
        self._closed[name] = max(end, self.closed_until(name))
        self._unwritten[CLOSED] = b""

    def note_watermark(self, watermark: int) -> None:
        if self._closed and min(self._closed.values()) <= watermark:
            self._closed = {name: end for name, end in self._closed.items() if end > watermark}
            self._unwritten[CLOSED] = b""

    def holds(self, name: str, id: Id) -> bool:
        return name in self._ledgers and self._ledgers[name].holds(id)

    def names_holding(self, name: str | None, id: Id) -> list[str]:
        """Those whose ledgers have the id: this name, or with None any."""
        if name is not None:
            names: tuple[str, ...] = (name,)
        elif self._names_by_id is None:
            names = tuple(self._ledgers)
        else:
            names = self._names_by_id.get(id, ())
        return [one for one in names if self.holds(one, id)]

    def count_pinned(self, names: Sequence[str | None], ids: Sequence[Id]) -> int:
        """For the metrics: how many of some elements have an id that is pinned now."""
        ledgers = self._ledgers
        if names.count(names[0]) == len(names):
            return len(ledgers[names[0]].pins.pages.among(ids)) if names[0] in ledgers else 0
        return sum([name in ledgers and id in ledgers[name].pins for name, id in zip(names, ids, strict=True)])

    def _index(self, name: str, ids: list[Id]) -> None:
        index = self._names_by_id
        if index is None:
            return
        for id in filter(self._ledgers[name].holds, ids):
            index[id] = (*[other for other in self.names_holding(None, id) if other != name], name)
        if len(index) > 2 * (self.pinned + self.waiting) + 1000:
            self._names_by_id = {id: tuple(names) for id in index if (names := self.names_holding(None, id))}

    # The checkpoint

    def changes(self) -> Iterator[Change]:
        unwritten = self._unwritten
        self._unwritten = {}
        if CLOSED in unwritten:
            unwritten[CLOSED] = msgspec.msgpack.encode(self._closed) if self._closed else None
        return (Change(entry, data) for entry, data in unwritten.items())

    def restore(self, stored: Mapping[str, bytes]) -> None:
        if CLOSED in stored:
            self._closed = msgspec.msgpack.decode(stored[CLOSED], type=dict[str, int])
        for restored in storage.restore(stored, self._plan, self._memory):
            ledger = restored.ledger
            self._ledgers[ledger.name] = ledger
            self._left_over[ledger.name] = restored
            self._set_standing(ledger.name, Standing.of(ledger))
            self._wakes.add(ledger.wake(), ledger.name)
            self._index(ledger.name, [] if self._names_by_id is None else list(ledger.ids()))
            self.dropped.update(restored.dropped)
