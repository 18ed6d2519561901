import json

import pytest

import kextd
from kextd import marker
from kextd.offline.run import Offline
from kextd.problem.problem import Problem
from tests.support import instances
from tests.support.shards import Streams

END = marker("end", "x")
MINUTE = {"size": "1m", "time": "t", "grace": "30s"}
each_mode = pytest.mark.parametrize("reserve", [None, 4])


def problem(limit=1000, **settings):
    stated = {"id": "id", "stream": "s", "withdraw_when": "cancel", "on_repeat": "replace"} | settings
    return Problem(**stated, constraints=[kextd.Count(limit=limit)])


def offer(id, weight=1, **more):
    return {"id": id, "s": "x", "weight": weight} | more


def cancel(id, **more):
    return {"id": id, "s": "x", "cancel": True} | more


@each_mode
def test_a_withdrawal_needs_only_its_id_and_stream_and_may_be_for_nothing(reserve):
    streams = Streams(problem(), reserve).write(offer(1), offer(2), cancel(1), cancel(1), cancel(9), cancel(1, s="y"))
    assert streams.read().counts["withdrawn"] == 4
    assert streams.view.open_names() == {"x"}
    assert streams.restart().write(END).read().chosen() == [[2]]
    stats = streams.solutions[0].stats
    assert (stats.seen, stats.withdrawn, streams.rejected) == (5, 3, [])


@each_mode
@pytest.mark.parametrize("padding", [0, 400])
def test_a_later_event_supersedes_even_if_it_is_not_kept(reserve, padding):
    streams = Streams(problem(2), reserve).write(*(offer(100 + n, 0.001) for n in range(padding)))
    streams.write(offer(1, 9), offer(2, 8), offer(3, 64), offer(3, 0), offer(1, 7), offer(2, 8), END).read()
    assert [(e.id, e.weight) for e in streams.publish()[0].elements] == [("2", 8), ("1", 7)]
    assert streams.counts["duplicate"] == 1


def test_a_tombstone_withdraws_its_key_from_whichever_stream_has_it():
    streams = Streams(problem(id="kextd.key", withdraw_when=None, on_repeat="reject"))
    streams.write(offer(0), key=b"1").write(offer(0, s="y"), key=b"2").write(offer(0, s="y"), key=b"3").read().restart()
    streams.write(None, key=b"2").write(None).write(END, marker("end", "y")).read()
    assert (streams.chosen(), streams.counts["withdrawn"], streams.counts["tombstone"]) == ([[1], [3]], 1, 1)


def test_a_withdrawal_reaches_the_stream_that_it_lies_before_the_end_of():
    streams = Streams(problem(), partitions=2).write(offer(1), offer(2), END, offer(1)).write(cancel(1), partition=1)
    assert streams.read().read(1).write(END).read().chosen() == [[2], [1]]


def test_it_reaches_the_open_windows_of_its_name_in_the_daemon_and_in_a_file():
    events = [offer(1, t=0), offer(2, t=1), offer(3, t=2), offer(4, t=3), offer(1, t=3, s="y"), offer(2, t=70)]
    events += [cancel(1), offer(9, t=100), cancel(3, t=101), offer(4, t=102), offer(9, t=1000, s="z")]
    streams = Streams(problem(), window=MINUTE).write(*events).read(most=5).restart().read()
    assert streams.chosen() == [[3, 4], [1], [2, 4, 9]]
    run = Offline(streams.plan(), streams.options.memory(), streams.limits)
    solutions = run.run([[json.dumps(event).encode() for event in events]])
    assert [s.elements for s in solutions][:3] == [s.elements for s in streams.solutions]


@pytest.mark.parametrize("reserve", [None, 0.2])
@pytest.mark.parametrize("window", [None, {"size": "3s", "grace": "0s", "time": "t"}])
def test_memory_does_not_grow_with_the_withdrawals(reserve, window):
    matching = Problem(
        id="id", weight="w", withdraw_when="cancel", constraints=[kextd.Capacity(fields=["a", "b"], limit=1)]
    )
    streams, sizes = Streams(matching, reserve, window=window), []
    for n in range(20):
        streams.write(*(event | {"t": n} for event in instances.matching(500, seed=n, first=500 * n, nodes=60)))
        streams.write(*(cancel(id) for id in range(500 * n - 500, 500 * n))).read().publish()
        sizes.append(sum(map(len, streams.checkpoint().values())))
    assert max(sizes[10:]) < 1.5 * max(sizes[:10])


def test_withdrawals_need_an_id():
    with pytest.raises(ValueError, match="need id"):
        problem(id=None)


def fussy(events):
    """At most two; and it fails on an event that says so, though not on that alone."""
    if len(events) > 1 and any(event.get("poison") for event in events):
        raise ValueError("poison")
    return len(events) <= 2


@each_mode
@pytest.mark.parametrize("window", [None, {"size": "2m", "every": "1m", "time": "t"}])
def test_an_event_on_which_an_oracle_raises_changes_nothing(reserve, window):
    stated = problem().model_copy(update={"constraints": [kextd.Oracle(factory=fussy, k=1)]})
    before = [*(offer(n, 1 + n % 5, t=30) for n in range(10, 50)), offer(1, 9, t=30), offer(2, 8, t=90), cancel(12)]
    after = [offer(3, 2, t=90), END]
    plain = Streams(stated, reserve, window=window).write(*before, *after).read()
    poisoned = (
        Streams(stated, reserve, window=window)
        .write(*before, offer(4 if window else 1, 8, t=90, poison=True), *after)
        .read()
    )
    assert ["the oracle raised" in error.reason for error in poisoned.rejected] == [True]
    assert all(1 in chosen for chosen in poisoned.chosen()[:2])
    for one, other in zip(plain.publish(), poisoned.publish(), strict=True):
        assert (one.elements, one.upper_bound, one.guarantee) == (other.elements, other.upper_bound, other.guarantee)
        assert one.stats.seen == other.stats.seen - other.stats.rejected


def test_in_overlapping_windows_a_conflicting_repeat_is_chosen_in_none():
    streams = Streams(problem(on_repeat="reject", withdraw_when=None), window=MINUTE | {"size": "2m", "every": "1m"})
    streams.write(offer(1, t=30), offer(1, 2, t=90), END).read()
    assert len(streams.rejected) == 1
    assert [[element.weight for element in solution.elements] for solution in streams.publish()] == [[1], [1]]


@pytest.mark.parametrize("id", ["kextd.key", ["kextd.key"]])
def test_a_tombstone_finds_a_key_that_has_to_be_escaped(id):
    streams = Streams(problem(id=id)).write(offer(0), None, key=b"eu/42").write(END).read()
    assert streams.publish()[0].elements == []
