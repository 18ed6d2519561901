"""Replaying a history from Python, through the daemon's own rules. It needs no Kafka."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import count, islice
from os import PathLike
from pathlib import Path
from typing import Any

from kextd.api import BATCH, Event, encoded
from kextd.decisions.records import Decision, Page
from kextd.engine.solutions import Solution
from kextd.errors import BadEvent
from kextd.offline.run import Listeners, Offline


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
    from kextd.codecs.options import InputOptions

    loaded = config.from_mapping(settings) if isinstance(settings, Mapping) else config.load(Path(settings))
    plan = loaded.plan(InputOptions(), decides=on_decision is not None)

    def hand_over(page: Page) -> None:
        assert on_decision
        for decision in page.decisions():
            on_decision(decision)

    unwritable: dict[int, BadEvent] = {}
    """By number, the events that cannot be written as JSON. An empty value is rejected in the place of each."""

    def batches() -> Iterator[list[bytes]]:
        source = iter(events)
        for first in count(1, BATCH):
            values = list(map(encoded, islice(source, BATCH)))
            if not values:
                return
            unwritable.update({n: value for n, value in enumerate(values, first) if isinstance(value, BadEvent)})
            yield [b"" if isinstance(value, BadEvent) else value for value in values]

    def reject(_: int, number: int, error: BadEvent) -> None:
        on_rejected(unwritable.pop(number, error))

    listeners = Listeners(on_rejected=reject, on_decisions=hand_over)
    return Offline(plan, loaded.solver.memory(), loaded.limits, listeners).run(batches())
