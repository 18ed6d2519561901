"""Replicas that die, freeze, join and leave."""

import resource
import signal
import time

import pytest

from tests.support.instances import matching
from tests.support.rig import MATCHING, essence
from tests.support.waiting import await_stop, until

SABOTAGE = "tests.support.sabotage"
GATED = MATCHING.split("[[")[0] + '[[problem.constraints]]\ntype="python"\nfactory="tests.support.oracles:Gated"\nk=1'


@pytest.mark.parametrize(
    "moment",
    [
        "before:output",
        "after:output",
        "after:chunk",
        "after:head",
        "before:commit_transaction",
        "after:commit_transaction",
    ],
)
def test_sigkill_between_any_two_steps_of_a_commit(new_rig, moment):
    rig = new_rig(solver__reserve=0.3)  # a reserve so small that prices and cover are in the checkpoint
    events = matching(4000)
    rig.send(events[:2000])
    doomed = rig.start(SABOTAGE, moment).has_read(2000).checkpointed()
    rig.send([*events[2000:], b"junk"])
    rig.mark()
    assert doomed.process.wait(60) == -signal.SIGKILL
    rig.start().active()
    assert essence(rig.solutions()[0]) == essence(rig.solve(events)[0])
    assert len(rig.dead_letters()) == 1


@pytest.mark.parametrize(
    ("step", "protocol"), [("head", "classic"), ("commit_transaction", "classic"), ("commit_transaction", "consumer")]
)
def test_a_frozen_replica_commits_nothing_and_rejoins(new_rig, step, protocol):
    rig = new_rig(kafka__client__group_protocol=protocol)
    rig.send(matching(100))
    first = rig.start(SABOTAGE, f"pause:{step}").active()
    second = rig.start().ready()
    assert second.metric("kextd_active_shards") == 0
    rig.mark()
    await_stop(first.process)
    rig.solutions()
    first.process.send_signal(signal.SIGCONT)
    first.until(lambda: first.logged("lost"))
    first.ready()
    second.stop()
    rig.send(matching(50))
    rig.mark()
    assert [solution["stats"]["seen"] for solution in rig.solutions(2)] == [100, 50]
    assert first.until(lambda: first.metric("kextd_solutions_total")) == 1


@pytest.mark.parametrize("protocol", ["classic", "consumer"])
def test_a_replica_that_thaws_before_its_fence_does_not_keep_the_shard(new_rig, protocol):
    rig = new_rig(kafka__client__group_protocol=protocol)
    rig.send(matching(100))
    first = rig.start(SABOTAGE, "pause:init_transactions")
    await_stop(first.process)
    second = rig.start().has_read(100).checkpointed()
    first.process.send_signal(signal.SIGCONT)
    first.until(lambda: first.logged("lost"))
    second.until(lambda: second.metric("kextd_restores_total") > 1)  # it was fenced, and took the shard back
    rig.mark()
    assert rig.solutions()[0]["stats"]["seen"] == 100
    second.until(lambda: second.metric("kextd_solutions_total") == 1)


@pytest.mark.parametrize("protocol", ["classic", "consumer"])
def test_replicas_join_and_leave_under_load(new_rig, protocol):
    rig = new_rig(partitions=2, kafka__layout="keyed", solver__reserve=0.3, kafka__client__group_protocol=protocol)
    streams = {0: [], 1: []}

    def feed():
        for partition, events in streams.items():
            events += (more := matching(1500, str(partition), seed=len(events) + partition, first=len(events)))
            rig.send(more, partition, key=str(partition))

    replicas = []
    for _ in range(3):
        feed()
        replicas.append(rig.start())
        feed()
        replicas[-1].ready()
    until(lambda: sorted(replica.metric("kextd_active_shards") for replica in replicas) == [0, 1, 1])
    until(lambda: [replica.metric("kextd_expected_shards") for replica in replicas] == [2, 2, 2])
    until(lambda: sum(replica.metric("kextd_open_streams") for replica in replicas) == 2)  # a revoked shard's are gone
    for replica in replicas[:2]:
        feed()
        replica.stop()
    for partition in streams:
        rig.mark(str(partition), partition=partition)
    published = sorted(rig.solutions(2), key=lambda solution: solution["stream"])
    assert list(map(essence, published)) == list(map(essence, rig.solve(streams[0] + streams[1])))


def test_a_long_restore_or_finish_keeps_membership_and_other_streams_going(new_rig, tmp_path, monkeypatch):
    monkeypatch.setenv("GATE", str(gate := tmp_path / "gate"))
    rig = new_rig(GATED, kafka__client__max_poll_interval_ms=6000)
    rig.send([event | {"slow": True} for event in matching(5, "slow")] + matching(5, "quick"))
    rig.start().has_read(10).stop()

    def outlast(daemon):
        time.sleep(7)
        assert not daemon.logged("lost")
        assert daemon.get("/healthz")[0] == 200

    gate.touch()
    daemon = rig.start()
    daemon.until(lambda: daemon.logged("assigned"))
    outlast(daemon)
    assert daemon.get("/readyz")[0] == 503
    gate.unlink()
    daemon.ready()

    gate.touch()
    rig.mark("slow")
    rig.mark("quick")
    outlast(daemon)
    assert [solution["stream"] for solution in rig.published()] == ["quick"]
    assert daemon.metric("kextd_finishing_streams") == 1
    daemon.stop()  # does not wait for the finish, which the next owner does again
    gate.unlink()
    rig.start()
    assert [solution["size"] for solution in rig.solutions(2)] == [3, 3]


def test_a_replica_that_is_stopped_during_its_restore_hands_the_shard_on(new_rig, tmp_path, monkeypatch):
    monkeypatch.setenv("GATE", str(gate := tmp_path / "gate"))
    rig = new_rig(GATED, checkpoint__shutdown_seconds=1)
    rig.send([event | {"slow": True} for event in matching(5)])
    rig.start().has_read(5).stop()
    gate.touch()
    restoring = rig.start()
    restoring.until(lambda: restoring.logged("assigned"))
    rig.start().ready()
    restoring.stop()
    gate.unlink()
    rig.mark()
    assert rig.solutions()[0]["stats"]["seen"] == 5


def test_one_replica_can_take_every_shard_under_a_low_soft_limit_on_open_files(new_rig):
    rig, limits = new_rig(partitions=12, kafka__layout="keyed"), resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (128, limits[1]))  # for the daemon to inherit
    try:
        daemon = rig.start()
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    assert daemon.active(12).metric("process_open_fds") > 128


def test_sigterm_makes_a_last_checkpoint(new_rig):
    rig = new_rig(checkpoint__interval_seconds=3600)
    daemon = rig.start().active()
    rig.send(matching(100))
    daemon.has_read(100)
    assert not rig.caught_up()
    daemon.stop()
    until(rig.caught_up)  # the broker applies a commit just after it has acknowledged it
