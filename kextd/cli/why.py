"""`kextd why`: what has become of one element, in plain words."""

from typing import Annotated

from typer import Argument

from kextd import config
from kextd.cli import ledger, options, terminal
from kextd.cli.ledger import use_in_words, when
from kextd.client import history
from kextd.decisions.records import Decision
from kextd.durations import SECOND, in_words
from kextd.errors import KextdError, quote
from kextd.kafka.topics import connected
from kextd.upkeep import lines
from kextd.upkeep.lines import Line

_DECISIONS = {
    "chosen": "was chosen",
    "withdrawn": "was withdrawn or replaced before it was chosen",
    "released": "was released, and its pin was freed",
    "changed": "was changed: a new version took the place of its pin",
}
_REASONS = {
    "limit_used": "what was pinned before left it no room",
    "outweighed": "it did not fit beside the heavier set that was chosen",
    "priced_out": "the limit was saved for heavier elements",
    "let_go": "it was too light to be kept in memory",
    "ignored": "it had no weight, was not eligible, or broke a rule even alone",
    "no_row": "a table had no row for it, or no eligible one",
}


def why(
    id: Annotated[str, Argument(help="The element's id.")],
    config_path: options.Config = None,
    stream: ledger.OneStream = None,
) -> None:
    """Say what was decided of an id, and whether it is pinned or waits now. Changes nothing."""
    settings = config.load(config_path)
    shards = ledger.read_shards(settings)
    with connected(settings.kafka) as topics, terminal.busy("Reading the decisions"):
        decisions = [one for one in history.decisions_of(topics, id) if stream in (None, one.stream)]
    held = [lines.line_of(shard, one) for shard in shards for one in shard.with_id(id, stream)]
    if not decisions and not held:
        topic = settings.kafka.decision_topic
        decided = f"has no decision in {topic}" if topic else "decisions are kept only with kafka.decision_topic"
        raise KextdError(
            f"{quote(id)} is not pinned, does not wait, and {decided}. It may not have been read yet, or may have been "
            f"filtered out, or be in {settings.kafka.dead_letter_topic}"
        )
    for decision in decisions:
        terminal.say(f"In stream {decision.stream}, {id} {_decided(decision)}.")
    for line in held:
        terminal.say(f"In stream {line.stream}, {id} {_held(line)}.")


def _decided(decision: Decision) -> str:
    text = _DECISIONS.get(decision.decision, "was refused")
    if decision.row is not None:
        text += f" with row {decision.row}"
    if decision.window:
        text += f", in the window that ended at {decision.window.end}"
    if decision.waited:
        text += f", after it had waited for {in_words(round(decision.waited * SECOND))}"
    if decision.reason:
        text += f": {_REASONS[decision.reason]} ({decision.reason})"
    if decision.constraint:
        text += f". The constraint was {decision.constraint}" + (f", at {decision.key}" if decision.key else "")
    if decision.by:
        text += f". In its way stood {', '.join(decision.by)}"
    if decision.price is not None:
        text += f". It would have had to weigh over {decision.price:,.6g}"
    return text


def _held(line: Line) -> str:
    if line.state == "open":
        return f"waits for its {'window to close' if line.until else 'stream to end'}"
    if line.state == "waiting":
        return f"is waiting, and competes again in the windows that end by {when(line.until)}"
    parts = []
    for counted in line.counts:
        what = f" ({taken})" if (taken := use_in_words(counted.use)) else ""
        parts.append(f"{counted.constraint}{what} until {when(counted.until) or 'it is released'}")
    return f"is pinned. It counts against {', and '.join(parts)}"
