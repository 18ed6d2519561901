"""Replaying a history from Python, through the daemon's own rules. It needs no Kafka."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import islice
from os import PathLike
from pathlib import Path
from typing import Any

from kextd.api import BATCH, Event, encoded
from kextd.decisions.records import Decision, Page
from kextd.engine.offline import Offline
from kextd.engine.solutions import Solution
from kextd.errors import BadEvent


def _raise(error: BadEvent) -> None:
    raise error


def replay(
    settings: str | PathLike[str] | Mapping[str, Any],
    events: Iterable[Event],
    *,
    on_rejected: Callable[[BadEvent], object] = _raise,
    on_decision: Callable[[Decision], object] | None = None,
) -> Iterator[Solution]:
    """The solutions of some events, each a mapping or JSON: what `kextd solve` gives for a file of them.

    `settings` is the path of a configuration, or its sections as a mapping. Windows, waits, pacing and limits that
    last all hold as they do in the daemon. An event that it would dead-letter raises BadEvent, unless `on_rejected`
    takes the error instead. `on_decision` is called with each decision, before the solution that it goes with.
    """
    from kextd import config  # which `Solver` does without
    from kextd.codecs.options import Input

    loaded = config.from_mapping(settings) if isinstance(settings, Mapping) else config.load(Path(settings))
    plan = loaded.plan(Input(), decides=on_decision is not None)

    def hand_over(page: Page) -> None:
        assert on_decision
        for decision in page.decisions():
            on_decision(decision)

    run = Offline(plan, loaded.solver.memory(), loaded.limits, on_decisions=hand_over)
    return _solutions(run, iter(events), on_rejected)


def _solutions(run: Offline, events: Iterator[Event], on_rejected: Callable[[BadEvent], object]) -> Iterator[Solution]:
    def due() -> Iterator[Solution]:
        yield from run.solutions()
        for error in run.take_strays():
            on_rejected(error)

    while batch := list(map(encoded, islice(events, BATCH))):
        # An empty value is rejected in place of one that is not JSON, so that later events keep their numbers.
        values = [b"" if isinstance(value, BadEvent) else value for value in batch]
        for index, error in run.take(values).rejected:
            value = batch[index]
            on_rejected(value if isinstance(value, BadEvent) else error)
        yield from due()
    run.end()
    yield from due()
