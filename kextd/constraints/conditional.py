"""`where` in a constraint: a rule that binds only the elements that match."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Generic, cast

from kextd.constraints.base import (
    Bulk,
    CarriesLimits,
    Conflicts,
    Cut,
    Cuts,
    Index,
    P,
    Prices,
    RowName,
    Rows,
    Rule,
    Shaped,
    Sized,
    Solvable,
    Span,
    if_it_has,
)
from kextd.constraints.fields import Fields
from kextd.expressions import Expression
from kextd.expressions.values import Exact

if TYPE_CHECKING:
    from kextd.constraints.arrays import Entries, Shape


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


class Conditional(Rows[P | None], Sized[P | None]):
    """Wraps a rule. An element that does not match has the piece None, which always fits, so k does not rise."""

    def __init__(self, rule: Rule[P], condition: Expression) -> None:
        self.rule = rule
        self.condition = condition
        self._bulk = cast(Bulk[P], rule)
        """Used only if the rule is `Bulk`, which `System` checks."""
        self.piece_type = rule.piece_type | None  # type: ignore[operator]  # it is a type
        self._sized: Sized[P] | None = if_it_has(rule, Sized)
        self._carrier: CarriesLimits[P] | None = if_it_has(rule, CarriesLimits)
        self._rows: Rows[P] | None = if_it_has(rule, Rows)
        self._conflicts: Conflicts[P] | None = if_it_has(rule, Conflicts)
        self._cuts: Cuts[P] | None = if_it_has(rule, Cuts)
        self._solvable: Solvable[P] | None = if_it_has(rule, Solvable)
        self._shaped: Shaped[P] | None = if_it_has(rule, Shaped)
        self.limit_field = self._carrier.limit_field if self._carrier else None

    def read(self, fields: Fields) -> list[P | None]:
        matches = fields.test(self.condition, "where")
        pieces = iter(self.rule.read(fields.where(matches)))
        return [next(pieces) if match else None for match in matches]

    def index(self) -> Index[P | None]:
        return _Exempting(self.rule.index())

    def extendibility(self, sizes: Span | None) -> int:
        return self.rule.extendibility(sizes)

    @property
    def open_ended(self) -> bool:
        return bool(self._sized and self._sized.open_ended)

    def size(self, piece: P | None) -> Exact | None:
        return self._sized.size(piece) if self._sized and piece is not None else None

    def sizes(self, pieces: Sequence[P | None]) -> Iterable[Exact | None]:
        return self._sized.sizes([piece for piece in pieces if piece is not None]) if self._sized else ()

    def carried(self, piece: P | None) -> Iterable[tuple[str, Exact]]:
        return self._carrier.carried(piece) if self._carrier and piece is not None else ()

    def rows(self, piece: P | None) -> Iterable[tuple[RowName, float]]:
        return self._rows.rows(piece) if self._rows and piece is not None else ()

    def entries(self, pieces: Sequence[P | None]) -> "Entries":
        places, bound = _bound(pieces)
        return self._rows.entries(bound).placed(places) if self._rows else super().entries(())

    def room(self, row: RowName) -> float:
        return self._rows.room(row) if self._rows else 1.0

    def price(self, piece: P | None, prices: Prices) -> float:
        return self._rows.price(piece, prices) if self._rows and piece is not None else 0.0

    def free_each(self, index: Index[P | None], pieces: Sequence[P | None], among: Iterable[int]) -> Iterable[int]:
        return self._bulk.free_each(cast(_Exempting[P], index).index, self._blanked(pieces), among)

    def less_prices(self, pieces: Sequence[P | None], prices: Prices, weights: Iterable[float]) -> Iterable[float]:
        return self._bulk.less_prices(self._blanked(pieces), prices, weights)

    def first_keys(self, pieces: Sequence[P | None]) -> Iterable[Hashable]:
        return self._bulk.first_keys(self._blanked(pieces))

    def open_sets(self, index: Index[P | None]) -> Mapping[Hashable, int]:
        return self._bulk.open_sets(cast(_Exempting[P], index).index)

    def _blanked(self, pieces: Sequence[P | None]) -> list[P]:
        blank = self._bulk.blank
        return [blank if piece is None else piece for piece in pieces]

    def cuts(self, pieces: Sequence[P | None]) -> list[Cut] | None:
        places, bound = _bound(pieces)
        cuts = self._cuts.cuts(bound) if self._cuts else None
        return cuts and _placed(cuts, places)

    def conflicts(self, pieces: Sequence[P | None]) -> list[Cut]:
        places, bound = _bound(pieces)
        cuts = self._conflicts.conflicts(bound) if self._conflicts else None
        return [Cut(places, len(places), suffices=False)] if cuts is None else _placed(cuts, places)

    def separate(self, pieces: Sequence[P | None], x: Sequence[float]) -> Iterable[Cut]:
        places, bound = _bound(pieces)
        cuts = self._cuts.separate(bound, [x[i] for i in places]) if self._cuts else ()
        return _placed(cuts, places)

    def shape(self, pieces: Sequence[P | None]) -> "Shape | None":
        places, bound = _bound(pieces)
        if not bound:
            return []
        shape = self._shaped.shape(bound) if self._shaped else None
        if isinstance(shape, list):
            return [quota.placed(places, len(pieces)) for quota in shape]
        return shape and shape.placed(places, len(pieces))

    def optimum(self, pieces: Sequence[P | None], weights: Sequence[float]) -> list[int] | None:
        places, bound = _bound(pieces)
        best = self._solvable.optimum(bound, [weights[i] for i in places]) if self._solvable else None
        exempt = [i for i, piece in enumerate(pieces) if piece is None]
        return None if best is None else [places[i] for i in best] + exempt


def _bound(pieces: Sequence[P | None]) -> tuple[list[int], list[P]]:
    """The places and the pieces of the elements that the rule binds."""
    return [i for i, piece in enumerate(pieces) if piece is not None], [p for p in pieces if p is not None]


def _placed(cuts: Iterable[Cut], places: list[int]) -> list[Cut]:
    return [cut._replace(members=[places[i] for i in cut.members]) for cut in cuts]
