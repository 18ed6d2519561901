"""What `kextd check` says that a changed problem will do to a deployment's ledgers."""

from collections import Counter

from kextd.cli import ledger, terminal
from kextd.engine.edits import Edit
from kextd.engine.entries import Contents
from kextd.engine.tables import orphans
from kextd.ledger import storage
from kextd.ledger.pins import decode_page
from kextd.problem.plan import Plan
from kextd.upkeep.usage import KeyUse, key_uses


class Effects:
    """Gathered over the shards."""

    def __init__(self) -> None:
        self._predecessors: dict[str, str | None] = {}
        self._pins: Counter[str] = Counter()
        """How many will count against each rule."""
        self._dropped: Counter[str] = Counter()
        self._over: list[KeyUse] = []
        self._drops_rows = False

    def add(self, edit: Edit, plan: Plan, stored: Contents) -> None:
        self._drops_rows |= bool(orphans(stored.entries, plan))
        for title, predecessor in edit.predecessors.items():
            self._predecessors[title] = predecessor or self._predecessors.get(title)
        for loss, count in edit.losses.items():
            self._dropped[loss.title] += count
        for one in storage.stored_ledgers(stored.entries) if edit.predecessors else ():
            head = one.head
            pins = [pin for _, data in one.pages("pins") for pin in decode_page(data).pins]
            for title, n in {title: n for n, title in enumerate(head.titles)}.items():
                self._pins[title] += sum([1 for pin in pins if (part := pin.parts[n]) and part[0] > head.settled])
            self._over += [use for use in key_uses([plan], one, pins) if use.is_over]

    def show(self) -> None:
        if self._predecessors or self._dropped:
            terminal.say("")
            terminal.say("The deployment was last run under another problem. At the next start:", "bold")
        for title, predecessor in self._predecessors.items():
            pins = f"{self._pins[title]:,} pin(s) count against it"
            if predecessor is None:
                terminal.say(f"{title} begins anew. Of what is pinned for other constraints, {pins}.")
            else:
                terminal.say(
                    f"{title} keeps {'its use' if predecessor == title else f'the use of {predecessor}'}: {pins}."
                )
        for title, count in self._dropped.items():
            terminal.say(
                f"What {count:,} pin(s) take up of {title} is forgotten, as `kextd ledger forget` has allowed."
            )
        if self._drops_rows:
            terminal.say("A table has gone or changed, and its rows are forgotten. One with a topic is read again.")
        ledger.show_uses(f"{len(self._over):,} key(s) will be over their limits, and take no more:", self._over)
