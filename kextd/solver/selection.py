"""One stream's solver, as the rest of kextd sees it: elements go in, and a heavy feasible set comes out.

It has three shortcuts, none of which changes an answer. A short stream is *packed* as bytes. A buffering one *collects*
many elements at a stroke. A long one *screens* a batch, and looks only at the elements that may change something.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import partial, reduce
from itertools import compress
from operator import eq, not_, or_
from typing import Literal, NamedTuple, Self

from msgspec import Raw
from msgspec.structs import replace

from kextd.constraints.base import bits
from kextd.errors import BadEvent, blamed, quote
from kextd.solver import merging
from kextd.solver.elements import Element, Id, NewElements, Offers, Total, repeated
from kextd.solver.packed import Packed
from kextd.solver.reserve import Memory
from kextd.solver.sieve import Answer, Sieve
from kextd.solver.state import Reader, SieveState, encode

PACKED_BATCH = 64
"""A batch of so many elements is collected, even by a stream that is still short."""
SCREENED_BATCH = 16
"""The fewest elements that are worth screening."""

Edit = Callable[[Sieve], object]
Outcome = Literal["kept", "passed_over", "ignored", "duplicate"]


class Repeats(NamedTuple):
    """What an element does whose id is held."""

    replace: bool = False
    """Whether it takes the other's place. Otherwise it is rejected, unless it is a duplicate."""
    say_the_same: Callable[[bytes, bytes], bool] = eq
    field: str = ""
    """What a rejection blames."""


class Departure(NamedTuple):
    """Some elements that have left a selection, or never got in."""

    cause: Literal["ignored", "withdrawn", "let_go"]
    elements: Sequence[Element]
    prices: list[float] | None = None
    """For those that were let go: what each had to weigh, if the reserve had prices."""


class Taken(NamedTuple):
    """What became of a batch of offers."""

    outcomes: Counter[str]
    rejected: list[tuple[int, BadEvent]]
    """By place among the offers."""


class Selection:
    """Takes elements, alone or in batches, and can name a heavy feasible set at any point."""

    __slots__ = ("_departures", "_holding", "_reader", "_repeats", "_undo")

    def __init__(
        self, reader: Reader, repeats: Repeats, memory: Memory, state: SieveState[Element] | None = None
    ) -> None:
        system = reader.system
        self._reader = reader
        self._repeats = repeats
        self._departures: list[Departure] | None = [] if memory.lists_losses else None
        self._undo: Undo | None = None
        may_pack = not (system.has_oracle or system.carriers)
        self._holding: Sieve | Packed
        if may_pack and not state:
            self._holding = Packed(reader, memory)
        else:
            sieve = Sieve(system, memory, state)
            self._holding = (may_pack and Packed.of(reader, sieve)) or sieve

    @classmethod
    def resumed(cls, reader: Reader, repeats: Repeats, memory: Memory, whole: Raw, changes: Iterable[Raw]) -> Self:
        """From what `state` gave, and what `change` gave after that."""
        return cls(reader, repeats, memory, reader.read(whole, changes))

    def _sieve(self) -> Sieve:
        """The sieve, unpacked for good, for work that changes it."""
        if isinstance(self._holding, Packed):
            self._holding = self._holding.unpacked()
        return self._holding

    def _seen_as_sieve(self) -> Sieve:
        """The sieve for a look, which leaves it packed."""
        return self._holding.unpacked() if isinstance(self._holding, Packed) else self._holding

    # One element

    def offer(self, element: Element, *, supersedes: bool = False) -> Outcome:
        """Take an element. If it raises BadEvent, nothing has changed.

        One that `supersedes` takes the place of any held element with its id, whatever the two say.
        """
        holding = self._holding
        if element.weight > 0.0 and type(holding) is Packed and holding.offer(element):
            return "kept"
        sieve = holding if type(holding) is Sieve else self._sieve()
        earlier = self._find(element.id) if element.id in sieve.held else None
        if earlier and not supersedes and self._is_duplicate(earlier, element):
            return "duplicate"
        if (earlier and not supersedes) or sieve.limits:
            self._check(element, earlier)
        if sieve.system.has_oracle:
            is_kept = self._all_or_nothing(partial(_enter, element))
        elif earlier or element.weight <= 0.0:
            is_kept = _enter(element, sieve)
        else:
            is_kept = sieve.offer(element)
        if self._departures is not None:
            if earlier:
                self._departures.append(Departure("withdrawn", [earlier]))
            if element.weight <= 0.0:
                self._departures.append(Departure("ignored", [element]))
            self._list_losses()
        if is_kept:
            return "kept"
        return "ignored" if element.weight <= 0.0 else "passed_over"

    def _find(self, id: Id) -> Element | None:
        if self._repeats.replace:
            return self._sieve().held.get(id)
        found = self._sieve().find(id)
        self._list_losses()
        return found

    def _is_duplicate(self, earlier: Element, element: Element) -> bool:
        if earlier.weight != element.weight or earlier.footprint != element.footprint:
            return False
        return self._repeats.say_the_same(earlier.event, element.event)

    def _check(self, element: Element, earlier: Element | None) -> None:
        if earlier and not self._repeats.replace:
            raise BadEvent(f"{quote(str(earlier.id))} is already held, with other content", self._repeats.field)
        limits = self._sieve().limits
        if limits and (contradiction := limits.contradiction(element.footprint, earlier)):
            raise contradiction

    def withdraw(self, id: Id) -> bool:
        """Take back an element. Returns whether it was held. If it raises BadEvent, nothing has changed."""
        if not self.holds(id):
            return False
        sieve = self._sieve()
        element = sieve.held[id]
        if sieve.system.has_oracle:
            self._all_or_nothing(lambda sieve: sieve.withdraw(sieve.held[id]))
        else:
            sieve.withdraw(element)
        if self._departures is not None:
            self._departures.append(Departure("withdrawn", [element]))
            self._list_losses()
        return True

    def _all_or_nothing(self, edit: Edit) -> bool:
        sieve = self._sieve()
        if not self._undo or self._undo.is_stale(sieve):
            self._undo = Undo(sieve)
        try:
            result = edit(sieve)
        except BadEvent:
            self._holding = self._undo.rebuilt(self._reader)
            self._undo = None
            raise
        self._undo.edits.append(edit)
        return bool(result)

    # Many elements

    def offer_batch(self, offers: Offers, *, stop_at_rejection: bool = False) -> Taken:
        """The same as to `offer` each in turn, and many times as fast."""
        taken = Taken(Counter(), [])
        count = len(offers.weights)
        is_short = isinstance(self._holding, Packed) and count < PACKED_BATCH and not isinstance(offers, NewElements)
        if is_short or self._reader.system.has_oracle:
            self._offer_each(offers, range(count), taken, stop_at_rejection)
            return taken
        doubtful = self._doubtful(offers)
        start = 0
        while start < count and not (stop_at_rejection and taken.rejected):
            if self._sieve().greedies:
                start = self._screen(offers, start, doubtful, taken, stop_at_rejection)
            else:
                start = self._collect(offers, start, doubtful, taken, stop_at_rejection)
        return taken

    def _doubtful(self, offers: Offers) -> list[bool] | None:
        """For each offer, whether `offer` has to see it: it weighs nothing, or its id is not new. None if none is."""
        flags = None
        if min(offers.weights) <= 0.0:
            flags = [weight <= 0.0 for weight in offers.weights]
        if offers.ids and (known := repeated(offers.ids) | (self._sieve().held.keys() & offers.ids)):
            are_known = map(known.__contains__, offers.ids)
            flags = list(map(or_, flags, are_known) if flags else are_known)
        return flags

    def _offer_each(self, offers: Offers, places: Sequence[int], taken: Taken, stop_at_rejection: bool) -> None:
        for place, element in zip(places, offers.elements(places), strict=True):
            if not self._offer_at(place, element, taken) and stop_at_rejection:
                return

    def _offer_at(self, place: int, element: Element, taken: Taken) -> bool:
        """Returns False if the element is rejected."""
        try:
            taken.outcomes[self.offer(element)] += 1
        except BadEvent as error:
            taken.rejected.append((place, blamed(error)))
            return False
        return True

    def _collect(
        self, offers: Offers, start: int, doubtful: list[bool] | None, taken: Taken, stop_at_rejection: bool
    ) -> int:
        """Hold the offers from `start` on that need no look, and offer the next. Returns where to go on."""
        sieve = self._sieve()
        count = len(offers.weights)
        stop = min(start + sieve.collectable(), count)
        if doubtful:
            with suppress(ValueError):
                stop = doubtful.index(True, start, stop)
        if sieve.limits and not sieve.limits.agree([column[start:stop] for column in offers.pieces]):
            self._offer_each(offers, range(start, stop), taken, stop_at_rejection)
            return stop
        if stop > start:
            sieve.held.hold_all(offers.elements(range(start, stop)))
            taken.outcomes["kept"] += stop - start
        if stop < count:
            self._offer_each(offers, range(stop, stop + 1), taken, stop_at_rejection)
        return stop + 1

    def _screen(
        self, offers: Offers, start: int, doubtful: list[bool] | None, taken: Taken, stop_at_rejection: bool
    ) -> int:
        """Offer those from `start` on that may change something, until the sieve's terms change.

        Returns where to go on.
        """
        sieve = self._sieve()
        places = range(start, len(offers.weights))
        wanted = None
        if len(places) >= SCREENED_BATCH:
            pieces = [column[start:] for column in offers.pieces] if start else offers.pieces
            wanted = sieve.screen(offers.weights[start:], pieces)
        if wanted is None:
            self._offer_each(offers, places, taken, stop_at_rejection)
            return places.stop
        if doubtful:
            wanted = list(map(or_, wanted, doubtful[start:]))
        skipped: Sequence[Element] = ()
        if self._departures is not None:
            skipped = offers.elements(list(compress(places, map(not_, wanted))))
        prices = sieve.prices(skipped)

        stop = places.stop
        reshapes = sieve.held.reshapes
        offered = list(compress(places, wanted))
        for place, element in zip(offered, offers.elements(offered), strict=True):
            is_sound = self._offer_at(place, element, taken)
            if sieve.held.reshapes != reshapes or (stop_at_rejection and not is_sound):
                stop = place + 1
                break
        if passed := wanted[: stop - start].count(0):
            taken.outcomes["passed_over"] += passed
            if self._departures is not None:
                self._departures.append(Departure("let_go", skipped[:passed], prices and prices[:passed]))
        return stop

    def merge(self, other: "Selection", new_id: Callable[[Id], Id] = lambda id: id) -> tuple[int, int]:
        """Take in another share of the stream: see `kextd.solver.merging`."""
        self._undo = None
        counts = merging.merge(self._sieve(), other._seen_as_sieve(), new_id)
        self._list_losses()
        return counts

    def go_on_with(self, later: "Selection") -> tuple[int, int]:
        """`merge`, but if the other has let nothing go, it is as if its elements had come here."""
        if not later.complete():
            return self.merge(later)
        duplicates = rejected = 0
        for element in later.held().values():
            try:
                duplicates += self.offer(replace(element, levels=0, reserved=False)) == "duplicate"
            except BadEvent:
                rejected += 1
                if self._departures is not None and not self.holds(element.id):
                    self._departures.append(Departure("let_go", [element]))
        return duplicates, rejected

    def shed(self) -> None:
        """Thin the reserve now, if it holds more than it would in a shard with no room to spare."""
        if isinstance(self._holding, Sieve):
            self._undo = None
            self._holding.shed()
            self._list_losses()

    # What leaves

    def _list_losses(self) -> None:
        sieve = self._sieve()
        if self._departures is not None and (lost := sieve.held.lost):
            self._departures.append(Departure("let_go", lost.copy(), sieve.prices(lost)))
            lost.clear()

    def take_departures(self) -> Sequence[Departure]:
        """Those since the last call, in order, if its memory `lists_losses`."""
        departures = self._departures
        if departures:
            self._departures = []
        return departures or ()

    # Questions. None changes anything, so each may run beside a snapshot.

    def answer(self, *, ties_by_id: bool = False) -> Answer:
        """The best set so far. With `ties_by_id`, ids decide between equal weights, and not the order of arrival."""
        return self._seen_as_sieve().answer(ties_by_id=ties_by_id)

    def held(self) -> Mapping[Id, Element]:
        """The held elements, in their order of arrival."""
        return self._seen_as_sieve().held if self._holding.count else {}

    def holds(self, id: Id) -> bool:
        if isinstance(self._holding, Packed) and not self._holding.may_hold(id):
            return False
        return id in self.held()

    def is_sound(self) -> bool:
        """Whether the sets that it has built are feasible. Only a state that other rules have made can fail that."""
        sieve = self._seen_as_sieve()
        sets = [list(map(sieve.held.__getitem__, sieve.held.candidate))]
        groups = sieve.greedies.groups if sieve.greedies else {}
        for group in groups.values():
            masks = reduce(or_, [element.levels for element in group.elements], 0)
            sets += [[element for element in group.elements if element.levels & bit] for bit in bits(masks)]
        system = sieve.system
        return all(len(system.greedy([e.footprint for e in some], range(len(some)))) == len(some) for some in sets)

    def complete(self) -> bool:
        """Whether it has let nothing go."""
        return self._holding.complete()

    def bound_on_let_go(self) -> Total:
        """No feasible set of the elements that it has let go weighs more."""
        return 0.0 if self.complete() else self._seen_as_sieve().bound_on_let_go()

    def levels(self) -> int:
        """The `levels` of its answer. While it is held whole, that takes a look at each element."""
        return self._seen_as_sieve().levels() if self._holding.count else 0

    @property
    def memory(self) -> Memory:
        return self._holding.memory

    @property
    def refined(self) -> bool:
        return self._holding.refined

    @property
    def count(self) -> int:
        """How many elements it holds."""
        return self._holding.count

    @property
    def event_bytes(self) -> int:
        return self._holding.event_bytes

    def nbytes(self) -> int:
        """An estimate of the memory in use."""
        return self._holding.nbytes()

    # The checkpoint

    def state(self) -> object:
        """A view that shares the elements: encode it before the next offer."""
        return self._holding.state()

    def change(self) -> object | None:
        """What happened since `saved`; None if only the whole state tells."""
        return self._holding.change()

    def saved(self) -> None:
        """Begin to note changes."""
        self._holding.saved()


def _enter(element: Element, sieve: Sieve) -> bool:
    """Put an element in the place of any that has its id. Returns whether it was kept."""
    earlier = sieve.held.get(element.id)
    if earlier:
        sieve.withdraw(earlier)
    return element.weight > 0.0 and sieve.offer(element, keep=bool(earlier))


class Undo:
    """A sieve as it was, and what has been done to it since."""

    def __init__(self, sieve: Sieve) -> None:
        self._memory = sieve.memory
        self._state = Raw(encode(sieve.state()))
        self.edits: list[Edit] = []

    def is_stale(self, sieve: Sieve) -> bool:
        """A state is renewed after half as many edits as there are elements: both then cost little for each."""
        return len(self.edits) > sieve.count // 2 + 8

    def rebuilt(self, reader: Reader) -> Sieve:
        sieve = Sieve(reader.system, self._memory, reader.read(self._state, ()))
        for edit in self.edits:
            edit(sieve)
        if sieve.held.lost:  # those were listed the first time
            sieve.held.lost.clear()
        return sieve
