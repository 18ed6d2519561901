"""What the shards of one replica share: a reader, their questions to the broker, and a lookout while they rest."""

import random
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
from confluent_kafka import KafkaError, KafkaException

from kextd.config import Kafka
from kextd.daemon import shard
from kextd.kafka.clients import Clients
from kextd.kafka.joint import Question
from kextd.spread.shared_reader import MOST_BYTES, SharedReader, Subscription
from tests.daemon.test_windows import WINDOWS, timed
from tests.support.instances import matching
from tests.support.waiting import until

MANY = 8


@pytest.fixture
def reader(rig):
    with closing(Clients(Kafka(bootstrap_servers=rig.servers)).reader()) as consumer:
        yield SharedReader(consumer)


def offsets(messages):
    return [message.offset() for message in messages if not message.error()]


def test_each_subscription_gets_every_record_once_while_others_come_and_go(rig, reader):
    count = 5000

    def follow(seed):
        draw = random.Random(seed)
        for _ in range(4):
            time.sleep(draw.uniform(0, 0.2))
            start, seen, deadline = draw.randrange(count), [], time.monotonic() + 60
            reader.subscribe(subscription := Subscription({(rig.input, 0): start}))
            while len(seen) < count - start and time.monotonic() < deadline:
                seen += offsets(reader.poll(subscription, draw.choice([0, 0.01])))
            reader.unsubscribe(subscription)
            assert seen == list(range(start, count))

    rig.send([b"."] * count)
    with ThreadPoolExecutor(5) as threads:
        list(threads.map(follow, range(5)))


def test_a_subscription_that_takes_nothing_holds_little_and_loses_nothing(rig, reader):
    size, count = 10_000, 3 * MOST_BYTES // 10_000
    rig.send([b"." * size] * count)
    quick, slow = (Subscription({(rig.input, 0): 0}) for _ in range(2))
    seen = {quick: [], slow: []}

    def poll(*subscriptions):
        for subscription in subscriptions:
            reader.subscribe(subscription)
            seen[subscription] += offsets(reader.poll(subscription, 0.01))

    reader.subscribe(slow)
    until(lambda: poll(quick) or slow.is_full())
    for _ in range(20):
        poll(quick)
    assert len(seen[quick]) * size < 2 * MOST_BYTES
    until(lambda: poll(quick, slow) or len(seen[slow]) == len(seen[quick]) == count)
    assert seen[quick] == seen[slow] == list(range(count))


def test_threads_share_requests_and_no_answer_is_older_than_its_question():
    requests = []

    def request(partitions):
        requests.append(began := time.monotonic())
        time.sleep(0.01)
        return began, partitions

    def ask(partition):
        for _ in range(20):
            asked = time.monotonic()
            began, partitions = question.ask({partition})
            assert began >= asked
            assert partition in partitions

    question = Question(request)
    with ThreadPoolExecutor(MANY) as threads:
        list(threads.map(ask, range(MANY)))
    assert len(requests) < 20 * MANY / 2


def test_a_partition_with_no_leader_fails_only_the_thread_that_asks_for_it():
    def request(partitions):
        time.sleep(0.02)
        if 0 in partitions:
            raise KafkaException(KafkaError(KafkaError.LEADER_NOT_AVAILABLE))
        return partitions

    def ask(partition):
        together.wait()
        return question.ask({partition})

    question, together = Question(request), threading.Barrier(MANY)
    with ThreadPoolExecutor(MANY) as threads:
        answers = [threads.submit(ask, partition) for partition in range(MANY)]
    assert [answer.exception() is None for answer in answers] == [False] + [True] * (MANY - 1)


def resting(rig):
    """With no commit that would wake it."""
    daemon = rig.start(checkpoint__interval_seconds=600).active(MANY)
    time.sleep(2 * shard.REST_AFTER_SECONDS)
    return daemon


@pytest.mark.parametrize("layout", ["keyed", "spread"])
def test_shards_at_rest_wake_for_events_and_markers(new_rig, layout):
    rig = new_rig(partitions=MANY, kafka__layout=layout)
    daemon = resting(rig)
    rig.send(matching(40), 5 if layout == "keyed" else lambda n: n % MANY, key="x")
    daemon.has_read(40)
    time.sleep(2 * shard.REST_AFTER_SECONDS)
    rig.mark(partition=5)
    (solution,) = daemon.until(rig.published)
    assert solution["stats"]["seen"] == 40
    daemon.stop()


@pytest.mark.parametrize("layout", ["keyed", "spread"])
def test_shards_at_rest_close_a_window_when_the_input_goes_idle(new_rig, layout):
    rig = new_rig(WINDOWS, MANY, kafka__layout=layout, window__idle="3s")
    daemon = resting(rig)
    rig.send(timed(10, 0), 5, key="x")
    (solution,) = daemon.until(rig.published)
    assert solution["stats"]["seen"] == 10
