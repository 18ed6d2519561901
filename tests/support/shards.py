"""An engine, read by hand: lists stand for partitions. `deployment` has the whole loop."""

import json
from functools import partial

from confluent_kafka import Message

import kextd
from kextd.codecs import SchemaCatalog
from kextd.codecs.json import Json
from kextd.engine.cursor import Cursor, input_partition, position_as_id
from kextd.engine.engine import Engine
from kextd.engine.entries import FORMAT, Contents
from kextd.engine.intake import OUTCOMES
from kextd.engine.plans import Plans
from kextd.engine.settle import settle
from kextd.problem.options import Limits, SolverOptions
from kextd.problem.plan import Plan, Setup
from kextd.problem.problem import Problem
from kextd.problem.windows import Grid, WindowOptions

ANYTHING = Problem(id="id", stream="s", constraints=[kextd.Count(limit=1000)])
NOW = 1_800_000_000


def record(value, partition, offset, key=None, stamp=-1, **more):
    value = json.dumps(value).encode() if isinstance(value, dict) else value
    return Message(value=value, key=key, partition=partition, offset=offset, timestamp=(1, stamp), **more)


def _ends(logs, at_least):
    return {input_partition(partition): len(records) for partition, records in logs.items()}


class Streams:
    def __init__(self, problem=ANYTHING, reserve=None, keyed=False, window=None, partitions=1, hold=None, **limits):
        self.problem, self.keyed, self.window, self.limits = problem, keyed, window, Limits(**limits)
        self.options = SolverOptions(reserve=reserve, hold_elements=hold) if reserve else SolverOptions(mode="paper")
        self.records = {p: [] for p in range(partitions)}
        self.cursor = Cursor(is_endless=True, id_of=position_as_id, ends=partial(_ends, self.records), now=NOW)
        self.cursor.positions.update(dict.fromkeys(map(input_partition, self.records), 0))
        self.stored, self.rejected, self.solutions = {}, [], []
        self._open()

    def plan(self):
        grid = self.window and Grid(WindowOptions(**self.window))
        most = self.limits.max_record_bytes
        return Plan(
            self.problem,
            Setup(format=Json(), catalog=SchemaCatalog(), max_record_bytes=most, grid=grid, keyed=self.keyed),
        )

    def _open(self, format=FORMAT):
        stored = Contents(dict(self.stored), format, NOW)
        self.engine = Engine(Plans(self.plan()), self.options.memory(), self.limits, self.cursor, stored=stored)
        self.view = self.engine.view

    def find(self, name):
        """An open stream, for tests of how it is held and stored."""
        return self.engine._store.find(name)

    def position(self, partition=0):
        return self.cursor.positions.get(input_partition(partition), 0)

    def write(self, *values, partition=0, **more):
        records = self.records.setdefault(partition, [])
        for value in values:
            records.append(record(value, partition, len(records), **more))
        return self

    def read(self, partition=0, most=None):
        at = self.position(partition)
        self.counts = dict.fromkeys(OUTCOMES, 0)
        if batch := self.records[partition][at : most and at + most]:
            self.processed = self.engine.process(batch)
            self.batch, self.counts = self.processed.batch, self.counts | self.processed.counts
            self.rejected += [error for _, error in self.processed.rejected]
        self.cursor.positions[input_partition(partition)] = at + len(batch)
        self.needed = self.engine.advance()
        self.rejected += [rejection.error for rejection in self.engine.output.take_rejections()]
        self.view.size(afresh=True)
        return self

    def publish(self):
        for settled in map(settle, self.engine.ready()):
            self.solutions += [result.solution for result in settled.results]
            self.rejected += [rejection.error for rejection in settled.output.take_rejections()]
            self.engine.retire(settled)
        return self.solutions

    def chosen(self):
        return [sorted(int(element.id) for element in solution.elements) for solution in self.publish()]

    def checkpoint(self):
        self.written = list(self.engine.changes())
        for entry, data, append in self.written:
            self.stored[entry] = self.stored[entry] + data if append else data
        self.stored = {entry: data for entry, data in self.stored.items() if data}
        return self.stored

    def restart(self, problem=None):
        self.checkpoint()
        self.problem = problem or self.problem
        self._open()
        return self
