"""From the LP to a feasible set, in steps of rising cost. Each is skipped once the set is close to the bound."""

import math

import numpy as np

from kextd.constraints.arrays import Flags, Places, Vector
from kextd.solver.finish import beam, highs, tabu
from kextd.solver.finish.diving import Vertex, dive
from kextd.solver.finish.incumbent import Incumbent
from kextd.solver.matrix import Matrix
from kextd.solver.parameters import Parameters
from kextd.solver.program import Program
from kextd.solver.relaxation import LEAST_WORKING, Relaxed, margins, relax

HOPS = 5
"""How many rows away from a shortfall the elements of a core may lie."""
ROUNDING = 1e-14
"""A gap that sums of floats cannot tell from none."""


class Rounding:
    """Improves an incumbent, and lowers `bound`. The bound rests only on `Matrix.dual` and greedy's guarantee."""

    def __init__(self, best: Incumbent, parameters: Parameters) -> None:
        self.best = best
        self.parameters = parameters
        self.program = Program(best.system, best.footprints, best.weights, streaming=False)
        self.w = self.program.w
        everything = np.ones(self.program.size, bool)
        self.relaxed = Relaxed(0 * self.w, 0 * self.program.matrix.room, self.w, math.inf, everything)
        self._bound = float(self.w.sum())

    @property
    def bound(self) -> float:
        return float(self._bound * self.program.scale)  # a NumPy float could not be encoded as JSON

    @np.errstate(all="ignore")  # weights may span all floats; what overflows only loosens the bound
    def improve(self) -> bool:
        """Returns False if the work ran out while there may have been more to gain."""
        program = self.program
        self._consider(np.argsort(-self.w, kind="stable"))
        k = min(self.best.k, program.size)
        self._bound = min(self._bound, k * self._worth())  # greedy by weight is a k-approximation
        if program.size > LEAST_WORKING:
            self.relax()
        if self._close():
            return True
        vertex = Vertex(program, self.relaxed.working | self._taken(), program.matrix.room, self.parameters)
        if vertex.solve():
            self._round(vertex)
        else:
            if program.size <= LEAST_WORKING:
                self.relax()
            self._prefer(dive(program, self.relaxed, self.parameters))
        if self._close():
            return True
        if not self.parameters.gap:
            return self._search_all()
        if not len(program.matrix.room):
            return True
        if program.matrix.has_several_budgets():
            self._search_core()
        elif program.system.has_rows:
            self._search()
        if self._close():
            return True
        if vertex.needs_cuts:  # branch and cut would labour over an answer that breaks a rule
            return False
        return self._branch_and_cut()

    @np.errstate(all="ignore")
    def relax(self, *, rounded: bool = True) -> None:
        """Solve the LP roughly, and again with more cuts for as long as they lower the bound."""
        parameters = self.parameters
        work = parameters.allowed(parameters.gradient_work, self.program.size)
        start = None
        before = math.inf
        for _ in range(parameters.cut_rounds):
            self.relaxed = relax(self.program.matrix, self.w, work if start is None else work / 3, start)
            self._bound = min(self._bound, self.relaxed.bound)
            if rounded:
                self._consider(self.relaxed.order(self.w))
            if self._close() or self.relaxed.bound > (1 - 2 * parameters.target_gap) * before:
                break
            cuts = self.program.separate(self.relaxed.x)
            if not len(cuts.room):
                break
            start = self.program.matrix.padded(self.relaxed.y)
            before = self.relaxed.bound

    def _taken(self) -> Flags:
        return self.program.flags(self.best.places)

    def _worth(self) -> float:
        return float(self.w[self.best.places].sum())

    def _gap(self) -> float:
        return 1 - self._worth() / self._bound

    def _close(self) -> bool:
        return self._gap() <= max(self.parameters.target_gap, ROUNDING)

    def _consider(self, order: Places) -> None:
        columns = self.best.columns
        self.best.consider(columns.sets.greedy(order.tolist()) if columns.is_counted else self.program.greedy(order))

    def _prefer(self, x: Vector | Flags) -> None:
        """Consider the elements in the order of x, and then of their promise."""
        self._consider(np.lexsort((-self.w, -self.relaxed.margin, -1.0 * x)))

    def _round(self, vertex: Vertex) -> None:
        matrix = self.program.matrix
        x, y = vertex.spread()
        self._bound = min(self._bound, matrix.dual(self.w, y))
        self.relaxed = self.relaxed._replace(x=x)
        if vertex.working.all():
            self.relaxed = self.relaxed._replace(y=y, margin=margins(matrix, self.w, y))
        self._prefer(x)
        if self._close():
            return
        dived = vertex.dive()
        if (dived != x).any():
            self._prefer(dived)

    def _hopeful(self) -> Flags:
        """The elements that a heavier set may hold. One that falls short of its price lowers the bound by as much."""
        matrix = self.program.matrix
        y = matrix.padded(self.relaxed.y)
        return matrix.cost(y) - self.w < matrix.dual(self.w, y) - self._worth()

    def _search_all(self) -> bool:
        """Search a few elements in full, and again after each cut that the result breaks. Returns if that ended."""
        parameters = self.parameters
        program = self.program
        work = parameters.beam_work // 10  # most need no more, and a good set narrows the full search
        for _ in range(parameters.exact_beam_rounds):
            y = program.matrix.padded(self.relaxed.y)
            chosen, is_exact = beam.search(program.matrix, self.w, self.relaxed.x, y, self._worth(), work)
            if chosen is not None:
                self._prefer(chosen)
            if is_exact:
                self._bound = min(self._bound, max(self._worth(), 0.0 if chosen is None else self.w[chosen].sum()))
            if self._close():
                return True
            if chosen is None or not len(program.separate(chosen.astype(float)).room):
                if is_exact or work >= parameters.scaled(parameters.exact_beam_work):
                    return is_exact
                work = parameters.scaled(parameters.exact_beam_work)
        return False

    def _search_core(self) -> None:
        """Search the elements that are nearest to their prices, with the others as the LP has them."""
        matrix = self.program.matrix
        x = self.relaxed.x
        y = matrix.padded(self.relaxed.y)
        core = self.program.flags(
            np.argsort(np.abs(self.w - matrix.cost(y)), kind="stable")[: self.parameters.beam_core]
        )
        taken = (x > 0.99) & ~core
        part = matrix.columns(core, np.maximum(matrix.room - matrix.load(taken), 0))
        rows = part.binding()
        to_beat = self._worth() - float(self.w[taken].sum())
        work = self.parameters.scaled(self.parameters.beam_work)
        chosen = beam.search(part.rows(rows), self.w[core], x[core], y[rows], to_beat, work).chosen
        if chosen is not None:
            taken[core] = chosen
            self._prefer(taken)

    def _search(self) -> None:
        parameters = self.parameters
        taken = self._taken()
        among = (self._hopeful() & self.relaxed.working) | taken
        part = self.program.among(among)
        part = part.rows(part.binding())
        work = self._search_work(part)
        enough = (1 - parameters.target_gap) * self._bound / self._worth()
        found = taken.copy()
        found[among] = tabu.TabuSearch(part, self.w[among], work).run(taken[among], enough)
        if (found != taken).any():
            self._prefer(found)

    def _search_work(self, part: Matrix) -> float:
        """The wider the gap that the LP leaves, the longer the tabu search."""
        parameters = self.parameters
        wide_gap = parameters.wide_gap if part.unit else parameters.wide_budget_gap
        share = min(self._gap() / wide_gap, 1) ** 2 * min(part.size / parameters.few_to_search, 1)
        return (
            parameters.scaled(parameters.least_search_work)
            + parameters.allowed(parameters.search_work, self.program.size)
            + parameters.allowed(parameters.wide_gap_work, part.size) * share
        )

    def _branch_and_cut(self) -> bool:
        """Solve the *core*, the elements most in doubt, with the others fixed. Returns whether HiGHS finished."""
        parameters = self.parameters
        program = self.program
        if self._gap() > parameters.narrow_gap * parameters.effort and program.size > parameters.few_to_branch:
            return False
        core = program.flags(np.argsort(-self._doubt(), kind="stable")[: parameters.core])
        for _ in range(parameters.cut_rounds):
            taken = self._taken()
            part = self._core_rows(core, taken)
            checks = parameters.scaled(parameters.core_checks)
            if not part.unit:  # with budgets it takes long to gain little, so it has to be asked for
                checks -= parameters.core_checks
            if checks <= 0:
                return False
            found = highs.branch_and_cut(
                part, self.w[core], taken[core], parameters.target_gap / 4 * self._worth(), checks
            )
            taken[core] = found.chosen
            self._prefer(taken)
            if not found.ended or not core.all() or not len(program.separate(taken.astype(float)).room):
                break
        return found.ended

    def _core_rows(self, core: Flags, taken: Flags) -> Matrix:
        matrix = self.program.matrix
        part = matrix.columns(core, np.maximum(matrix.room - matrix.load(taken & ~core), 0))
        return part.rows(part.binding())

    def _doubt(self) -> Vector:
        """The weight by which the incumbent differs from the LP, spread to neighbours that are near a tie."""
        matrix = self.program.matrix
        taken = self._taken()
        nearness = 1 / (1 + 4 * np.abs(self.relaxed.margin))
        tie = np.maximum(self.relaxed.x, taken) + np.square(np.square(nearness))  # `exp` varies with the processor
        ways = matrix.load(tie) + 1e-300
        rows = np.maximum(np.bincount(matrix.column, minlength=matrix.size), 1)
        doubt = self.w * np.abs(self.relaxed.x - taken)
        spreading = doubt
        for _ in range(HOPS):
            spreading = tie * matrix.cost(matrix.load(spreading / rows) / ways)
            doubt = doubt + spreading
        return doubt
