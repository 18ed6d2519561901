"""Problems that the constraints and the data show to have a fast exact method. All of it works on arrays.

- Quotas that nest in one another are a laminar matroid, where the greedy algorithm is exact.
- Two such families of quotas, as riders and drivers, are a flow.
- So are intervals, where each draws on a run of consecutive rows.
"""

from collections.abc import Iterator
from fractions import Fraction
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from kextd.constraints.arrays import NO_KEY, Flags, Places, Quota, Runs, Shapes, Vector
from kextd.solver.finish.flows import Network, heaviest_circulation
from kextd.solver.parameters import Parameters

Family = list[Quota]
"""Quotas, each of which nests in all that come after it."""

BATCH = 300
"""Independent timelines are solved together until they have this many elements."""


class Found(NamedTuple):
    """What an exact method has found."""

    chosen: Flags
    bound: Fraction | None
    """No feasible set weighs more. None if `chosen` comes from greedy in a matroid, and so needs no proof."""


def solve(shapes: Shapes, weights: Vector, parameters: Parameters) -> Found | None:
    """None if they have no such structure."""
    if shapes.budgets:
        return None
    quotas = [quota for quota in map(_binding, shapes.quotas) if len(quota.room)]
    timelines = shapes.timelines
    if timelines:
        return _schedule(timelines[0], weights, parameters) if len(timelines) == 1 and not quotas else None
    families = _families(quotas)
    if len(families) <= 1:
        return Found(_greedy(families[0] if families else [], weights), None)
    if len(families) == 2 and len(weights) <= parameters.raised(parameters.flow_elements):
        return Found(*heaviest_circulation(_two_trees(families[0], families[1]), weights))
    return None


def _binding(quota: Quota) -> Quota:
    """Without the keys that have room for all their elements."""
    binds = np.bincount(quota.key + 1, minlength=len(quota.room) + 1)[1:] > quota.room
    binding = binds.nonzero()[0]
    if len(binding) == len(binds):
        return quota
    renumbered = np.full(len(binds) + 1, NO_KEY)
    renumbered[binding] = np.arange(len(binding))
    return Quota(renumbered[quota.key], quota.room[binds])


def _families(quotas: list[Quota]) -> list[Family]:
    """Each quota joins the first family in which it has a place."""
    families: list[Family] = []
    for quota in quotas:
        if not any(_join(family, quota) for family in families):
            families.append([quota])
    return families


def _join(family: Family, quota: Quota) -> bool:
    place = 0
    while place < len(family) and _nests(family[place], quota):
        place += 1
    fits = all(_nests(quota, outer) for outer in family[place:])
    if fits:
        family.insert(place, quota)
    return fits


def _nests(inner: Quota, outer: Quota) -> bool:
    """Whether elements that share an inner key always share their outer key, or all have none."""
    outer_of = np.empty(len(inner.room) + 1, np.intp)
    outer_of[inner.key] = outer.key
    return bool(((outer_of[inner.key] == outer.key) | (inner.key == NO_KEY)).all())


def _greedy(family: Family, weights: Vector) -> Flags:
    """From the innermost quota outwards, each key keeps the heaviest of what is left."""
    left = (-weights).argsort(kind="stable")
    for quota in family:
        key = quota.key[left]
        by_key = (key * len(key) + np.arange(len(key))).argsort()  # several times as fast as a stable sort
        key = key[by_key]
        heavier = np.arange(len(key)) - key.searchsorted(key)
        stays = np.empty(len(key), bool)
        stays[by_key] = (heavier < quota.room[key]) | (key == NO_KEY)
        left = left[stays]
    chosen = np.zeros(len(weights), bool)
    chosen[left] = True
    return chosen


class _Tree(NamedTuple):
    """A family of quotas. Node 0 is the root, and node 1 + i is a key with `parent[i]` and `room[i]`."""

    leaf: Places
    """Each element's innermost key."""
    parent: Places
    room: Places

    @classmethod
    def of(cls, family: Family) -> "_Tree":
        if len(family) == 1:
            return cls(family[0].key + 1, np.zeros(len(family[0].room), np.intp), family[0].room)
        leaf = np.zeros(len(family[0].key), np.intp)
        parents = []
        first = 1
        for quota in reversed(family):
            parent = np.empty(len(quota.room) + 1, np.intp)
            parent[quota.key] = leaf
            parents.append(parent[:-1])
            leaf = np.where(quota.key == NO_KEY, leaf, first + quota.key)
            first += len(quota.room)
        return cls(leaf, np.concatenate(parents), np.concatenate([quota.room for quota in reversed(family)]))


def _two_trees(one: Family, other: Family) -> Network:
    """Flow goes from one family's root to its leaves, across an element, to the other's root, and back."""
    down = _Tree.of(one)
    up = _Tree.of(other)
    sink = len(down.room) + 1
    nodes = sink + len(up.room) + 1
    most = down.room[down.parent == 0].sum() + np.count_nonzero(down.leaf == 0)
    return Network(
        tail=np.concatenate([down.leaf, down.parent, np.arange(sink + 1, nodes), [sink]]),
        head=np.concatenate([sink + up.leaf, np.arange(1, sink), sink + up.parent, [0]]),
        capacity=np.concatenate([np.ones(len(down.leaf), np.intp), down.room, up.room, [most]]),
        beyond=np.arange(nodes) >= sink,
    )


def _schedule(runs: Runs, weights: Vector, parameters: Parameters) -> Found | None:
    """An element's arc jumps over its rows. The flow comes back through each of them, and so within its room."""
    chosen = runs.first == runs.end
    bound = sum(map(Fraction, weights[chosen].tolist()), Fraction(0))
    batches = list(_batches(runs))
    if max(map(len, batches), default=0) > parameters.raised(parameters.flow_intervals):
        return None
    for members in batches:
        offset = runs.first[members[0]]
        end = runs.end[members] - offset
        rows = np.arange(end.max())
        network = Network(
            tail=np.concatenate([runs.first[members] - offset, rows + 1]),
            head=np.concatenate([end, rows]),
            capacity=np.concatenate([np.ones_like(members), runs.room[offset + rows]]),
            beyond=np.zeros(len(rows) + 1, bool),
        )
        chosen[members], own_bound = heaviest_circulation(network, weights[members])
        bound += own_bound
    return Found(chosen, bound)


def _batches(runs: Runs) -> Iterator[Places]:
    """The elements that have rows, in groups that share none. The time of a flow grows faster than its size."""
    order = np.flatnonzero(runs.first < runs.end)
    order = order[np.argsort(runs.first[order], kind="stable")]
    reached = np.maximum.accumulate(runs.end[order])
    breaks = np.flatnonzero(reached[:-1] <= runs.first[order[1:]]) + 1
    _, first_in_batch = np.unique(breaks // BATCH, return_index=True)
    for start, end in pairwise([0, *breaks[first_in_batch].tolist(), len(order)]):
        if start < end:
            yield order[start:end]
