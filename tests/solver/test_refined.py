import random
import subprocess
import sys
from fractions import Fraction

import pytest
from hypothesis import given
from hypothesis import strategies as st

import kextd
from kextd.solver import mip, rounding, search
from tests.support import instances, reference

TINY = 0.003  # room for three or four elements


def check(constraints, events, reserve):
    solution = kextd.Solver(constraints, id="id", reserve=reserve).extend(events).solution()
    chosen = [element.event for element in solution.elements]
    assert reference.feasible(constraints, chosen)
    assert len({event["id"] for event in chosen}) == solution.size
    assert solution.weight == reference.rounded(reference.exact_weight(chosen))
    paper = kextd.Solver(constraints, id="id", mode="paper").extend(events).solution()
    assert solution.weight >= solution.stats.paper_weight == paper.weight
    assert reference.rounded(reference.optimum(constraints, events)) <= solution.upper_bound <= paper.upper_bound
    return solution


@given(instances.problems, instances.streams(16), st.sampled_from([TINY, 2 * TINY]))
def test_the_bound_holds_for_what_was_let_go(constraints, events, reserve):
    check(constraints, events, reserve)


@given(instances.problems, instances.streams(14), st.sampled_from([TINY, 4]))
def test_the_bound_holds_when_it_comes_from_the_lp(constraints, events, reserve):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(search, "FEW", 0)
        patch.setattr(rounding, "STEPS", 100)
        check(constraints, events, reserve)


@given(instances.problems, instances.streams(10))
def test_a_small_stream_is_solved_exactly(constraints, events):
    solution = check(constraints, events, 4)
    assert solution.weight == solution.upper_bound


def crowd(count, seed=1):
    draw = random.Random(seed)
    events = [instances.event(n, draw.lognormvariate(0, 1), draw) for n in range(count)]
    return [event | {"a": draw.randrange(40), "b": draw.randrange(40)} for event in events]


@pytest.mark.parametrize("constraint", instances.CONSTRAINTS, ids=lambda constraint: constraint.type)
def test_every_constraint_gains_in_bounded_memory(constraint):
    constraints, events = [constraint, kextd.Capacity(fields=["b"], limit=1)], crowd(3000)
    small, whole = (kextd.Solver(constraints, reserve=size).extend(events).solution() for size in (0.25, 4))
    paper = kextd.Solver(constraints, mode="paper").extend(events).solution()
    assert reference.feasible(constraints, [element.event for element in small.elements])
    assert small.stats.held <= paper.stats.held + 0.25 * (1200 + 2 * small.size) < whole.stats.held
    assert small.weight > paper.weight
    assert small.weight >= 0.97 * whole.weight
    assert small.upper_bound >= whole.weight


def test_a_spanning_forest_is_exact_whatever_was_let_go():
    forest, events = [kextd.Acyclic(fields=["a", "b"])], crowd(2000)
    small, whole = (kextd.Solver(forest, reserve=size).extend(events).solution() for size in (0.1, 4))
    assert small.stats.held < 500
    assert small.weight == small.upper_bound == whole.weight


def test_keys_that_never_return_leave_nothing_behind():
    solver, draw, sizes = (
        kextd.Solver([kextd.Capacity(fields=["a"], limit=1), kextd.Count(limit=5)], reserve=0.05),
        random.Random(0),
        [],
    )
    for _ in range(4):
        solver.extend({"weight": draw.random(), "a": f"{draw.random():.9f}"[:7]} for _ in range(5000))
        sizes.append(len(solver.snapshot()))
    assert max(sizes) < 20_000
    assert solver.solution().certified > 0.99


def packing():
    draw = random.Random(3)
    events = [{"weight": draw.uniform(1, 2), "keys": draw.sample(range(60), 4)} for _ in range(400)]
    return kextd.Solver([kextd.Capacity(fields=["keys"], limit=1, max_keys=4)]).extend(events)


def test_it_says_when_highs_fails(monkeypatch):
    def fail(*_):
        raise RuntimeError

    monkeypatch.setattr(mip.highspy.Highs, "run", fail)
    solution = packing().solution()
    assert solution.method == "solver_failed"
    assert solution.weight > solution.stats.paper_weight


@pytest.mark.parametrize(
    ("option", "value", "method"), [("mip_max_nodes", 1, "work_limit"), ("time_limit", 1e-9, "time_limit")]
)
def test_it_says_when_highs_runs_out(monkeypatch, option, value, method):
    monkeypatch.setitem(mip.OPTIONS, option, value)
    assert packing().solution().method == method


def test_an_infeasible_answer_from_highs_is_not_published(monkeypatch):
    monkeypatch.setattr(mip, "improve", lambda program, *_: (mip.np.ones(program.size), "refined"))
    keys = [key for element in packing().solution().elements for key in element.event["keys"]]
    assert 0 < len(keys) == len(set(keys))


def test_local_search_escapes_greedy_for_an_oracle():
    def disjoint(events):
        ends = [end for event in events for end in event["ends"]]
        return len(ends) == len(set(ends))

    paths = [{"weight": w, "ends": [4 * n + i, 4 * n + i + 1]} for n in range(20) for i, w in ((1, 3), (0, 2), (2, 2))]
    assert kextd.Solver([kextd.Oracle(factory=disjoint, k=2)]).extend(paths).solution().weight == 80


def test_a_resumed_stream_keeps_its_mode():
    constraints = [kextd.Capacity(fields=["a", "b"], limit=1)]
    snapshot = kextd.Solver(constraints, mode="paper").extend(crowd(500)).snapshot()
    solution = kextd.Solver(constraints, mode="refined").resume(snapshot).solution()
    assert solution.upper_bound == Fraction(solution.weight) * solution.guarantee


def test_neither_help_nor_a_small_stream_loads_the_heavy_libraries():
    script = """
import sys, kextd, kextd.cli
events = [{"weight": 1 + n % 7, "a": n % 5, "b": n % 9} for n in range(20)]
assert kextd.Solver([kextd.Capacity(fields=["a", "b"], limit=1)]).extend(events).solution().method == "exact"
kextd.cli.app(["--help"], standalone_mode=False)
assert not {"numpy", "highspy"} & sys.modules.keys()
"""
    assert b"Usage" in subprocess.run([sys.executable, "-c", script], check=True, stdout=subprocess.PIPE).stdout
