"""The usage of `acyclic`: the trees that the pinned edges form."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import count

from kextd.constraints.acyclic import Acyclic
from kextd.constraints.subtours import Edge
from kextd.usage.base import Residual


class Forest:
    """Each node has the label of its tree. When trees are joined or cut, the smaller side gets another."""

    use_type = Edge

    def __init__(self, rule: Acyclic) -> None:
        self._rule = rule
        self._neighbours: dict[str, set[str]] = {}
        self._labels: dict[str, str] = {}
        self._numbers = count()

    def use(self, edge: Edge) -> Edge:
        return edge

    def add(self, edge: Edge) -> None:
        for node in edge:
            if node not in self._neighbours:
                self._neighbours[node] = set()
                self._labels[node] = self._new_label()
        smaller, other = self._smaller_side(edge)
        self._labels |= dict.fromkeys(smaller, self._labels[other])
        self._neighbours[edge[0]].add(edge[1])
        self._neighbours[edge[1]].add(edge[0])

    def remove(self, edge: Edge) -> Iterable[str]:
        self._neighbours[edge[0]].remove(edge[1])
        self._neighbours[edge[1]].remove(edge[0])
        smaller, _ = self._smaller_side(edge)
        self._labels |= dict.fromkeys(smaller, self._new_label())
        for node in edge:
            if not self._neighbours[node]:
                del self._neighbours[node], self._labels[node]
        return ("",)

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
