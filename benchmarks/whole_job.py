"""The whole job on Kafka: the daemon on ride windows, in turns with the programs in `by_hand.py`."""

import json
import os
import subprocess
import sys
from contextlib import closing
from pathlib import Path
from statistics import median

import numpy as np
from confluent_kafka import Consumer, TopicPartition

from benchmarks import runs, workloads
from benchmarks.report import header, row, spread
from tests.support import ROOT
from tests.support.rig import Rig, environment

ROUNDS = int(os.environ.get("ROUNDS", "3"))
EVENTS = 600_000
PROBLEM = workloads.RIDE_PROBLEM.replace('"2s"', '"never"')


def run(program: str, rig: Rig, windows: int) -> tuple[float, list[float]]:
    """The CPU seconds of a whole process until its last solution is read, and each window's weight."""
    rig.new_group()
    rig.create(rig.output)
    by_hand = [ROOT / ".venv-peer/bin/python", "-m", "benchmarks.by_hand", program, rig.servers, rig.input, rig.output]
    command = [sys.executable, "-m", "kextd", "run"] if program == "kextd" else by_hand
    env = environment(**rig.settings) | {"OPENBLAS_NUM_THREADS": "1"}
    with (
        closing(Consumer({"bootstrap.servers": rig.servers, "group.id": "reader"})) as reader,
        subprocess.Popen(command, env=env, stderr=subprocess.DEVNULL) as process,
    ):
        try:
            reader.assign([TopicPartition(rig.output, 0, 0)])
            values = [reader.poll(120).value() for _ in range(windows)]
            ticks = Path(f"/proc/{process.pid}/stat").read_text().rpartition(")")[2].split()[11:13]
        finally:
            process.terminate()
    return sum(map(int, ticks)) / os.sysconf("SC_CLK_TCK"), [json.loads(value)["weight"] for value in values]


def compare(servers: str, programs: tuple[str, ...] = ("kextd", "loop", "quix")) -> None:
    """A program's start is taken off, by a run on two windows."""
    header("window", *(f"{name}, CPU µs an event" for name in programs), "kextd, times the loop's (range)")
    for each in 100, 1000, 10_000:
        windows = EVENTS // each
        with runs.topic(servers, PROBLEM) as short, runs.topic(servers, PROBLEM) as long:
            for rig, count in (short, 2), (long, windows):
                runs.fill(rig, workloads.rides(count, each), lambda *_: b"city")
            seconds: dict[str, list[float]] = {name: [] for name in programs}
            weights = []
            for name in programs * ROUNDS:
                spent, own = run(name, long, windows)
                seconds[name].append(spent - run(name, short, 2)[0])
                weights.append(own)
        assert np.allclose(weights, weights[0]), "the programs have other weights"
        ratios = [ours / theirs for ours, theirs in zip(seconds["kextd"], seconds["loop"], strict=True)]
        row(f"{each:,}", *(runs.micros(median(own), EVENTS - 2 * each) for own in seconds.values()), spread(ratios))
