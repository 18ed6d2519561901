"""Every element gets one decision, and every reason is true."""

import dataclasses
import json
import random
from collections import Counter
from math import inf

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import kextd
from kextd.problem.options import SolverOptions
from kextd.problem.problem import Problem
from tests.support import instances, reasons
from tests.support.businesses import BEGINNING, WAITS, audit, new_business, new_file, new_log, new_problem, window_of
from tests.support.deployment import Deployment
from tests.support.replays import ANY_DELAY, IDLE, PUNCTUAL, run_backlog, run_live, work_unevenly


def replayed(sections, events):
    """The solutions, the decisions as JSON has them, and how many events were rejected."""
    decisions, rejected = [], []
    solutions = list(kextd.replay(sections, events, on_rejected=rejected.append, on_decision=decisions.append))
    return solutions, json.loads(msgspec.json.encode(decisions)), len(rejected)


def replayed_log(problem, waits, log, **solver):
    sections = {"problem": problem, "window": window_of(waits, inf), "solver": solver}
    return replayed(sections, [event for _, event, _ in log])


def in_any_order(decisions):
    return sorted(json.dumps(decision, sort_keys=True) for decision in decisions)


def finals(decisions):
    return Counter(decision["id"] for decision in decisions if decision["decision"] != "released")


def named(constraints):
    return [dataclasses.replace(constraint, name=f"rule {n}") for n, constraint in enumerate(constraints)]


def check_stream(constraints, events, solution, decisions):
    by_id, chosen = {str(event["id"]): event for event in events}, [element.event for element in solution.elements]
    assert finals(decisions) == Counter(list(by_id))
    assert {d["id"] for d in decisions if d["decision"] == "chosen"} == {element.id for element in solution.elements}
    for decision in decisions:
        if decision["decision"] == "refused":
            reasons.check(decision, by_id[decision["id"]], constraints, [[]] * len(constraints), chosen)


@given(constraints=instances.any_problems, events=instances.streams(30))
def test_a_stream_that_is_held_whole_says_what_outweighed_each_element(constraints, events):
    constraints = named(constraints)
    (solution,), decisions, _ = replayed({"problem": {"id": "id", "constraints": constraints}}, events)
    check_stream(constraints, events, solution, decisions)
    assert "let_go" not in {decision.get("reason") for decision in decisions}


@pytest.mark.parametrize("solver", [{"reserve": 0.01}, {"mode": "paper"}], ids=["refined", "paper"])
def test_what_is_let_go_is_answered_at_once(solver):
    met = Counter()
    for seed in range(settings().max_examples // 4):
        draw = random.Random(seed)
        constraints = named(draw.sample(instances.CONSTRAINTS + instances.OPEN_ENDED, draw.randint(1, 2)))
        events = [instances.event(n, draw.lognormvariate(0, 2) - 0.1, draw) for n in range(draw.choice([80, 2500]))]
        problem = Problem(id="id", constraints=constraints)
        deployment = Deployment(problem, partitions=1, solver=SolverOptions(**solver), decision_topic="decisions")
        deployment.write(*events).finish()
        assert len(deployment.decisions) + deployment.shard().reading().held_elements == len(events)
        (solution,) = deployment.crash().write({"kextd": "end"}).finish()
        check_stream(constraints, events, solution, deployment.decisions)
        met.update((decision.get("reason"), "price" in decision) for decision in deployment.decisions)
    assert met["let_go", False]
    assert met["let_go", True] or "mode" in solver
    assert met["ignored", False]


def test_with_limits_that_last_the_audit_meets_every_reason():
    tally = Counter()
    for seed in range(settings().max_examples * 2):
        draw = random.Random(seed)
        problem, waits = new_problem(draw, pace=seed % 3 == 0), draw.choice(WAITS)
        gaps = {"gaps": (0, 1, 2, 3, 7, 30, 99, 900)} if seed % 3 == 0 else {}
        log = new_file(draw, repeats=seed % 2, **gaps)
        solutions, decisions, _ = replayed_log(problem, waits, log, **({"mode": "paper"} if seed % 7 == 0 else {}))
        tally += audit(new_business(problem, waits, inf, is_alone=True), log, solutions, decisions=decisions)
        if not seed % 2:
            assert finals(decisions) == Counter(str(event["id"]) for _, event, _ in log if event["kind"] == "offer")
    assert min(tally[case] for case in ("limit_used", "outweighed", "released")) > 100
    assert tally["priced_out"]


@pytest.mark.parametrize(
    ("layout", "partitions", "idle", "delays"),
    [("topic", 3, inf, ANY_DELAY), ("topic", 1, inf, [0]), ("keyed", 3, IDLE, ANY_DELAY)],
    ids=["topic", "as a file", "keyed"],
)
@settings(max_examples=settings().max_examples // 8)
@given(seed=st.integers(0, 10**9))
def test_with_limits_that_last_every_run_decides_the_same(layout, partitions, idle, delays, seed):
    draw = random.Random(seed)
    problem, waits = new_problem(draw), draw.choice(WAITS)
    log = new_log(draw, partitions, delays, keyed=layout == "keyed", dated=partitions == 1)
    business, decided = new_business(problem, waits, idle, is_alone=layout == "keyed" or partitions == 1), []
    for run in run_live, run_backlog:
        window = window_of(waits, idle)
        deployment = Deployment(problem, layout, partitions, window, now=BEGINNING, decision_topic="decisions")
        run(deployment, log, draw)
        audit(business, log, deployment.finish(), decisions=deployment.decisions)
        decided.append(in_any_order(deployment.decisions))
    assert decided[0] == decided[1]
    assert partitions > 1 or decided[0] == in_any_order(replayed_log(problem, waits, log)[1])


@pytest.mark.parametrize("layout", ["topic", "keyed", "spread"])
@settings(max_examples=settings().max_examples // 8)
@given(seed=st.integers(0, 10**9), every=st.sampled_from([20, 10]))
def test_through_crashes_an_offer_has_a_dead_letter_or_one_decision_in_each_window(layout, seed, every):
    draw = random.Random(seed)
    constraints = named(draw.sample(instances.CONSTRAINTS, 2))
    problem = new_problem(draw).model_copy(update={"constraints": constraints})
    log = new_log(draw, 3, ANY_DELAY if every == 20 else PUNCTUAL, keyed=layout == "keyed", repeats=False)
    window = window_of({"every": f"{every}s"}, inf)
    deployment = Deployment(problem, layout, 3, window, now=BEGINNING, decision_topic="decisions")
    draw.choice([run_live, run_backlog])(deployment, log, draw)
    solutions = deployment.finish()

    places = [(int(letter["kextd.partition"]), int(letter["kextd.offset"])) for letter in deployment.dead_letters]
    dead = [json.loads(deployment.input[partition][offset].value()) for partition, offset in places]
    offers = {str(event["id"]): event for _, event, _ in log if event["kind"] == "offer" and event not in dead}
    assert finals(deployment.decisions) == dict.fromkeys(offers, 20 // every)
    for solution in solutions:
        place = solution.stream, solution.window.end
        own = [one for one in deployment.decisions if (one["stream"], one["window"]["end"]) == place]
        check_stream(constraints, [offers[decision["id"]] for decision in own], solution, own)


@pytest.mark.parametrize("layout", ["topic", "spread"])
@pytest.mark.parametrize("solver", [{"reserve": 0.02}, {"mode": "paper"}], ids=["refined", "paper"])
@settings(max_examples=settings().max_examples // 20)
@given(seed=st.integers(0, 10**9))
def test_through_crashes_peeks_and_merges_what_is_let_go_has_one_decision(layout, solver, seed):
    draw = random.Random(seed)
    constraints = named(draw.sample(instances.CONSTRAINTS + instances.OPEN_ENDED, 2))
    problem = Problem(id="id", withdraw_when="cancel", constraints=constraints)
    events = [instances.event(n, draw.lognormvariate(0, 2), draw) for n in range(1500)]
    deployment = Deployment(problem, layout, solver=SolverOptions(**solver), decision_topic="decisions")
    for n, event in enumerate(events):
        deployment.write(event, partition=n % 3)
        if n > 30 and draw.random() < 0.1:
            deployment.write({"id": n - 30, "cancel": True}, partition=n % 3)
        if n % 300 == 299:
            deployment.write({"kextd": "peek"})
            work_unevenly(deployment, draw, 20)
    deployment.clock.now += 5
    deployment.write({"kextd": "end"})
    work_unevenly(deployment, draw, 30)
    check_stream(constraints, events, deployment.wait(20).finish()[-1], deployment.decisions)
    assert {"withdrawn", "let_go"} <= {d.get("reason", d["decision"]) for d in deployment.decisions}
