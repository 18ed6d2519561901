"""Greedy of Greedies, the reserve and the finish. No I/O and no clock.

Begin with `Selection`, the solver of one stream, and its `Sieve`. `at_hand` is for elements that are not a stream.
The modules share these words:

- A *place* is an element's position in a list, and a *mask* is an integer with a bit for each greedy set.
- A *row* is one inequality of the LP. Its *room* is its right-hand side, and an element *draws* its coefficient on it.
- The prices *y* decide what the reserve admits (`reserve`), and the prices *z* prove the upper bound (`cover`).
- A stream is *buffering* while it only collects elements, until its greedy sets are built (`sieve`).
- A *ghost* is a withdrawn element that stays in the greedy sets (`greedies`).
- A *share* is the part of a stream that one shard has read (`merging`).
"""

from kextd.solver.elements import Element, Id, NewElements, Offers, Total
from kextd.solver.parameters import Parameters
from kextd.solver.reserve import Memory
from kextd.solver.selection import Departure, Repeats, Selection
from kextd.solver.sieve import Answer
from kextd.solver.system import System

__all__ = [
    "Answer",
    "Departure",
    "Element",
    "Id",
    "Memory",
    "NewElements",
    "Offers",
    "Parameters",
    "Repeats",
    "Selection",
    "System",
    "Total",
]
