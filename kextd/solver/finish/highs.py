"""HiGHS: the simplex method, and branch and cut. What it returns is a suggestion, which the caller checks."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from itertools import count
from typing import NamedTuple, TypeVar

import highspy
import numpy as np

from kextd.constraints.arrays import Flags, Places, Vector
from kextd.solver.matrix import Matrix

T = TypeVar("T")

SCALE = 1e5
"""The heaviest weight as HiGHS sees it, far above its absolute tolerances."""
SLICE = 1000
"""Simplex iterations between two looks at what they cost."""
HOPELESS = 1
"""It gives up early if an iteration for each broken row would take so many times the work that is left."""
LEAST_WORK = 200
"""The fewest entries of the matrix that a simplex iteration counts for."""

_Model = highspy.HighsModelStatus


class Simplex:
    """An LP that is solved again from its last basis as cuts are added and elements fixed."""

    def __init__(self, matrix: Matrix, w: Vector, work: float) -> None:
        """All its solves together visit about `work` entries of the matrix at most."""
        self._scale = SCALE / (w.max() or 1.0)
        self._highs = _model(matrix, w * self._scale, integral=False)
        _set(self._highs, presolve="off", simplex_iteration_limit=SLICE, simplex_dual_edge_weight_strategy=1)  # Devex
        self._work = work
        self._lengths = np.bincount(matrix.row, minlength=len(matrix.room))

    def solve(self) -> tuple[Vector, Vector] | None:
        """An optimal vertex and its prices, or None if that takes too much work."""
        if _apart(self._run) != _Model.kOptimal:
            return None
        found = self._highs.getSolution()
        return np.array(found.col_value).clip(0, 1), np.maximum(found.row_dual, 0) / self._scale

    def _run(self) -> highspy.HighsModelStatus:
        highs = self._highs
        status = _Model.kIterationLimit
        while status == _Model.kIterationLimit and self._work > 0:
            highs.run()
            status = highs.getModelStatus()
            info = highs.getInfo()
            each = LEAST_WORK + (self._pivot_entries() if info.simplex_iteration_count > SLICE / 10 else 0)
            self._work -= info.simplex_iteration_count * each
            if status == _Model.kIterationLimit and info.num_primal_infeasibilities * each > HOPELESS * self._work:
                break
        return status

    def _pivot_entries(self) -> float:
        """What an iteration costs now: the entries in a row of the tableau, from a sample of rows."""
        lengths = self._lengths
        sample = np.linspace(0, len(lengths) - 1, 16).astype(int).tolist()
        inverse = [self._highs.getBasisInverseRow(row)[1][: len(lengths)] for row in sample]  # type: ignore[attr-defined]  # not in its stubs
        return float(np.mean([lengths[row != 0].sum() for row in inverse]))

    def add(self, cuts: Matrix) -> None:
        rows = len(cuts.room)
        starts = np.searchsorted(cuts.row, np.arange(rows))
        self._highs.addRows(rows, np.full(rows, -np.inf), cuts.room, len(cuts.row), starts, cuts.column, cuts.amount)

    def set_room(self, rows: list[int], room: Vector) -> None:
        for row, upper in zip(rows, room.tolist(), strict=True):
            self._highs.changeRowBounds(row, -np.inf, upper)

    def fix(self, places: Places, values: Vector) -> None:
        self._highs.changeColsBounds(len(places), places, values, values)


class Integral(NamedTuple):
    """What branch and cut found. Its bound rests on its tolerances, and is never used."""

    chosen: Flags
    ended: bool
    """Whether it saw nothing more to gain."""


def branch_and_cut(matrix: Matrix, w: Vector, start: Flags, gap: float, checks: int) -> Integral:
    """Improve `start`, until it seems within the weight `gap` of the best, or HiGHS has asked `checks` times."""
    scale = SCALE / (w.max() or 1.0)
    highs = _model(matrix, w * scale, integral=True)
    _set(highs, mip_rel_gap=0.0, mip_abs_gap=gap * scale, mip_heuristic_run_feasibility_jump=False)
    # These solve problems of their own, and never ask whether to go on.
    _set(highs, mip_heuristic_run_rins=False, mip_heuristic_run_rens=False, mip_heuristic_run_root_reduced_cost=False)
    asked = count(1)
    highs.cbMipInterrupt.subscribe(lambda event: event.interrupt(next(asked) > checks))
    highs.setSolution(matrix.size, np.arange(matrix.size, dtype=np.int32), start.astype(float))
    _apart(highs.run)
    found = highs.getSolution()
    chosen = np.array(found.col_value) > 0.5 if found.value_valid else start
    return Integral(chosen, highs.getModelStatus() in (_Model.kOptimal, _Model.kModelEmpty))


def _model(matrix: Matrix, cost: Vector, *, integral: bool) -> highspy.Highs:
    highs = highspy.Highs()
    _set(highs, output_flag=False, threads=1)
    entries = np.argsort(matrix.column, kind="stable")
    columns = matrix.size
    rows = len(matrix.room)
    highs.passModel(
        *(columns, rows, len(entries), int(highspy.MatrixFormat.kColwise), int(highspy.ObjSense.kMaximize), 0.0),
        *(cost, np.zeros(columns), np.ones(columns), np.full(rows, -np.inf), matrix.room),
        *(np.searchsorted(matrix.column[entries], np.arange(columns)), matrix.row[entries], matrix.amount[entries]),
        np.full(columns, integral),
    )
    return highs


def _set(highs: highspy.Highs, **options: bool | int | float | str) -> None:
    for name, value in options.items():
        highs.setOptionValue(name, value)


def _apart(run: Callable[[], T]) -> T:
    """Run in a new thread. HiGHS ties `threads` to the thread that first runs it, which may be a user's."""
    future: Future[T] = Future()

    def work() -> None:
        try:
            future.set_result(run())
        except BaseException as error:  # noqa: BLE001 - `result` raises it again
            future.set_exception(error)

    threading.Thread(target=work, name="highs", daemon=True).start()
    return future.result()
