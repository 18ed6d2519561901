"""`kextd solve`: the daemon's own path, fed from a file."""

from collections.abc import Iterator
from itertools import islice

from kextd import config
from kextd.cli import options, output, terminal
from kextd.errors import KextdError
from kextd.formats import files
from kextd.streams.decoding import Decoder
from kextd.streams.intake import Intake
from kextd.streams.options import DEFAULT_STREAM
from kextd.streams.registry import Registry
from kextd.streams.solutions import Solution


class _Record:
    """A row as a record: a file is one partition, and a row's number is its offset."""

    def __init__(self, number: int, row: files.Row) -> None:
        self.number, self.row = number, row

    def value(self) -> bytes:
        return self.row.value

    def key(self) -> None:
        return None

    def partition(self) -> int:
        return 0

    def offset(self) -> int:
        return self.number


def solutions(settings: config.Settings, rows: Iterator[files.Row], bad: terminal.BadRows) -> Iterator[Solution]:
    """A solution for each marker in the rows, and then one for each stream that is still open."""
    decoder = Decoder(settings.problem, settings.limits.max_record_bytes)
    registry = Registry(decoder, settings.solver.places, settings.limits)
    intake = Intake(registry, lambda record: str(record.number))
    records = (_Record(number, row) for number, row in enumerate(rows, 1))

    def finished() -> Iterator[Solution]:
        while registry.due:
            stream = registry.due.popleft()
            registry.retire(stream)
            yield stream.answer()

    count = 0
    while batch := list(islice(records, 1000)):
        count += len(batch)
        for record, error in intake.take(batch).rejected:
            bad.add(record.row.line, record.row.flaw or error)
        yield from finished()
    if not count:
        terminal.tell("The file has no rows.")
    for name in list(registry.open) if count else [DEFAULT_STREAM]:
        registry.end(name)
    with terminal.busy("Solving"):
        last = list(finished())
    yield from last
    bad.close("left out")
    if count and bad.count == count:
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
    rows = files.read(file, settings.problem.roles(), dialect)
    output.show(solutions(settings, terminal.progress(rows, "Reading"), terminal.BadRows()), as_json, as_csv)
