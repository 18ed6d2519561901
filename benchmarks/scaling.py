"""`python -m benchmarks.scaling`: what ten times the input costs, for each family of constraints and each stage."""

import gc
import json
import sys
import time
from collections.abc import Callable
from random import Random
from typing import Any

import kextd
from benchmarks.report import header, row
from kextd.constraints import AnyConstraint

SMALL, LARGE = 9_000, 90_000
Event = dict[str, Any]


class Matching:
    """An incremental oracle."""

    def __init__(self) -> None:
        self.used: set[int] = set()

    def can_add(self, event: Event) -> bool:
        return event["a"] not in self.used and event["b"] not in self.used

    def add(self, event: Event) -> None:
        self.used.update((event["a"], event["b"]))


FAMILIES: dict[str, Callable[[int], list[AnyConstraint]]] = {
    "count": lambda size: [kextd.Count(limit=size)],
    "capacity": lambda _: [kextd.Capacity(fields=["a", "b"], limit=1)],
    "budget": lambda size: [kextd.Budget(cost="length", limit=5 * size)],
    "budget per key": lambda _: [kextd.Budget(cost="length", limit=12, per="a")],
    "no_overlap": lambda _: [kextd.NoOverlap(start="start", length="length")],
    "no_overlap, limit 3": lambda _: [kextd.NoOverlap(start="start", length="length", limit=3)],
    "acyclic": lambda _: [kextd.Acyclic(fields=["a", "b"])],
    "acyclic and capacity": lambda _: [kextd.Acyclic(fields=["a", "b"]), kextd.Capacity(fields=["a", "b"], limit=2)],
    "spacing": lambda _: [kextd.Spacing(latitude="lat", longitude="lon", km=10)],
    "python": lambda _: [kextd.Oracle(factory=Matching, k=2)],
}


def events(count: int, size: int) -> list[bytes]:
    """Under any family, a solution has on the order of `size` of them."""
    draw, side = Random(1), size**0.5 / 10
    made = (
        {"weight": draw.lognormvariate(0, 1), "a": draw.randrange(size), "b": draw.randrange(size)}
        | {"start": draw.randrange(5 * size), "length": draw.randint(1, 10)}
        | {"lat": draw.uniform(0, side), "lon": draw.uniform(0, side)}
        for _ in range(count)
    )
    return [json.dumps(event).encode() for event in made]


def seconds(constraints: list[AnyConstraint], stream: list[bytes], hold: int | None) -> list[float]:
    """Of CPU, for the intake, the finish, and a snapshot with its restore."""
    solver, spent = kextd.Solver(constraints, hold_elements=hold), []
    for stage in lambda: solver.extend(stream), solver.solution, lambda: solver.resume(solver.snapshot()):
        began = time.process_time()
        stage()
        spent.append(time.process_time() - began)
    return spent


def main(names: list[str]) -> None:
    gc.set_threshold(100_000, 20, 20)
    seconds(FAMILIES["capacity"](100), events(SMALL, 100), 0)  # loads the libraries
    header("constraint", "solution", "intake", "finish", "restore")
    for name in names:
        for shape, hold in ("stays small", 0), ("grows", None):
            sizes = {count: count // 4 if hold is None else 200 for count in (SMALL, LARGE)}
            small, large = (seconds(FAMILIES[name](size), events(n, size), hold) for n, size in sizes.items())
            row(name, shape, *(f"{more / less:.1f}× ({more:.2f} s)" for less, more in zip(small, large, strict=True)))


if __name__ == "__main__":
    main(sys.argv[1:] or list(FAMILIES))
