"""`python -m tests.support.sabotage FAULT run`: the real daemon, with its producer made to misbehave.

before:STEP, after:STEP   SIGKILL around that step of the first commit that carries a solution
pause:STEP                SIGSTOP before that step of the same commit, or before the first init_transactions
leak:STEP                 publish outside the transaction, and SIGKILL before that step: a broken commit
"""

import os
import signal
import sys

from confluent_kafka import Producer

from kextd import cli
from kextd.kafka import clients

when, _, step = sys.argv.pop(1).partition(":")


class Sabotaged:
    spent = False

    def __init__(self, config):
        self.real, self.armed = Producer(config), step == "init_transactions"
        self.outside = Producer({"bootstrap.servers": config.get("bootstrap.servers", ""), "log_level": 0})

    def __getattr__(self, name):
        return lambda *args, **kwargs: self.call(name, *args, **kwargs)

    def produce(self, topic, value=None, key=None, **record):
        record |= {"key": key, "value": value}
        is_checkpoint = topic.endswith(".checkpoints")
        self.armed |= topic.endswith(os.environ.get("SABOTAGE_TOPIC", ".out"))
        if when == "leak" and not is_checkpoint:
            self.outside.produce(topic, **record)
            self.outside.flush(10)
            return
        kind = ("head" if record["key"] == b"head" else "chunk") if is_checkpoint else "output"
        self.call("produce", topic, alias=kind, **record)

    def call(self, name, *args, alias=None, **kwargs):
        due = self.armed and step == (alias or name) and not Sabotaged.spent
        if due and when != "after":
            self.strike()
        result = getattr(self.real, name)(*args, **kwargs)
        if due and when == "after":
            self.strike()
        return result

    def strike(self):
        Sabotaged.spent = True
        self.real.flush(10)  # so that the broker has what was produced
        print('{"event": "sabotage", "level": "info"}', file=sys.stderr, flush=True)
        # Aimed at this thread: a SIGSTOP to the process lets it run on until the main thread is scheduled.
        signal.raise_signal(signal.SIGSTOP if when == "pause" else signal.SIGKILL)


clients.Producer = Sabotaged
cli.main()
