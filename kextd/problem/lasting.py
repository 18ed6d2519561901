"""Limits that outlast a window: which rules have them, and until when a chosen element counts against each."""

from collections.abc import Iterator
from datetime import UTC, tzinfo
from typing import NamedTuple

import msgspec

from kextd import durations, zones
from kextd.constraints import AnyConstraint
from kextd.constraints.base import Piece
from kextd.constraints.rule import Rule
from kextd.problem.periods import Periods
from kextd.problem.problem import Problem, canonical
from kextd.problem.windows import FOREVER, Grid, Window


class Signature(NamedTuple):
    """Names a rule in a ledger, so that its usage outlives a change to the problem. It is stored."""

    base: str
    """Its type and its fields."""
    variant: str
    """Tells apart rules with the same base, such as an hourly budget and a daily one."""

    @property
    def kind(self) -> object:
        return msgspec.json.decode(self.base)[0]

    @property
    def where(self) -> object:
        return msgspec.json.decode(self.variant)[0]

    @property
    def duration(self) -> object:
        """The settings that say how long a pin counts."""
        return msgspec.json.decode(self.variant)[1:]


class Moment(NamedTuple):
    """When a stream ends, as the ledger sees it."""

    start: int
    """For a stream that a marker ends, the end of the one before."""
    end: int
    """The window's end, or the marker's timestamp."""
    last: int
    """The last time that lies in it. A window's end does not, and a marker's timestamp does."""

    @classmethod
    def of(cls, window: Window) -> "Moment":
        return cls(window.start, window.end, window.end - 1)


class Lasting:
    """A rule against which a chosen element goes on counting."""

    def __init__(self, number: int, rule: Rule[Piece], constraint: AnyConstraint, part: int, timezone: str) -> None:
        self.number = number
        """Its place in a footprint."""
        self.part = part
        """Its place among its constraint's rules."""
        self.rule = rule
        self.constraint = constraint
        self.signature = signature_of(constraint, part)
        self.periods = Periods(constraint.period, timezone) if constraint.period else None
        self.by_interval = constraint.lasts == "interval"
        self.is_per_element = self.by_interval or bool(constraint.lasts_field)
        """Whether each element has a time of its own, in its `Lifetime`."""
        self._zone = zones.named(timezone)

    def untils(self, chosen: Moment, own: list[int]) -> list[int]:
        """For each chosen element, a time: it counts in the later windows whose `clock` is before that.

        `own` has each element's entry for this rule in `Lifetime.lasts`. If it has none, only the length counts.
        """
        if self.by_interval:
            return own
        if self.is_per_element:
            return [chosen.end + lasts for lasts in own]
        if self.periods:
            return [self.periods.around(chosen.last).end + chosen.end - chosen.last] * len(own)
        if not self.constraint.lasts or self.constraint.lasts == "forever":
            return [FOREVER] * len(own)
        return [min(durations.after(chosen.end, self.constraint.lasts, self._zone), FOREVER)] * len(own)

    def clock(self, moment: Moment) -> int:
        return moment.start if self.by_interval else moment.end


def numbered_rules(problem: Problem, zone: tzinfo = UTC) -> Iterator[tuple[AnyConstraint, int, Rule[Piece]]]:
    """Each rule, with its constraint and its number among that one's rules."""
    for constraint in problem.all_constraints():
        for part, rule in enumerate(constraint.in_zone(zone).rules()):
            yield constraint, part, rule


def signature_of(constraint: AnyConstraint, part: int) -> Signature:
    fields = {name: value for name, value in constraint.counted(part).items() if value is not None}
    variant = [constraint.where, constraint.lasts, constraint.lasts_field, constraint.period]
    if constraint.lasts_while:
        variant.append(constraint.lasts_while)
    return Signature(base=_as_json([constraint.type, fields]), variant=_as_json(variant))


def _as_json(settings: object) -> str:
    return msgspec.json.encode(canonical(settings)).decode()


def _waiting_settings(grid: Grid | None) -> list[str]:
    return [f"window.{name}" for name in ("wait", "wait_until") if grid and getattr(grid.options, name)]


def ledger_settings(problem: Problem, grid: Grid | None) -> list[str]:
    """The names of the settings that make something outlast a window, and so need a ledger."""
    lasting = [setting for constraint in problem.constraints for setting in constraint.lasting_settings()]
    return lasting + _waiting_settings(grid)


def check(problem: Problem, grid: Grid | None, *, is_spread: bool, has_changes: bool) -> None:
    """Raises ValueError if settings that reach across windows cannot work with the others.

    `has_changes` says that the records are changes to the rows of a table.
    """
    lasts = any(constraint.lasting_settings() for constraint in problem.constraints)
    if has_changes and lasts and problem.where and not problem.withdraw_when:
        raise ValueError(
            "with input.envelope, problem.where and limits that last, problem.withdraw_when is required: a row may "
            "leave the filter because it was served, or because it was cancelled and should free what it took. Say "
            """which rows are cancelled, such as "status == 'cancelled'", or "false" if only a delete frees it"""
        )
    waits = _waiting_settings(grid)
    used = ledger_settings(problem, grid) + ["problem.withdraw_by"] * bool(problem.withdraw_by)
    if not used:
        return
    if is_spread:
        raise ValueError(
            f'{used[0]} does not work in layout "spread": a withdrawal would have to reach the shard that merges a '
            'name\'s windows, in order with them. Use layout "topic", or "keyed" with the name as each record\'s key'
        )
    if grid and grid.overlap > 1:
        raise ValueError(
            f"{used[0]} does not work with window.every: an event lies in several overlapping windows, and each "
            "would choose it anew. Remove window.every; for a rolling limit, give the constraint lasts = a duration"
        )
    for constraint in problem.constraints:
        if waits and not (constraint.lasts or constraint.lasting_settings()):
            raise ValueError(
                f"with {waits[0]}, every constraint must give lasts, lasts_field or period, and {constraint.title()} "
                "gives none. Otherwise an element that lost would win the next window beside the winner. "
                'If that is meant, give lasts = "window"'
            )
        if grid and constraint.period and Periods(constraint.period, grid.options.timezone).are_straddled_by(grid):
            whole = "an hour" if constraint.period == "1h" else "a day"
            raise ValueError(
                f"windows of {grid.options.size} would straddle two periods of {constraint.title()}, which has "
                f'period = "{constraint.period}". Give a window.size that divides {whole} in '
                f'{grid.options.timezone}, such as "5m"'
            )
