"""Bringing a checkpoint's ledgers to a changed problem, before they are restored. No pin is lost without leave.

It works on the entries alone, so `kextd check` can tell what a start would do.
"""

import shlex
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from itertools import islice

import msgspec
from msgspec.structs import replace

from kextd.engine import entries
from kextd.engine.carrying import Carrier, Loss
from kextd.engine.entries import Contents
from kextd.engine.plans import Plans
from kextd.errors import KextdError, printable
from kextd.history.records import FiledWithdrawal, Trace
from kextd.ledger import storage
from kextd.ledger.pins import StoredPage, StoredPin, decode_page, signatures
from kextd.ledger.storage import StoredLedger
from kextd.ledger.succession import StoredRule
from kextd.ledger.waiting import stored_elements
from kextd.problem.payloads import lifetime_of
from kextd.problem.plan import Plan
from kextd.problem.problem import Problem
from kextd.solver import Element, Id, state

PAGES_AT_ONCE = 200
MOVE = "move the ledger with `kextd ledger export`, `kextd reset --start-over` and `kextd ledger import`"


class FormerHandles:
    """After a change to `withdraw_by`: the ids that each of its former values meant, by stream name."""

    def __init__(self) -> None:
        self._ids: defaultdict[tuple[str | None, Id | None], list[Id]] = defaultdict(list)

    def add_pins(self, name: str, pins: Iterable[StoredPin]) -> None:
        for pin in pins:
            self._ids[name, pin.handle].append(pin.id)

    def add_elements(self, name: str, elements: Iterable[Element]) -> None:
        for element in elements:
            self._ids[name, lifetime_of(element.event).handle].append(element.id)

    def by_id(self, withdrawals: Iterable[FiledWithdrawal], name: str | None = None) -> list[FiledWithdrawal]:
        """Withdrawals that were read under the former problem, so that they mean the same under the present one.

        `name` is that of the stream which has them, if one does.
        """
        found = []
        for one in withdrawals:
            ids = dict.fromkeys(self._ids.get((name or one.name, one.target), ())) if one.by_handle else [one.target]
            found += [replace(one, target=id, by_handle=False) for id in ids]
        return found


@dataclass
class Edit:
    """What a changed problem does to one shard's ledgers."""

    entries: dict[str, bytes | None] = field(default_factory=dict)
    """Those that differ now. None for one that is gone."""
    predecessors: dict[str, str | None] = field(default_factory=dict)
    """For the title of each lasting rule, that of the rule whose use it keeps. None if it begins anew."""
    losses: Counter[Loss] = field(default_factory=Counter)
    """Of how many pins."""
    former_handles: FormerHandles | None = None


def apply(stored: Contents, plans: Plans) -> Edit:
    """Bring the entries to the current plan, in place. Raises if use would be lost that may not be."""
    plan = plans.current
    before = plans.with_problem(stored.problem) or plan
    edit = Edit()
    if plan.needs_ledger and not plan.problem.reads_alike(before.problem, "withdraw_by"):
        edit.former_handles = FormerHandles()
    stranded = _stranding(plan, before.problem)
    ledgers = storage.stored_ledgers(stored.entries)
    for ledger in ledgers:
        if (ledger.head.pins_plan or ledger.head.plan) != plan.key:
            _edit_ledger(edit, ledger, plan, before.problem, stranded)
    has_elements = any(map(entries.is_stream, stored.entries)) or any(ledger.head.waiting for ledger in ledgers)
    if stranded and has_elements:
        edit.losses.update({Loss(lasting.constraint.title(), stranded): 0 for lasting in before.lasting})
    _refuse(edit.losses, stored.forgotten)
    for entry, data in edit.entries.items():
        if data is None:
            del stored.entries[entry]
        else:
            stored.entries[entry] = data
    return edit


def _stranding(plan: Plan, former: Problem) -> str | None:
    """Why no later event would meet what the ledgers have, if none would."""
    problem = plan.problem
    if not plan.setup.keyed and not problem.reads_alike(former, "stream"):
        return "problem.stream has changed, so later events would have other ledgers"
    if problem.id and former.id and not problem.reads_alike(former, "id"):
        return "problem.id has changed, so no withdrawal or retry would find its element"
    return None


def _edit_ledger(edit: Edit, ledger: StoredLedger, plan: Plan, former: Problem, stranded: str | None) -> None:
    head = ledger.head
    carrier = Carrier(plan, former, list(map(StoredRule, head.titles, head.signatures)), head.settled)
    titles = [lasting.constraint.title() for lasting in plan.lasting]
    for title, source in zip(titles, carrier.sources, strict=True):
        edit.predecessors[title] = edit.predecessors.get(title) if source is None else head.titles[source]
    if edit.former_handles:
        edit.former_handles.add_elements(
            head.name, [element for element, _ in stored_elements(ledger.pages("waiting"))]
        )
        for number, data in ledger.pages("traces"):
            traces = [replace(trace, handle=None) for trace in msgspec.msgpack.decode(data, type=list[Trace])]
            edit.entries[ledger.entry("traces", number)] = state.encode(traces)
    if stranded or not carrier.changes_nothing():
        head = replace(head, pinned=_carry_pins(edit, ledger, plan, carrier, stranded))
    head = replace(head, signatures=signatures(plan), titles=titles, pins_plan=plan.key)
    edit.entries[ledger.entry()] = state.encode(head)


def _carry_pins(edit: Edit, ledger: StoredLedger, plan: Plan, carrier: Carrier, stranded: str | None) -> int:
    """Returns how many pins there are then."""
    count = 0
    pages = ((number, decode_page(data)) for number, data in ledger.pages("pins"))
    while some := list(islice(pages, PAGES_AT_ONCE)):
        pins = [pin for _, page in some for pin in page.pins]
        if edit.former_handles:
            edit.former_handles.add_pins(ledger.head.name, pins)
        if stranded:
            edit.losses.update([loss for pin in pins for loss in carrier.losses_of(pin.parts, stranded)])
            edit.entries |= dict.fromkeys([ledger.entry("pins", number) for number, _ in some])
            continue
        carried = carrier.carry(pins)
        for number, page in some:
            own = list(islice(carried, len(page.pins)))
            edit.losses.update([loss for one in own for loss in one.losses])
            kept = [one.pin for one in own if any(one.pin.parts)]
            count += len(kept)
            if page.signatures != signatures(plan) or list(map(_essence, kept)) != list(map(_essence, page.pins)):
                data = state.encode(StoredPage(signatures(plan), kept)) if kept else None
                edit.entries[ledger.entry("pins", number)] = data
    return count


def _essence(pin: StoredPin) -> object:
    return pin.handle, pin.parts, pin.event


def _refuse(losses: Counter[Loss], forgotten: Collection[str]) -> None:
    refused = [loss for loss in losses if loss.title not in forgotten]
    if not refused:
        return
    title, cause = refused[0]
    count = sum([losses[loss] for loss in refused if loss.title == title])
    what = f"what {count:,} pin(s) take up" if count else "what the open and the waiting elements will take up"
    forgets = [f"`kextd ledger forget --constraint {shlex.quote(one)}`" for one in dict(refused)]
    raise KextdError(
        printable(
            f"the changed problem would lose {what} of {title} ({cause}). Nothing was overwritten. Put the setting "
            f"back, or compute what the pins lack under [problem.fields]; or {MOVE}; or give up that use with "
            + " and ".join(forgets)
        )
    )
