"""`kextd result`."""

import os
import select
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack
from datetime import datetime
from itertools import chain
from pathlib import Path
from typing import Annotated
from zoneinfo import ZoneInfo

from typer import Option

from kextd import config
from kextd.cli import options, output, saving, terminal
from kextd.client import lookup
from kextd.client.history import Published
from kextd.client.results import SolutionTopic
from kextd.client.search import MOST_NAMES, Search
from kextd.config import Kafka
from kextd.engine.solutions import Solution
from kextd.errors import KextdError, quote
from kextd.kafka.topics import connected
from kextd.problem.options import DEFAULT_STREAM
from kextd.report.run import Fate, Run

GLANCE = 2000
"""Where streams have names and none is asked for, how many solutions are looked through for the default stream."""


def result(
    config_path: options.Config = None,
    stream: Annotated[
        str | None,
        Option(help="The stream's name.", callback=options.valid_name, show_default="default; for several, all"),
    ] = None,
    window: Annotated[
        str | None, Option(metavar="TIME", help="The window that starts at this ISO 8601 time, or else contains it.")
    ] = None,
    follow: Annotated[bool, Option("--follow", "-f", help="Print each new solution, until Ctrl-C.")] = False,
    wait: Annotated[float, Option(min=0, metavar="SECONDS", help="Wait this long for one that is on its way.")] = 0,
    as_json: options.AsJson = False,
    as_csv: options.AsCsv = False,
    since: Annotated[str | None, Option(metavar="TIME", help="Print every solution from this time on.")] = None,
    until: Annotated[str | None, Option(metavar="TIME", help="Print every solution before this time.")] = None,
    report_path: saving.ReportPath = None,
) -> None:
    """Print a stream's latest solution, that of one window, those of a span of time, or each new one."""
    output.check_form(as_json, as_csv)
    if since is not None or until is not None or report_path:
        if follow or window is not None or wait:
            raise KextdError("--since, --until and --report look back, so they take no --follow, --window or --wait")
        _look_back(config_path, stream, (since, until), report_path, as_json, as_csv)
    elif follow:
        if window is not None or wait:
            raise KextdError("--follow prints every new solution until Ctrl-C, so it takes neither --window nor --wait")
        _follow(config.load(config_path).kafka, stream, as_json, as_csv)
    else:
        output.show([_find(config.load(config_path), stream, window, wait)], as_json, as_csv)


def _find(settings: config.Settings, stream: str | None, window: str | None, wait: float) -> Solution:
    deadline = time.monotonic() + wait
    name = stream or DEFAULT_STREAM
    at = _time("--window", window, settings)
    guessing = not stream and (bool(settings.problem.stream) or settings.kafka.layout == "keyed")
    with connected(settings.kafka) as topics, terminal.busy("Looking for the solution"):
        current = not wait or lookup.await_markers(topics, name, deadline)
        search = Search(SolutionTopic(topics, name), name, at)
        cut_short = search.look_back(GLANCE if guessing else None)
        if wait:
            if guessing and not search.has_stream and search.others:
                terminal.tell(f"Waiting for stream {quote(name)}. {_others(search)}")
            grid = settings.grid()
            search.wait(deadline, overlapping=bool(grid and grid.overlap > 1))
    if not search.found:
        raise KextdError(_absence(search, name, at, cut_short, settings))
    if not current:
        terminal.tell("The daemon is not known to have caught up: a newer solution may be on its way.")
    return search.found


def _look_back(
    config_path: Path | None,
    stream: str | None,
    times: tuple[str | None, str | None],
    report_path: Path | None,
    as_json: bool,
    as_csv: bool,
) -> None:
    settings = config.load(config_path)
    kafka = settings.kafka
    since = _time("--since", times[0], settings)
    until = _time("--until", times[1], settings)
    if since and until and until <= since:
        raise KextdError("--until has to be later than --since")
    run = Run(has_decisions=bool(kafka.decision_topic), may_release=settings.may_release())
    with ExitStack() as stack:
        if report_path:
            spared = [config_path or config.DEFAULT_PATH]
            stack.enter_context(saving.reported(report_path, run, settings, kafka.input_topic, spared))
        grid = settings.grid()
        history = Published(stack.enter_context(connected(kafka)), grid, stream, since, until)
        solutions = history.solutions()
        if not (first := next(solutions, None)):
            which = f" for stream {quote(stream)}" if stream else ""
            raise KextdError(f"no solution{which} in {kafka.solution_topic} lies in that span of time")
        solutions = chain([first], solutions)
        if report_path:
            solutions = _gathering(history, solutions, run)
        output.show_run(solutions, settings, as_json, as_csv, is_brief=bool(report_path))


def _gathering(history: Published, solutions: Iterator[Solution], run: Run) -> Iterator[Solution]:
    """Fill a report as the solutions go by."""
    for solution in solutions:
        run.add_solution(solution)
        yield solution
    for decision in history.decisions():
        run.add_decision(decision)
    run.has_decisions = bool(run.fates)
    if run.fates and (decided := run.fates[Fate("chosen", None, None)]) != run.totals.chosen:
        run.remarks.append(
            f"{decided:,} decisions of this span say chosen, but its solutions have {run.totals.chosen:,} elements. "
            "So reasons and waits are incomplete: see the decision topic's retention, and who else writes to it."
        )
    for reason, place in history.rejections():
        run.add_rejection(reason, place)
    run.remarks += [f"The broker denied access to {topic}, so that is left out." for topic in history.denied]


def _time(option: str, text: str | None, settings: config.Settings) -> datetime | None:
    """One with no zone is in that of the windows, so that a date picks that day."""
    if text is None:
        return None
    try:
        at = datetime.fromisoformat(text.strip())
    except ValueError:
        raise KextdError(
            f"{option} takes an ISO 8601 time, such as 2026-03-01 or 2026-03-01T10:00:00Z, not {quote(text)}"
        ) from None
    return at if at.tzinfo else at.replace(tzinfo=ZoneInfo(settings.window.timezone if settings.window else "UTC"))


def _absence(search: Search, name: str, at: datetime | None, cut_short: bool, settings: config.Settings) -> str:
    where = settings.kafka.solution_topic
    if cut_short:
        where = f"the latest {GLANCE:,} solutions in {where} (--stream {name} searches all)"
    if at and search.nearest:
        nearest = (f"  {w.start} to {w.end}" for w in sorted(search.nearest, key=lambda w: w.start))
        missing = f"no window of stream {quote(name)} contains {at.isoformat()} in {where}"
        return "\n".join([f"{missing}: it is still open, or had no event. The nearest are:", *nearest])
    if at and search.has_stream:
        return f"no solution of stream {quote(name)} in {where} has a window. Leave out --window"
    cause = "has a window closed" if settings.window else "was the stream ended"
    advice = f"Is `kextd run` running, and {cause}? --wait SECONDS waits for it"
    if search.others:
        advice = f"{advice}\n{_others(search)}"
    return f"no solution for stream {quote(name)} in {where}. {advice}"


def _others(search: Search) -> str:
    names = ", ".join(map(quote, list(search.others)[:MOST_NAMES]))
    more = " and more" if len(search.others) > MOST_NAMES else ""
    return f"There are solutions for {names}{more}. --stream NAME picks one, and --follow shows all as they come."


def _follow(kafka: Kafka, stream: str | None, as_json: bool, as_csv: bool) -> None:
    try:
        with connected(kafka) as topics:
            solutions = SolutionTopic(topics, stream).follow(each_turn=_check_reader)
            which = f"stream {quote(stream)}" if stream else "every stream"
            terminal.tell(f"Following {which} in {kafka.solution_topic}. Ctrl-C stops.")
            output.show_each(solutions, as_json, as_csv)
    except KeyboardInterrupt:
        pass
    except (BrokenPipeError, SystemExit):  # rich turns the first into the second
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or the flush at exit would fail again


def _check_reader() -> None:
    """`| head -1` must not have to wait for a second solution."""
    if hasattr(select, "poll"):
        (pipe := select.poll()).register(sys.stdout, 0)
        if any(events & (select.POLLERR | select.POLLHUP) for _, events in pipe.poll(0)):
            raise BrokenPipeError
