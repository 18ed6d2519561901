"""From the LP to a feasible set, in steps of rising cost. Each is skipped once the set is close to the bound."""

from contextlib import suppress

import numpy as np

from kextd.errors import BadEvent
from kextd.solver import mip
from kextd.solver.program import Program
from kextd.solver.search import Incumbent

CLOSE_ENOUGH = 0.999
STEPS = 1200
CUT_ROUNDS = 6
DIVE_ROUNDS, DIVE_STEPS = 30, 200


class Rounding:
    def __init__(self, best: Incumbent) -> None:
        self.best = best
        self.program = Program(best.system, best.footprints, streaming=False)
        self.relaxed = self.program.relax(best.weights, STEPS)
        self._cut_rounds = 0

    def _close(self) -> bool:
        return not len(self.program.room) or self.best.weight >= CLOSE_ENOUGH * self.relaxed.bound

    def improve(self) -> mip.Status:
        best, program = self.best, self.program
        best.consider(self.relaxed.order)
        while self._cut_rounds < CUT_ROUNDS and best.weight < CLOSE_ENOUGH * self.relaxed.bound:
            if not program.separate(self.relaxed.x):
                break
            self._cut_rounds += 1
            self.relaxed = program.relax(best.weights, STEPS // 2, self.relaxed.y)
            best.consider(self.relaxed.order)
        if not self._close():
            best.consider(self._dive())
        if self._close():
            return "refined"
        try:
            x, status = mip.improve(program, best.weights, self.relaxed, best.places)
        except (RuntimeError, MemoryError, ValueError):
            return "solver_failed"
        best.consider(sorted(self.relaxed.order, key=lambda i: -x[i]))
        return status

    def _dive(self) -> list[int]:
        """An order for the greedy pass: take the surest elements, rule out what they block, and solve again."""
        footprints, relaxed = self.best.footprints, self.relaxed
        index, order = self.best.system.index(), []
        taken, allowed = np.zeros(len(footprints)), np.ones(len(footprints))
        with suppress(BadEvent):  # an oracle failed: the greedy pass copes with the rest
            for rounds_left in range(DIVE_ROUNDS, 0, -1):
                doubtful = relaxed.x < 0.99
                quota = (relaxed.x * doubtful).sum() / rounds_left
                for i in relaxed.order:
                    if allowed[i] > taken[i] and index.free(footprints[i], 1):
                        index.add(footprints[i], 1)
                        order.append(i)
                        taken[i] = 1
                        if (quota := quota - doubtful[i]) < 0:
                            break
                for i in np.flatnonzero(allowed - taken).tolist():
                    allowed[i] = index.free(footprints[i], 1)
                if (allowed == taken).all():
                    break
                relaxed = self.program.relax(self.best.weights, DIVE_STEPS, relaxed.y, taken, allowed)
        return order + [i for i in relaxed.order if not taken[i]]

    def bound(self, weights: list[float]) -> float:
        """A bound for the same elements under other weights."""
        relaxed = self.program.relax(weights, STEPS)
        for _ in range(self._cut_rounds):
            if not self.program.separate(relaxed.x):
                break
            relaxed = self.program.relax(weights, STEPS // 2, relaxed.y)
        return relaxed.bound
