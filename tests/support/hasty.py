"""`python -m tests.support.hasty FAULT run`: the real daemon, with its patience cut short and a client that misbehaves.

FAULT is HOW:CLIENT.METHOD, and strikes while the file $FAULT exists. CLIENT is producer, reader, member or admin.

hang    the call does not return
fail    it raises an error that a retry might cure
fatal   it raises a fatal error
broken  it raises the fatal error that an exception inside the broker gives
lost    it raises the SystemError that stands for an error which the client has lost
mute    it does nothing, and returns nothing

The FAULT `brief` instead cuts short the time that a transaction may take.
"""

import os
import sys
import threading
import time
from pathlib import Path

from confluent_kafka import Consumer, KafkaError, KafkaException, Producer
from confluent_kafka.admin import AdminClient

from kextd import cli
from kextd.kafka import clients
from kextd.timeouts import Timeouts

HASTY = Timeouts(
    overdue_call=4,
    stalled=2,
    stuck_in_client=4,
    starved=1,
    hopeless=3,
    open_transaction=2,
    failing=8,
    outside_group=1,
    rejoin=4,
    forming_cluster=1,
)
BRIEF = Timeouts(transaction=3, delivery=1.5, slow_delivery=0.5)
how, _, target = sys.argv.pop(1).partition(":")
client, _, method = target.partition(".")


def faulty(base, role):
    class Faulty(base):
        def __init__(self, config):
            super().__init__(config)
            self.aimed_at = role(config) == client

    def call(self, *args, **kwargs):
        if not (self.aimed_at and Path(os.environ["FAULT"]).exists()):
            return getattr(base, method)(self, *args, **kwargs)
        if how == "hang":
            threading.Event().wait()
        if how == "broken":
            cause = "Fatal error: Unknown broker error: ConsumerGroupHeartbeat fatal error: Unknown broker error"
            raise KafkaException(KafkaError(KafkaError._FATAL, cause))
        if how == "lost":
            raise SystemError("error return without exception set")
        if how != "mute":
            raise KafkaException(KafkaError(KafkaError.UNKNOWN, "it was told to fail", fatal=how == "fatal"))
        time.sleep(0.02)
        return [] if method == "consume" else None

    if hasattr(base, method):
        setattr(Faulty, method, call)
    return Faulty


clients.Producer = faulty(Producer, lambda config: "producer")
clients.Consumer = faulty(Consumer, lambda config: "reader" if config.get("enable.partition.eof") else "member")
clients.AdminClient = faulty(AdminClient, lambda config: "admin")
cli.main(BRIEF if how == "brief" else HASTY)
