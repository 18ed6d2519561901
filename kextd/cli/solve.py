"""`kextd solve`: the daemon's own path, fed from a file."""

import gc
from collections.abc import Callable, Iterator
from typing import Annotated

from typer import Option

from kextd import config, files
from kextd.cli import options, output, reading, terminal
from kextd.diagnostics.notices import Notices
from kextd.engine.offline import Offline, PassResults
from kextd.engine.solutions import Solution
from kextd.errors import KextdError

WELL_CERTIFIED = 0.99
Passes = Annotated[int, Option(min=1, help="Read the file so many times, each from what the last one learned.")]


def learn(settings: config.Settings, rows: Iterator[files.Row], earlier: PassResults) -> PassResults:
    """A pass that is not the last. Bad rows are left for that to report."""
    plan, batches = reading.planned(settings, rows)
    run = Offline(plan, settings.solver.memory(), settings.limits, earlier)
    results = PassResults()
    for batch in batches:
        run.take([row.value for row in batch])
        results.update(run.results())
    run.end()
    with terminal.busy("Solving"):
        return results | dict(run.results())


def solutions(
    settings: config.Settings,
    rows: Iterator[files.Row],
    bad: terminal.BadRows,
    earlier: PassResults | None,
    advise: Callable[[str], None],
) -> Iterator[Solution]:
    """A solution for each marker in the rows, and then one for each stream or window that is still open."""
    plan, batches = reading.planned(settings, rows)
    run = Offline(plan, settings.solver.memory(), settings.limits, earlier)
    notices = Notices(settings.problem, settings.window)
    filtered = 0
    for batch in batches:
        taken = run.take([row.value for row in batch])
        notices.observe(taken.batch, taken.suspicions)
        filtered += taken.counts["filtered"]
        for index, error in taken.rejected:
            bad.add(batch[index].line, batch[index].flaw or error)
        yield from run.solutions()
    if not run.count:
        terminal.tell("The file has no rows.")
    elif filtered == run.count:
        terminal.tell("Every row was filtered out by problem.where; `kextd check FILE` shows why.")
    reading.tell(notices)
    run.end()
    with terminal.busy("Solving"):
        last = list(run.solutions())
    yield from last
    for error in run.take_strays():
        bad.add(None, error)
    if earlier is None and run.least_certified < WELL_CERTIFIED:
        advise("Not all events could be held. With --passes 2, the solution may improve, and its bound tighten.")
    bad.close("left out")
    if run.count and bad.count == run.count:
        raise KextdError("no row could be read as an event; `kextd check FILE` shows what the problem needs")


@options.reads_file
def solve(
    file: options.File,
    config_path: options.Config = None,
    as_json: options.AsJson = False,
    as_csv: options.AsCsv = False,
    passes: Passes = 1,
    *,
    dialect: files.Dialect,
) -> None:
    """Solve a file with the daemon's solver, and no broker."""
    settings = config.load(config_path)
    gc.set_threshold(100_000, 20, 20)  # batches and indexes hold no cycles: walking them is wasted time
    if passes > 1 and (str(file) == "-" or (file.exists() and not file.is_file())):
        raise KextdError("--passes needs a file that can be read again, not a pipe; save it first")

    if passes > 1 and settings.has_ledger():
        raise KextdError("--passes does not work with limits that last; to hold more, raise solver.hold_elements")

    def rows(doing: str) -> Iterator[files.Row]:
        return terminal.progress(files.read(file, settings.roles(), dialect), doing)

    earlier = None
    for number in range(1, passes):
        if not (earlier := learn(settings, rows(f"Pass {number}"), earlier or {})):
            break
    advise = terminal.tell if as_json or as_csv else terminal.say
    output.show(solutions(settings, rows("Reading"), terminal.BadRows(), earlier, advise), as_json, as_csv)
