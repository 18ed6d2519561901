"""Holds a refusal against the plain restatements of the constraints. It shares no code with kextd."""

import dataclasses

import kextd
from tests.support import reference


def check(decision, event, constraints, pinned, chosen):
    """Each constraint has a name. `pinned` has, for each, the earlier events that count against it."""
    assert decision["decision"] == "refused"
    reason, fits_alone = decision["reason"], event["weight"] > 0 and reference.feasible(constraints, [event])
    assert (reason == "ignored") == (not fits_alone) or reason == "let_go", decision

    def fits_beside(more):
        return all(reference.has_room(c, pins, [*more, event]) for c, pins in zip(constraints, pinned, strict=True))

    if reason in ("limit_used", "outweighed"):
        assert (reason == "outweighed") == fits_beside([]), decision
        number = [constraint.name for constraint in constraints].index(decision["constraint"])
        taken = pinned[number] + chosen * (reason == "outweighed")
        _check_obstacle(decision, event, _part_meant(constraints[number], decision, event, taken), taken)
    else:
        assert not decision.keys() & {"constraint", "key", "by"}, decision
    if reason == "priced_out":
        assert fits_beside(chosen), decision
        assert decision["price"] >= event["weight"], decision
    elif "price" in decision:
        assert reason == "let_go"
        assert decision["price"] > event["weight"], decision


def _part_meant(constraint, decision, event, taken):
    """A capacity whose fields have separate keys is one for each field."""
    if getattr(constraint, "keys", None) != "separate":
        return constraint
    parts = [dataclasses.replace(constraint, fields=[field], keys=None) for field in constraint.fields]
    full = [part for part in parts if not reference.obeys(part, [*taken, event])]
    return next(part for part in full if decision["key"] in keys_of(part, event))


def _check_obstacle(decision, event, constraint, taken):
    key, by = decision.get("key"), decision.get("by", [])
    assert key is None or key in keys_of(constraint, event), decision
    at_key = {str(other["id"]): other for other in taken if key is None or key in keys_of(constraint, other)}
    assert not reference.obeys(constraint, [*at_key.values(), event]), decision
    if isinstance(constraint, kextd.Acyclic | kextd.Oracle):
        assert (key, by) == (None, [])
        return
    assert (key is None) == (not keys_of(constraint, event)), decision
    assert 1 <= len(by) == len(set(by)) <= 5, decision
    assert at_key.keys() >= set(by), decision
    assert len(by) == 5 or not reference.obeys(constraint, [*map(at_key.get, by), event]), decision


def keys_of(constraint, event):
    if isinstance(constraint, kextd.Capacity):
        return reference.keys(constraint, event)
    return {str(event[constraint.per])} if getattr(constraint, "per", None) else set()
