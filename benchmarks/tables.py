"""`make bench-tables`: what pairs and rows cost, through `kextd.replay`."""

import gc
import json
import math
import resource
import subprocess
import time
from collections.abc import Iterable, Iterator
from itertools import pairwise
from random import Random
from statistics import median
from typing import Any, NamedTuple

import kextd
from benchmarks.report import header, row
from tests.support import ROOT

ORDERS = 300
WINDOWS = 100
IN_REACH = 30
REACH_KM = 2
KM_A_DEGREE = 111.2
PAIRS: dict[str, Any] = {
    "tables": {"couriers": {"topic": "couriers", "key": "courier"}},
    "problem": {
        "id": "order",
        "pair": "couriers",
        "fields": {"km": "distance_km(lat, lon, couriers.lat, couriers.lon)", "worth": "fee - 0.4 * km"},
        "eligible": f"km <= {REACH_KM}",
        "weight": "worth",
        "constraints": [{"type": "capacity", "fields": ["courier"], "limit": 1}],
    },
    "window": {"time": "at", "size": "30s"},
}
LOOKUPS = {
    "tables": {"users": {"topic": "users", "key": "user"}},
    "problem": {"weight": "users.score", "constraints": [{"type": "count", "limit": 100}]},
    "window": {"time": "at", "size": "30s"},
}


class Run(NamedTuple):
    rows_seconds: float
    """To read the table."""
    events_seconds: float
    windows: list[float]
    """The seconds from each solution to the next."""
    weight: float


def run(settings: dict[str, Any], rows: Iterable[str], events: Iterable[str]) -> Run:
    """The table is read before the first event is asked for."""
    times = [time.process_time()]

    def once_loaded() -> Iterator[bytes]:
        times.append(time.process_time())
        yield from map(str.encode, events)

    weight = 0.0
    tables = dict.fromkeys(settings["tables"], map(str.encode, rows))
    for solution in kextd.replay(settings, once_loaded(), tables=tables):
        weight += solution.weight
        times.append(time.process_time())
    return Run(times[1] - times[0], times[-1] - times[1], [b - a for a, b in pairwise(times[1:])], weight)


def pairs(couriers: int) -> None:
    draw = Random(1)
    side = math.sqrt(couriers * math.pi * REACH_KM**2 / IN_REACH) / KM_A_DEGREE

    def somewhere(**fields: float) -> str:
        return json.dumps(fields | {"lat": round(draw.uniform(0, side), 6), "lon": round(draw.uniform(0, side), 6)})

    rows = [somewhere(courier=n) for n in range(couriers)]
    windows = [
        [somewhere(order=window * ORDERS + n, at=30 * window, fee=round(draw.uniform(3, 9), 2)) for n in range(ORDERS)]
        for window in range(WINDOWS)
    ]
    ours = run(PAIRS, rows, [order for window in windows for order in window])
    city = json.dumps({"couriers": rows, "windows": windows, "reach": REACH_KM})
    command = [ROOT / ".venv-rivals" / "bin" / "python", ROOT / "benchmarks" / "dispatch_loop.py"]
    seconds, weight = map(float, subprocess.check_output(command, input=city, text=True).split())
    each = f"{ours.events_seconds / WINDOWS / ORDERS * 1e6:.0f}"
    row(f"{couriers:,}", each, f"{ours.events_seconds / seconds:.1f}", f"{ours.weight / weight:.2%}")


def all_pairs(count: int) -> None:
    draw = Random(1)
    rows = [{"courier": n, "lat": draw.random(), "lon": draw.random()} for n in range(count)]
    orders = [{"order": n, "at": 0, "fee": 70, "lat": draw.random(), "lon": draw.random()} for n in range(count)]
    problem = {name: value for name, value in PAIRS["problem"].items() if name != "eligible"}
    began = time.process_time()
    (solution,) = kextd.replay(PAIRS | {"problem": problem}, orders, tables={"couriers": rows})
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000
    row(f"{count**2:,}", f"{time.process_time() - began:.1f}", f"{peak:.0f}", f"{solution.certified:.2%}")


def lookups(users: int, events: int = 200_000) -> None:
    draw = Random(1)
    rows = [json.dumps({"user": n, "score": draw.randint(1, 999)}) for n in range(users)]
    ours = run(
        LOOKUPS, rows, [json.dumps({"user": draw.randrange(users), "at": n * 30 // 1000}) for n in range(events)]
    )
    row(
        f"{users:,}",
        f"{ours.rows_seconds / users * 1e6:.1f}",
        f"{ours.events_seconds / events * 1e6:.1f}",
        f"{median(ours.windows) * 1000:.1f}",
        f"{max(ours.windows):.1f}",
    )


if __name__ == "__main__":
    gc.set_threshold(100_000, 20, 20)  # as the daemon has it
    run(
        PAIRS,
        ['{"courier": 1, "lat": 0, "lon": 0}'],
        [f'{{"order": {n}, "at": 0, "fee": 1, "lat": 0, "lon": 0}}' for n in range(99)],
    )
    header("couriers", "µs an order", "times the loop's CPU", "weight, of the loop's")
    pairs(2000)
    pairs(20_000)
    header("candidates in one window", "CPU, s", "peak memory, MB", "certified")
    all_pairs(1000)
    header("rows", "µs a row", "µs an event", "ms for a window of 1,000 lookups, median", "longest, s")
    lookups(1000)
    lookups(1_000_000)
