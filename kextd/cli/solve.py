"""`kextd solve`: the daemon's own path, fed from a file."""

import gc
import time
from collections.abc import Iterator

from kextd import config
from kextd.cli import options, output, reading, terminal
from kextd.errors import KextdError
from kextd.formats import files
from kextd.streams.notices import Notices
from kextd.streams.offline import Offline
from kextd.streams.solutions import Solution


def solutions(settings: config.Settings, rows: Iterator[files.Row], bad: terminal.BadRows) -> Iterator[Solution]:
    """A solution for each marker in the rows, and then one for each stream or window that is still open."""
    plan, batches = reading.planned(settings, rows)
    run, notices = Offline(plan, settings.solver, settings.limits, time.time()), Notices(settings.problem)
    filtered = 0
    for batch in batches:
        taken = run.take([row.value for row in batch])
        notices.observe(taken.batch)
        filtered += taken.counts["filtered"]
        for place, error in taken.rejected:
            bad.add(batch[place].line, batch[place].flaw or error)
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
    bad.close("left out")
    if run.count and bad.count == run.count:
        raise KextdError("no row could be read as an event; `kextd check FILE` shows what the problem needs")


@options.reads_file
def solve(
    file: options.File,
    config_path: options.Config = None,
    as_json: options.AsJson = False,
    as_csv: options.AsCsv = False,
    *,
    dialect: files.Dialect,
) -> None:
    """Solve a file with the daemon's solver, and no broker."""
    settings = config.load(config_path)
    gc.set_threshold(100_000, 20, 20)  # batches and indexes hold no cycles: walking them is wasted time
    rows = files.read(file, settings.roles(), dialect)
    output.show(solutions(settings, terminal.progress(rows, "Reading"), terminal.BadRows()), as_json, as_csv)
