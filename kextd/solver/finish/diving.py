"""Diving: take some of the elements that the LP favours, drop what they block, and solve the rest again."""

import numpy as np

from kextd.constraints.arrays import Flags, Places, Vector
from kextd.solver.finish import highs
from kextd.solver.matrix import SLACK, Matrix, lots
from kextd.solver.parameters import Parameters
from kextd.solver.program import Program
from kextd.solver.relaxation import Relaxed, relax
from kextd.solver.system import Greedy

WHOLE = 1e-6
"""An x this close to 0 or 1 counts as whole."""


class Vertex:
    """The LP over a working set, solved exactly. Its x is mostly whole already, and for an assignment all of it."""

    def __init__(self, program: Program, working: Flags, room: Vector, parameters: Parameters) -> None:
        self.program = program
        self.working = working
        self.parameters = parameters
        self.w = program.w[working]
        part = program.matrix.columns(working, room)
        self.binding = part.binding()
        self.part = part.rows(self.binding)
        self.x = self.y = np.zeros(0)
        self.needs_cuts = False
        """Whether the rounds of cuts ran out."""

    def solve(self) -> bool:
        """Solve the LP, and again after each round of cuts. Returns False if the first solve is too much work."""
        part = self.part
        parameters = self.parameters
        if part.size * len(part.room) > parameters.raised(parameters.simplex_size):
            return False
        if not part.unit and part.size > parameters.raised(parameters.simplex_budget_columns):
            return False
        self.simplex = highs.Simplex(part, self.w, parameters.allowed(parameters.simplex_work, part.size))
        if not self._again():
            return False
        rounds = parameters.scaled(parameters.cut_columns) // part.size
        for _ in range(min(max(rounds, parameters.cut_rounds), 20 * parameters.cut_rounds)):
            cuts = self.program.separate(self.x, self.working)
            self.needs_cuts = len(cuts.room) > 0
            if not self.needs_cuts:
                break
            self.simplex.add(cuts)
            self.part = Matrix.stacked([self.part, cuts])
            self.binding = np.append(self.binding, np.ones(len(cuts.room), bool))
            self.y = np.append(self.y, np.zeros(len(cuts.room)))
            if not self._again():
                break
        return True

    def _again(self) -> bool:
        solved = self.simplex.solve()
        if solved:
            self.x, self.y = solved
        return bool(solved)

    def spread(self) -> tuple[Vector, Vector]:
        """x for all elements, and y for all rows."""
        x = np.zeros(len(self.working))
        y = np.zeros(len(self.binding))
        x[self.working] = self.x
        y[self.binding] = self.y
        return x, y

    def dive(self) -> Vector:
        """Fix the fractions of x, the largest first. Returns x for all elements."""
        room = self.part.room * SLACK
        allowance = self.parameters.vertex_rounds if self.part.unit else self.parameters.budget_vertex_rounds
        for rounds_left in range(self.parameters.allowed(allowance, self.program.size), 0, -1):
            doubtful = np.flatnonzero((self.x > WHOLE) & (self.x < 1 - WHOLE))
            if not len(doubtful):
                break
            doubtful = doubtful[np.lexsort((-self.w[doubtful], -self.x[doubtful].round(2)))]
            chosen = doubtful[: 1 + len(doubtful) // min(rounds_left + 1, 8)]
            entries = np.flatnonzero(np.isin(self.part.column, chosen))
            fits = np.zeros(len(chosen))
            for n, i in enumerate(chosen):
                own = entries[self.part.column[entries] == i]
                rows = self.part.row[own]
                amounts = self.part.amount[own]
                fits[n] = (amounts <= room[rows]).all()
                room[rows] -= amounts * fits[n]
            self.simplex.fix(chosen, fits)
            if not self._again():
                break
        return self.spread()[0]


def dive(program: Program, relaxed: Relaxed, parameters: Parameters) -> Vector:
    """Dive by gradient steps, until the rest is small enough for the simplex method.

    Returns a score for each element, by which to order a greedy pass.
    """
    greedy = Greedy(program.system, program.footprints)
    matrix = program.matrix
    x = relaxed.x.copy()
    y = matrix.padded(relaxed.y)
    open_ = np.ones(program.size, bool)
    tried = relaxed.working.sum()
    for rounds_left in range(parameters.dive_rounds, 0, -1):
        chosen = favoured(x, y, rounds_left)
        taken = program.flags(greedy.extend(chosen.tolist()))
        room = np.maximum(matrix.room - matrix.load(taken), 0)
        open_[chosen] = False
        open_ &= matrix.fitting(room)
        if not open_.any():
            break
        rest = relax(
            matrix.columns(open_, room), program.w[open_], parameters.allowed(parameters.dive_work, program.size), y
        )
        working = open_.copy()
        x[:] = 0
        x[open_] = rest.x
        working[open_] = rest.working
        y = rest.y
        if working.sum() < tried / 2:
            tried = working.sum()
            vertex = Vertex(program, working, room, parameters)
            if vertex.solve():
                x = vertex.dive()
                break
    return x + 2 * taken


def favoured(x: Vector, y: Vector, rounds_left: int) -> Places:
    """The elements that are sure, and a share of the doubtful.

    At a vertex, no more are in doubt than rows have prices, and the surest are best. Far more means ties, where
    the surest would crowd the same rows: then they are drawn by lot, at the odds that x gives.
    """
    sure = x >= 0.99
    tied = ((x > 0.01) & ~sure).sum() > 1.5 * np.count_nonzero(y)
    count = int(sure.sum() + x[~sure].sum() / min(rounds_left, 4 if tied else 8)) + 1
    odds = x / (1.01 - x) / lots(np.arange(len(x), dtype=float) + 1 / rounds_left) if tied else x
    order = np.lexsort((-odds, ~sure))[:count]
    return order[x[order] > 0]
