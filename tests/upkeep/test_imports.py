"""Imports and releases, through the shard loop."""

import json
import random
from pathlib import Path

import msgspec
import pytest

import kextd
from kextd import config
from kextd.engine import amendments
from kextd.upkeep import lines
from tests.support.deployment import Deployment
from tests.support.examples import WINDOW, cancel, chosen, new, offer, one_each, problem, reasons, tick

SEATS = one_each(lasts="forever", name="seats")
FORMAT_3 = Path(__file__).parent.parent / "fixtures" / "format-3" / "ledger"


def as_lines(*events):
    return b"\n".join(json.dumps(event).encode() for event in events)


def listed(deployment):
    found = [lines.line_of(shard, held) for shard in deployment.stored_shards() for held in shard.held(None, None)]
    return sorted((line.id, line.state) for line in found)


def imported(deployment, *events):
    deployment.send_parcels(deployment.parcels_of(as_lines(*events))).finish()
    return deployment


def test_events_are_pinned_as_of_their_own_times_whether_or_not_they_fit_and_are_in_no_solution():
    deployment = imported(new(one_each(lasts="1m")), offer("a", 0), offer("b", 30, weight=0), offer("c", 0, key="x"))
    assert not deployment.solutions
    events = offer("d", 70), offer("e", 70, key="x"), offer("f", 90), tick(999)
    assert chosen(deployment, *events) == {80: ["e"], 100: ["f"]}


def test_a_file_of_events_is_reduced_to_each_ids_latest_version():
    events = offer("moved", 5, key="new"), offer("moved", 0, key="old"), cancel("gone", 9), offer("gone", 1, key="free")
    deployment = imported(new(SEATS, on_repeat="replace"), *events, tick(3))
    asked = [offer(key, 20, key=key) for key in ("new", "old", "free")]
    assert sorted(chosen(deployment, *asked, tick(30))[30]) == ["free", "old"]


def test_importing_twice_changes_nothing_even_after_a_release():
    deployment = imported(new(SEATS), offer("a", 0), offer("b", 0, key="x"))
    chosen(deployment, cancel("a", 5), tick(10))
    assert listed(imported(deployment, offer("a", 0), offer("b", 0, key="x"))) == [("b", "pinned")]


def test_an_id_that_is_pinned_stays_as_it_is_and_one_that_waits_is_pinned():
    deployment = new(SEATS, window={"wait": "1m"})
    chosen(deployment, offer("a", 0, 2), offer("b", 0), tick(10))
    imported(deployment, offer("a", 0, key="x"), offer("b", 0, key="y"))
    assert listed(deployment) == [("a", "pinned"), ("b", "pinned")]
    assert chosen(deployment, *[offer(key, 10, key=key) for key in "kxy"], tick(20))[20] == ["x"]


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        (offer("b", 0, key=None), "key: is missing"),
        (offer("b", "noon"), "t: "),
        (offer("a", 1, key="x"), "other content"),
    ],
)
def test_a_bad_row_refuses_the_file(bad, cause):
    with pytest.raises(kextd.KextdError, match=f"line 2: .*{cause}"):
        new(SEATS).parcels_of(as_lines(offer("a", 0), bad))


@pytest.mark.parametrize("marker_topic", [None, "markers"])
@pytest.mark.parametrize("seed", range(6))
def test_through_crashes_each_window_sees_all_of_an_import_or_none(monkeypatch, seed, marker_topic):
    for module in "engine.amendments", "daemon.shard", "daemon.local":
        monkeypatch.setattr(f"kextd.{module}.COMMIT_BYTES", 300)
    draw = random.Random(seed)
    deployment = Deployment(problem(one_each(lasts="25s")), partitions=1, window=WINDOW, marker_topic=marker_topic)
    keys = range(60)
    parcels = deployment.parcels_of(as_lines(*[offer(f"pin{key}", 9000, key=key) for key in keys]), 2400)
    count, was_half_applied = len(parcels), False
    for t in range(0, 30 * (count + 30), 30):
        deployment.write(*[offer(f"{t}-{key}", t, key=key) for key in keys[::6]])
        deployment.send_parcels([parcels.pop(0)] if parcels else [])
        for _ in range(draw.randrange(4)):
            deployment.clock.now += 0.1
            draw.choice([deployment.step] * 6 + [deployment.commit] * 2 + [deployment.crash])()
            was_half_applied |= bool(deployment.checkpoints) and amendments.is_half_applied(deployment.stored())
    sizes = [len(ids) for ids in chosen(deployment, tick(8000)).values()]
    assert was_half_applied
    assert sizes == sorted(sizes, reverse=True)
    assert set(sizes) == {10, 0}
    assert len(listed(deployment)) == len(keys)
    assert not [entry for entry in deployment.stored() if entry.startswith("parcel")]
    assert not deployment.dead_letters


def test_an_import_that_was_broken_off_does_nothing_and_leaves_after_a_day():
    deployment = new(SEATS)
    parcels = deployment.parcels_of(as_lines(*[offer(n, 0, key=n) for n in range(60)]))
    deployment.send_parcels(parcels[:-1])
    assert chosen(deployment, offer("a", 10, key=0), tick(20)) == {20: ["a"]}
    assert [entry for entry in deployment.stored() if entry.startswith("parcel")]
    deployment.clock.now += 90_000
    chosen(deployment, tick(30))
    assert not [entry for entry in deployment.stored() if entry.startswith("parcel")]


def test_a_parcel_that_is_damaged_or_of_another_problem_is_a_dead_letter():
    (parcel,) = new(SEATS).parcels_of(as_lines(offer("a", 0)))
    deployment = new(SEATS).send_parcels([msgspec.structs.replace(parcel, data=parcel.data[:-3])])
    other = new(one_each(lasts="1h")).send_parcels([parcel])
    for one, cause in (deployment, "is damaged"), (other, "under another problem"):
        one.finish()
        assert [cause in reason for reason in reasons(one)] == [True]
        assert not listed(one)


@pytest.mark.parametrize("marker_topic", [None, "markers"])
def test_a_release_frees_a_pin_for_what_waits_whatever_withdraw_by_is(marker_topic):
    topics = {"marker_topic": marker_topic, "decision_topic": "decisions"}
    deployment = Deployment(
        problem(SEATS, withdraw_by="order"), partitions=1, window=WINDOW | {"wait": "10m"}, **topics
    )
    chosen(deployment, *[offer(id, 0, 9 - n, order=1) for n, id in enumerate("abc")], offer("d", 300, 9, order=1))
    for id in "abd":
        deployment.release(id).finish()
    assert chosen(deployment.crash(), tick(310)) == {10: ["a"], 310: ["c"]}
    found = [(decision["id"], decision["decision"]) for decision in deployment.decisions]
    assert found == [("a", "chosen"), ("a", "released"), ("b", "withdrawn"), ("d", "withdrawn"), ("c", "chosen")]


def test_a_move_keeps_a_withdrawal_whose_window_is_still_open():
    deployment = Deployment(problem(SEATS), partitions=1, window=WINDOW, decision_topic="decisions")
    chosen(deployment, offer("a", 0), offer("b", 11, key="x"), cancel("a", 12), cancel("b", 13))
    assert chosen(deployment.move(), offer("c", 14), tick(20))[20] == ["c"]
    assert all("window" in decision for decision in deployment.decisions)


def test_a_move_keeps_the_pins_of_streams_that_markers_end():
    deployment = Deployment(problem(SEATS), partitions=1)
    deployment.write(offer("a", 0), kextd.marker("end"), offer("b", 0, key="x")).finish()
    deployment.move().write(offer("c", 0, 9), kextd.marker("end")).finish()
    assert [[element.id for element in solution.elements] for solution in deployment.solutions] == [["a"], ["b"]]


def of_format_3():
    settings = config.load(FORMAT_3 / "kextd.toml")
    deployment = Deployment(settings.problem, partitions=1, window=settings.window.model_dump())
    deployment.checkpoints[0] = msgspec.msgpack.decode((FORMAT_3 / "checkpoint.msgpack").read_bytes())
    return deployment.write(*[b"not to be read again"] * 6)


def test_pins_of_format_3_are_listed_and_exported_and_a_change_that_needs_their_events_is_refused():
    deployment = of_format_3()
    before, text = listed(deployment), deployment.export()
    assert [state for _, state in before].count("pinned") == 2
    former = deployment.settings.problem
    changed = former.model_copy(update={"constraints": [SEATS, *former.constraints[1:]]})
    deployment.reconfigure(problem=former.model_copy(update={"withdraw_by": "courier"}))
    with pytest.raises(kextd.KextdError, match="format 3"):
        deployment.finish()
    deployment.reconfigure(problem=changed)
    with pytest.raises(kextd.KextdError, match="Nothing was overwritten"):
        deployment.finish()
    deployment.committed = {0: (6, None)}
    assert len(before) == 5
    assert listed(deployment.move(text, problem=former)) == before[1:]  # the first is withdrawn in an open window
