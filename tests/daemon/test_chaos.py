"""Seeded faults at random. `make chaos` runs it in full; CHAOS_STEPS shortens it, and CHAOS_SEED varies it."""

import os
import random
import signal
import time
from contextlib import closing

import pytest

from tests.support.brokers import COORDINATORS_LOG, Cluster
from tests.support.chaos.checker import Checker
from tests.support.chaos.faults import Faults
from tests.support.chaos.traffic import Avro, Changes, Dispatch, Imports, Pairs, Thinned, Traffic, Wide, Windows
from tests.support.waiting import until

SEED = int(os.environ.get("CHAOS_SEED", "1"))
STEPS = int(os.environ.get("CHAOS_STEPS", "55"))
SET_UPS = [
    ("topic", "classic", Traffic),
    ("keyed", "classic", Traffic),
    ("keyed", "consumer", Traffic),
    ("topic", "consumer", Windows),
    ("keyed", "classic", Avro),
    ("spread", "classic", Traffic),
    ("spread", "consumer", Windows),
    ("spread", "classic", Wide),
    ("topic", "classic", Dispatch),
    ("keyed", "consumer", Dispatch),
    ("topic", "consumer", Pairs),
    ("keyed", "classic", Changes),
    ("topic", "classic", Thinned),
    ("topic", "consumer", Imports),
]


def storm(new_rig, layout, protocol, kind, cluster, steps, **sizes):
    settings = {"kafka__layout": layout, "kafka__client__group_protocol": protocol}
    if kind.reserve:
        settings["solver__reserve"] = kind.reserve
    settings["limits__max_open_streams"] = 2000  # fewer than an outage's backlog has
    rig = new_rig(kind.problem, on=cluster and cluster.servers, partitions=kind.partitions, **settings)
    if kind is not Avro:  # one set-up goes without
        rig.with_decisions()
    traffic = kind(rig, random.Random(f"{SEED} traffic {layout} {protocol}"), steps, **sizes)
    faults = Faults(rig, draw := random.Random(f"{SEED} faults {layout} {protocol}"), traffic, cluster)
    with closing(Checker(rig, traffic)) as checker:
        for step, fault in enumerate(faults.plan(steps)):
            faults.aim()
            traffic.send(step)
            time.sleep(draw.uniform(0, 0.3))
            faults.strike(fault)
            checker.work_resumes(fault, faults.replicas)
        if cluster:
            time.sleep(5)  # until the cluster has noticed a broker that the last fault killed
            until(faults.all_in_sync, 180)
            checker.memory_is_level([replica.ready() for replica in faults.replicas])
        traffic.finish()
        usual = checker.audit if issubclass(kind, Dispatch) else checker.outcome
        outcome = {Imports: checker.audit_imports, Pairs: checker.audit_pairs}.get(kind, usual)()
        print(f"\n{layout}, {protocol}, {kind.__name__}: {outcome}, faults {dict(faults.done)}")
    assert not any("crashed" in daemon.text() for daemon in rig.daemons)


@pytest.mark.slow
@pytest.mark.timeout(3600)
@pytest.mark.parametrize(("layout", "protocol", "kind"), SET_UPS)
def test_chaos(new_rig, layout, protocol, kind):
    sizes = {"small": 6 * STEPS, "large": max(2 * STEPS // 5, 2), "large_size": 25_000}
    with Cluster(3, relayed=True, java_options=COORDINATORS_LOG) as cluster:
        try:
            storm(new_rig, layout, protocol, kind, cluster, STEPS, **sizes)
        except BaseException as error:
            error.add_note(cluster.report())
            raise


@pytest.mark.parametrize("kind", [Traffic, Changes, Thinned, Imports, Pairs])
def test_a_little_chaos(new_rig, kind):
    storm(new_rig, "topic", "classic", kind, None, steps=3, small=30, large=2, large_size=3000)


def test_the_checker_catches_a_broken_commit(new_rig):
    rig = new_rig(partitions=Traffic.partitions, kafka__layout="topic")
    traffic = Traffic(rig, random.Random(SEED), steps=2, small=10, large=0, large_size=0)
    traffic.send(0)
    traffic.send(1)
    assert rig.start("tests.support.sabotage", "leak:commit_transaction").process.wait(60) == -signal.SIGKILL
    rig.start()
    with closing(Checker(rig, traffic)) as checker, pytest.raises(AssertionError, match="one solution for each end"):
        checker.outcome()
