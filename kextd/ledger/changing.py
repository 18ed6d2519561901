"""A new version of a pinned element: it takes the pin's place if it fits beside all other pins, with the same T."""

from collections.abc import Sequence

from msgspec.structs import replace

from kextd.constraints.base import Piece
from kextd.constraints.rule import Usage, Usages
from kextd.decisions import reasons
from kextd.decisions.records import CHANGED, Verdict
from kextd.errors import BadEvent, quote
from kextd.ledger.pins import Pin
from kextd.ledger.steps import Closing
from kextd.problem.batch import INFEASIBLE
from kextd.problem.lasting import Moment
from kextd.problem.payloads import lifetime_of
from kextd.problem.versions import Version
from kextd.problem.windows import NEVER
from kextd.solver import at_hand
from kextd.solver.at_hand import residual


def change_pins(closing: Closing, versions: list[Version]) -> None:
    """Try each version in turn. One that fits earns nothing, and is in no solution."""
    if not versions:
        return
    ledger = closing.ledger
    pins = ledger.pins
    unused = [rule.usage(names_ids=closing.outcomes.decides) for rule in ledger.plan.system.rules]
    for version in closing.limited(versions):
        old = pins.pages[version.id]
        new = successor(closing, old, version)
        freed = pins.release(version.id)
        if _reads_the_same(old, new, unused):
            closing.outcomes.count_duplicates(1)
            new.parts = old.parts
        elif _try(closing, version, _usages_against(closing, new, unused)):
            closing.outcomes.decide([version.id], CHANGED)
        else:
            new = old
        pins.add(new)
        ledger.waiting.set_free(freed)
    for id in dict.fromkeys([version.id for version in versions]):
        pin = pins.pages[id]
        if not any(pin.parts):
            pins.release(id)
            ledger.traces.remember(pin.current("chosen"), closing.moment.end)


def successor(closing: Closing, old: Pin, version: Version) -> Pin:
    """The pin that a version would be. One from before T was kept counts from now, or as long as it did."""
    pins = closing.ledger.pins
    now = closing.moment
    chosen_at = now.end if old.chosen_at == NEVER else old.chosen_at
    (new,) = pins.made_of([version], Moment(chosen_at, chosen_at, chosen_at - (now.end - now.last)))
    for n, (rule_pins, part, before) in enumerate(zip(pins.by_rule, new.parts, old.parts, strict=True)):
        if part and old.chosen_at == NEVER and not rule_pins.lasting.is_per_element:
            part = before and (before[0], part[1])
        new.parts[n] = part if part and part[0] > rule_pins.lasting.clock(now) else None
    return replace(new, chosen_at=old.chosen_at, weight=old.weight)


def _reads_the_same(old: Pin, new: Pin, unused: Sequence[Usage[Piece]]) -> bool:
    if old.footprint is None or new.footprint is None:
        return [part and part[1] for part in old.parts] == [part and part[1] for part in new.parts]
    for usage, one, other in zip(unused, old.footprint, new.footprint, strict=True):
        if usage.use(one) != usage.use(other):
            return False
    return lifetime_of(old.event).lasts == lifetime_of(new.event).lasts


def _usages_against(closing: Closing, pin: Pin, unused: Sequence[Usage[Piece]]) -> Usages:
    """For each rule, what a pin has to fit beside: the other pins, if it counts there, and otherwise nothing."""
    by_rule = closing.ledger.pins.by_rule
    counted = {
        rule_pins.lasting.number: rule_pins.usage for rule_pins, part in zip(by_rule, pin.parts, strict=True) if part
    }
    return dict(enumerate(unused)) | counted


def _try(closing: Closing, version: Version, usages: Usages) -> bool:
    """Whether the version fits. If not, it gets its refusal or its dead letter."""
    plan = closing.ledger.plan
    full = [n for n, usage in usages.items() if usage.obstacles([version.footprint[n]]) != [None]]
    if not full and version.weight != INFEASIBLE:
        return not plan.system.has_oracle or _passes_oracles(closing, version, usages)
    if not closing.outcomes.decides:
        rule = f" in {plan.titles[full[0]]}" if full else ""
        reason = f"{quote(str(version.id))} is pinned, and its change has no room{rule}, so the pin stands as it was"
        closing.outcomes.reject(version, BadEvent(reason))
    elif full:
        reasons.refuse_obstructed(closing.outcomes, plan, [version], usages, "limit_used")
    else:
        closing.outcomes.decide([version.id], Verdict("refused", "limit_used"))
    return False


def _passes_oracles(closing: Closing, version: Version, usages: Usages) -> bool:
    """An element on which an oracle raises must never be pinned."""
    ledger = closing.ledger
    system, elements = residual(ledger.plan.system, usages, [replace(version, weight=1.0)])
    _, failures = at_hand.solve(system, elements, ledger.memory)
    for error in failures.values():
        closing.outcomes.reject(version, error)
    return not failures
