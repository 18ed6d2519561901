"""The peer for a file: all of a case in one HiGHS model, as one would write it without kextd. Prints its result."""

import csv
import gzip
import json
import math
import sys
import tomllib
from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import accumulate, chain, product
from pathlib import Path
from typing import Any, NamedTuple

import highspy
import numpy as np

SECONDS = 60.0
Event = dict[str, str]
Rule = dict[str, Any]


class Row(NamedTuple):
    members: list[int]
    room: float
    amounts: list[float] | None = None


def grouped(keys: Iterable[Iterable[str]]) -> dict[str, list[int]]:
    groups = defaultdict(list)
    for i, own in enumerate(keys):
        for key in own:
            groups[key].append(i)
    return groups


def capacity(rule: Rule, events: list[Event]) -> Iterator[Row]:
    fields, separator = rule["fields"], rule.get("separator", "\0")
    for key, members in grouped(sorted({k for f in fields for k in e[f].split(separator)}) for e in events).items():
        yield Row(members, rule.get("limits", {}).get(key, rule["limit"]))


def budget(rule: Rule, events: list[Event]) -> Iterator[Row]:
    for key, members in grouped([e.get(rule.get("per", ""), "")] for e in events).items():
        costs = [float(events[i][rule["cost"]]) for i in members]
        yield Row(members, rule.get("limits", {}).get(key, rule["limit"]), costs)


def no_overlap(rule: Rule, events: list[Event]) -> Iterator[Row]:
    """The maximal cliques."""
    for members in grouped([e.get(rule.get("per", ""), "")] for e in events).values():
        under_way, grown = set(), False
        for _, starts, i in sorted(
            (float(events[i][rule[f]]), f == "start", i) for i in members for f in ("start", "end")
        ):
            if grown and not starts:
                yield Row(sorted(under_way), rule.get("limit", 1))
            under_way ^= {i}
            grown = starts


def spacing(rule: Rule, events: list[Event]) -> Iterator[Row]:
    """A row for each pair that is too close."""
    chord, cubes = 2 * math.sin(rule["km"] / 6371.0088 / 2), defaultdict(list)
    for i, event in enumerate(events):
        north, east = (math.radians(float(event[rule[field]])) for field in ("latitude", "longitude"))
        point = math.cos(north) * math.cos(east), math.cos(north) * math.sin(east), math.sin(north)
        cube = tuple(math.floor(axis / chord) for axis in point)
        for nearby in product(*((at - 1, at, at + 1) for at in cube)):
            yield from (Row([j, i], 1) for j, other in cubes.get(nearby, ()) if math.dist(point, other) < chord)
        cubes[cube].append((i, point))


def cycles(rule: Rule, events: list[Event], chosen: list[int]) -> Iterator[Row]:
    """For `acyclic`: a row for each connected part of a solution that has a cycle."""
    ends = [[event[field] for field in rule["fields"]] for event in events]
    parts, closing = {node: {node} for i in chosen for node in ends[i]}, []
    for i in chosen:
        small, large = sorted((parts[node] for node in ends[i]), key=len)
        if small is large:
            closing.append(ends[i][0])
        large |= small
        parts.update(dict.fromkeys(small, large))
    leaving = grouped(pair[:1] for pair in ends)
    for nodes in sorted({tuple(sorted(parts[node])) for node in closing}):
        yield Row([i for node in nodes for i in leaving[node] if ends[i][1] in parts[node]], len(nodes) - 1)


def load(case: Path) -> tuple[list[Rule], list[Event], list[float], list[Row]]:
    problem = tomllib.loads((case / "kextd.toml").read_text())["problem"]
    with gzip.open(case / "events.csv.gz", "rt") as lines:
        events = [event for event in csv.DictReader(lines) if float(event[problem["weight"]]) > 0]
    forests = [rule for rule in problem["constraints"] if rule["type"] == "acyclic"]
    for rule in forests:
        events = [event for event in events if event[rule["fields"][0]] != event[rule["fields"][1]]]
    kinds = {kind.__name__: kind for kind in (capacity, budget, no_overlap, spacing)}
    rows = [row for rule in problem["constraints"] if rule not in forests for row in kinds[rule["type"]](rule, events)]
    return forests, events, [float(event[problem["weight"]]) for event in events], rows


def solve(case: Path, gap: float = 1e-3, seconds: float = SECONDS) -> tuple[float, float]:
    """The weight, which is 0 if time ran out before a feasible set was found, and the bound."""
    forests, events, weights, rows = load(case)
    highs, n, scale = highspy.Highs(), len(weights), 1e4 / max(weights)
    for name, value in ("output_flag", False), ("threads", 1), ("mip_rel_gap", gap):
        highs.setOptionValue(name, value)
    highs.addCols(n, np.array(weights) * scale, np.zeros(n), np.ones(n), 0, [], [], [])
    highs.changeColsIntegrality(n, np.arange(n), np.ones(n, np.uint8))
    highs.changeObjectiveSense(highspy.ObjSense.kMaximize)
    while True:
        starts = [0, *accumulate(len(row.members) for row in rows)]
        members = list(chain.from_iterable(row.members for row in rows))
        amounts = list(chain.from_iterable(row.amounts or [1.0] * len(row.members) for row in rows))
        highs.addRows(
            len(rows), [-math.inf] * len(rows), [r.room for r in rows], len(members), starts, members, amounts
        )
        highs.setOptionValue("time_limit", max(seconds - highs.getRunTime(), 0.01))
        highs.run()
        chosen = np.flatnonzero(np.array(highs.getSolution().col_value) > 0.5).tolist()
        rows = [row for rule in forests for row in cycles(rule, events, chosen)]
        if not rows or highs.getRunTime() >= seconds:
            return 0.0 if rows else math.fsum(weights[i] for i in chosen), highs.getInfo().mip_dual_bound / scale


if __name__ == "__main__":
    print(json.dumps({"weight": solve(Path(sys.argv[1]))[0]}))
