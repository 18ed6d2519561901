"""`python -m benchmarks.growth`: what ten times the input costs, for each feature and each pair of those with state.

A load grows in two ways: to ten times the windows, and to ten times the events in each. Limits last and elements wait
for the whole run, so the state grows with it. The run fails if anything costs over `MOST` times as much.
"""

import argparse
import contextlib
import itertools
import json
import multiprocessing
import os
import resource
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from random import Random
from typing import Any, NamedTuple

import kextd
from benchmarks import runs
from benchmarks.report import header, row
from kextd import cli
from tests.support.brokers import OPTIMISED, any_broker

EVENTS, WINDOWS, MOST = 1500, 50, 15
LEAST_MB = 4
"""Less memory than this cannot be told from the allocator's own."""
START, DAY = 1_700_006_400, 86_400
Sections = dict[str, Any]


def lasting(type: str, **settings: object) -> Sections:
    return {"problem": {"constraints": [{"type": type, "lasts": "forever"} | settings]}}


WITH_STATE: dict[str, Sections] = {
    "pins": lasting("capacity", fields=["key"], limit=1),
    "one key": lasting("count", limit=1, lasts="2m"),
    "trips": lasting("capacity", fields=["courier"], limit=1, lasts=None, lasts_field="trip"),
    "rentals": lasting("no_overlap", start="start", end="end", limit=10**6, lasts="interval"),
    "rooms": lasting("no_overlap", start="start", end="end", per="key", limit=2, lasts="interval"),
    "pacing": lasting("budget", cost="cost", per="shop", limit=300, lasts=None, period="1d", pace=True),
    "limit_field": lasting("capacity", fields=["key"], limit_field="room"),
    "forest": lasting("acyclic", fields=["key", "other"]),
    "spacing": lasting("spacing", latitude="lat", longitude="lon", km=5),
    "wait": {"window": {"wait": "1d"}},
    "wait_until": {"window": {"wait_until": "until"}},
    "withdrawals": {"problem": {"withdraw_when": "type == 'cancel'"}},
    "withdraw_by": {"problem": {"withdraw_when": "type == 'cancel'", "withdraw_by": "order"}},
    "replace": {"problem": {"id": "booking", "on_repeat": "replace"}},
    "streams": {"problem": {"stream": "city"}},
    "lookups": {
        "tables": {"done": {"where": "type == 'done'", "key": "order"}},
        **lasting("capacity", fields=["courier"], limit=1, lasts_while="done == null"),
    },
    "pairs": {
        "tables": {"vans": {"where": "type == 'van'", "key": "van"}},
        "problem": {
            "pair": "vans",
            "eligible": "vans.zone == zone",
            **lasting("capacity", fields=["van"], limit=1)["problem"],
        },
    },
    "explain": {"solver": {"explain": True}},
}
OTHERS: dict[str, Sections] = {
    "matching": lasting("capacity", fields=["key", "other"], limit=1, lasts=None),
    "budgets": lasting("budget", cost="cost", per="key", limit=9, lasts=None),
    "intervals": lasting("no_overlap", start="start", end="end", per="key", lasts=None),
    "overlapping": {"window": {"size": "3m", "every": "1m"}, **lasting("count", limit=9, lasts=None)},
    "expressions": {"problem": {"weight": "worth", "fields": {"worth": "weight * 2 + cost / 10"}}},
    "paper": {"solver": {"mode": "paper"}},
}


def sections_of(names: tuple[str, ...]) -> Sections:
    sections: Sections = {
        "problem": {"id": "id", "where": "type == 'offer'", "constraints": []},
        "window": {"time": "at", "size": "1m", "idle": "never"},
    }
    for name in names:
        for section, settings in (WITH_STATE | OTHERS)[name].items():
            own = sections.setdefault(section, {})
            own |= {key: own[key] + value if key == "constraints" else value for key, value in settings.items()}
    sections["problem"]["constraints"] = (
        sections["problem"]["constraints"] or WITH_STATE["pins"]["problem"]["constraints"]
    )
    return sections


def events(count: int, windows: int) -> Iterator[bytes]:
    """Keys grow with the events, so that each has about as many. The last event closes every window."""
    draw = Random(count)
    for n in range(count):
        at = START + n * windows * 60 / count
        type = draw.choices(["offer", "cancel", "done", "van"], [16, 2, 1, 1])[0]
        earlier = n if type == "offer" else draw.randrange(n + 1)
        key, start = draw.randrange(count // 4), int(at) + draw.randrange(30 * DAY)
        event = {"type": type, "id": earlier, "order": earlier // 2, "at": at, "weight": draw.lognormvariate(0, 1)}
        event |= {"booking": draw.choice([earlier, draw.randrange(n + 1)]), "until": at + draw.randrange(DAY)}
        event |= {"key": key, "other": draw.randrange(count // 4), "room": 1 + key % 2, "cost": draw.randint(1, 9)}
        event |= {"courier": draw.randrange(count // 10), "trip": draw.randrange(60, 3600), "shop": draw.randrange(9)}
        event |= {"start": start, "end": start + 90 * DAY, "city": draw.randrange(count // windows // 10)}
        event |= {"lat": draw.uniform(0, count**0.5 / 40), "lon": draw.uniform(0, count**0.5 / 40)}
        event |= {"zone": draw.randrange(count // 100)} | ({"van": n} if type == "van" else {})
        yield json.dumps(event).encode()
    yield json.dumps({"type": "tick", "at": START + 3 * DAY}).encode()


class Cost(NamedTuple):
    seconds: float
    megabytes: float


def in_a_fork(work: Callable[[], object]) -> Cost:
    """The libraries are loaded already, so only the work itself counts."""
    ours, theirs = multiprocessing.Pipe()

    def measure() -> None:
        before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        work()
        theirs.send(Cost(time.process_time(), (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1000))

    process = multiprocessing.get_context("fork").Process(target=measure)
    process.start()
    process.join()
    assert ours.poll(), "the run failed"
    return ours.recv()


def replay(sections: Sections, values: list[bytes]) -> None:
    for _ in kextd.replay(sections, values, on_rejected=lambda _: None, on_decision=lambda _: None):
        pass


def solve(sections: Sections, values: list[bytes], *options: str) -> None:
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), Path(os.devnull).open("w") as nowhere:
        Path("events.jsonl").write_bytes(b"\n".join(values))
        os.environ.update({f"KEXTD_{name.upper()}": json.dumps(settings) for name, settings in sections.items()})
        sys.argv = ["kextd", "solve", "events.jsonl", "--json", "--skip-bad-rows", *options]
        with contextlib.redirect_stdout(nowhere), contextlib.redirect_stderr(nowhere):
            try:
                cli.main()
            except SystemExit as ended:
                if ended.code:
                    raise


def daemon(servers: str, sections: Sections, values: list[bytes]) -> Cost:
    with runs.topic(servers, "") as rig:
        rig.settings |= {name: json.dumps(settings) for name, settings in sections.items()}
        running = rig.with_decisions().start(checkpoint__interval_seconds=0.2).active()
        before = running.metric("process_cpu_seconds_total"), running.memory("VmHWM")
        rig.send(values)
        while not rig.caught_up() or running.metric("kextd_finishing_streams"):
            time.sleep(0.1)
        return Cost(
            running.metric("process_cpu_seconds_total") - before[0], (running.memory("VmHWM") - before[1]) / 1e6
        )


def loads(only: list[str], *, alone: bool) -> list[tuple[str, ...]]:
    found = [*zip(WITH_STATE | OTHERS, strict=True), *itertools.combinations(() if alone else WITH_STATE, 2)]
    return [names for names in found if set(only) <= set(names)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("features", nargs="*", help="only the loads that have all of these")
    parser.add_argument("--through", nargs="+", default=["replay", "solve", "daemon"])
    parser.add_argument("--alone", action="store_true", help="leave out the pairs of features")
    parser.add_argument("--all", action="store_true", help="show every load, and not only those that grow too fast")
    arguments = parser.parse_args()
    small = list(events(EVENTS, WINDOWS))
    large = {"longer": list(events(10 * EVENTS, 10 * WINDOWS)), "wider": list(events(10 * EVENTS, WINDOWS))}
    for names in ("pacing", "explain"), ("pairs", "spacing"):  # loads the libraries
        replay(sections_of(names), small)
    worst = Cost(0, 0)
    with any_broker(OPTIMISED) if "daemon" in arguments.through else contextlib.nullcontext("") as servers:
        ways = {
            "replay": lambda *load: in_a_fork(lambda: replay(*load)),
            "solve": lambda *load: in_a_fork(lambda: solve(*load)),
            "daemon": lambda *load: daemon(servers, *load),
        }
        header("features", "through", "growth", "CPU", "memory")
        for names, way in itertools.product(loads(arguments.features, alone=arguments.alone), arguments.through):
            less = ways[way](sections_of(names), small)
            for growth, values in large.items():
                more = ways[way](sections_of(names), values)
                ratio = Cost(more.seconds / less.seconds, more.megabytes / max(less.megabytes, LEAST_MB))
                worst = Cost(*map(max, worst, ratio))
                if arguments.all or max(ratio) > MOST:
                    shown = f"{ratio[0]:.1f}× ({more[0]:.2f} s)", f"{ratio[1]:.1f}× ({more[1]:.0f} MB)"
                    row(", ".join(names), way, growth, *shown)
    row("the worst", "", "", f"{worst.seconds:.1f}×", f"{worst.megabytes:.1f}×")
    sys.exit(max(worst) > MOST)


if __name__ == "__main__":
    main()
