"""`python -m benchmarks.knapsacks FILE`: small problems under several budgets, against their best known weights.

The file is gzipped JSON lines. Each has `weights`, a list of `costs` and a limit for each budget, and `best_known`.
"""

import argparse
import gzip
import json
import time
from pathlib import Path
from statistics import mean
from typing import Any

import kextd
from benchmarks.quality import scored
from benchmarks.report import header, row


def solved(problem: dict[str, Any]) -> tuple[float, float]:
    """The share of the best known weight, and the CPU seconds."""
    budgets = [kextd.Budget(cost=f"cost{n}", limit=limit) for n, limit in enumerate(problem["limits"])]
    events = [
        {"weight": weight} | {f"cost{n}": cost for n, cost in enumerate(costs)}
        for weight, *costs in zip(problem["weights"], *problem["costs"], strict=True)
    ]
    began = time.process_time()
    solution = kextd.Solver(budgets).extend(events).solution()
    return scored(solution, problem["best_known"])[0], time.process_time() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    problems = list(map(json.loads, gzip.decompress(parser.parse_args().file.read_bytes()).splitlines()))
    solved(problems[0])  # loads the libraries
    shares, seconds = zip(*map(solved, problems), strict=True)
    header("problems", "mean", "worst", "mean CPU", "most CPU")
    row(len(problems), f"{mean(shares):.2%}", f"{min(shares):.2%}", f"{mean(seconds):.3f} s", f"{max(seconds):.3f} s")


if __name__ == "__main__":
    main()
