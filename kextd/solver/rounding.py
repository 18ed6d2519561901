"""From the LP to a feasible set, in steps of rising cost. Each is skipped once the set is close to the bound."""

import math

import numpy as np

from kextd.constraints.arrays import Flags, Places, Vector
from kextd.solver import highs
from kextd.solver.diving import CUT_ROUNDS, Vertex, dive
from kextd.solver.program import Program
from kextd.solver.relaxation import LEAST_WORKING, Relaxed, margins, relax
from kextd.solver.search import Incumbent

PROVABLE = 600
"""Up to this many elements, the aim is the optimum and its proof."""
GAP = 1e-3
"""The share of the bound that a larger problem may fall short by."""
CORE = 400
"""The most elements of a larger problem that branch and cut may change."""
HOPS = 5
"""How many rows away from a shortfall those elements may lie."""
PROOF_NODES, CORE_NODES = 500, 20
WORK = 1.5e8
"""Of a rough LP."""


class Rounding:
    """Improves an incumbent, and lowers `bound`."""

    def __init__(self, best: Incumbent) -> None:
        self.best = best
        self.program = program = Program(best.system, best.footprints, best.weights, streaming=False)
        self.w = program.w
        self.relaxed = Relaxed(0 * self.w, 0 * program.matrix.room, self.w, math.inf, np.ones(program.size, bool))
        self._gap = GAP if program.size > PROVABLE else highs.TOLERANCE
        self._bound = float(self.w.sum())

    @property
    def bound(self) -> float:
        return float(self._bound * self.program.scale)  # one of NumPy's could not be published

    @np.errstate(all="ignore")  # weights may span all floats; what overflows only loosens the bound
    def improve(self) -> highs.Status:
        program = self.program
        self._consider(np.argsort(-self.w, kind="stable"))
        k = min(self.best.k, program.size)
        self._bound = min(self._bound, k * self._worth())  # greedy by weight is a k-approximation
        if program.size > LEAST_WORKING:
            self.relax()
        if self._close():
            return "refined"
        vertex = Vertex(program, self.relaxed.working | program.flags(self.best.places), program.matrix.room)
        if vertex.solve():
            self._round(vertex)
        else:
            if program.size <= LEAST_WORKING:
                self.relax()
            self._prefer(dive(program, self.relaxed))
        if self._close() or not len(program.matrix.room):
            return "refined"
        if vertex.needs_cuts:  # branch and cut would labour over an answer that breaks a rule
            return "work_limit"
        return self._prove() if program.size <= PROVABLE else self._search_nearby()

    @np.errstate(all="ignore")
    def relax(self, *, rounded: bool = True) -> None:
        """Solve the LP roughly, and again with more cuts for as long as they lower the bound."""
        program, start, before = self.program, None, math.inf
        for _ in range(CUT_ROUNDS):
            self.relaxed = relaxed = relax(program.matrix, self.w, WORK if start is None else WORK / 3, start)
            self._bound = min(self._bound, relaxed.bound)
            if rounded:
                self._consider(relaxed.order(self.w))
            if self._close() or relaxed.bound > (1 - 2 * GAP) * before:
                break
            if not (added := len(program.separate(relaxed.x).room)):
                break
            start, before = np.append(relaxed.y, np.zeros(added)), relaxed.bound

    def _worth(self) -> float:
        return float(self.w[self.best.places].sum())

    def _close(self) -> bool:
        return self._worth() >= (1 - self._gap) * self._bound

    def _consider(self, order: Places) -> None:
        self.best.consider(self.program.greedy(order))

    def _prefer(self, x: Vector) -> None:
        """Consider the elements in the order of x, and then of their promise."""
        self._consider(np.lexsort((-self.w, -self.relaxed.margin, -x)))

    def _round(self, vertex: Vertex) -> None:
        program = self.program
        x, y = vertex.spread()
        self._bound = min(self._bound, program.matrix.dual(self.w, y))
        margin = margins(program.matrix, self.w, y) if vertex.working.all() else self.relaxed.margin
        self.relaxed = self.relaxed._replace(x=x, margin=margin)
        self._prefer(x)
        if not self._close():
            self._prefer(vertex.dive())

    def _prove(self) -> highs.Status:
        """Branch and cut on all elements, again with more cuts while its answer breaks a rule."""
        program = self.program
        for _ in range(CUT_ROUNDS):
            found = highs.branch_and_cut(program.matrix, self.w, program.flags(self.best.places), 0.0, PROOF_NODES)
            self._prefer(found.x)
            if found.bound >= self._worth():  # otherwise it is plainly wrong
                self._bound = min(self._bound, found.bound)
            if found.status != "refined" or not len(program.separate(found.x).room):
                break
        return found.status

    def _doubt(self, taken: Flags) -> Vector:
        """The weight by which the incumbent differs from the LP, spread to neighbours that are near a tie."""
        matrix, relaxed = self.program.matrix, self.relaxed
        tie = np.maximum(relaxed.x, taken) + np.exp(-10 * np.abs(relaxed.margin))
        doubt = spreading = self.w * np.abs(relaxed.x - taken)
        ways = matrix.load(tie) + 1e-300
        rows = np.maximum(np.bincount(matrix.column, minlength=matrix.size), 1)
        for _ in range(HOPS):
            spreading = tie * matrix.cost(matrix.load(spreading / rows) / ways)
            doubt = doubt + spreading
        return doubt

    def _search_nearby(self) -> highs.Status:
        """Branch and cut on the elements that are most in doubt. The others stay as they are."""
        program, matrix = self.program, self.program.matrix
        taken = program.flags(self.best.places)
        core = program.flags(np.argsort(-self._doubt(taken), kind="stable")[:CORE])
        part = matrix.columns(core, np.maximum(matrix.room - matrix.load(taken & ~core), 0))
        gap = GAP / 4 * self._worth()
        found = highs.branch_and_cut(part.rows(part.binding()), self.w[core], taken[core], gap, CORE_NODES)
        x = taken.astype(float)
        x[core] = found.x
        self._prefer(x)
        return found.status
