"""`--table NAME=FILE`: the records of a table, for `solve` and `check`."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Annotated

from typer import Option

from kextd import files
from kextd.cli import reading, terminal
from kextd.config import Settings
from kextd.errors import BadEvent, KextdError, printable, quote
from kextd.offline.sorting import Portion, table_portions
from kextd.problem.plan import Plan
from kextd.problem.tables import check_names

TableOption = Annotated[
    list[str] | None, Option("--table", metavar="NAME=FILE", help="The records of a table. Give it once for each.")
]


class TableFiles:
    """The files that stand in for the topics of tables."""

    def __init__(self, settings: Settings, given: Sequence[str], dialect: files.Dialect) -> None:
        self._settings = settings
        self._dialect = dialect.for_other_file()
        self.paths: dict[str, Path] = {}
        for text in given:
            name, _, path = text.partition("=")
            if not path or name in self.paths:
                raise KextdError(f"--table takes NAME=FILE, once for each table, and not {quote(text)}")
            self.paths[name] = Path(path)
        check_names(self.paths, settings.tables, settings.table_topics(), "--table {}=FILE")
        self._origins = {name: reading.Origins() for name in self.paths}
        self.bad_rows = 0

    def portions(self, plan: Plan) -> Iterator[Portion]:
        for name, path in self.paths.items():
            rows = self._settings.read_table(name, path, self._dialect)
            batches = reading.batches(reading.events(self._settings.table_input(name), rows))
            try:
                yield from table_portions(plan, name, self._origins[name].values(batches))
            except KextdError as error:
                raise KextdError(f"--table {name}: {error}") from None

    def reject(self, name: str, number: int, error: BadEvent) -> None:
        """Tell of a record that is no row."""
        origins = self._origins[name]
        self.bad_rows += 1
        if self.bad_rows <= terminal.BadRows.SHOWN:
            terminal.tell(f"{self.paths[name]}, line {origins.line(number)}: {printable(origins.cause(number, error))}")
