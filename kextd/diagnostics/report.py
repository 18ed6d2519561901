"""What a problem makes of some records, for `kextd check`. They take the daemon's path, with no solutions."""

from collections import Counter, defaultdict, deque
from collections.abc import Callable, Hashable, Iterable, Sequence
from itertools import compress
from math import inf
from typing import NamedTuple, TypeVar

from kextd.constraints import AnyConstraint, Budget, Capacity, Oracle
from kextd.constraints.base import Piece, Span
from kextd.constraints.fields import Fields
from kextd.constraints.rule import Index, Rule
from kextd.constraints.stated import amounts_in
from kextd.diagnostics.notices import Notices
from kextd.engine.cursor import Cursor
from kextd.engine.intake import Processed
from kextd.errors import BadEvent
from kextd.expressions import Expression, values
from kextd.offline.run import NOBODY, Listeners, Offline
from kextd.offline.sorting import Portion
from kextd.problem.batch import Batch
from kextd.problem.options import Limits, SolverOptions
from kextd.problem.plan import Plan
from kextd.tables.store import LookupCounts

T = TypeVar("T")
EXAMPLES = 5


class Example(NamedTuple):
    """Some fields of one record."""

    label: str
    """Where the record is."""
    fields: dict[str, object]


class CheckReport:
    """What is found in the records so far."""

    def __init__(
        self,
        plan: Plan,
        options: SolverOptions,
        limits: Limits,
        cursor: Cursor,
        *,
        label: Callable[[int, int], str],
        on_rejected: Callable[[int, int, BadEvent], object],
        on_bad_row: Callable[[str, int, BadEvent], object] = NOBODY.on_bad_row,
    ) -> None:
        """The first two functions are given a record's partition and offset."""
        self.plan = plan
        self.problem = plan.problem
        self._label = label
        self._on_rejected = on_rejected
        listeners = Listeners(self._observe, self._reject, on_bad_row=on_bad_row)
        self._run = Offline(plan, options.memory(), limits, listeners, cursor=cursor, solves=False)
        self._rejected = 0
        self.records = 0
        self.counts = Counter[str]()
        """By outcome. The other records are markers."""
        self.filtered: list[Example] = []
        """The first few, with the fields that `where` read."""
        self.computed: list[Example] = []
        """The first few elements, with their computed fields."""
        self.ranges: dict[str, Span] = {}
        """Of rejected events too, as they show what range to declare."""
        self.spans = plan.system.no_spans
        """What k follows from, over all streams."""
        self.slack = [Slack(one, is_known=not plan.lookups) for one in self.problem.constraints]
        self.notices = Notices(plan)

    def take_all(self, portions: Iterable[Portion]) -> None:
        for portion in portions:
            deque(self._run.take(portion), maxlen=0)
        # Some that were taken have turned out otherwise when their windows closed.
        rejected = self._rejected - self.counts["rejected"] - self.counts["late"]
        self.counts.update(kept=-rejected - self._run.duplicates, rejected=rejected, duplicate=self._run.duplicates)
        if self.counts["kept"] < 0:  # and some of those weighed nothing
            self.counts.update(kept=-self.counts["kept"], ignored=self.counts["kept"])

    def lookups(self) -> dict[str, LookupCounts]:
        """By table, apart from the paired one."""
        return {name: one for name, one in self._run.view.table_lookups().items() if name != self.problem.pair}

    def _reject(self, partition: int, offset: int, error: BadEvent) -> None:
        self._rejected += 1
        self._on_rejected(partition, offset, error)

    def _observe(self, processed: Processed) -> None:
        batch = processed.batch
        self.records += len(batch.records)
        self.counts += processed.counts
        self.notices.observe(batch)
        self._note_examples(batch)
        if self.plan.lookups:  # the rest is known only when a window closes
            return
        self._note_ranges(batch.elements)
        self._note_slack(batch)
        useful = [weight > 0 for weight in batch.weights]
        self.spans = self.plan.system.widened(self.spans, [list(compress(pieces, useful)) for pieces in batch.pieces])

    def _note_examples(self, batch: Batch) -> None:
        def add(examples: list[Example], events: Fields, places: list[int], names: Sequence[str]) -> None:
            wanted = set(places[: EXAMPLES - len(examples)])
            some = events.where([place in wanted for place in events.places]).noting({})
            for row, place in enumerate(some.places):
                record = batch.records[place]
                label = self._label(record.partition(), record.offset())
                examples.append(Example(label, {name: some[name][row] for name in names}))

        if self.problem.where and len(self.filtered) < EXAMPLES:
            dropped = [index for index in batch.events.places if batch.is_filtered(index)]
            add(self.filtered, batch.events, dropped, Expression(self.problem.where).inputs)
        lookups = self.plan.lookups
        names = [name for name in self.problem.fields if not (lookups and lookups.is_late(name))]
        if names and len(self.computed) < EXAMPLES:
            add(self.computed, batch.elements, list(batch.elements.places), names)

    def _note_ranges(self, elements: Fields) -> None:
        if isinstance(weight := self.problem.weight, str):
            self._widen(*amounts_in(elements, weight))
        for constraint in self.problem.constraints:
            bound = elements.noting({})
            if constraint.where:
                bound = bound.where(bound.test(Expression(constraint.where), "where"))
            for what, amounts in constraint.measures(bound):
                self._widen(what, amounts)

    def _widen(self, what: str, amounts: Iterable[values.Exact]) -> None:
        if amounts := [*amounts, *self.ranges.get(what, ())]:
            self.ranges[what] = Span(min(amounts), max(amounts))

    def _note_slack(self, batch: Batch) -> None:
        elements = batch.elements.sound().noting({})
        grid = self.plan.setup.grid
        if isinstance(weight := self.problem.weight, str):
            elements = elements.where([amount > 0 for amount in elements.numbers(weight)])
        streams: list[list[Hashable]] = []
        for place in elements.places:
            windows = grid.windows(grid.pane(batch.times[place] or 0)) if grid else [None]
            streams.append([(batch.names[place], window) for window in windows])
        for slack in self.slack:
            slack.observe(elements, streams)


MOST_ELEMENTS = 1_000_000
"""After so many it gives up, as it has to remember them all."""
_ROUNDING = 1 + 1e-12


class Slack:
    """Whether one constraint binds. It ignores ends, repeats and withdrawals, which can only hide slack."""

    def __init__(self, constraint: AnyConstraint, *, is_known: bool) -> None:
        """`is_known` says that an element's record is all that there is to know of it."""
        self.rules = constraint.rules()
        self.elements = 0
        """How many it has applied to."""
        lasts = bool(constraint.lasting_settings())
        self.loose = is_known and not isinstance(constraint, Oracle) and not lasts
        """Whether it is known to bind nothing. An oracle would take quadratic time to ask, and pins a solve."""
        has_table = isinstance(constraint, Budget | Capacity) and bool(constraint.limits or constraint.limit_field)
        self._by_key = has_table and not lasts
        self._indexes: dict[Hashable, Index[Piece]] = {}
        self._drawn: dict[tuple[Hashable, Hashable], float] = defaultdict(float)
        """The share of each key's limit that each stream's elements would take."""

    def observe(self, elements: Fields, streams: Sequence[Sequence[Hashable]]) -> None:
        """`streams` are those that each element lies in."""
        if self.elements > MOST_ELEMENTS:
            self.loose = self._by_key = False
            self._drawn.clear()
        if not (self.loose or self._by_key):
            self._indexes.clear()
            return
        for rule in self.rules:
            fields = elements.noting({})
            pieces = rule.read(fields)
            infeasible = set(fields.infeasible)
            for place, piece, homes in zip(fields.places, pieces, streams, strict=True):
                if piece is not None and place not in fields.failures:
                    self.elements += 1
                    self.loose &= place not in infeasible
                    for stream in homes:
                        self._add(rule, piece, (id(rule), stream))
        if not self.loose:
            self._indexes.clear()

    def _add(self, rule: Rule[Piece], piece: Piece, stream: Hashable) -> None:
        if self.loose:
            if (index := self._indexes.get(stream)) is None:
                index = self._indexes[stream] = rule.index()
            self.loose = bool(index.free(piece, 1))
            if self.loose:
                index.add(piece, 1)
        if self._by_key:
            try:
                for key, amount in rule.rows(piece):
                    room = rule.room(key)
                    self._drawn[stream, key] += amount / room if room else inf
            except ZeroDivisionError:  # the event carries a limit of 0
                pass

    def loose_keys(self) -> list[str]:
        """Where keys have limits of their own: the keys that occurred and never needed theirs."""
        tight = {key for (_, key), share in self._drawn.items() if share > _ROUNDING}
        return list(dict.fromkeys(str(key) for _, key in self._drawn if key not in tight))
