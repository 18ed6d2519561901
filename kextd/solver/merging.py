"""Merging the shares of a stream: the union of what they hold, the greater z of each row, and the sum of guarantees."""

from collections.abc import Callable
from itertools import chain

from msgspec.structs import replace

from kextd.solver import greedies
from kextd.solver.elements import Element, Id
from kextd.solver.greedies import Greedies
from kextd.solver.sieve import Sieve


def merge(whole: Sieve, share: Sieve, new_id: Callable[[Id], Id]) -> tuple[int, int]:
    """Take a share into the whole. The share is not changed.

    Returns how many of its elements were there already, and how many contradict what is there and are left out.
    """
    if not share.held and not share.greedies:
        return 0, 0
    if not whole.greedies:
        whole.build_sets()
    algorithm = whole.widen(whole.system.joined(whole.spans, share.all_spans()))
    held = whole.held
    theirs = share.closed()
    candidates = [[e.id for e in whole.paper()], [new_id(e.id) for e in share.paper()]]
    held.candidate = dict.fromkeys(chain(*candidates))
    if whole.reserve:
        whole.reserve.merge(share.reserve, float(theirs.bound) if share.greedies and not share.reserve else 0.0)
    held.reshape()

    repeated = left_out = 0
    for element in share.held.values():
        id = new_id(element.id)
        mine = held.get(id)
        if mine and (mine.weight, mine.footprint) == (element.weight, element.footprint):
            repeated += 1
            if whole.reserve and not mine.reserved:
                mine.reserved = True
                whole.reserve.count += 1
        elif mine or (whole.limits and whole.limits.contradiction(element.footprint, None)):
            left_out += 1
            if not mine:
                held.lose(replace(element, id=id))
            if whole.reserve:
                whole.reserve.pay(element.weight, element.footprint)
        else:
            _take(whole, algorithm, id, element, sorted_out=bool(share.reserve))
    whole.past = whole.past.joined(replace(theirs, withdrawn=theirs.withdrawn or left_out > 0))

    intact = candidates[:1] if left_out else candidates  # the share's solution may have lost an element
    best = greedies.heaviest([[held[id] for id in ids] for ids in intact])
    rivals = held.candidate
    held.candidate = dict.fromkeys([element.id for element in best])
    for id in rivals:
        if id in held:
            held.release(held[id])
    held.reshape()
    if whole.reserve:
        whole.reserve.thin_if_full()
    return repeated, left_out


def _take(whole: Sieve, algorithm: Greedies, id: Id, element: Element, *, sorted_out: bool) -> None:
    """Add a share's element to the whole.

    With `sorted_out`, the share had a reserve, and the element goes only where it was there: to the sets, to the
    reserve, or to both.
    """
    weight = element.weight
    footprint = element.footprint
    group, levels = algorithm.feed(weight, footprint) if element.levels or not sorted_out else (None, 0)
    reserved = whole.refined and (element.reserved or not sorted_out)
    if levels or reserved or id in whole.held.candidate:
        whole.hold(replace(element, id=id, levels=levels, reserved=reserved), group)
    else:
        whole.held.lose(replace(element, id=id))
