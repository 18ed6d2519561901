"""Which rule of a changed problem goes on from which rule of a stored ledger."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from kextd.problem.lasting import Lasting, Signature


class StoredRule(NamedTuple):
    """A lasting rule, as a ledger knows it."""

    title: str
    signature: Signature


def _has_name(new: Lasting, old: StoredRule) -> bool:
    return new.constraint.name == old.title


def _has_base(new: Lasting, old: StoredRule) -> bool:
    return new.signature.base == old.signature.base


def _lasts_as_long(new: Lasting, old: StoredRule) -> bool:
    return new.signature.duration == old.signature.duration


_LIKENESSES: tuple[Callable[[Lasting, StoredRule], bool], ...] = (
    lambda new, old: _has_name(new, old) and _has_base(new, old),
    _has_name,
    lambda new, old: new.signature == old.signature,
    lambda new, old: _has_base(new, old) and _lasts_as_long(new, old),
    lambda new, old: _has_base(new, old) and new.signature.where == old.signature.where,
    _has_base,
    lambda new, old: new.signature.kind == old.signature.kind and _lasts_as_long(new, old),
)
"""The closest first."""


def predecessors(rules: Sequence[Lasting], stored: Sequence[StoredRule]) -> list[int | None]:
    """For each rule, the place of the stored one that it goes on from. No two have the same."""
    found: list[int | None] = [None] * len(rules)
    for is_like in _LIKENESSES:
        for n, rule in enumerate(rules):
            if found[n] is None:
                found[n] = next((m for m, old in enumerate(stored) if m not in found and is_like(rule, old)), None)
    return found
