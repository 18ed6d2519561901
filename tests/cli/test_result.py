"""`kextd result`: a window, other streams, and following."""

import csv
import json
import signal
import subprocess
import sys
from contextlib import contextmanager
from itertools import islice

import pytest
from confluent_kafka.admin import NewPartitions

from kextd.cli.result import GLANCE
from tests.support.rig import MATCHING, command_line, environment
from tests.support.waiting import until

WINDOWS = MATCHING + '[window]\ntime = "t"\nsize = "1h"\ngrace = "0s"\ntimezone = "Asia/Tokyo"\n'


def hour(n):
    return f"1970-01-01T{n:02}:00:00Z"


def solution(stream, start=None, hours=1, event=None, **changes):
    window = {} if start is None else {"window": {"start": hour(start), "end": hour(start + hours)}}
    stats = dict.fromkeys(("seen", "ignored", "duplicates", "rejected", "held", "levels", "paper_weight"), 1)
    return (
        {"format": 1, "stream": stream, "solution_id": f"{stream}{start}", "final": True, "part": 1, "parts": 1}
        | {"weight": 1, "size": 1, "upper_bound": 1, "k": 1, "guarantee": 1, "trigger": "window", "method": "exact"}
        | {"stats": stats, "elements": [{"id": "e", "weight": 1, "event": event or {"a": 1}}]}
        | window
        | changes
    )


def publish(rig, *solutions, partition=0):
    rig.send(solutions, partition, topic=rig.output, key=solutions[0]["stream"])


def shown(rig, *args):
    done = rig.run("result", "--json", *args)
    assert not done.stderr
    return json.loads(done.stdout)


@contextmanager
def started(rig, *args, program=None):
    env = {name: value for name, value in environment(**rig.settings).items() if name != "PYTHONUNBUFFERED"}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    interruptible = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)  # noqa: E731 - a background job ignores it
    command = [sys.executable, "-c", program, "result", *args] if program else command_line("kextd", "result", *args)
    with subprocess.Popen(command, env=env, text=True, preexec_fn=interruptible, **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.fixture
def rig(new_rig):
    rig = new_rig(WINDOWS)
    rig.create(rig.output, 2)
    return rig


def test_a_window_is_picked_by_its_start_or_by_a_time_in_it(rig):
    publish(rig, solution("x", 2, hours=2, final=False), *(solution("x", n, hours=2) for n in (1, 2, 3, 9, 15, 20)))
    publish(rig, solution("y", 6), partition=1)
    assert shown(rig, "--stream=x", "--window", hour(2)) == solution("x", 2, hours=2)
    assert shown(rig, "--stream=x", "--window=1970-01-01 12:30")["window"]["start"] == hour(3)  # in Tokyo
    refusal = rig.run("result", "--stream=x", "--window", hour(5), ok=False).stderr.splitlines()
    assert "no window of stream 'x' contains 1970-01-01T05:00" in refusal[0]
    assert [line.split()[0] for line in refusal[1:]] == [hour(1), hour(2), hour(3)]


def test_a_wait_for_an_overlapping_window_passes_over_the_earlier_ones(rig):
    rig.settings |= {"window__size": "2h", "window__every": "1h"}
    publish(rig, solution("x", 1, hours=2))
    with started(rig, "--stream=x", "--json", "--window", hour(2), "--wait=60") as process:
        with pytest.raises(subprocess.TimeoutExpired):
            process.wait(3)
        publish(rig, solution("x", 2, hours=2))
        assert json.loads(process.communicate(timeout=50)[0])["window"]["start"] == hour(2)


def test_only_the_end_of_a_long_topic_is_read(rig):
    """A foreign record is warned of if it is read. The parts span several steps back, and the last lacks one."""
    for partition in 0, 1:
        rig.send([b"foreign"], partition, topic=rig.output, key="x")
        publish(rig, *[solution("y", 1)] * 1500, partition=partition)
    publish(rig, solution("x", 1), *(solution("x", 2, part=n + 1, parts=200) for n in range(200)))
    publish(rig, solution("x", 3, parts=2))
    assert len(shown(rig, "--stream=x")["elements"]) == 200
    assert shown(rig, "--stream=x", "--window=1970-01-01T02:30Z")["window"]["start"] == hour(2)


def test_with_no_default_stream_the_others_are_named(rig):
    publish(rig, solution("default"))
    publish(rig, solution("oslo"))
    assert shown(rig)["stream"] == "default"
    publish(rig, *[solution("rome\x1b")] * (GLANCE - 1))
    refusal = rig.run("result", ok=False).stderr
    assert r"solutions for 'rome\x1b', 'oslo'. --stream NAME" in refusal
    assert "--stream default searches all" in refusal
    assert shown(rig, "--stream=default")["stream"] == "default"


@pytest.mark.parametrize(
    ("args", "cause"), [("--window noon", "ISO 8601"), ("--follow --window 2026-03-01", "neither --window")]
)
def test_a_mistake_gets_one_message(rig, args, cause):
    (message,) = rig.run("result", *args.split(), ok=False).stderr.splitlines()
    assert cause in message


def test_following_shows_each_window_of_a_daemon_that_starts_later_and_ends_on_ctrl_c(new_rig):
    rig = new_rig(WINDOWS)
    with started(rig, "--follow", "--json") as process:
        assert "Following every stream" in process.stderr.readline()
        rig.start()
        for n, name in enumerate("xyx"):
            rig.send([{"id": n, "s": name, "w": 1, "a": 1, "b": 2, "t": hour(n)}])
            if n:
                closed = json.loads(process.stdout.readline())
                assert (closed["stream"], closed["window"]["end"]) == ("xy"[n - 1], hour(n))
        process.send_signal(signal.SIGINT)
        assert (process.communicate(timeout=30), process.returncode) == (("", ""), 0)


STUCK_CLOSE = """
import threading, kextd.cli, kextd.kafka.clients as clients
class Stuck(clients.Consumer):
    def close(self):
        threading.Event().wait()
clients.Consumer = Stuck
kextd.cli.main()
"""


def test_ctrl_c_ends_following_even_if_the_client_would_never_close(rig):
    with started(rig, "--follow", "--json", program=STUCK_CLOSE) as process:
        process.stderr.readline()
        publish(rig, solution("x", 1))
        assert json.loads(process.stdout.readline())["stream"] == "x"
        process.send_signal(signal.SIGINT)
        assert (process.communicate(timeout=20), process.returncode) == (("", ""), 0)


def test_following_as_csv_gives_one_table_of_what_is_new_and_committed(rig):
    publish(rig, solution("x", 0))
    with started(rig, "--follow", "--csv", "--stream=x") as process:
        process.stderr.readline()
        (aborting := rig.new_producer(**{"transactional.id": rig.group})).init_transactions(30)
        aborting.begin_transaction()
        rig.send([solution("x", 9)], producer=aborting, topic=rig.output, key="x")
        aborting.abort_transaction(30)
        publish(rig, solution("y", 1))
        publish(rig, solution("x", 1, elements=[]), solution("x", 2))
        rows = csv.DictReader(process.stdout)
        assert [(row["window_start"], row["event.a"]) for row in islice(rows, 1)] == [(hour(2), "1")]

        rig.admin.create_partitions([NewPartitions(rig.output, 3)])[rig.output].result(30)
        until(lambda: rig.partitions(rig.output) == 3)
        rig.producer = rig.new_producer()
        publish(rig, solution("x", 3, event={"new": 1, "a": "=2"}), partition=2)
        assert [(row["window_start"], row["event.a"]) for row in islice(rows, 1)] == [(hour(3), "'=2")]
        assert "no column for 'event.new'" in process.stderr.readline()


@pytest.mark.parametrize(("more", "form"), [(0, []), (3000, []), (3000, ["--csv"])])
def test_following_ends_when_its_pipe_is_closed(rig, more, form):
    with started(rig, "--follow", *form) as process:
        process.stderr.readline()
        publish(rig, *[solution("x", 1)] * (1 + more))
        assert "stream" in process.stdout.readline().lower()
        process.stdout.close()
        assert (process.wait(30), process.stderr.read()) == (0, "")


def test_of_two_deployments_that_share_the_topic_each_shows_its_own(new_rig):
    ours, theirs = new_rig(), new_rig()
    theirs.output = theirs.settings["kafka__solution_topic"] = ours.output
    for count, rig in enumerate([ours, theirs], 1):
        rig.send([{"id": rig.group, "s": "x", "w": 1, "a": 1, "b": 2}, {"kextd": "end", "stream": "x"}])
        rig.start()
        rig.solutions(count)
    for rig in ours, theirs:
        for args in ["--stream", "x"], ["--since", "2000-01-01"]:
            assert shown(rig, *args)["elements"][0]["id"] == rig.group
    del ours.settings["kafka__group"]  # a reader that names no deployment
    assert shown(ours, "--stream", "x")["elements"][0]["id"] == theirs.group
