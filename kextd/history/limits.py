"""`limit_field` in windows: a key's latest limit by time holds, whichever event carried it."""

from collections.abc import Callable, Sequence
from itertools import compress
from operator import not_

import msgspec
from msgspec.structs import replace

from kextd.expressions.values import Exact
from kextd.problem.plan import Plan
from kextd.problem.versions import Stamp, Version
from kextd.problem.windows import FOREVER


class CarriedLimit(msgspec.Struct, array_like=True, gc=False):
    """The latest limit of one key. It is stored."""

    id: str
    """Its rule's `Plan.limit_prefixes`, and then the key."""
    stamp: Stamp
    amount: Exact
    until: int = FOREVER
    """It is of no use in a window that ends after this."""


Latest = Callable[[str], CarriedLimit | None]
"""Finds a limit by its id."""


def note(plan: Plan, latest: dict[str, CarriedLimit], versions: Sequence[Version]) -> None:
    """Take in the limits that some versions carry."""
    for number, rule in plan.carriers:
        prefix = plan.limit_prefixes[number]
        for version in versions:
            piece = version.footprint[number]
            for key, amount in () if piece is None else rule.carried(piece):  # None: it is read at the close
                known = latest.get(prefix + key)
                if not known or known.stamp < version.stamp:
                    latest[prefix + key] = CarriedLimit(prefix + key, version.stamp, amount)


def applied(plan: Plan, latest: Latest, versions: list[Version]) -> list[Version]:
    """The versions, each with the latest limits in place of its own. One that has others is a copy."""
    if not plan.carriers:
        return versions
    versions = versions.copy()
    for number, rule in plan.carriers:
        prefix = plan.limit_prefixes[number]
        for place, version in enumerate(versions):
            own = dict(rule.carried(version.footprint[number]))
            limits = [known.amount if (known := latest(prefix + key)) else own[key] for key in own]
            if limits != list(own.values()):
                footprint = list(version.footprint)
                footprint[number] = rule.with_limits(footprint[number], limits)
                versions[place] = replace(version, footprint=tuple(footprint))
    return versions


def split_by_limits(plan: Plan, versions: Sequence[Version]) -> tuple[list[Version], list[Version]]:
    """For versions that have the latest limits: those that keep to them alone, and those that do not."""
    fit = [True] * len(versions)
    for number, rule in plan.carriers:
        pieces = [version.footprint[number] for version in versions]
        obstacles = rule.usage().obstacles(pieces)
        fit = [fits and obstacle is None for fits, obstacle in zip(fit, obstacles, strict=True)]
    return list(compress(versions, fit)), list(compress(versions, map(not_, fit)))
