"""`kextd inspect` and `kextd reset`: an operator's view of the checkpoints."""

import sys
import time
from collections.abc import Iterable
from typing import Annotated, Any

import msgspec
import typer
from typer import Option

from kextd import config
from kextd.cli import options, terminal
from kextd.client import lookup, resets
from kextd.errors import KextdError
from kextd.kafka.topics import connected

SHOWN_STREAMS = 20
_LEDGER_KEPT = "The ledger is kept. A withdrawal among the events that are gone releases nothing, so its pin stays."
_LEDGER_REBUILT = (
    "The ledger is dropped, and built again from the events that the topic still has. What older events had pinned "
    "is forgotten, so limits that last may then be exceeded."
)
_LEDGER_LOST = (
    "The ledger is dropped: every pin and every waiting element is forgotten. Limits that last start empty, "
    "so what is in use now may be given out again. To keep it, run `kextd ledger export` first, and "
    "`kextd ledger import` afterwards."
)


def inspect(config_path: options.Config = None, as_json: options.AsJson = False) -> None:
    """Show what the checkpoints hold: streams, offsets, sizes and age. Changes nothing."""
    settings = config.load(config_path)
    with connected(settings.kafka) as topics, terminal.busy("Reading the checkpoints"):
        shards = [_describe(stored, settings) for stored in lookup.checkpoints(topics)]
    if as_json:
        sys.stdout.buffer.write(msgspec.json.encode(shards) + b"\n")
        return
    if not shards:
        terminal.say(f"There is no checkpoint in {settings.kafka.checkpoint_topic}.")
    for shard in shards:
        streams = sorted(shard["streams"], key=lambda stream: -stream["bytes"])
        terminal.say(
            f"Shard {shard['shard']}: {len(streams):,} stream(s), {shard['bytes']:,} bytes, format {shard['format']}, "
            f"{shard['age_seconds']:,.0f} s old{'' if shard['same_problem'] else ', last run with another problem'}",
            "bold",
        )
        terminal.say(f"Offsets, by partition: {_offsets(shard['offsets'].items())}")
        if ledgers := shard["ledgers"]:
            pinned, waiting = (sum(ledger[count] for ledger in ledgers) for count in ("pinned", "waiting"))
            terminal.say(
                f"The ledger has {pinned:,} pinned and {waiting:,} waiting elements, of {len(ledgers):,} name(s)."
            )
        if streams:
            rows = (["" if cell is None else cell for cell in stream.values()] for stream in streams[:SHOWN_STREAMS])
            terminal.table(list(streams[0]), rows)
        if len(streams) > SHOWN_STREAMS:
            terminal.say(f"and {len(streams) - SHOWN_STREAMS:,} more; --json lists all", "dim")


def _describe(stored: lookup.ShardSummary, settings: config.Settings) -> dict[str, Any]:
    return {
        "shard": stored.shard,
        "format": stored.head.format,
        "same_problem": stored.head.problem == settings.problem.fingerprint(),
        "age_seconds": time.time() - stored.head.time,
        "bytes": stored.nbytes,
        "offsets": stored.head.offsets,
        "streams": [stream._asdict() for stream in stored.streams],
        "ledgers": [{"stream": head.name, "pinned": head.pinned, "waiting": head.waiting} for head in stored.ledgers],
    }


def _offsets(offsets: Iterable[tuple[int, int]]) -> str:
    return ", ".join(f"{partition}: {offset}" for partition, offset in sorted(offsets))


def reset(
    config_path: options.Config = None,
    start_over: Annotated[bool, Option("--start-over", help="Drop every open stream, and read from --from.")] = False,
    accept_gap: Annotated[bool, Option("--accept-gap", help="Keep the streams; skip the lost input.")] = False,
    start: Annotated[resets.Start, Option("--from", help="`committed` is where the group was.")] = "earliest",
    yes: Annotated[bool, Option("--yes", help="Do not ask.")] = False,
) -> None:
    """Get past a checkpoint that the daemon refuses. Stop every replica first."""
    if start_over == accept_gap:
        raise KextdError("give exactly one of --start-over and --accept-gap")
    settings = config.load(config_path)
    effect = "goes on without the events that are gone; solutions will not know of them"
    if start_over:
        again = ", and publishes their solutions again" if start == "earliest" else ""
        effect = f"drops every open stream, reads from the {start} offsets{again}"
    terminal.tell(f"Group {settings.kafka.group} {effect}.")
    if settings.has_ledger():
        terminal.tell(_LEDGER_KEPT if accept_gap else _LEDGER_REBUILT if start == "earliest" else _LEDGER_LOST)
    if not yes and not (sys.stdin.isatty() and typer.confirm("Go ahead?", err=True)):
        raise KextdError("nothing was changed; confirm with --yes")
    with connected(settings.kafka) as topics:
        offsets = resets.start_over(settings, topics, start) if start_over else resets.accept_gap(settings, topics)
    terminal.say(f"Done. Offsets, by partition: {_offsets(offsets.items())}")
