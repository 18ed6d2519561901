"""`kextd ledger`: seeing, releasing, exporting and importing pins."""

import gc
import heapq
import time
from collections.abc import Iterator, Sequence
from datetime import datetime
from itertools import groupby, islice
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from kextd import config, files
from kextd.cli import options, output, terminal
from kextd.client import lookup
from kextd.durations import SECOND
from kextd.engine import amendments
from kextd.engine.entries import FORMAT
from kextd.errors import KextdError, quote
from kextd.kafka.topics import Topics, connected
from kextd.problem.markers import Parcel
from kextd.upkeep import delivery, importing, lines, placing, stored
from kextd.upkeep.importing import Import
from kextd.upkeep.lines import Line
from kextd.upkeep.parcels import parcels
from kextd.upkeep.stored import Pinned, StoredShard, Unchosen, has_key
from kextd.upkeep.usage import KeyUse, key_uses

SHOWN = 50
_NOT_YET = "It is sent, and takes effect when a replica has read that far."

OneStream = Annotated[str | None, Option("--stream", help="Only this stream.", callback=options.valid_name)]


def list_(
    config_path: options.Config = None,
    stream: OneStream = None,
    id: Annotated[str | None, Option("--id", help="Only the element with this id.")] = None,
    key: Annotated[str | None, Option("--key", help="Only what has this key, such as a courier.")] = None,
    as_json: options.AsJson = False,
) -> None:
    """Show the pins with their ends, what waits, and each key's use of its limit. Changes nothing."""
    shards = read_shards(config.load(config_path))
    if as_json:
        found = (lines.line_of(shard, one) for shard in shards for one in _narrowed(shard, stream, id, key))
        output.write_json_lines(map(lines.written, found))
        return
    held = [(shard, list(_narrowed(shard, stream, id, key))) for shard in shards]
    pins = [(shard, [one for one in own if isinstance(one, Pinned)]) for shard, own in held]
    waiting = [(shard, [one for one in own if isinstance(one, Unchosen)]) for shard, own in held]
    _show("pinned", pins, ("chosen", "until", "takes up"))
    _show("waiting", waiting, ("time", "until", "weight"))
    if id is None:
        uses = [use for shard, own in pins for use in _uses(shard, own) if key in (None, use.key)]
        show_uses(f"{len(uses):,} key(s) in use, the fullest first" if uses else "", uses)


def read_shards(settings: config.Settings) -> list[StoredShard]:
    gc.disable()  # the pins hold no cycles, and the command ends soon
    with connected(settings.kafka) as topics, terminal.busy("Reading the checkpoints"):
        found = list(stored.shards(settings, topics))
    if not found:
        terminal.tell(f"There is no checkpoint in {settings.kafka.checkpoint_topic}.")
    return found


def _narrowed(shard: StoredShard, stream: str | None, id: str | None, key: str | None) -> Iterator[Pinned | Unchosen]:
    for one in shard.held(stream, key) if id is None else shard.with_id(id, stream):
        if isinstance(one, Pinned):
            if key is None or has_key([counted.use for counted in lines.line_of(shard, one).counts], key):
                yield one
        elif one.state == "waiting" and (key is None or has_key(one.version.footprint, key)):
            yield one


def _show(state: str, by_shard: Sequence[tuple[StoredShard, Sequence[Pinned | Unchosen]]], more: Sequence[str]) -> None:
    count = sum([len(own) for _, own in by_shard])
    terminal.say(f"{count:,} {state}", "bold")
    shown = islice((lines.line_of(shard, one) for shard, own in by_shard for one in own), SHOWN)
    if count:
        terminal.table(("stream", "id", *more), ((line.stream, line.id, *_cells(line)) for line in shown))
    if count > SHOWN:
        terminal.say(f"and {count - SHOWN:,} more; --stream, --id and --key narrow it, and --json lists all", "dim")
    terminal.say("")


def _cells(line: Line) -> tuple[str, str, str]:
    if line.state != "pinned":
        return when(line.time), when(line.until), f"{line.weight:,.10g}"
    taken = "; ".join(f"{counted.constraint}: {use_in_words(counted.use)}" for counted in line.counts)
    return when(line.chosen), when(line.until) or "no end", taken


def when(time: datetime | None) -> str:
    return time.isoformat().replace("+00:00", "Z") if time else ""


def use_in_words(use: object) -> str:
    if isinstance(use, list):
        return ", ".join(filter(None, map(use_in_words, use)))[:200]
    return "not known yet" if use is None else str(use)[:200]


def _uses(shard: StoredShard, pins: Sequence[Pinned]) -> Iterator[KeyUse]:
    for _, group in groupby(pins, lambda one: one.ledger.digest):
        own = list(group)
        yield from key_uses([shard.plans.current, shard.plan], own[0].ledger, [one.pin for one in own])


def show_uses(title: str, uses: Sequence[KeyUse]) -> None:
    if not uses:
        return
    terminal.say(title, "bold")
    fullest = heapq.nlargest(SHOWN, uses, key=lambda use: use.fullness)
    rows = ((*use[:3], f"{use.used:,}", "" if use.limit is None else f"{use.limit:,}") for use in fullest)
    terminal.table(("stream", "constraint", "key", "used", "limit"), rows)
    if len(uses) > SHOWN:
        terminal.say(f"and {len(uses) - SHOWN:,} more", "dim")


def release(
    id: Annotated[str, Argument(help="The element's id.")], config_path: options.Config = None, stream: OneStream = None
) -> None:
    """Take back one element, as a withdrawal of its id would: its pin is freed, or it waits no more."""
    settings = config.load(config_path)
    held = [(shard, one) for shard in read_shards(settings) for one in shard.with_id(id, stream)]
    names = sorted({one.name for _, one in held})
    if not names:
        raise KextdError(f"no element with the id {quote(id)} is pinned or waits. `kextd why` tells what became of it")
    if names[1:]:
        raise KextdError(f"the streams {', '.join(map(quote, names[:10]))} each have that id. Name one with --stream")
    found = importing.release(settings, [one for _, one in held])
    with connected(settings.kafka) as topics, terminal.busy("Releasing"):
        size = delivery.record_bytes(settings, topics)
        by_shard = parcels(found, {names[0]: held[0][0].number}, topics.shards(), size, is_repeatable=True)
        is_applied = delivery.deliver(settings, topics, by_shard)
    terminal.say(f"Released {quote(id)} in stream {quote(names[0])}." if is_applied else _NOT_YET)


def export(config_path: options.Config = None) -> None:
    """Write the pins, the elements that may yet be chosen, and their times to standard output."""
    settings = config.load(config_path)
    shards = read_shards(settings)
    if not shards:
        raise KextdError("there is nothing to export. Check kafka.group")
    if any(amendments.is_half_applied(shard.stored.entries) for shard in shards):
        raise KextdError("an import is being applied. Let a replica finish it, and export then")
    output.write_json_lines(map(lines.written, lines.exported(shards)))


@options.reads_file
def import_(
    file: options.File,
    config_path: options.Config = None,
    stream: Annotated[str | None, Option(help="Put every row in this stream.", callback=options.valid_name)] = None,
    *,
    dialect: files.Dialect,
) -> None:
    """Take in an export, or pin a file's events as of their own times, whether or not they fit."""
    settings = config.load(config_path)
    is_keyed = settings.kafka.layout == "keyed"
    if stream:
        options.check_stream(settings, stream)
    now = round(time.time() * SECOND)
    found = read_pins(settings, file, dialect, "Nothing was sent", now=now, stream=stream, is_keyed=is_keyed)
    with connected(settings.kafka) as topics:
        topics.ensure_topic(settings.kafka.input_topic)
        shard_of = _placed(topics, found) if is_keyed else dict.fromkeys(found.names, 0)
        with terminal.busy("Packing"):
            by_shard = parcels(found, shard_of, topics.shards(), delivery.record_bytes(settings, topics))
        pins, elements = found.count()
        found.names.clear()
        is_applied = not by_shard or delivery.deliver(settings, topics, by_shard, _with_progress)
    terminal.say(f"Imported {pins:,} pin(s) and {elements:,} element(s) that may yet be chosen.")
    if not is_applied:
        terminal.say(_NOT_YET)


def read_pins(
    settings: config.Settings,
    file: Path,
    dialect: files.Dialect,
    outcome: str,
    *,
    now: int = 0,
    stream: str | None = None,
    is_keyed: bool = False,
) -> Import:
    """`outcome` is what a bad row's message ends with."""
    gc.set_threshold(100_000, 20, 20)  # pins hold no cycles: walking them is wasted time
    bad = terminal.BadRows()
    rows = terminal.progress(settings.read_pins(file, dialect), "Reading the pins")
    found = importing.read(settings, rows, bad.add, now=now, stream=stream, is_keyed=is_keyed)
    if bad.count:
        bad.close("found")
        raise KextdError(f"{file} has bad rows. {outcome}")
    if (count := sum(found.count())) > (most := settings.limits.max_held_elements) and not is_keyed:
        raise KextdError(f"{file} has {count:,} elements, past limits.max_held_elements = {most:,}. {outcome}")
    if found.filtered:
        terminal.tell(f"Note: {found.filtered:,} row(s) do not pass problem.where, and pin nothing.")
    for title in sorted(found.dropped):
        terminal.tell(f"Note: the problem has no {title} any more, so what the pins took up of that is left out.")
    return found


def _placed(topics: Topics, found: Import) -> dict[str, int]:
    in_use: dict[str, int] = {}
    for shard in lookup.checkpoints(topics):
        names = [*(ledger.name for ledger in shard.ledgers), *(stream.stream for stream in shard.streams)]
        in_use |= dict.fromkeys(names, shard.shard)
    shards, assumed = placing.place(topics, found.names, in_use, found.header)
    if assumed:
        terminal.tell(f'Note: streams are placed by the partitioner "{assumed}". [kafka.client] can name another.')
    return shards


def _with_progress(parcels: Sequence[Parcel]) -> Iterator[Parcel]:
    """A line for each tenth of a long import, which a log can have too."""
    for done, parcel in enumerate(parcels):
        if len(parcels) >= 10 and done * 10 // len(parcels) > (done - 1) * 10 // len(parcels):
            terminal.tell(f"Importing: {done * 100 // len(parcels)}%")
        yield parcel


def forget(
    constraint: Annotated[
        str, Option(metavar="NAME", help="Its name, or else its type and fields, as a refusal gives.")
    ],
    config_path: options.Config = None,
) -> None:
    """Allow the next start under a changed problem to drop what the pins take up of one constraint."""
    settings = config.load(config_path)
    shards = read_shards(settings)
    titles = {title for shard in shards for ledger in shard.ledgers for title in ledger.head.titles}
    titles.update([lasting.constraint.title() for shard in shards for lasting in shard.plan.lasting])
    if constraint not in titles:
        known = f"it has {', '.join(map(quote, sorted(titles)))}" if titles else "it has none"
        raise KextdError(f"the ledger has no constraint {quote(constraint)}; {known}")
    with connected(settings.kafka) as topics:
        if any(shard.head.format < FORMAT for shard in shards) and topics.members():
            raise KextdError("replicas of an earlier release are running, and would stop at this. Stop them first")
        delivery.allow_forgetting(topics, [shard.number for shard in shards], constraint)
    terminal.say(f"The next start under a changed problem may drop the use of {constraint}.")
