"""Idle partitions, wrong clocks and open transactions, through the shard loop with a clock that the test sets."""

import random
from datetime import datetime

import pytest
from structlog.testing import capture_logs

import kextd
from kextd.problem.problem import Problem
from tests.support.deployment import Deployment
from tests.support.shards import NOW

MINUTE = {"size": "1m", "time": "t", "grace": "5s"}
SECONDS = {"size": "1s", "time": "t", "grace": "1s", "idle": "5s"}
shared_layouts = pytest.mark.parametrize("layout", ["topic", "spread"])


def event(id, t, stream="x", **more):
    return {"id": id, "s": stream, "weight": 1, "t": t} | more


def published(deployment):
    return [
        (datetime.fromisoformat(solution.window.start).timestamp(), sorted(int(e.id) for e in solution.elements))
        for solution in deployment.solutions
    ]


def chosen(deployment):
    return sorted(id for _, ids in published(deployment) for id in ids)


@shared_layouts
def test_an_idle_partition_holds_no_window_open_but_one_with_a_backlog_does(layout):
    deployment = Deployment(layout=layout, window=MINUTE | {"idle": "5s"})
    deployment.write(event(1, 0)).write(event(2, 1), partition=1)
    for second in range(30):
        deployment.write(event(3, 100 + second / 10)).clock.now += 1
        for number in deployment.numbers:
            deployment.step(number, only=[0, 2] if second < 15 else None)
        assert not deployment.solutions or second >= 15 + 5
    assert published(deployment) == [(0, [1, 2])]


@shared_layouts
def test_a_quiet_topic_publishes_its_last_window_and_old_data_is_then_not_late(layout):
    deployment = Deployment(layout=layout, window=MINUTE).write(event(1, 10))
    assert published(deployment.wait(29)) == []
    assert published(deployment.wait(8)) == [(0, [1])]
    deployment.write(event(2, 70), event(3, 900)).wait(2).write(event(4, 60), partition=1)  # a burst
    assert published(deployment.wait(70)) == [(0, [1]), (60, [2, 4]), (900, [3])]
    assert deployment.dead_letters == []


@shared_layouts
@pytest.mark.parametrize("seed", range(20))
def test_a_burst_on_a_quiet_topic_is_not_late_on_the_partition_that_it_reaches_last(layout, seed):
    """Shards find at different times that the last partition has gone idle, and all the more if they rest."""
    draw = random.Random(seed)
    deployment = Deployment(layout=layout, partitions=4, window=MINUTE | {"idle": "2s"})
    deployment.siblings.count = 4

    def wait(seconds):
        end = deployment.clock.now + seconds
        while deployment.clock.now < end:
            deployment.clock.now += 0.05
            for number in draw.sample(range(4), 3):
                deployment.step(number)

    wait(draw.uniform(0, 5))
    for partition in 2, 1, 0:
        deployment.write(event(partition, 10), partition=partition)
        wait(draw.choice([0, 0.3, 1, 3]) * draw.random())
    while not deployment.solutions:
        wait(0.1)
    wait(draw.uniform(0, 3))
    for partition in range(3):
        deployment.write(event(10 + partition, 70), event(20 + partition, 900), partition=partition)
        wait(draw.uniform(0.3, 0.6))
    wait(12)
    assert chosen(deployment)[-6:] == [10, 11, 12, 20, 21, 22]


def test_after_a_quiet_spell_an_empty_partition_holds_windows_open_for_five_seconds():
    deployment = Deployment(window=MINUTE).write(event(1, 10)).wait(40).write(event(2, 70), event(3, 900))
    assert len(deployment.wait(4.5).solutions) == 1
    assert len(deployment.wait(5).solutions) == 2


def test_a_partition_that_was_idle_loses_nothing_when_another_is_fetched_first():
    deployment = Deployment(partitions=2, window=SECONDS)
    for n in range(20):
        deployment.write(event(n, deployment.clock.now)).wait(0.5)
    for n in range(20, 25):  # the shard is paused
        deployment.write(event(n, deployment.clock.now), partition=1).write(event(100 + n, deployment.clock.now))
        deployment.clock.now += 1
    for _ in range(5):
        deployment.step(only=[0])
    assert chosen(deployment.wait(20)) == [*range(25), *range(120, 125)]


@shared_layouts
@pytest.mark.parametrize("wrong", ["time", "time and timestamp"])
@pytest.mark.parametrize(("ahead", "every"), [(1200, 1000), (20, 3)])
def test_a_fast_clock_makes_no_other_event_late(layout, wrong, ahead, every):
    deployment, punctual = Deployment(layout=layout, partitions=2, window=SECONDS), []
    for n in range(200):
        now = deployment.clock.now
        if n % every == 2:
            deployment.write(event(n, now + ahead), stamp=int((now + ahead * (wrong != "time")) * 1000))
        else:
            deployment.write(event(n, now), partition=n % 2)
            punctual.append(n)
        deployment.wait(0.25)
    assert deployment.wait(3).dead_letters == []
    assert set(chosen(deployment)) >= set(punctual[:-12])
    assert max(start for start, _ in published(deployment)) < deployment.clock.now


def test_windows_close_on_time_if_every_clock_is_fast():
    deployment = Deployment(partitions=1, window=SECONDS | {"idle": "never"})
    for n in range(40):
        now = deployment.clock.now + 20
        deployment.write(event(n, now), stamp=int(now * 1000)).wait(1)
    assert chosen(deployment)[:15] == list(range(15))
    assert len(deployment.solutions) < 20


@pytest.mark.parametrize(("max_ahead", "count"), [("1h", 0), ("30d", 2)])
def test_the_watermark_passes_the_wall_clock_only_if_the_data_is_said_to_run_ahead(max_ahead, count):
    deployment = Deployment(partitions=1, window=MINUTE | {"max_ahead": max_ahead})
    deployment.write(*(event(n, NOW + 600 * n) for n in (1, 2, 3)))
    assert len(deployment.finish()) == count


@shared_layouts
@pytest.mark.parametrize("ticks", [0, 1])
def test_a_device_whose_clock_was_never_set_stops_no_window(layout, ticks):
    deployment = Deployment(layout=layout, partitions=2, window=SECONDS)
    for n in range(40):
        deployment.write(event(n, deployment.clock.now)).write(event(1000 + n, n * ticks), partition=1).wait(1)
    assert chosen(deployment)[:35] == list(range(35))
    assert all("is late" in letter["kextd.reason"] for letter in deployment.dead_letters)


def test_a_partition_that_holds_the_reading_back_for_long_is_named_and_holds_up_no_marker():
    deployment = Deployment(partitions=2, window=SECONDS)
    with capture_logs() as logs:
        for n in range(60):
            deployment.write(event(n, NOW + n)).write(event(1000 + n, NOW + n / 100), partition=1).wait(1)
    assert not deployment.is_ready()
    assert [line["partitions"] for line in logs] == [[1]]
    deployment.write({"kextd": "end", "stream": "x"}, partition=1).finish(tick=0.01)
    assert len(chosen(deployment)) == 120


@shared_layouts
def test_an_open_transaction_is_named_within_half_a_minute(layout):
    deployment = Deployment(layout=layout, partitions=2, window=SECONDS).write(*[event(0, NOW)] * 3, partition=1)
    deployment.open_transactions[1] = 1
    with capture_logs() as logs:
        for n in range(1, 25):
            deployment.write(event(n, deployment.clock.now)).wait(1)
    assert (deployment.is_ready(), deployment.solutions) == (False, [])
    assert [line["transaction_begins_at"] for line in logs if "open transaction" in line["event"]] == [{1: 1}]
    deployment.open_transactions.clear()
    assert chosen(deployment.wait(20)) == list(range(25))
    assert deployment.is_ready()


def test_an_idle_stream_ends_only_when_the_input_is_read():
    deployment = Deployment(limits={"idle_timeout_seconds": 10}).write(event(1, 0), event(2, 0, "y")).wait(7)
    deployment.write(event(3, 0, "y"), partition=1)
    for _ in range(8):
        deployment.clock.now += 1
        deployment.step(only=[0])
    assert deployment.solutions == []
    assert [(s.stream, s.trigger, s.final) for s in deployment.wait(2).solutions] == [("x", "idle", True)]


def changing(**settings):
    return Problem(id="id", stream="s", on_repeat="replace", constraints=[kextd.Count(limit=99)], **settings)


@pytest.mark.parametrize(("grace", "is_empty"), [("10s", True), ("0s", False)])
def test_rows_that_change_too_often_to_be_chosen_get_a_warning_whose_remedy_works(grace, is_empty):
    deployment = Deployment(changing(), partitions=1, window={"size": "30s", "time": "t", "grace": grace})
    for _ in range(20):
        deployment.write(*(event(id, deployment.clock.now) for id in range(3))).wait(5)
    assert [solution.size for solution in deployment.solutions] == [0 if is_empty else 3] * len(deployment.solutions)
    assert len(deployment.solutions) >= 2
    assert ["window.grace" in warning for warning in deployment.warnings()] == [True] * is_empty


@pytest.mark.parametrize("window", [None, MINUTE])
@pytest.mark.parametrize(("id", "warnings"), [(1, 1), (2, 0)])
def test_a_filtered_update_of_a_held_element_gets_a_warning(window, id, warnings):
    deployment = Deployment(changing(where="status == 'open'"), window=window)
    deployment.write(event(1, NOW, status="open"), event(id, NOW, status="gone"), {"status": "ping"}).finish()
    assert ["has the id of an earlier element" in warning for warning in deployment.warnings()] == [True] * warnings


@shared_layouts
def test_added_partitions_get_one_warning_that_withdrawals_may_miss(layout):
    deployment = Deployment(changing(), layout).write(event(1, 0))
    deployment.finish()
    deployment.grow()
    deployment.wait(3).finish()
    deployment.reconfigure()
    assert ["keys have moved" in warning for warning in deployment.wait(3).warnings()] == [True]


def test_a_partition_that_a_commit_finds_added_is_read_at_once():
    deployment = Deployment(partitions=2, window=MINUTE).write(event(1, 0)).step()
    deployment.grow()
    deployment.write(event(2, 1), partition=2).commit().step()
    assert published(deployment.wait(40)) == [(0, [1, 2])]
