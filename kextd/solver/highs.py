"""HiGHS: the simplex method, and branch and cut. What it returns is a suggestion, which the caller checks."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Literal, NamedTuple, TypeVar

import highspy
import numpy as np

from kextd.constraints.arrays import Flags, Places, Vector
from kextd.solver.matrix import Matrix

T = TypeVar("T")
Status = Literal["refined", "work_limit", "time_limit", "solver_failed"]

SCALE = 1e5
"""The heaviest weight as HiGHS sees it, far above its absolute tolerances."""
TOLERANCE = 1e-7
"""The share by which its bound is widened."""
OPTIONS: dict[str, bool | int | float | str] = {
    "output_flag": False,
    "threads": 1,
    "time_limit": 60.0,  # a last resort: the one limit that makes an answer depend on the machine
}
SLICE = 1000
"""Simplex iterations between two looks at what they cost."""
WORK, LEAST_WORK = 1.5e7, 200
"""How many entries of the matrix the simplex method may visit, and the least that an iteration counts for."""

_Model = highspy.HighsModelStatus
_STATUS: dict[highspy.HighsModelStatus, Status] = {
    _Model.kOptimal: "refined",
    _Model.kModelEmpty: "refined",
    _Model.kSolutionLimit: "work_limit",
    _Model.kTimeLimit: "time_limit",
}


class Simplex:
    """An LP that is solved again from its last basis as cuts are added and elements fixed."""

    def __init__(self, matrix: Matrix, w: Vector) -> None:
        self._scale = SCALE / (w.max() or 1.0)
        self._highs = _model(matrix, w * self._scale, integral=False)
        _set(self._highs, presolve="off", simplex_iteration_limit=SLICE, simplex_dual_edge_weight_strategy=1)  # Devex
        self._work, self._lengths = WORK, np.bincount(matrix.row, minlength=len(matrix.room))

    def solve(self) -> tuple[Vector, Vector] | None:
        """An optimal vertex and its prices, or None if that takes too much work."""
        if _apart(self._run) != _Model.kOptimal:
            return None
        found = self._highs.getSolution()
        return np.array(found.col_value).clip(0, 1), np.maximum(found.row_dual, 0) / self._scale

    def _run(self) -> highspy.HighsModelStatus:
        highs, status = self._highs, _Model.kIterationLimit
        while status == _Model.kIterationLimit and self._work > 0:
            highs.run()
            status, iterations = highs.getModelStatus(), highs.getInfo().simplex_iteration_count
            self._work -= iterations * (LEAST_WORK + (self._pivot_entries() if iterations > SLICE / 10 else 0))
        return status

    def _pivot_entries(self) -> float:
        """What an iteration costs now: the entries in a row of the tableau, from a sample of rows."""
        lengths = self._lengths
        sample = np.linspace(0, len(lengths) - 1, 16).astype(int).tolist()
        inverse = [self._highs.getBasisInverseRow(row)[1][: len(lengths)] for row in sample]  # type: ignore[attr-defined]  # not in its stubs
        return float(np.mean([lengths[row != 0].sum() for row in inverse]))

    def add(self, cuts: Matrix) -> None:
        count, starts = len(cuts.room), np.searchsorted(cuts.row, np.arange(len(cuts.room)))
        self._highs.addRows(count, np.full(count, -np.inf), cuts.room, len(cuts.row), starts, cuts.column, cuts.amount)

    def fix(self, places: Places, values: Vector) -> None:
        self._highs.changeColsBounds(len(places), places, values, values)


class Integral(NamedTuple):
    x: Vector
    bound: float
    status: Status


def branch_and_cut(matrix: Matrix, w: Vector, start: Flags, gap: float, nodes: int) -> Integral:
    """Improve the 0-1 vector `start`, until it is within the weight `gap` of the bound."""
    scale = SCALE / (w.max() or 1.0)
    highs = _model(matrix, w * scale, integral=True)
    _set(highs, mip_rel_gap=0.0, mip_abs_gap=gap * scale, mip_max_nodes=nodes, mip_heuristic_run_feasibility_jump=False)
    highs.setSolution(matrix.size, np.arange(matrix.size, dtype=np.int32), start.astype(float))
    _apart(highs.run)
    found, status = highs.getSolution(), _STATUS.get(highs.getModelStatus(), "solver_failed")
    bound = highs.getInfo().mip_dual_bound / scale * (1 + TOLERANCE) if status != "solver_failed" else np.inf
    return Integral(np.round(found.col_value) if found.value_valid else start.astype(float), bound, status)


def _model(matrix: Matrix, cost: Vector, *, integral: bool) -> highspy.Highs:
    highs = highspy.Highs()
    _set(highs, **OPTIONS)
    entries, columns, rows = np.argsort(matrix.column, kind="stable"), matrix.size, len(matrix.room)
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
