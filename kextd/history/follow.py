"""The rules of an id's history. Time orders an id's records, and the order in which they were read does not.

Each id is followed through its versions, from what it stood for before. A withdrawal takes back the version that is
current when its turn comes. A version that meets a current one is a duplicate, a conflict, a replacement, or the
change of a pin. Nothing is changed here: `History` says what is to be done.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from kextd.constraints.stated import listing
from kextd.decisions.outcomes import Outcomes
from kextd.decisions.records import IGNORED, RELEASED, WITHDRAWN, Verdict
from kextd.errors import BadEvent, quote
from kextd.history.records import Current, FiledWithdrawal, Status, Trace
from kextd.problem.payloads import lifetime_of
from kextd.problem.plan import Plan
from kextd.problem.versions import Stamp, Version
from kextd.problem.windows import FOREVER, Window
from kextd.solver import Id
from kextd.solver.elements import ids_of, repeated

_ALREADY = {"waiting": "is already waiting", "pinned": "is already pinned"}


@dataclass
class History:
    """What some records come to."""

    fresh: list[Version]
    """The versions that compete, in order of time."""
    changes: list[Version] = field(default_factory=list)
    """New versions of pinned elements, in order of time."""
    dropped: list[Id] = field(default_factory=list)
    """Elements that were held or waiting before, and are withdrawn or replaced."""
    released: list[Id] = field(default_factory=list)
    over: list[Current] = field(default_factory=list)
    """All that is withdrawn, released or ignored, with its new status. It may leave a trace."""
    verdicts: list[tuple[Id, Verdict]] = field(default_factory=list)
    """The decisions, but for those of `dropped`."""
    conflicts: list[tuple[Version, BadEvent]] = field(default_factory=list)
    duplicates: int = 0
    withdrawals: set[Stamp] = field(default_factory=set)
    """Those that took something back."""

    def report(self, outcomes: Outcomes) -> None:
        if self.verdicts:
            outcomes.decide_each([id for id, _ in self.verdicts], [verdict for _, verdict in self.verdicts])
            outcomes.counts.ignored += sum([verdict is IGNORED for _, verdict in self.verdicts])
        for version, error in self.conflicts:
            outcomes.reject(version, error)
        outcomes.count_duplicates(self.duplicates)
        outcomes.counts.add_withdrawals(len(self.withdrawals))


def follow(
    plan: Plan,
    window: Window | None,
    versions: list[Version],
    withdrawals: Sequence[FiledWithdrawal],
    before: Mapping[Id, Current],
) -> History:
    """`versions` are in order of their stamps. `before` has what any id stood for that they or the withdrawals mean."""
    ids = ids_of(versions)
    eventful = repeated(ids) | before.keys()
    eventful.update([version.id for version in versions if version.weight <= 0.0])
    eventful.update([withdrawal.target for withdrawal in withdrawals if not withdrawal.by_handle])
    if handles := {withdrawal.target for withdrawal in withdrawals if withdrawal.by_handle}:
        eventful.update([version.id for version in versions if lifetime_of(version.event).handle in handles])
    if not eventful:
        return History(versions)

    own: dict[Id, list[Version]] = {id: [] for id in before}
    for version in versions:
        if version.id in eventful:
            own.setdefault(version.id, []).append(version)
    follower = _Follower(plan, window, withdrawals)
    survivors = {id: follower.follow(before.get(id), its_versions) for id, its_versions in own.items()}
    history = follower.history
    history.fresh = [version for version in versions if survivors.get(version.id, version) is version]
    history.changes.sort(key=lambda version: version.stamp)
    return history


def trace_of(plan: Plan, current: Current, until: int = FOREVER) -> Trace:
    digest = plan.digest(current.event) if current.digest is None else current.digest
    return Trace(current.id, current.status, current.stamp, current.handle, digest, until)


class _Follower:
    """Follows one id after another."""

    def __init__(self, plan: Plan, window: Window | None, withdrawals: Iterable[FiledWithdrawal]) -> None:
        self._plan = plan
        self._window = window
        self._end = window.end if window else FOREVER
        self._withdrawals: dict[tuple[bool, Id | None], list[FiledWithdrawal]] = {}
        for withdrawal in sorted(withdrawals, key=lambda withdrawal: withdrawal.stamp):
            self._withdrawals.setdefault((withdrawal.by_handle, withdrawal.target), []).append(withdrawal)
        self.history = History([])
        self._changes: list[Version] = []
        """Of the id that is being followed, while it is pinned."""

    def follow(self, current: Current | None, versions: Sequence[Version]) -> Version | None:
        """Returns the new version that competes, if any does."""
        self._changes = []
        for version in versions:
            if current and (withdrawal := self._withdrawal_of(current, before=version)):
                self._take_back(current, withdrawal)
                current = None
            current = self._meet(current, version) if current else Current.of(version, "new")
        if current and (withdrawal := self._withdrawal_of(current)):
            self._take_back(current, withdrawal)
        elif current and current.status == "new" and _is_useless(current):
            self._end_with(current, IGNORED, "ignored")
        elif current and current.status == "new":
            return current.version
        self.history.changes += self._changes
        return None

    # Withdrawals

    def _withdrawals_of(self, current: Current) -> list[FiledWithdrawal]:
        """The withdrawals that mean this version, and follow it."""
        meant = [*self._withdrawals.get((False, current.id), ()), *self._withdrawals.get((True, current.handle), ())]
        return [withdrawal for withdrawal in meant if withdrawal.follows(current.stamp)]

    def _withdrawal_of(self, current: Current, before: Version | None = None) -> FiledWithdrawal | None:
        """The first that takes it back: before the next version, if there is one."""
        if not self._withdrawals:
            return None
        found = self._withdrawals_of(Current.of(self._changes[-1], "pinned") if self._changes else current)
        if before:
            found = [withdrawal for withdrawal in found if not withdrawal.follows(before.stamp)]
        if current.status in ("pinned", "chosen"):  # a later version shows that the release is due
            until = FOREVER if before else self._end
            found = [withdrawal for withdrawal in found if withdrawal.release < until]
        return found[0] if found else None

    def _take_back(self, current: Current, withdrawal: FiledWithdrawal) -> None:
        history = self.history
        if current.digest is not None:  # it has had its answer
            if current.status == "chosen":
                history.over.append(current._replace(status="over"))
            return
        if current.status == "pinned":
            history.released.append(current.id)
            history.verdicts += [(current.id, WITHDRAWN)] * len(self._changes)
            self._end_with(Current.of(self._changes[-1], "pinned") if self._changes else current, RELEASED)
            self._changes = []
        else:
            self._displace(current)
        if withdrawal.kind != "replacement" and not _is_useless(current):
            history.withdrawals.add(withdrawal.stamp)

    def _displace(self, current: Current) -> None:
        """End a version that has not been chosen."""
        if current.status == "new":
            self._end_with(current, IGNORED if _is_useless(current) else WITHDRAWN)
        else:
            self.history.dropped.append(current.id)
            self.history.over.append(current._replace(status="over"))

    def _end_with(self, current: Current, verdict: Verdict, status: Status = "over") -> None:
        self.history.verdicts.append((current.id, verdict))
        self.history.over.append(current._replace(status=status))

    # Versions

    def _meet(self, current: Current, version: Version) -> Current:
        """What an id stands for once it has had another version."""
        replaces = self._plan.replaces
        new = Current.of(version, "new")
        if current.status == "pinned" and replaces and version.stamp > current.stamp:
            self._changes.append(version)
            return current
        if self._is_duplicate(current, new):
            self.history.duplicates += 1
            return new if replaces and current.status == "new" else current
        if current.status in ("ignored", "chosen", "over") or (replaces and current.status == "let_go"):
            return new
        if _is_useless(current):
            self._end_with(current, IGNORED, "ignored")
            return new
        if replaces:
            self._displace(current)
            return new
        reason = f"{quote(str(version.id))} {_ALREADY.get(current.status, 'is already held')}, with other content"
        self.history.conflicts.append((version, BadEvent(reason, listing(self._plan.problem.id))))
        return current

    def _is_duplicate(self, current: Current, new: Current) -> bool:
        """Whether a version adds nothing: it is a copy or a retry, or a later version has overtaken it."""
        time, current_time = new.stamp[0], current.stamp[0]
        if new.stamp < current.stamp and (self._plan.replaces or self._withdrawals_of(new)):
            return True
        if current.status == "chosen":
            is_in_time = time <= self._plan.remembered_until(current_time)
        elif current.status == "over":
            is_in_time = time <= current_time
        else:
            is_in_time = time == current_time or not self._plan.replaces or not self._window
        return is_in_time and self._say_the_same(current, new)

    def _say_the_same(self, current: Current, new: Current) -> bool:
        if current.digest is not None:
            return current.digest == self._plan.digest(new.event)
        if not current.event:
            return True
        one, other = current.version, new.version
        are_simultaneous = current.stamp[0] == new.stamp[0] or not self._window
        if one and other and are_simultaneous and (one.weight, one.footprint) != (other.weight, other.footprint):
            return False  # they differ in a record's key or headers
        return self._plan.digest.say_the_same(current.event, new.event)


def _is_useless(current: Current) -> bool:
    """Whether it weighs nothing, or breaks a rule even alone."""
    return current.version is not None and current.version.weight <= 0.0
