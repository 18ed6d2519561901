"""Random problems whose limits last, and logs for them."""

import dataclasses
from datetime import datetime
from math import inf
from zoneinfo import ZoneInfo

from kextd.problem.problem import Problem
from tests.support import auditor, instances, time_model
from tests.support.replays import GRACE
from tests.support.shards import NOW

SIZE = 20
BEGINNING = NOW - 100
"""So that a log crosses into a new hour, and in ZONE into a new day."""
ZONE = "America/Los_Angeles"
LASTING = [{"lasts": "window"}, {"lasts": "45s"}, {"lasts": "60s"}, {"lasts_field": "trip"}, {"lasts": "forever"}]
LASTING += [{"period": "1h"}, {"period": "1d"}]
WAITS = [{}, {"wait": "60s"}, {"wait": "60s"}, {"wait_until": "expires"}]
REPEATS = ["copy", "retry", "edit", "again"]
"""An offer delivered twice; sent again later; with another weight or interval; and another offer with its id."""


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
        where="kind == 'offer'",
        withdraw_when="kind == 'cancel'",
        withdraw_by=draw.choice([None, None, "order"]),
        on_repeat=draw.choice(["reject", "replace"]),
        constraints=constraints,
    )


def new_offer(draw, id, time):
    offer = instances.event(id, draw.choice([*range(1, 10), *range(10)]), draw)
    start = time // 50 * 50 + 40 + offer["start"]
    offer |= {"kind": "offer", "t": time, "start": start, "end": start + draw.randint(1, 4)}
    return offer | {"trip": draw.choice([0, 20, 21, 40, 100]), "expires": time + draw.choice([-30, 0, 20, 70])}


def new_log(
    draw, partitions, delays, *, keyed=False, dated=False, repeats=True, size=36, gaps=(0, 1, 2, 3, 7, 7, 15, 31)
):
    """Events in the order of their writing, each with its partition and timestamp.

    With `repeats`, ids come again and a key's carried limit changes. An id's records may lie on any partition, unless
    the log is `keyed`. A cancellation may have no time, unless all are `dated`:
    a file has no timestamp to stand for one.
    """
    log, now, offers = [], BEGINNING, []
    for number in range(size):
        now += draw.choice(gaps)
        time, partition = now - draw.choice(delays), draw.randrange(partitions)
        kind = draw.choice(["offer"] * 8 + REPEATS * repeats + ["cancel"] * 3) if offers else "offer"
        if kind == "offer":
            name = draw.choice("xxxy") + (str(partition) if keyed else "")
            event = new_offer(draw, number, time) | {"s": name, "order": number // 4}
        else:
            home, earlier = draw.choice(offers[-8:])
            partition = home if keyed or draw.random() < 0.5 else partition
            is_overdue = kind == "copy" and now - earlier["t"] > max(delays)
            event = _following(draw, "retry" if is_overdue else kind, earlier, time, dated=dated)
        if repeats and kind in ("offer", "again") and draw.random() < 0.5:
            event["room"] = draw.randrange(4)
        if event["kind"] == "offer":
            offers.append((partition, event))
        log.append((partition, event, now))
    last = {"kind": "filtered", "s": "x", "t": now + 4000}  # it closes every window
    return log + [(partition, last, now + 4000) for partition in range(partitions)]


def _following(draw, kind, earlier, time, *, dated):
    names = {name: earlier[name] for name in ("id", "order", "s")}
    other = new_offer(draw, earlier["id"], time) | names
    match kind:
        case "cancel":
            return names | {"kind": kind, "t": draw.choice([time, time, time if dated else None])}
        case "copy":
            return earlier
        case "retry":
            return earlier | {"t": time}
        case "edit":
            return earlier | {name: other[name] for name in draw.choice([["t", "weight"], ["t", "start", "end"]])}
    return other


def with_local_times(log):
    """The log with its times as text, by the clock of ZONE."""

    def spelled(event):
        times = {name: event[name] for name in auditor.TIMES if event.get(name) is not None}
        local = {name: datetime.fromtimestamp(time, ZoneInfo(ZONE)) for name, time in times.items()}
        return event | {name: time.replace(tzinfo=None).isoformat() for name, time in local.items()}

    return [(partition, spelled(event), timestamp) for partition, event, timestamp in log]


def new_business(problem, waits, idle, *, is_alone):
    wait = 60 if "wait" in waits else inf if "wait_until" in waits else 0
    releases = bool(wait or any(constraint.lasting_settings() for constraint in problem.constraints))
    replaces = problem.on_repeat == "replace"
    rules = time_model.Rules(SIZE, SIZE, GRACE, idle, replaces, is_alone, wait=wait, releases=releases)
    zone = waits.get("timezone", "UTC")
    return auditor.Business(problem.constraints, rules, waits.get("wait_until"), problem.withdraw_by, zone=zone)


def window_of(waits, idle):
    return {
        "time": "t",
        "size": f"{SIZE}s",
        "grace": f"{GRACE}s",
        "idle": "never" if idle == inf else f"{idle}s",
    } | waits


def audit(business, log, solutions, check=None, decisions=None, **more):
    partitions = [[(event, stamp) for p, event, stamp in log if p == number] for number in range(3)]
    until = log[-1][2] - 100
    return auditor.audit(business, partitions, solutions, until=until, check=check, decisions=decisions, **more)


def as_a_file(business, log):
    """The log as `solve` takes it: in order of time, so that nothing is late."""
    in_order = sorted([event for _, event, _ in log], key=lambda event: business.read(event)["t"])
    return [(0, event, business.read(event)["t"]) for event in in_order]


def new_file(draw, **more):
    """A log in order of time, which the daemon reads as `solve` does."""
    return new_log(draw, 1, [0], dated=True, **more)
