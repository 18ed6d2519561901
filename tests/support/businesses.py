"""Random problems whose limits last, and logs for them."""

import dataclasses
from math import inf

from kextd.problem.problem import Problem
from tests.support import auditor, instances, time_model
from tests.support.replays import GRACE
from tests.support.shards import NOW

SIZE = 20
BEGINNING = NOW - 100
"""So that a log crosses into a new hour."""
LASTING = [{"lasts": "window"}, {"lasts": "45s"}, {"lasts": "60s"}, {"lasts_field": "trip"}, {"lasts": "forever"}]
LASTING += [{"period": "1h"}]
WAITS = [{}, {"wait": "60s"}, {"wait": "60s"}, {"wait_until": "expires"}]


def new_problem(draw, *, pace=False):
    constraints = []
    for constraint in draw.sample(instances.CONSTRAINTS + instances.OPEN_ENDED, draw.randint(1, 3)):
        lasting = draw.choice(LASTING + [{"lasts": "interval"}] * 4 * (constraint.type == "no_overlap"))
        if pace and (not constraints or "period" in lasting):
            lasting = {"period": "1h", "pace": True}
        constraints.append(dataclasses.replace(constraint, name=f"rule {len(constraints)}", **lasting))
    return Problem(
        id="id",
        stream="s",
        where="kind != 'filtered'",
        withdraw_when="kind == 'cancel'",
        withdraw_by=draw.choice([None, None, "order"]),
        on_repeat=draw.choice(["reject", "replace"]),
        constraints=constraints,
    )


def new_log(
    draw, partitions, delays, *, keyed=False, dated=False, repeats=True, size=36, gaps=(0, 1, 2, 3, 7, 7, 15, 31)
):
    """Events in the order of their writing, each with its partition and timestamp. An order keeps to one partition.

    A cancellation may have no time, unless all are `dated`: a file has no timestamp to stand for one.
    """
    log, now, offered = [], BEGINNING, []
    for number in range(size):
        now += draw.choice(gaps)
        partition, name, id = draw.randrange(partitions), draw.choice("xxxy"), number
        kind = draw.choice(["offer"] * 6 + ["again"] * repeats + ["cancel", "cancel"]) if offered else "offer"
        if kind != "offer":
            partition, name, id = draw.choice(offered[-8:])
        offered.append((partition, name, id))
        time = now - draw.choice(delays)
        event = {"id": id, "order": f"{partition}-{id // 4}", "t": time, "s": f"{name}{partition}" if keyed else name}
        if kind == "cancel":
            event |= {"kind": kind, "t": draw.choice([time, time, time if dated else None])}
        else:
            event = instances.event(id, draw.randint(1, 9), draw) | event | {"kind": "offer"}
            event |= {"trip": draw.choice([0, 20, 21, 40, 100]), "expires": time + draw.choice([-30, 0, 20, 70])}
            start = now // 50 * 50 + 40 + event["start"]
            event |= {"start": start, "end": start + draw.randint(1, 4)}
        log.append((partition, event, now))
    last = {"kind": "filtered", "s": "x", "t": now + 4000}  # it closes every window
    return log + [(partition, last, now + 4000) for partition in range(partitions)]


def new_business(problem, waits, idle, *, is_alone):
    wait = 60 if "wait" in waits else inf if waits else 0
    rules = time_model.Rules(SIZE, SIZE, GRACE, idle, problem.on_repeat == "replace", is_alone, wait=wait)
    return auditor.Business(problem.constraints, rules, waits.get("wait_until"), problem.withdraw_by)


def window_of(waits, idle):
    return {
        "time": "t",
        "size": f"{SIZE}s",
        "grace": f"{GRACE}s",
        "idle": "never" if idle == inf else f"{idle}s",
    } | waits


def audit(business, log, solutions, check=None, decisions=None):
    partitions = [[(event, stamp) for p, event, stamp in log if p == number] for number in range(3)]
    return auditor.audit(business, partitions, solutions, until=log[-1][2] - 100, check=check, decisions=decisions)
