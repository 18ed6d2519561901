"""Greedy of Greedies, the reserve and the finish. No I/O and no clock."""

from kextd.solver.elements import Element, System, Total
from kextd.solver.selection import Answer, Selection

__all__ = ["Answer", "Element", "Selection", "System", "Total"]
