"""One long stream under each family of constraints, through `Solver`, in turns with the latest release."""

import json
import os
import subprocess
import sys
from random import Random
from statistics import median

from benchmarks.report import header, row, spread
from tests.support import released

ROUNDS = int(os.environ.get("ROUNDS", "3"))
EVENTS = 400_000
FAMILIES = {
    "budgets": "[Budget(cost='length', limit=60, per='shop')]",
    "intervals": "[NoOverlap(start='start', length='length')]",
    "forest": "[Acyclic(fields=['a', 'b'])]",
    "spacing": "[Spacing(latitude='lat', longitude='lon', km=10)]",
    "mixed": "[Capacity(fields=['a'], limit=1), Budget(cost='length', limit=60, per='shop'), "
    "NoOverlap(start='start', length='length')]",
}
TIMED = """
import gc, sys, time, kextd
gc.set_threshold(100_000, 20, 20)
events = sys.stdin.buffer.read().splitlines()
solver = kextd.Solver(eval(sys.argv[1], {name: getattr(kextd, name) for name in kextd.__all__}), mode=sys.argv[2])
began = time.process_time()
weight = solver.extend(events).solution().weight
print(time.process_time() - began, weight)
"""


def events(count: int) -> list[bytes]:
    """Under each family, a solution has one or two thousand of them."""
    draw = Random(1)
    made = (
        {"weight": draw.lognormvariate(0, 1), "a": draw.randrange(2000), "b": draw.randrange(2000)}
        | {"start": draw.randrange(10_000), "length": draw.randint(1, 10), "shop": draw.randrange(100)}
        | {"lat": draw.uniform(0, 4), "lon": draw.uniform(0, 4)}
        for _ in range(count)
    )
    return [json.dumps(event).encode() for event in made]


def timed(python: object, constraints: str, mode: str, lines: bytes) -> list[float]:
    command = [str(python), "-P", "-c", TIMED, constraints, mode]
    env = {"OPENBLAS_NUM_THREADS": "1"}
    return list(map(float, subprocess.check_output(command, input=lines, env=env).split()))


def compare(_: str, names: tuple[str, ...] = tuple(FAMILIES), modes: tuple[str, ...] = ("paper", "refined")) -> None:
    lines = b"\n".join(events(EVENTS))
    pythons = sys.executable, released.python(released.THIRD)
    header("constraints", "mode", "CPU µs an event", f"of {released.THIRD}'s (range)", "weight, of its")
    for name in names:
        for mode in modes:
            pairs = [[timed(python, FAMILIES[name], mode, lines) for python in pythons] for _ in range(ROUNDS)]
            cost = f"{median(now[0] for now, _ in pairs) / EVENTS * 1e6:.1f}"
            (_, weight), (_, earlier) = pairs[0]
            row(name, mode, cost, spread([now[0] / then[0] for now, then in pairs]), f"{weight / earlier:.4f}")
