"""`make quality CASES=folders`: solutions against known optima. docs/quality.md says what a case holds."""

import argparse
import gc
import json
import math
import random
import sys
from collections.abc import Iterator
from pathlib import Path
from statistics import mean
from typing import Any

import numpy as np

import kextd
from benchmarks import synthetic
from benchmarks.cost import find_cases
from benchmarks.report import header, row
from kextd import config, files

ORDERS = "file", "shuffled", "rising", "falling", "grouped"
WITHDRAWN = 0.2


class Case:
    def __init__(self, folder: Path) -> None:
        self.name, self.problem = folder.name, config.load(folder / "kextd.toml").problem
        self.known = json.loads((folder / "best.json").read_text())
        self.best = self.known["best_known"]
        rows = files.read(folder / "events.csv.gz", self.problem.roles(), files.Dialect())
        self.events = [line.value for line in rows]

    def ordered(self, order: str) -> list[bytes]:
        if order in ("file", "shuffled"):
            return self.events if order == "file" else random.Random(1).sample(self.events, len(self.events))
        roles = [pair for constraint in self.problem.constraints for pair in constraint.roles().items()]
        first_key = next((field for field, role in roles if role == "key"), roles[0][0])
        field = first_key if order == "grouped" else self.problem.weight
        return sorted(self.events, key=lambda event: json.loads(event)[field], reverse=order == "falling")

    def solver(self, events: list[bytes], **options: Any) -> kextd.Solver:
        problem = self.problem
        return kextd.Solver(problem.constraints, weight=problem.weight, id=problem.id, **options).extend(events)


def scored(solution: kextd.Solution, best: float) -> tuple[float, float]:
    if solution.upper_bound < best * (1 - 1e-12):
        sys.exit(f"an upper bound of {solution.upper_bound} lies under a known solution of {best}")
    return solution.weight / best, solution.certified


def cell(share: float, certified: float) -> str:
    return f"{share:.2%} ({certified:.1%})"


def table(names: tuple[str, ...], rows: Iterator[tuple[str, list[tuple[float, float]]]]) -> None:
    header("case", *names)
    scores = []
    for name, own in rows:
        row(name, *(cell(*score) for score in own))
        scores.append(own)
    for title, of in ("worst", min), ("mean", mean):
        row(title, *(cell(*map(of, zip(*column, strict=True))) for column in zip(*scores, strict=True)))


def overview(cases: Iterator[Case]) -> None:
    """In file order, beside the published algorithm and offline greedy."""
    names, shares = ("paper", "offline greedy", "refined", "certified"), {}
    header("case", "events", *names, "held")
    for case in cases:
        paper, refined = (case.solver(case.events, mode=mode).solution() for mode in ("paper", "refined"))
        found = {"k": paper.k, "paper": paper.weight, "paper_size": paper.size, "paper_levels": paper.stats.levels}
        if wrong := [key for key, value in found.items() if case.known.get(key, value) != value]:
            sys.exit(f"{case.name}: paper mode gives {found}, and best.json differs in {wrong}")
        own = (
            scored(paper, case.best)[0],
            case.known.get("offline_greedy", math.nan) / case.best,
            *scored(refined, case.best),
        )
        row(case.name, f"{refined.stats.seen:,}", *(f"{share:.2%}" for share in own), f"{refined.stats.held:,}")
        shares[case.name] = own
    columns = list(zip(*shares.values(), strict=True))
    row("mean", "", *(f"{np.nanmean(column):.2%}" for column in columns), "")


def orders(cases: Iterator[Case], **options: Any) -> None:
    """The worst weight and the worst certified share may be of different orders."""

    def scores(case: Case) -> list[tuple[float, float]]:
        each = [scored(case.solver(case.ordered(order), **options).solution(), case.best) for order in ORDERS]
        shares, certified = zip(*each, strict=True)
        return [(min(shares), min(certified)), (mean(shares), mean(certified))]

    table(("worst order", "mean"), ((case.name, scores(case)) for case in cases))


def thinned(cases: Iterator[Case]) -> None:
    orders(cases, hold_elements=0)


def withdrawing(case: Case, **options: Any) -> tuple[float, float]:
    """A fifth of the events are withdrawn, each up to half a stream later. Against the survivors solved alone."""
    draw, count, id = random.Random(1), len(case.events), case.problem.id
    gone = set(draw.sample(range(count), int(WITHDRAWN * count)))
    timed = list(enumerate(case.events))
    for n in sorted(gone):
        withdrawal = json.dumps({id: json.loads(case.events[n])[id], "gone": True}).encode()
        timed.append((n + draw.randint(1, count // 2), withdrawal))
    events = [event for _, event in sorted(timed, key=lambda pair: pair[0])]
    alone = case.solver([event for n, event in enumerate(case.events) if n not in gone], hold_elements=count)
    return scored(case.solver(events, withdraw_when="gone", **options).solution(), alone.solution().weight)


def merging(case: Case, shares: int, **options: Any) -> tuple[float, float]:
    whole = case.solver([], **options)
    for n in range(shares):
        whole.merge(case.solver(case.events[n::shares], **options))
    return scored(whole.solution(), case.best)


def changes(cases: Iterator[Case]) -> None:
    def scores(case: Case) -> list[tuple[float, float]]:
        ways = {}, {"hold_elements": 0}
        return [s for o in ways for s in (withdrawing(case, **o), merging(case, 6, **o), merging(case, 64, **o))]

    names = "withdrawals", "6 shares", "64 shares"
    table((*names, *(f"{name}, thinned" for name in names)), ((case.name, scores(case)) for case in cases))


def adverse(_: Iterator[Case]) -> None:
    """Long made-up streams in bad orders, against the same stream held whole."""

    def scores(make: synthetic.Maker) -> list[tuple[float, float]]:
        constraints, events = make(random.Random(1))
        whole, *others = (kextd.Solver(constraints, hold_elements=n).extend(events) for n in (len(events) + 1, None, 0))
        best = whole.solution().weight
        return [scored(solver.solution(), best) for solver in others]

    table(("default", "thinned"), ((make.__name__.replace("_", " "), scores(make)) for make in synthetic.ADVERSE))


PARTS = {part.__name__: part for part in (overview, orders, thinned, changes, adverse)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="+", type=Path)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    arguments = parser.parse_args()
    gc.set_threshold(100_000, 20, 20)
    for part in arguments.only:
        PARTS[part](map(Case, find_cases(arguments.folders)))


if __name__ == "__main__":
    main()
