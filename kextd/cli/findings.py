"""What `kextd check` says about a problem, and about what it makes of some records."""

from collections import Counter
from collections.abc import Iterator, Sequence
from datetime import UTC
from decimal import Decimal
from fractions import Fraction

from kextd import config, zones
from kextd.cli import terminal
from kextd.constraints.stated import names
from kextd.diagnostics import spans
from kextd.diagnostics.report import CheckReport, Example
from kextd.errors import quote
from kextd.expressions import Expression
from kextd.problem.lasting import numbered_rules
from kextd.solver.greedies import guarantee, log_k

MOST_FIELDS = 60
_KINDS = {bool: "true or false", int: "number", float: "number", Decimal: "number", str: "text", list: "list"}
_RARE = {"filtered": "filtered", "duplicate": "duplicates", "withdrawn": "withdrawals", "tombstone": "tombstones"}


def describe(settings: config.Settings) -> None:
    problem = settings.problem
    terms = " + ".join(f"{constraint.least_k()} for {constraint.type}" for constraint in problem.constraints)
    terms += " + 1 for pair" if problem.pair else ""
    zone = zones.named(settings.window.timezone) if settings.window else UTC
    grows = any(rule.is_open_ended for _, _, rule in numbered_rules(problem, zone))
    terminal.say(f"The configuration is valid. k = {problem.k()} ({terms}).")
    terminal.say(f"Guarantee: the optimum is at most {guarantee(log_k(problem.k()))} times a solution's weight.")
    if grows:
        terminal.say("Both grow if a stream's costs, lengths or numbers of keys vary; each solution states its own.")
    terminal.say("")
    for sentence in _sentences(settings):
        terminal.say(sentence)
    grid = settings.grid()
    for number, constraint in enumerate(problem.constraints, 1):
        scope = f", counting only those where {Expression(constraint.where)}" if constraint.where else ""
        name = f" ({constraint.name})" if constraint.name else ""
        terminal.say(f"Rule {number}{name}: {constraint.meaning()}{scope}.")
        if grid or constraint.lasting_settings():
            terminal.say(f"  {spans.span(constraint, grid)}.")
    if grid:
        terminal.say("")
        for sentence in spans.waits(grid):
            terminal.say(sentence)
    terminal.say("")


def _sentences(settings: config.Settings) -> Iterator[str]:
    problem, window = settings.problem, settings.window
    yield from (_table(name, settings) for name in settings.tables)
    for name, formula in problem.fields.items():
        yield f"{name} is {Expression(formula)}."
    if problem.end_when:
        yield f"An event where {Expression(problem.end_when)} ends its stream."
    if problem.where:
        yield f"Only events where {Expression(problem.where)} count."
    id = " and ".join(names(problem.id))
    if problem.withdraw_when:
        which = f"every one with its {problem.withdraw_by}" if problem.withdraw_by else f"the one with its {id}"
        yield f"An event where {Expression(problem.withdraw_when)} takes back {which}."
    if id and (problem.on_repeat == "replace" or settings.input.envelope):
        yield f"A later event with the same {id} replaces the earlier."
    if problem.pair:
        yield f"Each event may be paired with one row of {problem.pair}."
    if problem.eligible:
        yield f"{'A pair' if problem.pair else 'An event'} can be chosen only if {Expression(problem.eligible)}."
    if problem.reopen_when:
        yield f"A chosen event is released, and competes again, once {Expression(problem.reopen_when)}."
    apart = [*names(problem.stream)]
    if window:
        apart.append(
            f"{window.size} window of {window.time}" + (f" (one every {window.every})" if window.every else "")
        )
    goal = (
        f"the events with the greatest total {problem.weight}" if isinstance(problem.weight, str) else "the most events"
    )
    yield f"For each {' and '.join(apart)}, choose {goal}." if apart else f"Choose {goal}."


def _table(name: str, settings: config.Settings) -> str:
    table = settings.tables[name]
    source = table.file or f"topic {table.topic or settings.kafka.input_topic}"
    parts = [f"Table {name} has the latest row of each {' and '.join(names(table.key))} in {source}"]
    if table.where:
        parts.append(f", among those where {Expression(table.where)}")
    if table.keep:
        parts.append(f", for {table.keep}")
    if table.delete_when:
        parts.append(f". A record where {Expression(table.delete_when)} removes it")
    if table.on:
        parts.append(f". An event finds its row by its {' and '.join(names(table.on))}")
    return "".join(parts) + "."


def report(found: CheckReport, unit: str, place: str) -> None:
    """`unit` is what a record is called, and `place` what its label is."""
    counts = found.counts
    told = [f"{counts['kept'] + counts['passed_over']:,} elements", f"{counts['ignored']:,} ignored"]
    told += [f"{found.records - counts.total():,} markers", f"{counts['rejected'] + counts['late']:,} bad"]
    told += [f"{counts[outcome]:,} {word}" for outcome, word in _RARE.items() if counts[outcome]]
    terminal.say(f"{found.records:,} {unit}s: {', '.join(told)}.")
    if counts["ignored"]:
        terminal.say("An event is ignored if its weight is not above 0, or if it breaks a rule even alone.")
    for name, lookups in found.lookups().items():
        terminal.say(f"Table {name}: {lookups.found:,} of {lookups.asked:,} lookups find a row.")
    _examples(f"The first filtered {unit}s:", place, found.filtered)
    _examples("Computed for the first elements:", place, found.computed)
    if found.ranges:
        terminal.say("")
        rows = ((what, _shown(least), _shown(most)) for what, (least, most) in found.ranges.items())
        terminal.table(("range of", "least", "most"), rows)
    terminal.say("")
    if (k := found.plan.system.k(found.spans)) != found.problem.k():
        terminal.say(f"With these ranges in one stream, k = {k}.")
    for number, (constraint, slack) in enumerate(zip(found.problem.constraints, found.slack, strict=True), 1):
        rule = f"Rule {number} ({constraint.name or constraint.type}) binds nothing"
        if slack.loose and slack.elements:
            terminal.say(f"{rule} here: it holds even if every element is chosen.")
        elif slack.loose and constraint.where and counts["kept"]:
            terminal.say(f"{rule} here: no element has {Expression(constraint.where)}.")
        elif keys := slack.loose_keys():
            more = f" and {len(keys) - 5:,} more" if keys[5:] else ""
            terminal.say(f"{rule} for {', '.join(map(quote, keys[:5]))}{more}: all their elements fit.")


def _examples(title: str, place: str, examples: Sequence[Example]) -> None:
    if examples:
        terminal.say("")
        terminal.say(title)
        rows = ((label, *map(_shown, fields.values())) for label, fields in examples)
        terminal.table((place, *examples[0].fields), rows)


def list_fields(events: Sequence[object]) -> None:
    """Each field by the name that a problem would give it, with its kinds of value and an example."""
    kinds: dict[str, Counter[str]] = {}
    examples: dict[str, object] = {}
    for event in events:
        for name, value in _leaves(event, ""):
            if name in kinds or len(kinds) < MOST_FIELDS:
                kinds.setdefault(name, Counter())[_KINDS.get(type(value), "object")] += 1
                examples.setdefault(name, value)
    if kinds:
        rows = ((name, ", ".join(seen), f"{seen.total():,}", _shown(examples[name])) for name, seen in kinds.items())
        terminal.table(("field", "holds", "records", "such as"), rows)
        if len(kinds) == MOST_FIELDS:
            terminal.say(f"Only the first {MOST_FIELDS} fields are shown.")
        terminal.say("")


def _leaves(value: object, name: str) -> Iterator[tuple[str, object]]:
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _leaves(item, f"{name}.{key}" if name else key)
    elif value is not None:
        yield name[:60], value


def _shown(value: object) -> str:
    if value is None or isinstance(value, bool):
        return {None: "null", True: "true", False: "false"}[value]
    if isinstance(value, list):
        return f"[{', '.join(quote(item, 20) for item in value[:3])}{', …' * (len(value) > 3)}]"
    if isinstance(value, Fraction) or (isinstance(value, Decimal) and len(value.as_tuple().digits) > 15):
        value = float(value)
    return f"{value:.12g}" if isinstance(value, float) else quote(value, 40)
