"""Working on elements that are all at hand, and not on a stream: solving, bounding and thinning them."""

from collections.abc import Sequence
from functools import lru_cache
from itertools import compress

from msgspec.structs import replace

from kextd.constraints.base import Footprint
from kextd.constraints.rule import Usages
from kextd.errors import BadEvent, blamed
from kextd.solver.columns import Columns
from kextd.solver.cover import Cover
from kextd.solver.elements import Element, Id, Stored, Total
from kextd.solver.finish import exact, upper_bound
from kextd.solver.finish.exact import Solved
from kextd.solver.reserve import Memory
from kextd.solver.sieve import Answer, Sieve
from kextd.solver.system import System

_ALL = 2**62


def _holding_all(memory: Memory) -> Memory:
    return memory._replace(buffer=_ALL, hold=_ALL, has_spare_memory=lambda: True, lists_losses=False)


def solve(system: System, elements: Sequence[Element], memory: Memory) -> tuple[Answer, dict[Id, BadEvent]]:
    """The best set, with ties decided by id; and the elements on which an oracle raised. No element is changed."""
    if not elements:
        return _empty_answer(system, is_refined=memory.reserve is not None), {}
    memory = _holding_all(memory)
    failures: dict[Id, BadEvent] = {}
    sieve = Sieve(system, memory)
    if not system.has_oracle:
        sieve.held.hold_all(elements)
    while system.has_oracle and not _offer_all(sieve, elements, failures):
        sieve = Sieve(system, memory)  # the oracle may have been left half changed
    return sieve.answer(ties_by_id=True), failures


@lru_cache(16)
def _empty_answer(system: System, *, is_refined: bool) -> Answer:
    """Beside pins, many windows have nothing that fits."""
    return Sieve(system, Memory(reserve=1.0 if is_refined else None, buffer=_ALL)).answer()


def _offer_all(sieve: Sieve, elements: Sequence[Element], failures: dict[Id, BadEvent]) -> bool:
    """Returns False once it has noted a new failure."""
    for element in elements:
        try:
            if element.id not in failures:
                sieve.offer(replace(element))
        except BadEvent as error:
            failures[element.id] = blamed(error)
            return False
    return True


def residual(system: System, usages: Usages, elements: Sequence[Element]) -> tuple[System, Sequence[Element]]:
    """The rules that allow just what fits beside some usages, and the elements, which each fit, under those rules."""
    whole = [element.footprint for element in elements]
    system, footprints = system.beside(usages, whole)
    if footprints is not whole:
        elements = [Stored(e.id, e.weight, e.event, f) for e, f in zip(elements, footprints, strict=True)]
    return system, elements


def bound(system: System, footprints: Sequence[Footprint], weights: Sequence[float], memory: Memory) -> Total:
    """No feasible set of elements with these footprints and weights weighs more."""
    columns, k = _useful(system, footprints, weights, memory)
    return upper_bound(columns, k, memory.parameters)


def optimum(system: System, footprints: Sequence[Footprint], weights: Sequence[float], memory: Memory) -> Solved:
    """The best set of the elements, as far as an exact method finds it at little cost."""
    columns, k = _useful(system, footprints, weights, memory)
    chosen, rest, excess = exact.solve(columns, k, memory.parameters) if columns else Solved([])
    places = [place for place, weight in enumerate(weights) if weight > 0.0]
    return Solved([places[i] for i in chosen], [places[i] for i in rest], excess)


def _useful(
    system: System, footprints: Sequence[Footprint], weights: Sequence[float], memory: Memory
) -> tuple[Columns, int]:
    """The elements that weigh anything, and their k."""
    useful = [weight > 0.0 for weight in weights]
    columns = Columns(system, list(compress(footprints, useful)), list(compress(weights, useful)))
    columns.look_for_shapes(above=memory.parameters.small_part)
    return columns, system.k(system.widened(system.no_spans, columns.pieces))


def thin(system: System, footprints: list[Footprint], weights: list[float], cover: Cover, memory: Memory) -> list[bool]:
    """Whether each element is worth keeping, as a reserve would judge. The cover is raised to pay for the others."""
    from kextd.solver.thinning import Thinning  # NumPy is loaded when it is first needed

    thinning = Thinning(system, footprints, weights, cover.z, cover, memory.parameters)
    count = max(int(memory.parameters.keep * memory.slots(len(thinning.best))), memory.hold // 8)
    return thinning.keep(count, among=len(weights))


def count_levels(system: System, elements: Sequence[Element], memory: Memory) -> int:
    """How many levels the algorithm would have, had it been fed these elements. It is not for oracles."""
    sieve = Sieve(system, _holding_all(memory))
    sieve.held.hold_all(elements)
    return sieve.levels()
