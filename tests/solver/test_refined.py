import random
import subprocess
import sys
from fractions import Fraction

import pytest
from hypothesis import given
from hypothesis import strategies as st

import kextd
from kextd.solver import Memory, Parameters
from kextd.solver.elements import Stored
from kextd.solver.finish import exact, highs
from kextd.solver.sieve import Sieve
from tests.support import instances, reference
from tests.support.footprints import read

TINY = 0.003  # room for three or four elements


def check(constraints, events, reserve):
    solution = kextd.Solver(constraints, id="id", reserve=reserve).extend(events).solution()
    chosen = [element.event for element in solution.elements]
    assert reference.feasible(constraints, chosen)
    assert len({event["id"] for event in chosen}) == solution.size
    assert solution.weight == reference.rounded(reference.exact_weight(chosen))
    paper = kextd.Solver(constraints, id="id", mode="paper").extend(events).solution()
    assert solution.weight >= solution.stats.paper_weight
    assert solution.method != "solver_failed"
    assert next(kextd.read_solutions([solution.to_json()])).upper_bound == solution.upper_bound
    assert reference.rounded(reference.optimum(constraints, events)) <= solution.upper_bound
    if not any(constraint in instances.OPEN_ENDED for constraint in constraints):
        assert solution.stats.paper_weight == paper.weight
        assert solution.upper_bound <= paper.upper_bound
    return solution


@given(instances.any_problems, instances.streams(13), st.sampled_from([TINY, 2 * TINY]))
def test_the_bound_holds_for_what_was_let_go(constraints, events, reserve):
    check(constraints, events, reserve)


STAGES = [
    Parameters(small_part=0, splittable=0, flow_elements=0, flow_intervals=0, least_search_work=50),
    Parameters(small_part=0, splittable=0, flow_elements=0, flow_intervals=0, least_search_work=50, simplex_size=-1),
    Parameters(effort=0),
]


@given(instances.any_problems, instances.streams(12), st.sampled_from([TINY, 4]), st.sampled_from(STAGES))
def test_the_bound_holds_when_it_comes_from_the_lp(constraints, events, reserve, parameters):
    system, events, footprints = read(constraints, events)
    sieve = Sieve(system, Memory(reserve, 3, parameters=parameters))
    for n, (event, footprint) in enumerate(zip(events, footprints, strict=True)):
        sieve.offer(Stored(n, event["weight"], b"", footprint))
    answer = sieve.answer()
    assert answer.method != "solver_failed"
    assert reference.feasible(constraints, [events[element.id] for element in answer.elements])
    assert reference.rounded(reference.optimum(constraints, events)) <= answer.upper_bound


@given(instances.any_problems, instances.streams(10))
def test_a_small_stream_is_solved_exactly(constraints, events):
    solution = check(constraints, events, 4)
    assert solution.weight == solution.upper_bound


def crowd(count, seed=1):
    draw = random.Random(seed)
    events = [instances.event(n, draw.lognormvariate(0, 1), draw) for n in range(count)]
    return [event | {"a": draw.randrange(40), "b": draw.randrange(40), "room": 2} for event in events]


@pytest.mark.parametrize("constraint", instances.CONSTRAINTS[3:15], ids=lambda constraint: constraint.type)
def test_every_constraint_gains_in_bounded_memory(constraint):
    constraints, events = [constraint, kextd.Capacity(fields=["b"], limit=1)], crowd(1500)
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


def packing(count=120):
    draw = random.Random(3)
    events = [{"weight": draw.uniform(1, 2), "keys": draw.sample(range(40), 4)} for _ in range(count)]
    return kextd.Solver([kextd.Capacity(fields=["keys"], limit=1, max_keys=4)]).extend(events)


def test_it_says_when_highs_fails(monkeypatch):
    def fail(*_):
        raise RuntimeError

    monkeypatch.setattr(highs.highspy.Highs, "run", fail)
    solution = packing().solution()
    assert solution.method == "solver_failed"
    assert solution.weight > solution.stats.paper_weight


def test_it_says_when_the_work_runs_out():
    assert packing().solution().method == "work_limit"


def test_whatever_the_finish_raises_the_papers_solution_stands_and_the_traceback_is_logged(monkeypatch, caplog):
    monkeypatch.setattr(exact, "solve", lambda *_: 1 / 0)
    solution = packing().solution()
    assert (solution.method, solution.weight) == ("solver_failed", solution.stats.paper_weight)
    assert solution.upper_bound == solution.weight * solution.guarantee
    assert [record.exc_info[0] for record in caplog.records] == [ZeroDivisionError]


def test_a_knapsack_of_hundreds_is_solved_and_proved():
    draw = random.Random(5)
    events = [{"weight": (cost := draw.randint(20, 99)) + draw.randrange(9), "cost": cost} for _ in range(200)]
    best = [0] * 701
    for event in events:
        for room in range(700, event["cost"] - 1, -1):
            best[room] = max(best[room], best[room - event["cost"]] + event["weight"])
    solution = kextd.Solver([kextd.Budget(cost="cost", limit=700)]).extend(events).solution()
    assert solution.weight == solution.upper_bound == best[700]


def test_a_program_may_use_highs_with_other_threads_before_and_after():
    script = """
import highspy, kextd, sys
def own():
    model = highspy.Highs()
    model.silent()
    model.setOptionValue("threads", 2)
    model.maximize(model.addBinary() + model.addBinary())
    assert model.getObjectiveValue() == 2
def ours():
    events = [{"weight": 9 + n * n % 7, "a": n % 31, "b": n * 7 % 29} for n in range(200)]
    assert kextd.Solver([kextd.Capacity(fields=["a", "b"], limit=1)]).extend(events).solution().method == "refined"
for step in sys.argv[1:]:
    globals()[step]()
"""
    for steps in ("own", "ours", "own"), ("ours", "own", "ours"):
        subprocess.run([sys.executable, "-c", script, *steps], check=True)


def test_an_infeasible_answer_from_highs_is_not_published(monkeypatch):
    asked = []
    monkeypatch.setattr(highs, "branch_and_cut", lambda _, w, *__: highs.Integral(asked.append(w) or w > 0, True))
    keys = [key for element in packing(90).solution().elements for key in element.event["keys"]]
    assert asked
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


def test_a_bound_that_comes_from_highs_can_be_published():
    events = [event | {"w": 1 + event["w"] % 1} for event in instances.matching(300, nodes=41)]
    solution = kextd.Solver([kextd.Capacity(fields=["a", "b"], limit=1)], weight="w").extend(events).solution()
    assert next(kextd.read_solutions([solution.to_json()])).certified > 0.999
