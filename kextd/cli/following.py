"""`kextd result --follow`: each new solution at once, until Ctrl-C or until nobody reads."""

import os
import select
import sys

from kextd.cli import output, terminal
from kextd.client.results import SolutionTopic
from kextd.config import Kafka
from kextd.errors import quote
from kextd.kafka.topics import connected


def follow(kafka: Kafka, stream: str | None, as_json: bool, as_csv: bool) -> None:
    try:
        with connected(kafka) as topics:
            solutions = SolutionTopic(topics, stream).follow(each_turn=_check_reader)
            which = f"stream {quote(stream)}" if stream else "every stream"
            terminal.tell(f"Following {which} in {kafka.solution_topic}. Ctrl-C stops.")
            output.show_each(solutions, as_json, as_csv)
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
