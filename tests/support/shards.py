"""A shard's streams with no Kafka: lists stand for partitions."""

import json

from confluent_kafka import Message

import kextd
from kextd.streams.decoding import Decoder
from kextd.streams.intake import Intake
from kextd.streams.options import Limits, Problem
from kextd.streams.registry import Registry

ANYTHING = Problem(id="id", stream="s", constraints=[kextd.Count(limit=1000)])


class Streams:
    def __init__(self, problem=ANYTHING, reserve=None, keyed=False, decoder=None, **limits):
        self.problem, self.reserve, self.keyed, self.limits = problem, reserve, keyed, Limits(**limits)
        self.logs, self.stored, self.rejected, self.solutions = {}, {}, [], []
        self.decoder = decoder or Decoder(problem, self.limits.max_record_bytes)
        self._open({})

    def _open(self, positions):
        self.registry = Registry(self.decoder, self.reserve, self.limits)
        self.registry.positions = positions
        self.intake = Intake(self.registry, lambda record: str(record.offset()), keyed=self.keyed)

    def ends(self):
        return {partition: len(log) for partition, log in self.logs.items()}

    def write(self, *values, partition=0, key=None):
        log = self.logs.setdefault(partition, [])
        for value in values:
            value = json.dumps(value).encode() if isinstance(value, dict) else value
            log.append(Message(value=value, key=key, partition=partition, offset=len(log)))
        return self

    def read(self, partition=0, most=None):
        at = self.registry.positions.get(partition, 0)
        batch = self.logs[partition][at : most and at + most]
        self.counts, rejected = self.intake.take(batch, self.ends)
        self.rejected += [error for _, error in rejected]
        self.registry.positions[partition] = at + len(batch)
        self.registry.settle()
        return self

    def publish(self):
        while self.registry.due:
            stream = self.registry.due.popleft()
            self.registry.retire(stream)
            self.solutions.append(stream.answer())
        return self.solutions

    def chosen(self):
        return [sorted(int(element.id) for element in solution.elements) for solution in self.publish()]

    def checkpoint(self):
        self.stored = {serial: data for serial, data in (self.stored | dict(self.registry.changes())).items() if data}
        return self.stored

    def restart(self):
        self.checkpoint()
        self._open(self.registry.positions)
        for serial, data in self.stored.items():
            self.registry.restore(serial, data)
        self.registry.resume(self.ends())
        return self
