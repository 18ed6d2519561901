"""`kextd check`: is the configuration sound, does the broker answer, does a sample fit?"""

import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from decimal import Decimal
from itertools import chain
from pathlib import Path
from typing import Annotated, cast

from typer import Argument, Option

from kextd import codecs, config, files
from kextd.checkpoints import recovery
from kextd.cli import findings, options, reading, terminal
from kextd.cli.effects import Effects
from kextd.cli.tables import TableFiles, TableOption
from kextd.client import preflight
from kextd.codecs.base import WHOLE, Behind, Record, Unavailable
from kextd.codecs.options import InputOptions
from kextd.diagnostics.report import CheckReport
from kextd.engine.cursor import Cursor, position_as_id
from kextd.errors import KextdError
from kextd.kafka.topics import Topics, connected
from kextd.offline import sorting
from kextd.offline.run import Offline
from kextd.problem.markers import MARK
from kextd.problem.plan import Plan
from kextd.problem.tables import no_key
from kextd.problem.windows import NEVER

MOST_ROWS = 200_000
"""How many records of a table's topic a sample reads."""


@options.reads_file
def check(
    file: Annotated[Path | None, Argument(help=options.FILE_HELP, allow_dash=True, readable=False)] = None,
    config_path: options.Config = None,
    offline: Annotated[bool, Option("--offline", help="Do not try the broker.")] = False,
    sample: Annotated[
        int | None, Option(metavar="N", min=1, help="Try the input's last N records. Joins no group; writes nothing.")
    ] = None,
    table: TableOption = None,
    *,
    dialect: files.Dialect,
) -> None:
    """Say what the configuration means, and then try the broker, or a FILE, or a sample of the input."""
    if sample and (file or offline):
        raise KextdError("--sample reads the input topic, so it goes with neither a FILE nor --offline")
    if table and not file:
        raise KextdError("--table goes with a FILE of events")
    settings = config.load(config_path)
    preflight.check_properties(settings.kafka)
    codecs.open_format(settings.input, codecs.SchemaCatalog(), offline=offline or bool(file))
    for name in settings.table_topics():
        codecs.open_format(settings.table_input(name), codecs.SchemaCatalog(), offline=offline or bool(file))
    if any(options.file for options in settings.tables.values()):
        Offline(settings.plan(InputOptions()), settings.solver.memory(), settings.limits)  # reads their files
    findings.describe(settings)
    if file:
        tables = TableFiles(settings, table or (), dialect)
        _check_file(
            settings,
            terminal.progress(files.read(file, settings.roles(), settings.with_rows(dialect)), "Checking"),
            tables,
        )
    elif sample:
        _check_sample(settings, sample)
    elif not offline:
        _check_broker(settings)


def _check_broker(settings: config.Settings) -> None:
    effects = Effects()
    found = preflight.check_broker(settings, effects.add)
    terminal.say(f"The broker at {settings.kafka.bootstrap_servers} answers.")
    absent = "missing; `kextd run` will create it"
    terminal.table(("topic", "partitions"), ((name, t.partitions if t else absent) for name, t in found.items()))
    effects.show()


def _check_file(settings: config.Settings, rows: Iterator[files.Row], tables: TableFiles) -> None:
    plan, batches = reading.planned(settings, rows)
    bad = terminal.BadRows()
    origins = reading.Origins()
    report = CheckReport(
        plan,
        settings.solver,
        settings.limits,
        Cursor(),
        label=lambda _, number: str(origins.line(number)),
        on_rejected=lambda _, number, error: bad.add(origins.line(number), origins.cause(number, error)),
        on_bad_row=tables.reject,
    )
    report.take_all(chain(tables.portions(plan), sorting.portions(plan, origins.values(batches))))
    bad.close("would be rejected")
    findings.report(report, "row", "line")
    reading.tell(report.notices)
    _check_keys(report)
    if bad.count or tables.bad_rows:
        raise KextdError("the file has bad rows; mend them, filter them out with problem.where, or widen the ranges")


def _check_sample(settings: config.Settings, count: int) -> None:
    topic = settings.kafka.input_topic
    with connected(settings.kafka) as topics, terminal.busy("Reading"):
        records = cast("list[Record]", preflight.last_records(topics, count))
        of_tables = list(_table_portions(settings, topics))
    if not records:
        terminal.say(f"Topic {topic} has no records.")
        return
    seen = codecs.detect(records)
    terminal.say(
        f"The last {len(records):,} records of {topic} " + (f"look like {seen}." if seen else "tell no format.")
    )
    plan = settings.plan()
    bad = terminal.BadRows("record", "record")
    report = CheckReport(
        plan,
        settings.solver,
        settings.limits,
        Cursor(id_of=position_as_id, now=time.time()),
        label="{}:{}".format,
        on_rejected=lambda partition, offset, error: bad.add(f"{partition}:{offset}", error),
        on_bad_row=lambda table, offset, error: bad.add(f"{offset} of table {table}", error),
    )
    try:
        _await_schemas(plan, records)
        findings.list_fields(_whole_events(plan, records[-reading.BATCH :]))
        batches = (records[start : start + reading.BATCH] for start in range(0, len(records), reading.BATCH))
        report.take_all([*of_tables, *(sorting.Portion(batch, NEVER, {}) for batch in batches), sorting.END])
    except Unavailable as error:
        raise KextdError(f"the records cannot be decoded for now: {error}") from None
    bad.close("would be rejected")
    findings.report(report, "record", "partition:offset")
    reading.tell(report.notices)
    _check_keys(report)
    taken = sum(report.counts[outcome] for outcome in ("kept", "passed_over", "ignored"))
    if seen and not seen.fits(settings.input) and (bad.count or not taken):
        raise KextdError(f"[input] does not fit the records; set {seen}")
    if bad.count:
        raise KextdError("the daemon would dead-letter some of these records; see why above")


def _table_portions(settings: config.Settings, topics: Topics) -> Iterator[sorting.Portion]:
    for table, name in settings.table_topics().items():
        recovery.table_topic(topics, table, name)
        records = cast("list[Record]", preflight.last_records(topics, MOST_ROWS, name))
        if len(records) == MOST_ROWS:
            terminal.tell(f"Note: only the last {MOST_ROWS:,} records of {name} are read, so more lookups may miss.")
        for start in range(0, len(records), reading.BATCH):
            yield sorting.Portion(records[start : start + reading.BATCH], NEVER, {}, table)


def _check_keys(report: CheckReport) -> None:
    for table, counts in report.lookups().items():
        if counts.asked and not counts.with_key and report.plan.lookups:
            raise KextdError(no_key(report.plan.lookups, table))


def _decodable(plan: Plan, records: Sequence[Record]) -> list[Record]:
    return [record for record in records if 0 < len(record.value() or b"") <= plan.setup.max_record_bytes]


def _await_schemas(plan: Plan, records: Sequence[Record]) -> None:
    """Wait for a registry that may be behind, a little longer than the daemon does before it dead-letters."""
    decode = plan.setup.format.decoder({})
    records = _decodable(plan, records)
    for _ in range(24):
        with suppress(Behind):
            decode([record.value() or b"" for record in records], records)
            return
        time.sleep(0.5)


def _whole_events(plan: Plan, records: Sequence[Record]) -> list[object]:
    records = _decodable(plan, records)
    decode = plan.setup.format.decoder({WHOLE: Decimal})
    events = decode([record.value() or b"" for record in records], records).columns[WHOLE] if records else []
    return [event for event in events if isinstance(event, dict) and MARK not in event]
