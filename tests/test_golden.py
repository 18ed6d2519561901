"""Names and digests that are stored or sent. Every value here is what release c207b20 gives: never change one."""

import msgspec
import pytest

import kextd
from kextd import marker
from kextd.checkpoints.records import Checkpoint
from kextd.checkpoints.store import Answered, Merged
from kextd.engine.barrier import Ticket, WentIdle
from kextd.engine.cursor import MARKERS, Partition, Position, input_partition
from kextd.problem.windows import Window
from kextd.spread import merger, notes, shares
from tests.support.deployment import Deployment
from tests.support.shards import Streams

MINUTE = {"size": "1m", "time": "t", "grace": "0s", "idle": "never"}
PLAN = "plan.88486ad8101b67bf"


def event(id, t=0):
    return {"id": id, "s": "x", "weight": 1, "t": t}


def ids(solutions):
    return [solution.solution_id for solution in solutions]


def test_ids_and_digests_of_markers():
    streams = Streams().write(event(1), marker("peek", "x"), marker("end", "x", "m")).read()
    assert ids(streams.publish()) == ["b662f834-488e-58d7-a005-80e6cae7388d", "adb2b160-9baa-5f77-8637-d95603dda0a3"]
    assert streams.checkpoint().keys() == {"-1", PLAN}
    assert streams.checkpoint()["-1"].hex() == "4da49ce1496592c8190f96ac9180eca0"


def test_the_id_of_an_idle_end():
    streams = Streams().write(event(1)).read()
    streams.engine.barrier(WentIdle("x", Position(input_partition(0), 7)))
    assert ids(streams.publish()) == ["8d0b32eb-8ff2-58d6-96d6-cf3072069e4c"]


def test_the_id_of_an_end_on_the_marker_topic():
    deployment = Deployment(partitions=1, marker_topic="markers").write(event(1))
    deployment.write_marker({"kextd": "end", "stream": "x", "until": {0: 1}})
    assert ids(deployment.finish()) == ["5611d064-39b9-58cd-845d-5fcae7117e98"]


def test_the_metadata_of_the_groups_offsets():
    assert [str(Answered(1, [2, 3])), str(Answered(1, [2], Merged(3, 4)))] == ["1;2;3", "1;2;3;4"]


def test_ids_and_digests_of_windows():
    streams = Streams(window=MINUTE).write(event(1), event(2, 61), marker("peek", "x"), marker("end", "x")).read()
    assert ids(streams.publish()) == [
        "ecfde718-7b52-58dd-a039-8f5c9751622a",
        "0f75d846-bb01-52d5-aa4d-af76f704a0e7",
        "58bdaf6b-3562-5e5a-9116-41a8e8937a84",
    ]
    assert streams.checkpoint().keys() == {"-1", "clock", PLAN}
    assert streams.checkpoint()["-1"].hex() == "9113a5d2440527d2"
    assert msgspec.msgpack.decode(streams.checkpoint()["clock"])[:2] == ["1x60000000us UTC", 61_000_000]


def test_ids_and_digests_of_a_merged_window():
    deployment = Deployment(layout="spread", window=MINUTE, partitions=1).write(event(1), marker("end", "x"))
    assert ids(deployment.finish()) == ["8b9c6a32-f94a-5772-a364-4c74f3b8c6dc"]
    stored = deployment.stored()
    assert stored.keys() == {"-1", "clock", "peer", PLAN}
    assert stored["-1"].hex() == "6890f1bcd4c4cf31928082b9b1c8d87b"


@pytest.mark.parametrize(
    ("note", "sent"),
    [
        (
            notes.MarkersFound(
                notes.source_number(Partition(MARKERS, 1)),
                "id",
                7,
                8,
                [notes.FoundMarker("end", "x", 6, 8, "m", {0: 3})],
                [3, 4],
                True,
            ),
            ["Found", -2, "id", 7, 8, [["end", "x", 6, 8, "m", {0: 3}]], [3, 4], True],
        ),
        (
            notes.MarkersFound(notes.source_number(notes.TIME_OUTS), "id", 0),
            ["Found", -2147483648, "id", 0, 0, [], [], False],
        ),
        (notes.ShardProgress(1, "id", 2, 3, 4, True, notes.Shipped(5, 6)), ["Reached", 1, "id", 2, 3, 4, True, [5, 6]]),
        (notes.ActiveNames(1, ["x"]), ["Active", 1, ["x"]]),
        (notes.EndsFollowed([("x", "1.2.3")]), ["Followed", [["x", "1.2.3"]]]),
        (notes.WindowsEnded([("x", Window(0, 60))]), ["Ended", [["x", [0, 60]]]]),
    ],
)
def test_notes(note, sent):
    assert list(notes.written(note, 999)) == [msgspec.msgpack.encode(sent)]
    assert notes.read(msgspec.msgpack.encode(sent)) == note


def test_the_second_releases_progress_says_nothing_of_shipping():
    note = notes.read(msgspec.msgpack.encode(["Reached", 1, "id", 2, 3, 4, True]))
    assert note == notes.ShardProgress(1, "id", 2, 3, 4, True, shipped=None)


def test_a_head_with_leader_epochs_opens():
    head = (
        b'{"format":3,"problem":"p","layout":"topic","input_topic":"in","input_id":"id","origin":"o","recreati'
        b'ons":0,"offsets":{"0":7},"epochs":{"0":2},"marker_id":"","marker_offsets":{},"began_with":0,"exchang'
        b'e":null,"other_inputs":[],"time":0.0,"checksum":8162145306077870}'
    )
    (checkpoint := Checkpoint()).load({b"head": head})
    assert (checkpoint.head.offsets, checkpoint.head.epochs) == ({0: 7}, {0: 2})


def test_parcels():
    window = Window(0, 60)
    share = shares.Share(1, "x", "end", [str(Ticket(1, 2, 3))], [shares.Part(window, "k", b"s")], [window])
    (value,) = shares.slices(shares.Parcel(1, 2, 60, [share], {"k": b"{}"}, {b"h": b"e"}), 999)
    sent = [1, 2, 60, [[1, "x", "end", ["1.2.3"], [[[0, 60], "k", b"s"]], [[0, 60]]]], {"k": b"{}"}, {b"h": b"e"}]
    assert value == msgspec.msgpack.encode([1, 0, 48, msgspec.msgpack.encode(sent)])


def test_the_shard_that_merges_a_name():
    assert [merger.merger_of(name, 6) for name in ("default", "x", "ü")] == [1, 3, 1]


def test_a_snapshot_of_a_solver():
    assert kextd.Solver([kextd.Count(limit=1)]).extend([{"weight": 1}]).snapshot() == (
        b"kextd29b683313cdcafd1f\x00\x00\x00\x00\x00\x00\x00\x01\x00\x00\x00\x00S\x98\xb09b683313cdcafd1f\xa7default"
        b"\xc0\xc0\x00\x95\x01\x00\x00\x00\x00\x01\x95\x91\x96\x01\xcb?\xf0\x00\x00\x00\x00\x00\x00\xc4\x0c"
        b'{"weight":1}\x91\xa0\x00\xc2\x96\xc3\x91\xc0\x93\xa10\xa10\xc2\x00\x80\x00\x90\x90\xc0'
    )
