"""`kextd result --follow`: each new solution at once, until Ctrl-C or until nobody reads."""

import csv
import io
import os
import select
import sys
from collections.abc import Iterable
from itertools import chain

from kextd.cli import output, terminal
from kextd.client.results import SolutionTopic
from kextd.config import Kafka
from kextd.errors import quote
from kextd.kafka.topics import connected
from kextd.streams.solutions import Solution


def follow(kafka: Kafka, stream: str | None, as_json: bool, as_csv: bool) -> None:
    try:
        with connected(kafka) as topics:
            solutions = SolutionTopic(topics, stream).follow(each_turn=_check_reader)
            which = f"stream {quote(stream)}" if stream else "every stream"
            terminal.tell(f"Following {which} in {kafka.solution_topic}. Ctrl-C stops.")
            if as_csv:
                _write_csv(solutions)
            else:
                for solution in solutions:
                    output.show([solution], as_json, as_csv=False)
                    sys.stdout.flush()
    except KeyboardInterrupt:
        pass
    except (BrokenPipeError, SystemExit):  # rich turns the first into the second
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or the flush at exit would fail again


def _check_reader() -> None:
    """`| head -1` must not have to wait for a second solution."""
    if hasattr(select, "poll"):
        (pipe := select.poll()).register(sys.stdout, 0)
        if any(events & (select.POLLERR | select.POLLHUP) for _, events in pipe.poll(0)):
            raise BrokenPipeError


def _write_csv(solutions: Iterable[Solution]) -> None:
    """One table. Its columns are those of the first solution that has an element."""
    columns: list[str] = []
    known: set[str] = set()
    for solution in solutions:
        writer = csv.writer(text := io.StringIO(), quoting=csv.QUOTE_NONNUMERIC)
        names = list(dict.fromkeys(chain.from_iterable(output._rows([solution]))))
        if names and not columns:
            writer.writerow(columns := names)
        elif added := [name for name in names if name not in known]:
            terminal.tell(f"The header has no column for {', '.join(map(quote, added))}; --json shows every field.")
        known.update(names)
        writer.writerows([output._cell(row.get(name)) for name in columns] for row in output._rows([solution]))
        sys.stdout.buffer.write(text.getvalue().encode("utf-8", "backslashreplace"))
        sys.stdout.flush()
