"""The usage of an oracle: the pinned events themselves. Each set that it is asked about begins with all of them."""

from collections.abc import Iterable, Sequence

from kextd.constraints.oracle import Oracle, Whole
from kextd.errors import BadEvent, KextdError
from kextd.usage.base import Residual


class Events:
    """An oracle has no keys, and nothing can be taken out of its sets. So its cost grows with what is pinned."""

    use_type = Whole

    def __init__(self, rule: Oracle) -> None:
        self._rule = rule
        self._pinned: dict[int, Whole] = {}
        """By identity."""

    def use(self, piece: Whole) -> Whole:
        return piece

    def add(self, piece: Whole) -> None:
        self._pinned[id(piece)] = piece

    def remove(self, piece: Whole) -> Iterable[str]:
        del self._pinned[id(piece)]
        return ("",)

    def obstacles(self, pieces: Sequence[Whole]) -> list[str | None]:
        """An element on which the oracle raises passes here. It is rejected when it is offered."""
        if not self._pinned or not pieces:
            return [None] * len(pieces)
        index = self._rule.index()
        try:
            for pinned in self._pinned.values():
                index.add(pinned, 1)
        except BadEvent as error:
            raise KextdError(f"{error}, on an element that is pinned. Nothing was lost; mend the oracle") from None
        found: list[str | None] = []
        for piece in pieces:
            try:
                found.append(None if index.free(piece, 1) else "")
            except BadEvent:
                found.append(None)
        return found

    def residual(self, pieces: Sequence[Whole]) -> Residual:
        return Residual(self._rule.beside([piece.event for piece in self._pinned.values()]), pieces)
