"""A replica works, or it says that it does not, and then recovers or exits."""

import fcntl
import os
import subprocess
import sys
import time

import pytest

from tests.support.instances import matching
from tests.support.rig import command_line, environment
from tests.support.waiting import until

HASTY = "tests.support.hasty"


@pytest.fixture
def fault(tmp_path, monkeypatch):
    """The fault strikes while this file exists."""
    monkeypatch.setenv("FAULT", str(path := tmp_path / "fault"))
    return path


def complains(daemon, words):
    daemon.until(lambda: daemon.get("/readyz")[0] == 503 and words in daemon.text(), 30)


@pytest.mark.parametrize(
    ("how", "words"),
    [
        ("hang:producer.send_offsets_to_transaction", "send_offsets_to_transaction did not return"),
        ("hang:admin.list_offsets", "list_offsets did not return"),
        ("mute:reader.consume", "nothing came from"),
    ],
)
def test_a_shard_says_that_a_client_is_stuck_and_goes_on_with_another(rig, fault, how, words):
    daemon = rig.start(HASTY, how).ready()
    fault.touch()
    time.sleep(0.2)  # for the call that is under way
    rig.send(matching(50))
    rig.mark()
    complains(daemon, "no progress" if how.startswith("hang") else "does not deliver")
    daemon.until(lambda: words in daemon.text(), 30)
    fault.unlink()
    assert rig.solutions(seconds=30)[0]["stats"]["seen"] == 50
    daemon.ready()


@pytest.mark.parametrize(
    ("how", "words", "last_words"),
    [
        ("hang:member.poll", "no progress", "thread group has been stuck"),
        ("hang:reader.consume", "no progress", "thread shard-0 has been stuck"),
        ("fail:reader.position", "repeated failures", "though the broker answers: it was told to fail"),
    ],
)
def test_a_replica_that_cannot_recover_says_so_and_exits(new_rig, fault, how, words, last_words):
    rig = new_rig(checkpoint__shutdown_seconds=1)
    daemon = rig.start(HASTY, how).ready()
    fault.touch()
    rig.send(matching(5))
    complains(daemon, words)
    assert last_words in daemon.refusal()


def test_nothing_waits_for_a_reader_to_close(rig, fault):
    fault.touch()
    rig.send(matching(5))
    rig.mark()
    daemon = rig.start(HASTY, "hang:reader.close")
    rig.solutions()
    daemon.stop()
    assert "overdue" not in daemon.text()
    for command, code in ("check", 0), ("result --stream x", 0), ("result --stream y", 1):
        hasty = command_line(HASTY, "hang:reader.close", *command.split())
        done = subprocess.run(hasty, env=environment(**rig.settings), capture_output=True, text=True, timeout=60)
        assert (done.returncode, bool(done.stdout)) == (code, not code), done.stderr
        assert "overdue" not in done.stderr


def test_a_member_that_never_joins_says_so_and_is_replaced(rig, fault):
    fault.touch()
    daemon = rig.start(HASTY, "mute:member.subscribe")
    complains(daemon, "waiting for the group's coordinator")
    fault.unlink()
    daemon.active()


def test_a_fatal_error_in_the_group_stops_the_replica(rig, fault):
    daemon = rig.start(HASTY, "fatal:member.poll").ready()
    fault.touch()
    assert "cannot stay in group" in daemon.refusal()


@pytest.mark.parametrize(
    ("how", "warning"), [("broken", "the group's coordinator has failed"), ("lost", "joining the group again")]
)
def test_a_replica_outlasts_a_coordinator_or_a_client_that_fails_inside(rig, fault, how, warning):
    daemon = rig.start(HASTY, f"{how}:member.poll").ready()
    fault.touch()
    complains(daemon, warning)
    fault.unlink()
    daemon.active().ready()


def test_a_static_member_rejoins_once_its_earlier_life_has_timed_out(new_rig):
    rig = new_rig(kafka__client__group_protocol="consumer", kafka__client__group_instance_id="only")
    first = rig.start().active()
    second = rig.start()
    second.until(lambda: "instance ID is still used" in second.text())
    assert second.get("/readyz")[0] == 503
    first.kill()
    second.active()


def test_a_static_member_that_another_has_replaced_exits(new_rig):
    rig = new_rig(kafka__client__group_instance_id="only")
    first = rig.start().active()
    rig.start().active()
    assert "fenced" in first.refusal()


@pytest.mark.parametrize("pipe", ["full", "closed"])
def test_standard_error_holds_nothing_up(rig, pipe):
    reading, writing = os.pipe()
    if pipe == "full":
        os.write(writing, b"." * fcntl.fcntl(writing, fcntl.F_GETPIPE_SZ))
    else:
        os.close(reading)
    rig.send(matching(10))
    rig.mark()
    process = subprocess.Popen(command_line("kextd", "run"), env=environment(**rig.settings), stderr=writing)
    try:
        until(rig.published, 30)
        process.terminate()
        assert process.wait(23) == 0
    finally:
        process.kill()
        for end in [writing, reading][: 2 if pipe == "full" else 1]:
            os.close(end)


def test_restores_leave_nothing_behind(new_rig):
    rig = new_rig(solver__mode="paper")
    rig.send(event | {"pad": "." * 100_000} for event in matching(300, nodes=10**6))
    daemon = rig.start().has_read(300).checkpointed()
    state, used = daemon.metric("kextd_state_bytes"), []
    for restores in range(2, 9):
        rig.send(matching(1, first=1000 + restores))  # with work done in between, it does not back off
        daemon.has_read(299 + restores).checkpointed()
        rig.new_producer(**{"transactional.id": f"{rig.group}-0"}).init_transactions(30)  # fences the shard
        daemon.until(lambda: daemon.metric("kextd_restores_total") >= restores)  # noqa: B023 - it is called at once
        daemon.active()
        used.append((daemon.memory("VmRSS"), daemon.metric("process_open_fds")))
    assert state > 25e6
    assert min(rss for rss, _ in used[-2:]) - max(rss for rss, _ in used[:2]) < state
    assert used[-1][1] <= used[0][1] + 4


def test_a_restore_that_gets_nothing_for_long_is_not_taken_for_a_stuck_call(rig, fault):
    fault.touch()
    daemon = rig.start(HASTY, "mute:reader.consume")
    daemon.until(lambda: daemon.logged("no progress"))
    time.sleep(3)  # past the time that one call may take
    fault.unlink()
    daemon.ready()


ASKS_IN_A_HURRY = """
import contextlib, sys, time
from confluent_kafka import KafkaException
from kextd.config import Kafka
from kextd.kafka import clients, topics

kept = [topics.Topics(clients.Clients(Kafka(bootstrap_servers=sys.argv[1]))) for _ in range(40)]
for n, each in enumerate(kept):
    topics.TIMEOUT = 0.001 * (1 + n % 8)
    with contextlib.suppress(KafkaException):
        each.members()
time.sleep(1)
"""


def test_a_request_for_the_members_that_times_out_does_not_abort_the_process(new_rig):
    assert subprocess.run([sys.executable, "-c", ASKS_IN_A_HURRY, new_rig().servers], timeout=60).returncode == 0
