"""Improving a feasible set with HiGHS, over the elements that the LP leaves in doubt."""

from collections.abc import Sequence
from typing import Literal

import highspy
import numpy as np

from kextd.solver.program import Program, Relaxed, Vector

Status = Literal["refined", "work_limit", "time_limit", "solver_failed"]

CORE = 1500
"""The most elements that are left to HiGHS; the others stay as they are."""
OPTIONS: dict[str, bool | int | float] = {
    "output_flag": False,
    "threads": 1,
    "mip_rel_gap": 1e-3,
    "mip_abs_gap": 0.0,
    "mip_max_nodes": 50,
    "time_limit": 60.0,  # a last resort: the one limit that makes an answer depend on the machine
}
_STATUS: dict[highspy.HighsModelStatus, Status] = {
    highspy.HighsModelStatus.kOptimal: "refined",
    highspy.HighsModelStatus.kModelEmpty: "refined",
    highspy.HighsModelStatus.kSolutionLimit: "work_limit",
    highspy.HighsModelStatus.kTimeLimit: "time_limit",
}


def improve(program: Program, weights: Sequence[float], relaxed: Relaxed, best: list[int]) -> tuple[Vector, Status]:
    """A 0-1 vector that obeys the program's rows up to HiGHS's tolerance, and how the solve ended."""
    x = np.zeros(program.size)
    x[best] = 1
    doubt = np.abs(relaxed.x - x) - np.abs(relaxed.margin)
    core = np.sort(np.argsort(-doubt, kind="stable")[:CORE])
    start = x[core]
    x[core] = 0
    room = np.maximum(program.room - program.load(x), 0)

    place = np.full(program.size, -1)
    place[core] = np.arange(len(core))
    entries = np.flatnonzero(place[program.column] >= 0)
    entries = entries[np.argsort(program.column[entries], kind="stable")]
    w = np.array(weights)[core]

    model = highspy.HighsLp()
    model.sense_ = highspy.ObjSense.kMaximize
    model.num_col_, model.num_row_ = len(core), len(room)
    model.col_cost_ = w / w.max() * 1e4
    model.col_lower_, model.col_upper_ = np.zeros(len(core)), np.ones(len(core))
    model.row_lower_, model.row_upper_ = np.full(len(room), -highspy.kHighsInf), room
    model.integrality_ = [highspy.HighsVarType.kInteger] * len(core)
    model.a_matrix_.start_ = np.searchsorted(place[program.column[entries]], np.arange(len(core) + 1))
    model.a_matrix_.index_ = program.row[entries]
    model.a_matrix_.value_ = program.amount[entries]

    highs = highspy.Highs()
    for name, value in OPTIONS.items():
        highs.setOptionValue(name, value)
    highs.passModel(model)
    highs.setSolution(len(core), np.arange(len(core), dtype=np.int32), start)
    highs.run()
    found = highs.getSolution()
    x[core] = np.round(found.col_value) if found.value_valid else start
    return x, _STATUS.get(highs.getModelStatus(), "solver_failed")
