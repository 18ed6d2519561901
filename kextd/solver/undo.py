"""Undoing an element on which a user's oracle raised.

Every other rejection is known before anything changes. An oracle is asked in the middle of the sieve's work, so
a selection that has one keeps an earlier state and the edits since, and rebuilds its sieve from those.
"""

from collections.abc import Callable

from msgspec import Raw

from kextd.solver.sieve import Sieve
from kextd.solver.state import Reader, encode

Edit = Callable[[Sieve], object]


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
