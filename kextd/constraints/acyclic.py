"""The graphic matroid: `acyclic`."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from itertools import chain, count, pairwise
from operator import eq
from typing import Annotated, Literal, cast

from pydantic import Field
from pydantic.dataclasses import dataclass

from kextd.constraints.base import Cut, Id, Span, groups
from kextd.constraints.fields import Fields
from kextd.constraints.rule import Index, Residual, Rule, Usage
from kextd.constraints.stated import Constraint, Roles
from kextd.settings import STRICT, FieldName

Edge = tuple[str, str]
Shares = Sequence[tuple[Edge, float]]
"""Edges with their x, the fullest first."""
EXCESS = 0.01
TRACE = 1e-6
VISITS = 100_000
"""The most nodes that the pebble game visits."""


@dataclass(frozen=True, kw_only=True, config=STRICT)
class Acyclic(Constraint, Rule[Edge]):
    """The edges between the two `fields` form a forest. Direction plays no part."""

    has_cuts = True

    type: Literal["acyclic"] = "acyclic"
    fields: Annotated[list[FieldName], Field(min_length=2, max_length=2)]

    def roles(self) -> Roles:
        return dict.fromkeys(self.fields, "key")

    def meaning(self) -> str:
        return f"The chosen links between {' and '.join(self.fields)} form no cycle"

    def keys_by_field(self, fields: Fields) -> Iterator[tuple[str, Sequence[str]]]:
        return ((field, fields.keys(field)) for field in self.fields)

    def piece_type(self) -> object:
        return Edge

    def extendibility(self, sizes: Span | None) -> int:
        return 1

    def read(self, fields: Fields) -> list[Edge]:
        ones, others = map(fields.keys, self.fields)
        fields.rule_out(map(eq, ones, others))
        return [(a, b) if a < b else (b, a) for a, b in zip(ones, others, strict=True)]

    def piece_bytes(self, edge: Edge) -> int:
        return 180

    def index(self) -> Index[Edge]:
        return _Forests()

    def free_each(self, index: Index[Edge], edges: Sequence[Edge], among: Iterable[int]) -> Iterable[int]:
        with_hub = cast("_Forests", index).with_hub.get
        left = [sets & ~(with_hub(a, 0) & with_hub(b, 0)) for (a, b), sets in zip(edges, among, strict=True)]
        return super().free_each(index, edges, left)

    def usage(self, *, names_ids: bool = False) -> Usage[Edge]:
        return _Trees(self)

    def cuts(self, edges: Sequence[Edge]) -> list[Cut]:
        """Of parallel edges, one at most."""
        return [Cut(members) for members in groups(edges).values() if len(members) > 1]

    def conflicts(self, edges: Sequence[Edge]) -> list[Cut]:
        """Each connected part that has a cycle: n nodes have room for n − 1 edges."""
        parts = {node: [node] for edge in edges for node in edge}
        for edge in edges:
            small, large = sorted((parts[node] for node in edge), key=len)
            if small is not large:
                large += small
                parts.update(dict.fromkeys(small, large))
        found = groups([parts[edge[0]][0] for edge in edges]).items()
        return [Cut(within, n - 1, suffices=False) for node, within in found if len(within) >= (n := len(parts[node]))]

    def separate(self, edges: Sequence[Edge], x: Sequence[float]) -> Iterator[Cut]:
        """Sets of n nodes with more than n − 1 edges. Nested ones may be many and large, so not all are given."""
        shares = sorted([pair for pair in zip(edges, x, strict=True) if pair[1] > 1e-3], key=lambda pair: -pair[1])
        leaving = groups([edge[0] for edge in edges])
        entries = 0
        for nodes in dict.fromkeys(map(frozenset, chain(by_joining(shares), by_pebbles(shares)))):
            inside = sorted([i for node in nodes for i in leaving.get(node, ()) if edges[i][1] in nodes])
            yield Cut(inside, len(nodes) - 1)
            if (entries := entries + len(inside) + len(nodes)) > 5 * len(edges):
                return


class _Forests:
    """The index. It is one union-find for all sets: a link to a parent has the mask of the sets that it holds in.

    Paths are compressed. Most nodes soon lie in one large tree, so each remembers the sets in which it has been seen
    joined to the *hub*, the first node of all. Two such nodes are joined in those sets, which takes no search.
    """

    __slots__ = ("count", "hub", "links", "with_hub")

    def __init__(self) -> None:
        self.links: dict[str, list[tuple[str, int]]] = {}
        self.count = 0
        self.hub: str | None = None
        self.with_hub: dict[str, int] = {}

    def _roots(self, node: str, sets: int) -> dict[str, int]:
        roots: dict[str, int] = {}
        links = self.links
        walk = [(node, sets)]
        for here, rest in walk:
            for parent, linked in links.get(here, ()):
                if onward := rest & linked:
                    walk.append((parent, onward))
                    rest ^= onward
            if rest:
                roots[here] = roots.get(here, 0) | rest
        if len(walk) > len(roots) + 1:
            shortened = {parent: linked & ~sets for parent, linked in links[node] if linked & ~sets}
            shortened |= {root: shortened.get(root, 0) | own for root, own in roots.items() if root != node}
            links[node] = list(shortened.items())
        if self.hub in roots:
            self.with_hub[node] = self.with_hub.get(node, 0) | roots[self.hub]
        return roots

    def free(self, edge: Edge, among: int) -> int:
        one, other = edge
        among &= ~(self.with_hub.get(one, 0) & self.with_hub.get(other, 0))
        if among:
            theirs = self._roots(other, among)
            for root, sets in self._roots(one, among).items():
                among &= ~(sets & theirs.get(root, 0))
        return among

    def add(self, edge: Edge, sets: int) -> None:
        """The hub stays a root. Other roots are linked in the order of their hashes, on which no answer depends."""
        hub = self.hub = edge[0] if self.hub is None else self.hub
        theirs = self._roots(edge[1], sets)
        for one, mine in self._roots(edge[0], sets).items():
            for other, their in theirs.items():
                if shared := mine & their:
                    is_parent = one == hub or (other != hub and hash(one) > hash(other))
                    child, parent = (other, one) if is_parent else (one, other)
                    self._link(child, parent, shared)
        self.count += 1

    def _link(self, child: str, parent: str, sets: int) -> None:
        own = dict(self.links.get(child, ()))
        own[parent] = own.get(parent, 0) | sets
        self.links[child] = list(own.items())

    def nbytes(self) -> int:
        return 150 + 250 * self.count


class _Trees(Usage[Edge]):
    """The usage. Each node has the label of its tree. When trees are joined or cut, the smaller side gets another."""

    def __init__(self, rule: Acyclic) -> None:
        self._rule = rule
        self._neighbours: dict[str, set[str]] = {}
        self._labels: dict[str, str] = {}
        self._numbers = count()
        self._closing: list[Edge] = []
        """The edges that close a cycle. None is ever chosen, but an import or a changed row can bring one."""

    def use_type(self) -> object:
        return Edge

    def add(self, edge: Edge, id: Id) -> None:
        if self._contracted(edge[0]) == self._contracted(edge[1]):
            self._closing.append(edge)
            return
        for node in edge:
            if node not in self._neighbours:
                self._neighbours[node] = set()
                self._labels[node] = self._new_label()
        smaller, other = self._smaller_side(edge)
        self._labels |= dict.fromkeys(smaller, self._labels[other])
        self._neighbours[edge[0]].add(edge[1])
        self._neighbours[edge[1]].add(edge[0])

    def remove(self, edge: Edge, id: Id) -> Iterable[str]:
        if edge in self._closing:
            self._closing.remove(edge)
            return ()
        self._neighbours[edge[0]].remove(edge[1])
        self._neighbours[edge[1]].remove(edge[0])
        smaller, _ = self._smaller_side(edge)
        self._labels |= dict.fromkeys(smaller, self._new_label())
        for node in edge:
            if not self._neighbours[node]:
                del self._neighbours[node], self._labels[node]
        closing, self._closing = self._closing, []
        for other in closing:
            self.add(other, id)
        return ("",)

    def nbytes(self) -> int:
        return 400 + 450 * len(self._labels)

    def _new_label(self) -> str:
        return f"tree {next(self._numbers)}"

    def _smaller_side(self, edge: Edge) -> tuple[list[str], str]:
        """For two nodes of different trees: the nodes of the smaller tree, and the node that is in the other."""
        sides: tuple[list[str], list[str]] = [], []
        walks = [self._walk(node) for node in edge]
        while True:
            for side in 0, 1:
                node = next(walks[side], None)
                if node is None:
                    return sides[side], edge[1 - side]
                sides[side].append(node)

    def _walk(self, root: str) -> Iterator[str]:
        yield root
        pending = [(root, root)]
        while pending:
            node, parent = pending.pop()
            for child in self._neighbours[node]:
                if child != parent:
                    yield child
                    pending.append((child, node))

    def _contracted(self, node: str) -> str:
        return self._labels.get(node) or f"node {node}"

    def obstacles(self, edges: Sequence[Edge]) -> list[str | None]:
        """Any cut may part two trees that were joined since, so all have one key."""
        return ["" if self._contracted(one) == self._contracted(other) else None for one, other in edges]

    def residual(self, edges: Sequence[Edge]) -> Residual:
        """Each tree becomes one node, named after the first of its nodes that is met."""
        names: dict[str, str] = {}
        ends = [[names.setdefault(self._contracted(node), node) for node in edge] for edge in edges]
        return Residual(self._rule, [(min(pair), max(pair)) for pair in ends])


# Finding overfull sets of nodes: in a forest, or a fractional one, n nodes have room for n − 1 edges.


class _Cluster:
    """Nodes that were joined, and the sum of x over the edges among them."""

    def __init__(self, node: str) -> None:
        self.nodes = [node]
        self.load = 0.0
        self.size_when_cut = 0


def by_joining(shares: Shares) -> Iterator[Collection[str]]:
    """Join nodes along the fullest edges first. This is fast and finds large sets, but may miss some."""
    clusters = {node: _Cluster(node) for edge, _ in shares for node in edge}
    for edge, share in shares:
        small, large = sorted((clusters[node] for node in edge), key=lambda cluster: len(cluster.nodes))
        if small is not large:
            large.nodes += small.nodes
            large.load += small.load
            clusters.update(dict.fromkeys(small.nodes, large))
        large.load += share
        size = len(large.nodes)
        if large.load > size - 0.9 and size > 1.2 * large.size_when_cut:  # few cuts, even if nested
            large.size_when_cut = size
            yield tuple(large.nodes)


def by_pebbles(shares: Shares) -> Iterator[Collection[str]]:
    """The pebble game, which misses none.

    Each node has one pebble to lay on its edges. An edge fits if its ends can gather its x and one pebble more,
    by swapping pebbles along paths. If they cannot, the nodes that they reach are overfull.
    """
    spare: defaultdict[str, float] = defaultdict(lambda: 1.0)
    laid: defaultdict[str, defaultdict[str, float]] = defaultdict(lambda: defaultdict(float))
    visits = 0
    for (one, other), share in shares:
        while (short := 1 + share - spare[one] - spare[other]) > TRACE:
            came_from, donor = _search(laid, spare, (one, other))
            if (visits := visits + len(came_from)) > VISITS:
                return
            if donor is None:
                if short > EXCESS:
                    yield came_from
                break
            path = [donor]
            while came_from[path[-1]] != path[-1]:
                path.append(came_from[path[-1]])
            moved = min(short, spare[donor], *(laid[near][far] for far, near in pairwise(path)))
            for far, near in pairwise(path):
                laid[near][far] -= moved
                laid[far][near] += moved
            spare[donor] -= moved
            spare[path[-1]] += moved
        left = share - max(short, 0)
        for near, far in (one, other), (other, one):
            laid[near][far] += (paid := min(left, spare[near]))
            spare[near] -= paid
            left -= paid


def _search(
    laid: Mapping[str, Mapping[str, float]], spare: Mapping[str, float], ends: Edge
) -> tuple[dict[str, str], str | None]:
    """Breadth first, along the edges that pebbles lie on, to a node that has some to spare."""
    came_from = {end: end for end in ends}
    queue = list(ends)
    for near in queue:
        for far, amount in laid[near].items():
            if amount > TRACE and far not in came_from:
                came_from[far] = near
                if spare[far] > TRACE:
                    return came_from, far
                queue.append(far)
    return came_from, None
