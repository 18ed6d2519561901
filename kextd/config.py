"""The configuration: one TOML file, with environment variables over it."""

import os
import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any, Literal, Self, cast, get_args

import structlog
from pydantic import Field, SecretStr, ValidationError, field_validator, model_validator
from pydantic_core import ErrorDetails
from pydantic_settings import BaseSettings, PydanticBaseSettingsSource, SettingsConfigDict, SettingsError

from kextd import files, suggestions
from kextd.codecs import SchemaCatalog, open_format
from kextd.codecs.base import Format
from kextd.codecs.json import Json
from kextd.codecs.options import InputOptions
from kextd.constraints import AnyConstraint
from kextd.constraints.stated import Roles, names
from kextd.errors import KextdError, quote
from kextd.logs import Level
from kextd.problem import lasting
from kextd.problem.options import Limits, SolverOptions
from kextd.problem.plan import Plan, Setup
from kextd.problem.problem import Problem
from kextd.problem.tables import Lookups, TableName, TableOptions, TableSetup, role_of
from kextd.problem.tables import check as check_tables
from kextd.problem.windows import Grid, WindowOptions
from kextd.settings import Section, TopicName, as_properties

DEFAULT_PATH = Path("kextd.toml")
GROUP_HEADER = "kextd.group"
"""On solutions and dead letters, it tells apart the deployments that share a topic."""
Start = Literal["earliest", "latest"] | datetime
_CONSTRAINTS = {kind.type: kind for kind in get_args(AnyConstraint)}


class Kafka(Section):
    """The section `[kafka]`."""

    bootstrap_servers: str = Field("localhost:9092", min_length=1)
    input_topic: TopicName = "kextd.elements"
    solution_topic: TopicName = "kextd.solutions"
    dead_letter_topic: TopicName = "kextd.dead-letters"
    marker_topic: TopicName | None = None
    chosen_topic: TopicName | None = None
    decision_topic: TopicName | None = None
    start: Start = "earliest"
    group: TopicName = "kextd"
    layout: Literal["topic", "keyed", "spread"] = "topic"
    create_topics: bool = True
    input_partitions: int = Field(6, ge=1)
    msk_region: str | None = Field(None, pattern=r"^[a-z]+(-[a-z]+)+-\d+$")
    client: dict[str, SecretStr] = Field(default_factory=dict)
    client_files: dict[str, Path] = Field(default_factory=dict)

    @property
    def checkpoint_topic(self) -> str:
        return f"{self.group}.checkpoints"

    @property
    def notes_topic(self) -> str:
        return f"{self.group}.notes"

    @property
    def shares_topic(self) -> str:
        return f"{self.group}.shares"

    @property
    def internal_topics(self) -> tuple[str, ...]:
        """Those through which the shards of layout spread reach each other."""
        return (self.notes_topic, self.shares_topic) if self.layout == "spread" else ()

    @property
    def topics(self) -> tuple[str, ...]:
        return self.input_topic, *filter(None, [self.marker_topic]), *self.outputs, *self.internal_topics

    @property
    def outputs(self) -> tuple[str, ...]:
        """The topics that the daemon writes in every layout."""
        optional = filter(None, [self.chosen_topic, self.decision_topic])
        return self.checkpoint_topic, self.solution_topic, self.dead_letter_topic, *optional

    @field_validator("start", mode="before")
    @classmethod
    def _as_time(cls, start: object) -> object:
        if start in ("earliest", "latest"):
            return start
        try:
            time = datetime.fromisoformat(str(start))
        except ValueError:
            raise ValueError(f'must be "earliest", "latest" or an ISO 8601 time, not {quote(start)}') from None
        return time if time.tzinfo else time.replace(tzinfo=UTC)

    _as_properties = field_validator("client", "client_files", mode="before")(as_properties)

    @model_validator(mode="after")
    def _topics_differ(self) -> Self:
        if len(set(self.topics)) < len(self.topics):
            raise ValueError("the input, marker, output and internal topics must all differ")
        return self


class CheckpointOptions(Section):
    """The section `[checkpoint]`."""

    interval_seconds: float = Field(10, gt=0, allow_inf_nan=False)
    shutdown_seconds: float = Field(20, gt=0, le=3600)


class Http(Section):
    """The section `[http]`."""

    host: str = "127.0.0.1"
    port: int = Field(9464, ge=0, le=65535)


class Log(Section):
    """The section `[log]`."""

    level: Level = "info"


class Settings(BaseSettings):
    """The whole configuration: its file, with the environment laid over it."""

    model_config = SettingsConfigDict(
        env_prefix="KEXTD_", env_nested_delimiter="__", extra="forbid", frozen=True, hide_input_in_errors=True
    )

    input: InputOptions = InputOptions()
    tables: dict[TableName, TableOptions] = Field(default_factory=dict)
    problem: Problem
    window: WindowOptions | None = None
    solver: SolverOptions = SolverOptions()
    kafka: Kafka = Kafka()
    checkpoint: CheckpointOptions = CheckpointOptions()
    limits: Limits = Limits()
    http: Http = Http()
    log: Log = Log()

    @model_validator(mode="after")
    def _rows_have_ids(self) -> Self:
        if self.input.envelope and not self.problem.id:
            raise ValueError("input.envelope needs problem.id: the column that is the key of the table")
        return self

    @model_validator(mode="after")
    def _limits_can_last(self) -> Self:
        is_spread = self.kafka.layout == "spread"
        lasting.check(self.problem, self.grid(), is_spread=is_spread, has_changes=bool(self.input.envelope))
        return self

    @model_validator(mode="after")
    def _tables_can_serve(self) -> Self:
        check_tables(self.problem, self.tables, self.grid(), is_spread=self.kafka.layout == "spread")
        return self

    def lookups(self) -> Lookups:
        return Lookups(self.problem, self.tables)

    def table_topics(self) -> dict[str, str]:
        """By the name of each table that has a topic of its own."""
        topics = {name: options.topic for name, options in self.tables.items()}
        return {name: topic for name, topic in topics.items() if topic and topic != self.kafka.input_topic}

    def table_role(self, name: str) -> str:
        """Names the partitions of a table's own topic, in a checkpoint."""
        return role_of(self.tables[name].identity(name, is_on_input=False))

    def table_input(self, name: str) -> InputOptions:
        """How a table's records are encoded in Kafka."""
        own = self.tables[name].input
        return own if own and name in self.table_topics() else self.input

    def grid(self) -> Grid | None:
        return Grid(self.window) if self.window else None

    def has_ledger(self) -> bool:
        """Whether anything outlasts a window."""
        return self.plan(InputOptions()).needs_ledger

    def may_release(self) -> bool:
        """Whether an element may be taken back after it was chosen."""
        plan = self.plan(InputOptions())  # for plain JSON, which needs no schema and no registry
        may_withdraw = self.problem.withdraw_when or self.input.envelope or plan.by_key
        return plan.needs_ledger and bool(may_withdraw or self.problem.reopen_when)

    def roles(self) -> Roles:
        """The fields of an event that are read, and what each holds."""
        also = self.window.roles() if self.window else None
        if not self.tables:
            return self.problem.roles(also)
        return self.lookups().own_roles(also)

    def with_rows(self, dialect: files.Dialect) -> files.Dialect:
        """For a file of the input's records, among which there may be rows of tables."""
        optional: Roles = {}
        for name, options in self.tables.items():
            if not options.file and name not in self.table_topics():
                optional |= self._table_roles(name)
        return replace(dialect, optional=optional)

    def read_pins(self, path: Path, dialect: files.Dialect) -> Iterator[files.Row]:
        """A file of what has been sold. It may lack the columns that only tell a withdrawal."""
        offers_only = self.model_copy(update={"problem": self.problem.model_copy(update={"withdraw_when": None})})
        optional = {**self.roles(), **self.with_rows(dialect).optional}
        return files.read(path, offers_only.roles(), replace(dialect, optional=optional))

    def read_table(self, name: str, path: Path, dialect: files.Dialect) -> Iterator[files.Row]:
        """A file of one table's records. It needs the key and what the problem reads, and may lack the rest."""
        roles = self._table_roles(name)
        needed = {*names(self.tables[name].key), *self.lookups().row_roles(name)}
        required = {field: role for field, role in roles.items() if field in needed}
        return files.read(path, required, replace(dialect, optional=roles))

    def _table_roles(self, name: str) -> Roles:
        time = self.tables[name].time or (self.window and self.window.time)
        roles = self.lookups().record_roles(name)
        return roles | {time: "time"} if time else roles

    def _file_rows(self, name: str, path: Path) -> list[tuple[int, bytes]]:
        """The rows of a table's `file`, each after its line."""
        notice = partial(structlog.get_logger().warning, file=str(path))
        try:
            rows = list(self.read_table(name, path, files.Dialect(notice=notice)))
        except KextdError as error:
            raise KextdError(f"{path}: {error}") from None
        if flawed := next((row for row in rows if row.flaw), None):
            raise KextdError(f"{path}, line {flawed.line}: {flawed.flaw}")
        return [(row.line, row.value) for row in rows]

    def plan(self, file_input: InputOptions | None = None, *, decides: bool = False, explains: bool = False) -> Plan:
        """The plan for the input topic or, given how they are encoded, for the rows of a file."""
        input = file_input or self.input
        catalog = SchemaCatalog()
        setup = Setup(
            format=open_format(input, catalog, self.kafka.input_topic),
            catalog=catalog,
            max_record_bytes=self.limits.max_record_bytes,
            grid=self.grid(),
            keyed=not file_input and self.kafka.layout == "keyed",
            changes=bool(input.envelope),
            key_formats=_key_formats(input, self.kafka.input_topic) if input.envelope else (),
            has_records=not file_input,
            keeps_records=not file_input and bool(self.kafka.chosen_topic),
            decides=decides or (not file_input and bool(self.kafka.decision_topic)),
            explains=explains or self.solver.explain,
        )
        tables = {name: self._table(name, setup, is_offline=bool(file_input)) for name in self.tables}
        return Plan(self.problem, replace(setup, tables=tables))

    def _table(self, name: str, setup: Setup, *, is_offline: bool) -> TableSetup:
        """`setup` is that of the input. With no broker, the records of a table's own topic come as plain JSON."""
        options = self.tables[name]
        topic = self.table_topics().get(name)
        if options.file:
            rows = partial(self._file_rows, name, options.file)
            return TableSetup(name, options, False, Json(), False, (), rows)
        if not topic:
            return TableSetup(name, options, True, setup.format, setup.changes, setup.key_formats, None)
        input = self.table_input(name)
        if is_offline:
            input = InputOptions(envelope=input.envelope)
        key_formats = _key_formats(input, topic) if input.envelope else ()
        format = open_format(input, cast("SchemaCatalog", setup.catalog), topic)
        return TableSetup(name, options, False, format, bool(input.envelope), key_formats, None)

    @classmethod
    def settings_customise_sources(
        cls,
        settings_cls: type[BaseSettings],
        init_settings: PydanticBaseSettingsSource,
        env_settings: PydanticBaseSettingsSource,
        dotenv_settings: PydanticBaseSettingsSource,
        file_secret_settings: PydanticBaseSettingsSource,
    ) -> tuple[PydanticBaseSettingsSource, ...]:
        return env_settings, init_settings


class _GivenSettings(Settings):
    """Settings that the environment does not override."""

    @classmethod
    def settings_customise_sources(
        cls, settings_cls: type[BaseSettings], init_settings: PydanticBaseSettingsSource, *_: Any, **__: Any
    ) -> tuple[PydanticBaseSettingsSource, ...]:
        return (init_settings,)


def _key_formats(input: InputOptions, topic: str) -> list[Format]:
    """Debezium writes a row's key as JSON, with or without its schema, or through the registry."""
    inputs = [InputOptions(format="connect"), InputOptions(format="json")]
    if input.format == "registry":
        inputs.append(InputOptions(format="registry", registry=input.registry))
    return [open_format(one, SchemaCatalog(), topic, of_keys=True) for one in inputs]


def load(path: Path | None = None) -> Settings:
    """Read the settings. With no `path`, the default file may be absent if the environment has the problem."""
    from_environment = any(name.upper().startswith("KEXTD_PROBLEM") for name in os.environ)
    absent = path is None and from_environment and not DEFAULT_PATH.exists()
    path = path or DEFAULT_PATH
    for name in os.environ:
        if meant := suggestions.for_variable(Settings, name):
            structlog.get_logger().warning("an environment variable is ignored", variable=name, did_you_mean=meant)
    table = {} if absent else _read(path)
    _place_files(table, path.parent)
    return _checked(table, f"{path}, or KEXTD_ variables", [*_unknown_sections(table), *_unknown_variables()], Settings)


def from_mapping(table: Mapping[str, Any]) -> Settings:
    """The settings that a program gives as a mapping. The environment plays no part."""
    return _checked(table, "the mapping", _unknown_sections(table), _GivenSettings)


def _checked(table: Mapping[str, Any], source: str, mistakes: list[str], kind: type[Settings]) -> Settings:
    try:
        settings = kind(**{key: value for key, value in table.items() if key in Settings.model_fields})
    except ValidationError as error:
        mistakes += map(_explain, error.errors())
    except SettingsError as error:
        mistakes.append(f"{error}: a list or table in the environment is written as JSON")
    if mistakes:
        raise KextdError("\n  ".join([f"bad configuration ({source}):", *mistakes]))
    return settings


def _read(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            text = files.read_text(file, partial(structlog.get_logger().warning, file=str(path)))
        return tomllib.loads(text)
    except OSError as error:
        raise KextdError(f"cannot read {path}: {error.strerror}. Create it, or name one with --config") from None
    except KextdError as error:
        raise KextdError(f"{path}: {error}") from None
    except (ValueError, RecursionError) as error:
        raise KextdError(f"{path} is not valid TOML: {error}") from None


def _place_files(table: object, folder: Path) -> None:
    """A file that the configuration names is looked for beside it first."""
    if isinstance(table, dict):
        for key in "limits_file", "schema", "file":
            if isinstance(name := table.get(key), str) and os.path.isfile(folder / name):
                table[key] = str(folder / name)
        for key in "input", "problem", "constraints":
            _place_files(table.get(key), folder)
        if isinstance(tables := table.get("tables"), dict):
            _place_files(list(tables.values()), folder)
    if isinstance(table, list):
        for item in table:
            _place_files(item, folder)


def _unknown_sections(table: Mapping[str, object]) -> list[str]:
    return [_unknown((key,)) for key in table.keys() - Settings.model_fields.keys()]


def _unknown_variables() -> Iterator[str]:
    for name in os.environ:  # Kubernetes sets KEXTD_PORT and the like, so only nested names are ours
        section, nested, _ = name.lower().removeprefix("kextd_").partition("__")
        if name.upper().startswith("KEXTD_") and nested and section not in Settings.model_fields:
            yield f"{name}: {_unknown((section,))}"


def _unknown(place: tuple[str | int, ...]) -> str:
    return f"{_dotted(place)}: unknown key{suggestions.for_key(Settings, place)}"


def _dotted(place: tuple[str | int, ...]) -> str:
    steps = (f"[{s + 1}]" if isinstance(s, int) else f".{s if s.isprintable() else quote(s)}" for s in place)
    return "".join(steps).removeprefix(".")


def _explain(error: ErrorDetails) -> str:
    place, message = error["loc"], error["msg"].removeprefix("Value error, ")
    match error["type"]:
        case "extra_forbidden" | "unexpected_keyword_argument":
            return _unknown(place)
        case "missing":
            message = "is required"
        case "union_tag_not_found":
            message = f"needs a type: one of {', '.join(_CONSTRAINTS)}"
        case "union_tag_invalid":
            tag = error["ctx"]["tag"]
            nearest = suggestions.nearest(tag, _CONSTRAINTS)
            message = f"unknown type {quote(tag)}; the nearest of {', '.join(_CONSTRAINTS)} is {nearest!r}"
        case "list_type" if place[-1] == "constraints":
            message = "must be a list: write each as [[problem.constraints]], with two brackets"
    return f"{_dotted(place)}: {message}" if place else message
