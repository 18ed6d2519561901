"""`kextd check`: is the configuration sound, does the broker answer, does a sample fit?"""

from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from kextd import config
from kextd.cli import options, terminal
from kextd.client import preflight
from kextd.constraints import Capacity, NoOverlap, values
from kextd.errors import BadEvent, KextdError
from kextd.formats import files
from kextd.streams.decoding import MARK, Decoder
from kextd.streams.markers import read_marker
from kextd.streams.stream import validate


@options.reads_file
def check(
    file: Annotated[Path | None, Argument(help=options.FILE_HELP, allow_dash=True, readable=False)] = None,
    config_path: options.Config = None,
    offline: Annotated[bool, Option("--offline", help="Do not try the broker.")] = False,
    *,
    dialect: files.Dialect,
) -> None:
    """Check the configuration, and then try the broker or, given FILE, report its ranges and bad rows."""
    settings = config.load(config_path)
    preflight.check_properties(settings.kafka)
    decoder = Decoder(settings.problem, settings.limits.max_record_bytes)
    terms = " + ".join(f"{c.extendibility()} for {c.type}" for c in settings.problem.constraints)
    terminal.say(f"The configuration is valid. k = {decoder.system.k} ({terms}).")
    terminal.say(f"Guarantee: the optimum is at most {decoder.system.guarantee} times a solution's weight.")
    if file:
        _check_rows(decoder, terminal.progress(files.read(file, settings.problem.roles(), dialect), "Checking"))
    elif not offline:
        _check_broker(settings)


def _check_broker(settings: config.Settings) -> None:
    found = preflight.check_broker(settings)
    terminal.say(f"The broker at {settings.kafka.bootstrap_servers} answers.")
    absent = "missing; `kextd run` will create it"
    terminal.table(("topic", "partitions"), ((name, t.partitions if t else absent) for name, t in found.items()))


def _check_rows(decoder: Decoder, rows: Iterable[files.Row]) -> None:
    bad, counts = terminal.BadRows(), Counter[str]()
    ranges: dict[str, tuple[Any, Any]] = {}
    for row in rows:
        try:
            event = decoder.decode(decoder.vet(row.value))
            if MARK in event:
                read_marker(row.value)
                counts["markers"] += 1
                continue
            for what, amount in _measures(decoder, event).items():  # bad rows too: they show what to declare
                least, most = ranges.get(what, (amount, amount))
                ranges[what] = min(least, amount), max(most, amount)
            counts["elements" if validate(decoder, event) else "ignored"] += 1
        except BadEvent as error:
            bad.add(row.line, row.flaw or error)
    bad.close("would be rejected")
    told = ", ".join(f"{counts[kind]:,} {kind}" for kind in ("elements", "ignored", "markers"))
    terminal.say(f"{counts.total() + bad.count:,} rows: {told}, {bad.count:,} bad.")
    terminal.table(("range of", "least", "most"), ((what, *ends) for what, ends in ranges.items()))
    if bad.count:
        raise KextdError("the file has bad rows; mend them, or widen the ranges in [problem]")


def _measures(decoder: Decoder, event: dict[str, Any]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for field, role in decoder.problem.roles().items():
        if role == "number":
            with suppress(BadEvent):
                found[field] = values.exact(event.get(field), field)
    for constraint in decoder.problem.constraints:
        with suppress(BadEvent):
            if isinstance(constraint, NoOverlap):
                start, end = (values.moment(event.get(field), field) for field in (constraint.start, constraint.end))
                found[f"length from {constraint.start} to {constraint.end}"] = end - start
            elif isinstance(constraint, Capacity):
                found[f"keys in {', '.join(constraint.fields)}"] = len(constraint.keys(event))
    return found
