"""A checkpoint's records, under any changes and any loss of tombstones."""

from hypothesis import given
from hypothesis import strategies as st

from kextd.changes import Change
from kextd.checkpoints.records import Checkpoint, Head

HEAD = Head(problem="p", layout="topic", input_topic="in", input_id="id", origin="o", offsets={})
CHUNK_BYTES = 3
changes = st.builds(
    Change, st.sampled_from(["1", "2", "-1", "clock"]), st.none() | st.binary(max_size=9), st.booleans()
)


@given(st.lists(st.tuples(st.lists(changes, max_size=5), st.booleans(), st.booleans()), max_size=12))
def test_the_entries_come_back_whether_or_not_the_broker_heard_of_each_tombstone(commits):
    checkpoint, log, expected, most_chunks = Checkpoint(), {}, {}, 0
    for some, loses_tombstones, restarts in commits:
        for entry, data, append in some:
            expected[entry] = (expected.get(entry, b"") if append else b"") + (data or b"")
            most_chunks = max(most_chunks, sum(map(len, expected.values())))
        for key, value in checkpoint.writes(HEAD, some, CHUNK_BYTES):
            if value is not None:
                log[key] = value
            elif not loses_tombstones:
                log.pop(key, None)
        assert (loaded := Checkpoint()).load(dict(log)) == {entry: data for entry, data in expected.items() if data}
        assert loaded.nbytes == checkpoint.nbytes == sum(map(len, expected.values()))
        assert len(log) <= most_chunks + 1
        checkpoint = loaded if restarts else checkpoint
