"""Being behind changes no result."""

import json
import time

import pytest

from tests.support.instances import matching
from tests.support.rig import essence

PARTITIONS = 6
HOUR_AGO = int(time.time() - 3600) * 1000


def produce(rig, records):
    """Each is a value, a partition and a timestamp; 0 stands for now."""
    for n, (value, partition, stamp) in enumerate(records):
        rig.producer.produce(rig.input, json.dumps(value), partition=partition, timestamp=stamp)
        if n % 50_000 == 0:
            rig.producer.flush(60)
    assert rig.producer.flush(60) == 0


@pytest.mark.parametrize(
    ("count", "size", "marker", "limits"),
    [
        (12_000, 1, "plain", {"limits__max_open_streams": 2000}),
        (1500, 8, "plain", {"limits__max_held_elements": 2000}),
        (2500, 3, "copies", {"limits__max_open_streams": 400}),
        pytest.param(300_000, 1, "plain", {}, marks=[pytest.mark.slow, pytest.mark.timeout(900)]),
    ],
)
def test_a_backlog_of_streams_that_were_few_at_a_time_is_solved_whole(new_rig, count, size, marker, limits):
    rig = new_rig(partitions=PARTITIONS, **limits)

    def records():
        for n in range(count):
            yield from ((event, (n + i) % PARTITIONS, 0) for i, event in enumerate(matching(size, str(n), n)))
            end = {"kextd": "end", "stream": str(n)}
            if marker == "plain":
                yield end, n % PARTITIONS, 0
            else:
                yield from ((end | {"id": "m"}, partition, 0) for partition in range(PARTITIONS))

    produce(rig, records())
    daemon = rig.start()
    daemon.until(
        lambda: daemon.metric("kextd_solutions_total") + daemon.metric("kextd_dead_letters_total") >= count, 800
    )
    assert rig.dead_letters() == []
    assert {solution["stats"]["seen"] for solution in rig.solutions(count)} == {size}
    assert daemon.memory("VmHWM") < 500e6


def test_plain_markers_part_a_name_that_was_reused(new_rig):
    rig, rounds = new_rig(partitions=3), [matching(900, seed=n) for n in range(4)]
    for n, events in enumerate(rounds):
        produce(rig, [(event, i % 3, HOUR_AGO + 1000 * n + i) for i, event in enumerate(events)])
        if n < 3:
            produce(rig, [({"kextd": "end", "stream": "x"}, n, HOUR_AGO + 1000 * n + 950)])
    rig.start()
    rig.solutions(3)
    rig.mark()
    assert list(map(essence, rig.solutions(4))) == [essence(rig.solve(events)[0]) for events in rounds]


@pytest.mark.parametrize("skew", [-1800, 600])
def test_a_wrong_clock_loses_no_event(new_rig, skew):
    rig, now = new_rig(partitions=3), int(time.time() * 1000)
    produce(rig, [(event, 1 + i % 2, now + max(skew, 0) * 1000) for i, event in enumerate(matching(3000))])
    produce(rig, [({"kextd": "end", "stream": "x"}, 0, now + min(skew, 0) * 1000)])
    rig.start()
    assert rig.solutions()[0]["stats"]["seen"] == 3000


def test_a_partition_that_is_far_ahead_is_not_fetched_from_and_loses_nothing(new_rig):
    rig = new_rig(partitions=2, solver__mode="paper")
    late = [event | {"pad": "." * 100_000} for event in matching(900, first=60_000)]
    produce(rig, [(event, 0, HOUR_AGO + 100_000) for event in late])
    produce(rig, [(event, 1, HOUR_AGO + n) for n, event in enumerate(matching(60_000))])
    rig.mark()
    rig.start(kafka__client__max_partition_fetch_bytes=20_000)
    assert essence(rig.solutions()[0]) == essence(rig.solve([*matching(60_000), *late])[0])


def test_streams_that_went_idle_during_an_outage_end_as_they_would_have(new_rig):
    rig = new_rig(partitions=3, limits__idle_timeout_seconds=1, limits__max_open_streams=200)
    names = [f"again-{n % 30}" if n % 2 else str(n) for n in range(1500)]
    events = [
        (event, (n + i) % 3, HOUR_AGO + 100 * n + i)
        for n, name in enumerate(names)
        for i, event in enumerate(matching(4, name))
    ]
    produce(rig, events)
    rig.start()
    assert sorted((s["stream"], s["stats"]["seen"]) for s in rig.solutions(1500)) == sorted((name, 4) for name in names)
    assert len({s["solution_id"] for s in rig.published()}) == 1500
