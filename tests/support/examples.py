"""Small deployments with limits that last, for tests that show a rule by an example."""

from datetime import datetime

import kextd
from kextd.problem.problem import Problem
from tests.support.deployment import Deployment
from tests.support.shards import NOW

WINDOW = {"time": "t", "size": "10s", "grace": "0s", "idle": "never"}


def one_each(field="key", limit=1, **lasting):
    return kextd.Capacity(fields=[field], limit=limit, **lasting)


def problem(*constraints, **more):
    return Problem(**{"id": "id", "withdraw_when": "cancel", "where": "not tick"} | more, constraints=list(constraints))


def new(*constraints, window=None, now=NOW, limits=None, **more):
    return Deployment(
        problem(*constraints, **more), partitions=1, window=WINDOW | (window or {}), now=now, limits=limits or {}
    )


def offer(id, t, weight=1, key="k", **more):
    return {"id": id, "t": t, "weight": weight, "key": key, **more}


def cancel(id, t, **more):
    return {"id": id, "t": t, "cancel": True, **more}


def tick(t):
    return {"t": t, "tick": True}


def seconds(text):
    return datetime.fromisoformat(text).timestamp()


def chosen(deployment, *events):
    """By the end of each window that is published."""
    solutions = deployment.write(*events).finish()
    return {seconds(s.window.end): [element.id for element in s.elements] for s in solutions if s.final}


def reasons(deployment):
    return [letter["kextd.reason"] for letter in deployment.dead_letters]
