"""In plain words: what each constraint spans, and how long an event may wait for its answer."""

from collections.abc import Iterator

from kextd.constraints import AnyConstraint
from kextd.durations import SECOND, duration, in_words
from kextd.expressions import Expression
from kextd.problem.windows import FOREVER, Grid

QUICK = 'For a quick answer, set window.grace = "1s" and window.idle = "1s".'
SLOW = 5 * SECOND
"""A window that may be published later than this after its end is worth a hint."""
OVERHEAD = 2 * SECOND
"""What it takes a daemon that keeps up to notice that its input is idle, to solve a window, and to commit."""
_PERIODS = {"1h": "hour", "1d": "day", "1w": "week, from Monday,", "1mo": "month"}


def span(constraint: AnyConstraint, grid: Grid | None) -> str:
    """How long a choice counts against a constraint, as a sentence without its full stop."""
    if not constraint.lasts_while:
        return _span(constraint, grid)
    condition = Expression(constraint.lasts_while)
    if constraint.lasting_settings() == ["lasts_while"]:
        return f"A chosen event goes on counting while {condition}"
    return f"{_span(constraint, grid)}. It stops counting sooner once {condition} is no longer true"


def _span(constraint: AnyConstraint, grid: Grid | None) -> str:
    unit = "window" if grid else "stream"
    if constraint.period:
        zone = grid.options.timezone if grid else "UTC"
        paced = ", and is paced to last that long" if constraint.pace else ""
        return f"This limit is for each calendar {_PERIODS[constraint.period]} in {zone}{paced}"
    if constraint.lasts_field:
        field = constraint.lasts_field
        return f"After its {unit} ends, a chosen event goes on counting for as many seconds as its field {field} says"
    if constraint.lasts == "interval":
        return "A chosen event goes on counting until its interval ends"
    if constraint.lasts == "forever":
        return "A chosen event counts for ever, unless it is withdrawn"
    if constraint.lasts in (None, "window"):
        return f"This limit starts afresh in each {unit}"
    lasts = duration(constraint.lasts or "")
    if grid and lasts <= grid.size:
        return f"This limit starts afresh in each window, since {constraint.lasts} is over before the next one ends"
    return f"After its {unit} ends, a chosen event goes on counting for {in_words(lasts)}"


def waits(grid: Grid) -> Iterator[str]:
    options = grid.options
    if grid.waits:
        limits = [f"for up to {in_words(grid.wait)}"] if options.wait else []
        if options.wait_until:
            limits.append(f"until its {options.wait_until}")
        yield f"An event that is not chosen competes again in later windows, {', but only '.join(limits)}."
    waited = grid.size + grid.wait // grid.size * grid.size
    parts = [f"{in_words(grid.size)} of its window"]
    if grid.wait:
        parts.append(f"{in_words(waited - grid.size)} of waiting")
    parts.append(f"{in_words(grid.grace)} of grace")
    beyond = f" after its {options.wait_until}" if options.wait_until and not options.wait else ""
    if grid.idle == FOREVER:
        yield (
            f"The longest wait for an answer is {in_words(waited + grid.grace)}{beyond} while events keep coming: "
            f"{', '.join(parts)}. If they stop, it has no limit, since window.idle is never."
        )
        return
    after_end = grid.grace + grid.idle + OVERHEAD
    yield (
        f"The longest wait for an answer is about {in_words(waited + after_end)}{beyond}: {', '.join(parts)}, "
        f"up to {in_words(grid.idle)} more if the input falls idle, and {in_words(OVERHEAD)} to solve and commit."
    )
    if after_end > SLOW and after_end > grid.size / 10:
        yield QUICK
