"""What first come, first served earns under the same rules."""

import dataclasses

from msgspec.structs import replace

from kextd.decisions.records import Page
from kextd.offline.run import Listeners, Offline
from kextd.offline.sorting import Portion
from kextd.problem.options import Limits, SolverOptions
from kextd.problem.plan import Plan
from kextd.report.run import Earnings
from kextd.solver.columns import Columns

_NO_LIMIT = 2**60


def _first_come(columns: Columns) -> list[int]:
    return columns.sets.greedy(range(len(columns)))


class Baseline:
    """A second run on the same rows, in which a window takes each element that fits, in order of time.

    Limits last and elements wait as they do in the first, and those that have waited longest come first. Nothing is
    paced. It can let nothing go, so it gives up if it would have to hold more than `limits` allow.
    """

    def __init__(self, plan: Plan, limits: Limits) -> None:
        constraints = [dataclasses.replace(constraint, pace=False) for constraint in plan.problem.constraints]
        may_release = plan.needs_ledger and plan.withdraws
        setup = dataclasses.replace(plan.setup, decides=may_release, explains=False)
        self._plan = Plan(plan.problem.model_copy(update={"constraints": constraints}), setup)
        self._run: Offline | None = Offline(
            self._plan,
            SolverOptions(hold_elements=_NO_LIMIT).memory()._replace(chooser=_first_come),
            Limits(max_open_streams=_NO_LIMIT, max_held_elements=_NO_LIMIT, max_state_bytes=_NO_LIMIT),
            Listeners(on_decisions=self._note_releases),
        )
        self._most_held = limits.max_held_elements
        self._earnings = Earnings(may_release=may_release)

    def take(self, portion: Portion) -> None:
        if portion.parcel:  # pacing has no bearing on how its events were read
            portion = portion._replace(parcel=replace(portion.parcel, plan=self._plan.key))
        if self._run:
            for solution in self._run.take(portion):
                self._earnings.add_solution(solution)
            if self._run.view.size().held > self._most_held:
                self._run = None

    @property
    def earnings(self) -> Earnings | None:
        """None if it gave up."""
        return self._earnings if self._run else None

    def _note_releases(self, page: Page) -> None:
        if any(kind == "released" for kind, _, _ in page.tally):
            for decision in page.decisions():
                if decision.decision == "released":
                    self._earnings.add_release(decision)
