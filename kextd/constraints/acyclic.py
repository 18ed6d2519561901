"""The graphic matroid: `acyclic`."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from operator import eq
from typing import Annotated, ClassVar, Literal

from pydantic import Field
from pydantic.dataclasses import dataclass

from kextd.constraints.base import Cut, Index, Rule, Span, groups
from kextd.constraints.fields import Fields
from kextd.constraints.stated import Constraint, Roles
from kextd.settings import STRICT, FieldName

Edge = tuple[str, str]


class _Forests:
    """One union-find for all sets: a link to a parent carries the mask of the sets that it holds in.

    Roots are linked in the order of their hashes, which keeps the expected depth logarithmic with no
    rank for each set. No answer depends on that order.
    """

    __slots__ = ("count", "links")

    def __init__(self) -> None:
        self.links: dict[str, list[tuple[str, int]]] = {}
        self.count = 0

    def _roots(self, node: str, sets: int) -> dict[str, int]:
        roots: dict[str, int] = {}
        walk = [(node, sets)]
        for here, rest in walk:
            for parent, linked in self.links.get(here, ()):
                if onward := rest & linked:
                    walk.append((parent, onward))
                    rest ^= onward
            if rest:
                roots[here] = roots.get(here, 0) | rest
        return roots

    def free(self, edge: Edge, among: int) -> int:
        theirs = self._roots(edge[1], among)
        for root, sets in self._roots(edge[0], among).items():
            among &= ~(sets & theirs.get(root, 0))
        return among

    def add(self, edge: Edge, sets: int) -> None:
        pairs = [
            (sorted((one, other), key=hash), shared)
            for one, mine in self._roots(edge[0], sets).items()
            for other, shared in self._roots(edge[1], mine).items()
        ]
        for (child, parent), shared in pairs:
            self.links.setdefault(child, []).append((parent, shared))
        self.count += len(pairs)

    def nbytes(self) -> int:
        return 150 + 170 * len(self.links) + 110 * self.count


class _Cluster:
    def __init__(self, nodes: list[str]) -> None:
        self.nodes = nodes
        self.load = 0.0
        self.edges: list[int] = []
        self.edges_when_cut = 0


@dataclass(frozen=True, kw_only=True, config=STRICT)
class Acyclic(Constraint):
    """The edges between the two `fields` form a forest. Direction plays no part."""

    piece_type: ClassVar[object] = Edge
    type: Literal["acyclic"] = "acyclic"
    fields: Annotated[list[FieldName], Field(min_length=2, max_length=2)]

    def roles(self) -> Roles:
        return dict.fromkeys(self.fields, "key")

    def meaning(self) -> str:
        return f"The chosen links between {' and '.join(self.fields)} form no cycle"

    def _rules(self) -> Sequence[Rule[Edge]]:
        return [self]

    def extendibility(self, sizes: Span | None = None) -> int:
        return 1

    def read(self, fields: Fields) -> list[Edge]:
        ones, others = map(fields.keys, self.fields)
        fields.rule_out(map(eq, ones, others))
        return [(a, b) if a < b else (b, a) for a, b in zip(ones, others, strict=True)]

    def index(self) -> Index[Edge]:
        return _Forests()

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
        """Join nodes along the fullest edges first; n joined nodes have room for n − 1 edges."""
        touching: dict[str, list[int]] = {}
        for i, edge in enumerate(edges):
            for node in edge:
                touching.setdefault(node, []).append(i)
        clusters = {node: _Cluster([node]) for node in touching}
        for i in sorted((i for i, share in enumerate(x) if share > 0.01), key=lambda i: -x[i]):
            small, large = sorted((clusters[node] for node in edges[i]), key=lambda c: len(c.nodes))
            if small is not large:
                large.nodes += small.nodes
                large.edges += small.edges
                large.load += small.load
                clusters.update(dict.fromkeys(small.nodes, large))
            large.load += x[i]
            large.edges.append(i)
            if large.load > len(large.nodes) - 0.9 and len(large.edges) > 1.2 * large.edges_when_cut:  # so, few cuts
                large.edges_when_cut = len(large.edges)
                core = _core([(edges[j], x[j]) for j in large.edges])
                for nodes in [core] if len(core) == len(large.nodes) else [core, set(large.nodes)]:
                    inside = {j for node in nodes for j in touching[node] if nodes.issuperset(edges[j])}
                    yield Cut(sorted(inside), len(nodes) - 1)


def _core(shares: list[tuple[Edge, float]]) -> set[str]:
    """The nodes of an overfull cluster, less those that bring no more than the room that they add."""
    links: dict[str, defaultdict[str, float]] = {}
    for (one, other), share in shares:
        links.setdefault(one, defaultdict(float))[other] += share
        links.setdefault(other, defaultdict(float))[one] += share
    pending = list(links)
    for node in pending:
        if node in links and len(links) > 2 and sum(links[node].values()) <= 1.001:
            for other in links.pop(node):
                del links[other][node]
                pending.append(other)
    return set(links)
