"""`make quality CASES=folder`: solutions against known optima. docs/quality.md says what a case holds."""

import json
import random
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from statistics import mean

import kextd
from benchmarks.report import chart, header, row
from kextd import config
from kextd.formats import files

ORDERS = "file", "shuffled", "rising", "falling"


def solve(case: Path, order: str, mode: str = "refined") -> kextd.Solution:
    problem = config.load(case / "kextd.toml").problem
    events = [event.value for event in files.read(case / "events.csv.gz", problem.roles(), files.Dialect())]
    if order == "shuffled":
        random.Random(1).shuffle(events)
    elif order != "file":
        events.sort(key=lambda event: json.loads(event)[problem.weight], reverse=order == "falling")
    return kextd.Solver(problem.constraints, weight=problem.weight, id=problem.id, mode=mode).extend(events).solution()


def main(folder: Path) -> None:
    if not (cases := sorted(path.parent for path in folder.glob("*/best.json"))):
        sys.exit(f"{folder} has no */best.json")
    names = "paper", "offline greedy", "refined", "certified"
    header("case", "events", *names, "held", "allowed", *(f"{order} (certified)" for order in ORDERS[1:]))
    shares = {}
    with ProcessPoolExecutor() as pool:
        jobs = {c: [pool.submit(solve, c, "file", "paper"), *(pool.submit(solve, c, o) for o in ORDERS)] for c in cases}
        for case, futures in jobs.items():
            known = json.loads((case / "best.json").read_text())
            paper, refined, *reordered = (future.result() for future in futures)
            best = known["best_known"]
            found = paper.k, paper.weight, paper.size, paper.stats.levels
            if found != (wanted := tuple(known[key] for key in ("k", "paper", "paper_size", "paper_levels"))):
                sys.exit(f"{case.name}: paper mode gives {found}, and best.json has {wanted}")
            if any(solution.upper_bound < best * (1 - 1e-12) for solution in (refined, *reordered)):
                sys.exit(f"{case.name}: an upper bound lies under a known solution")
            shares[case.name] = (
                paper.weight / best,
                known["offline_greedy"] / best,
                refined.weight / best,
                refined.certified,
            )
            row(
                case.name,
                f"{refined.stats.seen:,}",
                *(f"{share:.1%}" for share in shares[case.name]),
                f"{refined.stats.held:,}",
                f"{paper.stats.held + 4 * refined.size + 5000:,}",
                *(f"{solution.weight / best:.1%} ({solution.certified:.0%})" for solution in reordered),
            )
    columns = list(zip(*shares.values(), strict=True))
    row("mean", "", *(f"{mean(column):.1%}" for column in columns), *[""] * 5)

    with chart("quality", 1 + 0.35 * len(cases)) as figure:
        axes = figure.subplots()
        for name, column, marker in zip(names, columns, "os*|", strict=True):
            axes.plot([100 * share for share in column], list(shares), marker, label=name, markersize=9)
        axes.set(xlabel="per cent of the best known solution", xlim=(0, 102))
        axes.grid(axis="y", alpha=0.3)
        axes.invert_yaxis()
        figure.legend(loc="outside upper center", ncols=4, frameon=False)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
