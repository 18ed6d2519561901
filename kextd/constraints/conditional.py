"""`where` in a constraint: a rule that binds only the elements that match. Another has the piece None."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Generic, TypeVar, cast

from kextd.constraints.base import Cut, Id, Prices, RowName, Span, Use
from kextd.constraints.fields import Fields
from kextd.constraints.rule import Draw, Gauge, Index, LimitRow, P, Residual, Rule, Usage
from kextd.expressions import Expression
from kextd.expressions.values import Exact

if TYPE_CHECKING:
    from kextd.constraints.arrays import Entries, Shape

T = TypeVar("T")


class Conditional(Rule[P | None]):
    """Wraps a rule. The piece None always fits, so k does not rise."""

    has_shape = True  # as long as it binds nothing, whatever the rule

    def __init__(self, rule: Rule[P], condition: Expression) -> None:
        self._rule = rule
        self._condition = condition
        self.has_rows = rule.has_rows
        self.has_cuts = rule.has_cuts
        self.is_counting = rule.is_counting
        self.is_oracle = rule.is_oracle

    def piece_type(self) -> Any:
        return self._rule.piece_type() | None

    def read(self, fields: Fields) -> list[P | None]:
        matches = fields.test(self._condition, "where")
        pieces = iter(self._rule.read(fields.where(matches)))
        return [next(pieces) if match else None for match in matches]

    def index(self) -> Index[P | None]:
        return _Exempting(self._rule.index())

    def extendibility(self, sizes: Span | None) -> int:
        return self._rule.extendibility(sizes)

    def usage(self, *, names_ids: bool = False) -> Usage[P | None]:
        return _ConditionalUsage(self._rule.usage(names_ids=names_ids), self._condition)

    def piece_bytes(self, piece: P | None) -> int:
        return 0 if piece is None else self._rule.piece_bytes(piece)

    @property
    def is_open_ended(self) -> bool:
        return self._rule.is_open_ended

    def size(self, piece: P | None) -> Exact | None:
        return None if piece is None else self._rule.size(piece)

    def sizes(self, pieces: Sequence[P | None]) -> Iterable[Exact | None]:
        return self._rule.sizes(_bound(pieces))

    def carried_field(self) -> str | None:
        return self._rule.carried_field()

    def carried(self, piece: P | None) -> Iterable[tuple[str, Exact]]:
        return () if piece is None else self._rule.carried(piece)

    def with_limits(self, piece: P | None, limits: Sequence[Exact]) -> P | None:
        return None if piece is None else self._rule.with_limits(piece, limits)

    def rows(self, piece: P | None) -> Iterable[tuple[RowName, float]]:
        return () if piece is None else self._rule.rows(piece)

    def room(self, row: RowName) -> float:
        return self._rule.room(row)

    def entries(self, pieces: Sequence[P | None]) -> "Entries":
        places = _places(pieces)
        return self._rule.entries(_bound(pieces)).placed(places) if places else super().entries(())

    def price(self, piece: P | None, prices: Prices) -> float:
        return 0.0 if piece is None else self._rule.price(piece, prices)

    def cuts(self, pieces: Sequence[P | None]) -> list[Cut] | None:
        cuts = self._rule.cuts(_bound(pieces))
        return cuts and _placed(cuts, _places(pieces))

    def separate(self, pieces: Sequence[P | None], x: Sequence[float]) -> Iterable[Cut]:
        places = _places(pieces)
        return _placed(self._rule.separate(_bound(pieces), [x[i] for i in places]), places)

    def conflicts(self, pieces: Sequence[P | None]) -> list[Cut]:
        places = _places(pieces)
        cuts = self._rule.conflicts(_bound(pieces))
        return [Cut(places, len(places), suffices=False)] if cuts is None else _placed(cuts, places)

    def shape(self, pieces: Sequence[P | None]) -> "Shape | None":
        places = _places(pieces)
        if not places:
            return []
        shape = self._rule.shape(_bound(pieces))
        if isinstance(shape, list):
            return [quota.placed(places, len(pieces)) for quota in shape]
        return shape and shape.placed(places, len(pieces))

    def optimum(self, pieces: Sequence[P | None], weights: Sequence[float]) -> list[int] | None:
        places = _places(pieces)
        best = self._rule.optimum(_bound(pieces), [weights[i] for i in places])
        exempt = [i for i, piece in enumerate(pieces) if piece is None]
        return None if best is None else [places[i] for i in best] + exempt

    def free_each(self, index: Index[P | None], pieces: Sequence[P | None], among: Iterable[int]) -> Iterable[int]:
        if not self.is_counting:
            return super().free_each(index, pieces, among)
        return self._rule.free_each(cast(_Exempting[P], index).index, self._blanked(pieces), among)

    def less_prices(self, pieces: Sequence[P | None], prices: Prices, weights: Iterable[float]) -> Iterable[float]:
        if not self.is_counting:
            return super().less_prices(pieces, prices, weights)
        return self._rule.less_prices(self._blanked(pieces), prices, weights)

    def first_keys(self, pieces: Sequence[P | None]) -> Iterable[Hashable]:
        return self._rule.first_keys(self._blanked(pieces))

    def open_sets(self, index: Index[P | None]) -> Mapping[Hashable, int]:
        return self._rule.open_sets(cast(_Exempting[P], index).index)

    def _blanked(self, pieces: Sequence[P | None]) -> list[P]:
        blank = self._rule.blank()
        return [blank if piece is None else piece for piece in pieces]


class _Exempting(Generic[P]):
    """An index in which the piece None is always free."""

    __slots__ = ("index",)

    def __init__(self, index: Index[P]) -> None:
        self.index = index

    def free(self, piece: P | None, among: int) -> int:
        return among if piece is None else self.index.free(piece, among)

    def add(self, piece: P | None, sets: int) -> None:
        if piece is not None:
            self.index.add(piece, sets)

    def nbytes(self) -> int:
        return self.index.nbytes()


class _ConditionalUsage(Usage[P | None]):
    """Wraps a usage. An element whose piece is None takes up nothing, and is never added."""

    def __init__(self, usage: Usage[P], condition: Expression) -> None:
        self._usage = usage
        self._condition = condition
        self.has_keys = usage.has_keys
        self.has_limits = usage.has_limits
        self.is_summed = usage.is_summed

    def use_type(self) -> Any:
        return self._usage.use_type()

    def use(self, piece: P | None) -> Use:
        return None if piece is None else self._usage.use(piece)

    def add(self, use: Use, id: Id) -> None:
        self._usage.add(use, id)

    def remove(self, use: Use, id: Id) -> Iterable[str]:
        return self._usage.remove(use, id)

    def obstacles(self, pieces: Sequence[P | None]) -> list[str | None]:
        return _spread(self._usage.obstacles(_bound(pieces)), pieces)

    def residual(self, pieces: Sequence[P | None]) -> Residual:
        rule, bound = self._usage.residual(_bound(pieces))
        return Residual(Conditional(rule, self._condition), _spread(bound, pieces))

    def nbytes(self) -> int:
        return self._usage.nbytes()

    def in_the_way(self, key: str, piece: P | None) -> Iterable[Id]:
        return () if piece is None else self._usage.in_the_way(key, piece)

    def totals(self, uses: Sequence[Use]) -> Mapping[str, Exact]:
        return self._usage.totals(uses)

    def gauges(self, pieces: Sequence[P | None]) -> dict[str, Gauge]:
        return self._usage.gauges(_bound(pieces))

    def limit_rows(self, pieces: Sequence[P | None]) -> list[LimitRow] | None:
        places = _places(pieces)
        rows = self._usage.limit_rows(_bound(pieces))
        return rows and [row._replace(members=[places[i] for i in row.members]) for row in rows]

    def draws(self, piece: P | None) -> Iterable[Draw]:
        return () if piece is None else self._usage.draws(piece)

    def left(self, key: str, limit: float | Exact) -> float:
        return self._usage.left(key, limit)


def _bound(pieces: Sequence[P | None]) -> list[P]:
    """The pieces of the elements that the rule binds."""
    return [piece for piece in pieces if piece is not None]


def _places(pieces: Sequence[object]) -> list[int]:
    """The places of the elements that the rule binds."""
    return [i for i, piece in enumerate(pieces) if piece is not None]


def _placed(cuts: Iterable[Cut], places: list[int]) -> list[Cut]:
    return [cut._replace(members=[places[i] for i in cut.members]) for cut in cuts]


def _spread(found: Iterable[T], pieces: Sequence[object]) -> list[T | None]:
    """What was found for the elements that the rule binds, in their places among all."""
    remaining = iter(found)
    return [None if piece is None else next(remaining) for piece in pieces]
