"""`kextd solve`: the daemon's own path, fed from a file."""

import gc
import sys
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Annotated

from msgspec.structs import replace
from typer import Option

from kextd import config, files
from kextd.cli import ledger, options, output, reading, saving, terminal
from kextd.cli.tables import TableFiles, TableOption
from kextd.decisions.records import Page
from kextd.diagnostics.notices import Notices
from kextd.engine.intake import Processed
from kextd.engine.solutions import Solution
from kextd.errors import BadEvent, KextdError
from kextd.offline.run import Listeners, Offline, PassResults
from kextd.offline.sorting import Portion, portions
from kextd.problem.markers import Parcel
from kextd.problem.windows import NEVER
from kextd.report.baseline import Baseline
from kextd.report.run import Run
from kextd.upkeep.parcels import parcels

WELL_CERTIFIED = 0.99
Passes = Annotated[int, Option(min=1, help="Read the file so many times, each from what the last one learned.")]
SkipBadRows = Annotated[bool, Option("--skip-bad-rows", help="Exit with 0 even if some rows could not be used.")]
Pinned = Annotated[
    Path | None, Option(metavar="FILE", readable=False, help="Start from an export, or with these events pinned.")
]
DecisionsPath = Annotated[
    Path | None,
    Option("--decisions", metavar="FILE", readable=False, help="Write what became of each element, as JSON lines."),
]


def learn(settings: config.Settings, rows: Iterator[files.Row], earlier: PassResults) -> PassResults:
    """A pass that is not the last. Bad rows are left for that to report."""
    plan, batches = reading.planned(settings, rows)
    run = Offline(plan, settings.solver.memory(), settings.limits, earlier=earlier)
    deque(run.run(reading.Origins().values(batches)), maxlen=0)
    return run.learned


@dataclass
class LastPass:
    """The pass whose solutions are shown. It reports bad rows, and fills the files that were asked for."""

    settings: config.Settings
    earlier: PassResults | None = None
    write_decisions: saving.Write | None = None
    report: Run | None = None
    advise: Callable[[str], None] = terminal.tell
    tables: TableFiles | None = None
    pinned: Sequence[Parcel] = ()
    bad_rows: int = 0
    """How many it has left out, once it is done."""

    def solutions(self, rows: Iterator[files.Row]) -> Iterator[Solution]:
        """A solution for each marker in the rows, and then one for each stream or window that is still open."""
        for solution in self._solve(rows):
            if self.report:
                self.report.add_solution(solution)
            yield replace(solution, limits=None) if self.report and not self.settings.solver.explain else solution

    def _solve(self, rows: Iterator[files.Row]) -> Iterator[Solution]:
        settings, report, bad = self.settings, self.report, terminal.BadRows()
        decides = bool(report or self.write_decisions)
        plan, batches = reading.planned(settings, rows, decides=decides, explains=bool(report))
        origins = reading.Origins()
        notices = Notices(plan)
        counts = Counter[str]()

        def observe(processed: Processed) -> None:
            notices.observe(processed.batch)
            counts.update(processed.counts)

        def reject(_: int, number: int, error: BadEvent) -> None:
            self._reject(bad, origins.line(number), origins.cause(number, error))

        listeners = Listeners(observe, reject, self._take_decisions)
        of_tables: Iterable[Portion] = ()
        if self.tables:
            listeners = listeners._replace(on_bad_row=self.tables.reject)
            of_tables = self.tables.portions(plan)
        run = Offline(plan, settings.solver.memory(), settings.limits, listeners, earlier=self.earlier)
        baseline = Baseline(plan, settings.limits) if report else None
        of_pins = [Portion([], NEVER, {}, parcel=parcel) for parcel in self.pinned]
        for portion in chain(of_tables, of_pins, portions(plan, origins.values(batches))):
            if portion.records or portion.parcel:
                solutions: Iterable[Solution] = run.take(portion)
            else:
                _tell_what_was_read(run.count, counts["filtered"], notices)
                with terminal.busy("Solving"):
                    solutions = list(run.take(portion))
            for solution in solutions:
                notices.observe_solution(solution)
                yield solution
            if baseline:
                baseline.take(portion)
        notices.observe_lookups(run.view.table_lookups())
        reading.tell(notices)
        if report and baseline:
            _complete(report, baseline, counts["filtered"])
        if self.earlier is None and run.least_certified < WELL_CERTIFIED:
            self.advise(
                "Not all events could be held. With --passes 2, the solution may improve, and its bound tighten."
            )
        bad.close("left out")
        self.bad_rows = bad.count + (self.tables.bad_rows if self.tables else 0)
        if run.count and bad.count == run.count:
            raise KextdError("no row could be read as an event; `kextd check FILE` shows what the problem needs")

    def _take_decisions(self, page: Page) -> None:
        if self.write_decisions:
            self.write_decisions(b"\n".join([*page.records()[1], b""]))
        if self.report:
            self.report.add_page(page)

    def _reject(self, bad: terminal.BadRows, line: int, cause: object) -> None:
        bad.add(line, cause)
        if self.report:
            self.report.add_rejection(str(cause), f"line {line}")


def _tell_what_was_read(rows: int, filtered: int, notices: Notices) -> None:
    if not rows:
        terminal.tell("The file has no rows.")
    elif filtered == rows:
        terminal.tell("Every row was filtered out by problem.where; `kextd check FILE` shows why.")
    reading.tell(notices)


def _complete(report: Run, baseline: Baseline, filtered: int) -> None:
    report.filtered = filtered
    report.baseline = baseline.earnings
    if not report.baseline:
        report.remarks.append("First come, first served is left out: it would pass limits.max_held_elements.")


@options.reads_file
def solve(
    file: options.File,
    config_path: options.Config = None,
    as_json: options.AsJson = False,
    as_csv: options.AsCsv = False,
    passes: Passes = 1,
    decisions_path: DecisionsPath = None,
    report_path: saving.ReportPath = None,
    skip_bad_rows: SkipBadRows = False,
    table: TableOption = None,
    pinned: Pinned = None,
    *,
    dialect: files.Dialect,
) -> None:
    """Solve a file with the daemon's solver, and no broker."""
    output.check_form(as_json, as_csv)
    settings = config.load(config_path)
    gc.set_threshold(100_000, 20, 20)  # batches and indexes hold no cycles: walking them is wasted time
    if passes > 1 and (str(file) == "-" or (file.exists() and not file.is_file())):
        raise KextdError("--passes needs a file that can be read again, not a pipe; save it first")
    if passes > 1 and settings.has_ledger():
        raise KextdError("--passes does not work with limits that last; to hold more, raise solver.hold_elements")

    if passes > 1 and settings.lookups().are_needed():
        raise KextdError("--passes does not work with tables; to hold more, raise solver.hold_elements")
    tables = TableFiles(settings, table or (), dialect)

    def rows(doing: str) -> Iterator[files.Row]:
        return terminal.progress(files.read(file, settings.roles(), settings.with_rows(dialect)), doing)

    last = LastPass(settings, advise=terminal.tell if as_json or as_csv else terminal.say, tables=tables)
    if pinned:
        found = ledger.read_pins(settings, pinned, dialect.for_other_file(), "Nothing was solved")
        last.pinned = list(chain.from_iterable(parcels(found, dict.fromkeys(found.names, 0), 1, sys.maxsize)))
    spared = [file, pinned, config_path or config.DEFAULT_PATH, *tables.paths.values()]
    with ExitStack() as saved:
        if decisions_path:
            last.write_decisions = saved.enter_context(saving.output_file(decisions_path, "--decisions", spared))
        if report_path:
            last.report = Run(has_decisions=True, may_release=settings.may_release())
            source = "standard input" if str(file) == "-" else file.name
            saved.enter_context(saving.reported(report_path, last.report, settings, source, [*spared, decisions_path]))
        for number in range(1, passes):
            last.earlier = learn(settings, rows(f"Pass {number}"), last.earlier or {})
            if not last.earlier:
                break
        output.show_run(last.solutions(rows("Reading")), settings, as_json, as_csv, is_brief=bool(report_path))
    if last.bad_rows and not skip_bad_rows:
        raise KextdError(
            "the solutions and their bounds hold only for the other rows. A bad row may be the best offer, or a "
            "withdrawal. Mend them, or give --skip-bad-rows"
        )
