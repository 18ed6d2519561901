"""The heaviest circulation in a network, by LEMON's network simplex method, and kextd's own proof of it.

Give each node any potential. Around a cycle the potentials cancel, so a circulation weighs the same if each arc's
weight is lowered by its tail's potential and raised by its head's. Then none outweighs the sum, over the arcs whose
new weight is positive, of that times their capacity. This is summed in whole numbers, whatever LEMON returns.
Its flow is checked in whole numbers too.
"""

import math
from fractions import Fraction
from operator import mul
from typing import NamedTuple

import numpy as np

from kextd.constraints.arrays import Flags, Places, Vector
from kextd.solver.finish.lemon import min_cost_flow
from kextd.solver.matrix import lots, ranks

SHUFFLED = 5000
"""More nodes than this are numbered at random. In the order of a long chain, they would take many times as long."""


class Network(NamedTuple):
    """The first arcs stand for the elements, and have capacity 1. The others weigh nothing."""

    tail: Places
    head: Places
    capacity: Places
    beyond: Flags
    """A flag for each node, as a hint that only saves time: the elements' arcs lead from unflagged to flagged nodes."""


def heaviest_circulation(network: Network, weights: Vector) -> tuple[Flags, Fraction]:
    """Which elements carry flow, and a weight that no circulation exceeds."""
    bits = 60 - len(network.beyond).bit_length()  # so that no sum along a path overflows
    shift = bits - math.frexp(weights.max())[1]
    gain = np.zeros(len(network.tail), np.int64)
    with np.errstate(under="ignore"):
        gain[: len(weights)] = np.maximum(np.ceil(np.ldexp(weights, shift)), 1)  # rounded up, for the bound's sake
    flow, potential = network_simplex(network, gain)
    if ((flow < 0) | (flow > network.capacity)).any() or _surplus(network, flow).any():
        raise RuntimeError("the network simplex method gave something that is not a circulation")
    potential = np.minimum(np.maximum(potential, -(2**61)), 2**61)
    reduced = gain - potential[network.tail] + potential[network.head]
    paying = reduced > 0
    bound = sum(map(mul, reduced[paying].tolist(), network.capacity[paying].tolist()))
    return flow[: len(weights)] > 0, Fraction(bound << max(-shift, 0), 1 << max(shift, 0))


def _surplus(network: Network, flow: Places) -> Places:
    """What flows into each node, less what flows out."""
    surplus = np.zeros(len(network.beyond), np.int64)
    np.add.at(surplus, network.head, flow)
    np.subtract.at(surplus, network.tail, flow)
    return surplus


def network_simplex(network: Network, gain: Places) -> tuple[Places, Places]:
    """The flow on each arc, and the potential of each node.

    The library takes no negative cost. So the nodes that are `beyond` begin with a potential that outweighs any arc,
    and an arc that still gains begins full: what is solved for is how much of its flow to send back.
    """
    nodes = len(network.beyond)
    lift = network.beyond * gain.max()
    cost = lift[network.head] - lift[network.tail] - gain
    full = cost < 0
    tail = np.where(full, network.head, network.tail)
    head = np.where(full, network.tail, network.head)

    supply = _surplus(network, network.capacity * full)
    number = np.arange(nodes)
    if nodes > SHUFFLED:
        supply = supply[shuffled := lots(number.astype(float)).argsort()]
        number = ranks(shuffled)
        tail, head = number[tail], number[head]

    order = (tail * nodes + head).argsort(kind="stable")
    flow = np.empty_like(gain)
    flow[order], raw = min_cost_flow(supply, tail[order], head[order], network.capacity[order], np.abs(cost[order]))
    potential = raw[number] - lift
    return np.where(full, network.capacity - flow, flow), potential - potential[0]
