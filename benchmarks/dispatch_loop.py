"""Dispatch by hand, with a k-d tree, NumPy and SciPy. It reads `benchmarks.tables`' city from standard input."""

import json
import sys
import time

import msgspec
import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import min_weight_full_bipartite_matching
from scipy.spatial import cKDTree

EARTH_KM = 6371.0088
UNMATCHED = 100.0


def on_the_globe(events: list[dict[str, float]]) -> np.ndarray:
    north, east = np.radians([[event["lat"], event["lon"]] for event in events]).T
    return EARTH_KM * np.column_stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])


def main() -> None:
    city = json.load(sys.stdin)
    decode = msgspec.json.Decoder().decode
    couriers = cKDTree(on_the_globe(list(map(decode, city["couriers"]))))
    weight = 0.0
    began = time.process_time()
    for window in city["windows"]:
        orders = list(map(decode, window))
        near = cKDTree(on_the_globe(orders)).sparse_distance_matrix(couriers, city["reach"], output_type="ndarray")
        worth = np.array([order["fee"] for order in orders])[near["i"]] - 0.4 * near["v"]
        each = np.arange(len(orders))  # each order has a column of its own, for going without a courier
        costs = np.concatenate([UNMATCHED - worth, np.full(len(orders), UNMATCHED)])
        matrix = csr_matrix((costs, (np.r_[near["i"], each], np.r_[near["j"], couriers.n + each])))
        rows, columns = min_weight_full_bipartite_matching(matrix)
        weight += (UNMATCHED - matrix[rows, columns]).sum()
    print(time.process_time() - began, weight)


if __name__ == "__main__":
    main()
