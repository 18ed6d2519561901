"""The problems and the schemas that a shard's streams refer to, so that a checkpoint needs neither to open."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

from kextd.changes import Change
from kextd.engine.entries import PLAN, SCHEMA
from kextd.problem.plan import Plan
from kextd.problem.problem import Problem


class Plans:
    """The configured plan, the older ones that streams began under, and the schemas that events were written with."""

    def __init__(self, current: Plan) -> None:
        self.current = current
        self._catalog = current.setup.catalog
        self._plans = {current.key: current}
        self._schemas: set[bytes] = set()
        self._stored: set[str] = set()
        """The entries of both that are in the checkpoint."""

    def get(self, key: str) -> Plan:
        return self._plans[key]

    def with_problem(self, fingerprint: str) -> Plan | None:
        return next((plan for key, plan in self._plans.items() if fingerprint and key.startswith(fingerprint)), None)

    def adopt_plan(self, key: str, problem: bytes) -> None:
        """Know a plan that streams began under elsewhere, or earlier."""
        if key not in self._plans:
            setup = replace(self.current.setup, changes=key.endswith("+"), tables={})
            self._plans[key] = Plan(Problem.from_json(problem), setup, key)

    def use_schemas(self, hashes: Iterable[bytes]) -> None:
        self._schemas.update(filter(None, hashes))

    def adopt_schemas(self, exported: Mapping[bytes, bytes]) -> None:
        self._catalog.adopt(
            {schema_hash: data for schema_hash, data in exported.items() if schema_hash not in self._schemas}
        )
        self._schemas.update(exported)

    def export_schemas(self) -> dict[bytes, bytes]:
        return {schema_hash: self._catalog.export(schema_hash) for schema_hash in self._schemas}

    def restore(self, entries: Mapping[str, bytes]) -> None:
        for entry, data in entries.items():
            if entry.startswith(SCHEMA):
                self.adopt_schemas({bytes.fromhex(entry.removeprefix(SCHEMA)): data})
                self._stored.add(entry)
            elif entry.startswith(PLAN):
                self.adopt_plan(entry.removeprefix(PLAN), data)
                self._stored.add(entry)

    def changes(self, in_use: Iterable[Plan]) -> Iterator[Change]:
        """What differs from the checkpoint. The plans that are not in use are forgotten."""
        self._plans = {plan.key: plan for plan in (self.current, *in_use)}
        plans = {PLAN + key: plan for key, plan in self._plans.items()}
        schemas = {SCHEMA + schema_hash.hex(): schema_hash for schema_hash in self._schemas}
        for entry in plans.keys() - self._stored:
            yield Change(entry, plans[entry].problem.to_json())
        for entry in schemas.keys() - self._stored:
            yield Change(entry, self._catalog.export(schemas[entry]))
        for entry in self._stored - plans.keys() - schemas.keys():
            yield Change(entry, None)
        self._stored = plans.keys() | schemas.keys()
