"""What pins take up under a problem, each by its event and by the rows that it last saw.

Each rule is read alone and with no limit, so a pin that one rule cannot read still counts against the others.
"""

from collections.abc import Sequence
from functools import cache, lru_cache

from msgspec.structs import replace

from kextd.changes import Changes
from kextd.constraints.fields import Fields
from kextd.errors import BadEvent
from kextd.expressions.values import Exact
from kextd.ledger.pins import Part, Pin, StoredPin
from kextd.problem import payloads
from kextd.problem.lasting import Lasting, Moment
from kextd.problem.lifetimes import LifetimeReader
from kextd.problem.payloads import Binding
from kextd.problem.plan import Plan
from kextd.problem.tables import Lookups
from kextd.problem.versions import Stamped, Version
from kextd.problem.windows import NEVER
from kextd.tables.binding import joined
from kextd.tables.joining import Decoders, Facts, Join
from kextd.tables.store import AsOf, RowStore

AnyPin = Pin | StoredPin
_NO_ROWS = Binding(None, None, {}, [])


class Recounter:
    """For pins that have their events."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._lookups = lookups = plan.lookups or Lookups(plan.problem, {})
        no_rows = RowStore(dict.fromkeys(lookups.tables, Changes(is_stored=False)), None)
        self._facts = Facts(plan, lookups, Decoders(plan, lookups), no_rows, None, False, AsOf(0, 0), None, NEVER)
        self._lifetimes = LifetimeReader(plan.problem.withdraw_by, plan.lasting, plan.setup.grid, None)
        self._rules = [
            one.constraint.without_limits().in_zone(plan.setup.zone).rules()[one.part] for one in plan.lasting
        ]

    def reads_rows(self, lasting: Lasting) -> bool:
        """Whether a row that is yet to come may make a pin readable for a rule."""
        lookups = self._lookups
        return bool(lookups.sources(*lookups.fields_of(lasting.constraint)) & (lookups.tables.keys() - {lookups.pair}))

    def bound(self, pin: AnyPin) -> bytes:
        """Its event with a binding, if the problem needs one. The event stands in for a paired row that it lacks."""
        if not self._plan.lookups:
            return pin.event
        lifetime = payloads.lifetime_of(pin.event)
        binding = lifetime.binding or Binding(pin.chosen_at, None, {}, [])
        pair = self._lookups.pair
        if pair and pair not in binding.rows:
            binding = replace(
                binding, rows=binding.rows | {pair: payloads.as_json(pin.event, self._plan.setup.catalog)}
            )
        return payloads.with_lifetime(pin.event, replace(lifetime, binding=binding))

    def _joined(self, pins: Sequence[AnyPin]) -> tuple[Join, Sequence[Binding]]:
        versions: list[Version] = [Stamped(pin.id, pin.weight, pin.event, (), stamp=pin.stamp) for pin in pins]
        bindings = [payloads.binding_of(pin.event) or _NO_ROWS for pin in pins] if self._plan.lookups else []
        return joined(self._facts, versions, bindings), bindings

    def fields(self, pins: Sequence[AnyPin]) -> Fields:
        """The pins as events."""
        return self._joined(pins)[0].fields()

    def handles(self, pins: Sequence[AnyPin]) -> Sequence[str | None]:
        """Each one's value of `withdraw_by`."""
        return self._lifetimes.handles(self.fields(pins))

    def parts(self, pins: Sequence[AnyPin]) -> list[list[Part | BadEvent]]:
        """For each lasting rule, each pin's part as if that rule had chosen it; or why that cannot be told."""
        join, bindings = self._joined(pins)
        columns = [self._parts(n, pins, join) for n in range(len(self._rules))]
        for lasting, column in zip(self._plan.lasting, columns, strict=True):
            for place, binding in enumerate(bindings if lasting.constraint.lasts_while else ()):
                if lasting.constraint.lasts_while in binding.ended:
                    column[place] = None
        return columns

    def _parts(self, n: int, pins: Sequence[AnyPin], join: Join) -> list[Part | BadEvent]:
        lasting = self._plan.lasting[n]
        grid = self._plan.setup.grid
        fields = join.fields()
        pieces = self._rules[n].read(fields)
        lasts = [0] * len(pins)
        if lasting.is_per_element:
            lasts = self._lifetimes.lasts(lasting, fields, pieces, [pin.stamp[0] if grid else None for pin in pins])

        @cache
        def until(chosen_at: int, own: int) -> int:
            return lasting.untils(Moment(chosen_at, chosen_at, chosen_at - bool(grid)), [own])[0]

        use = self._rules[n].usage().use
        found: list[Part | BadEvent] = [
            None if piece is None else (until(pin.chosen_at, own), use(piece))
            for pin, piece, own in zip(pins, pieces, lasts, strict=True)
        ]
        for place, failure in fields.failures.items():
            found[place] = failure
        return found

    def carried_limits(self, lasting: Lasting, pins: Sequence[AnyPin]) -> dict[str, Exact]:
        """The limits that the pins bring with them. The last one that has a key gives its limit."""
        fields = self.fields(pins)
        pieces = fields.of_sound(lasting.rule.read(fields))
        return {key: limit for piece in pieces for key, limit in lasting.rule.carried(piece)}


recounter = lru_cache(4)(Recounter)
