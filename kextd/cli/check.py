"""`kextd check`: is the configuration sound, does the broker answer, does a sample fit?"""

import time
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from kextd import config
from kextd.cli import options, reading, terminal
from kextd.client import preflight
from kextd.errors import BadEvent, KextdError
from kextd.formats import files
from kextd.solver.greedies import guarantee, log_k
from kextd.streams.log import Line


@options.reads_file
def check(
    file: Annotated[Path | None, Argument(help=options.FILE_HELP, allow_dash=True, readable=False)] = None,
    config_path: options.Config = None,
    offline: Annotated[bool, Option("--offline", help="Do not try the broker.")] = False,
    *,
    dialect: files.Dialect,
) -> None:
    """Check the configuration, and then try the broker or, given FILE, report its ranges and bad rows."""
    settings = config.load(config_path)
    preflight.check_properties(settings.kafka)
    k = settings.problem.k()
    terms = " + ".join(f"{c.extendibility()} for {c.type}" for c in settings.problem.constraints)
    terminal.say(f"The configuration is valid. k = {k} ({terms}).")
    terminal.say(f"Guarantee: the optimum is at most {guarantee(log_k(k))} times a solution's weight.")
    if file:
        _check_rows(settings, terminal.progress(files.read(file, settings.roles(), dialect), "Checking"))
    elif not offline:
        _check_broker(settings)


def _check_broker(settings: config.Settings) -> None:
    found = preflight.check_broker(settings)
    terminal.say(f"The broker at {settings.kafka.bootstrap_servers} answers.")
    absent = "missing; `kextd run` will create it"
    terminal.table(("topic", "partitions"), ((name, t.partitions if t else absent) for name, t in found.items()))


def _check_rows(settings: config.Settings, rows: Iterator[files.Row]) -> None:
    bad, (plan, batches) = terminal.BadRows(), reading.planned(settings, rows)
    for batch in batches:
        for place, other in sorted(plan.read([Line(row.value, row.line) for row in batch], time.time()).others.items()):
            if isinstance(other, BadEvent):
                bad.add(batch[place].line, batch[place].flaw or other)
    bad.close("would be rejected")
    if bad.count:
        raise KextdError("the file has bad rows; mend them, or widen the ranges in [problem]")
