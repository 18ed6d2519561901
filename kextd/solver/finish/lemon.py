"""The one call into LEMON. It holds Python's lock for as long as it takes, so a large one is made in a process apart.

That process runs this file, which therefore imports nothing of kextd.
"""

import pickle
import subprocess
import sys
import threading

import numpy as np
from numpy.typing import NDArray
from pylmcf import Graph

Numbers = NDArray[np.int64]

APART = 25_000
"""With more arcs than this, the worst networks that are known take over a third of a second."""


def min_cost_flow(
    supply: Numbers, tail: Numbers, head: Numbers, capacity: Numbers, cost: Numbers
) -> tuple[Numbers, Numbers]:
    """The flow on each arc, and the potential of each node. The arcs are in order of tail and head."""
    if len(tail) > APART and threading.active_count() > 1:
        asked = pickle.dumps((supply, tail, head, capacity, cost))
        done = subprocess.run(
            [sys.executable, "-P", __file__], input=asked, capture_output=True, start_new_session=True
        )
        if done.returncode:
            raise RuntimeError(f"the network simplex method ended with {done.returncode}: {done.stderr[-300:]!r}")
        flow, potential = pickle.loads(done.stdout)
        return flow, potential
    return _solve(supply, tail, head, capacity, cost)


def _solve(supply: Numbers, tail: Numbers, head: Numbers, capacity: Numbers, cost: Numbers) -> tuple[Numbers, Numbers]:
    graph = Graph(len(supply), tail.astype(np.int32), head.astype(np.int32))
    graph.set_node_supply(supply)
    graph.set_edge_capacities(capacity)
    graph.set_edge_costs(cost)
    graph.set_pivot_rule("block_search")
    graph.solve()
    return graph.result(), graph.raw_potentials()


if __name__ == "__main__":
    pickle.dump(_solve(*pickle.load(sys.stdin.buffer)), sys.stdout.buffer)
