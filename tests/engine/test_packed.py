import random

from hypothesis import given, settings
from hypothesis import strategies as st

import kextd
from kextd.engine import snapshots
from kextd.engine.stream import Stream
from kextd.problem.options import BUFFER
from kextd.problem.problem import Problem
from kextd.solver.packed import Packed
from tests.support import instances
from tests.support.shards import Streams


@settings(max_examples=settings().max_examples // 3)
@given(instances.problems, st.sampled_from([None, 0.1, 4]), st.sampled_from([0, 0.02]), st.integers(0, 1000))
def test_packing_changes_neither_what_is_stored_nor_any_answer(constraints, reserve, repeats, seed):
    draw, problem = random.Random(seed), Problem(id="id", constraints=constraints)
    events = [
        instances.event(draw.randrange(n + 1) if draw.random() < repeats else n, draw.lognormvariate(0, 1) - 0.1, draw)
        | {"pad": "." * 200}
        for n in range(draw.choice([5, 40, BUFFER + 40]))
    ]
    packed, plain = (Streams(problem, reserve).write(*events) for _ in range(2))
    plain.engine.adopt(Stream.new(plain.engine._store.plan, plain.options.memory(), "default"))
    plain.find("default").selection._sieve()
    while packed.position() < len(events):
        for streams in packed, plain:
            streams.read(most=7)
        assert packed.counts == plain.counts
        packed.restart() if draw.random() < 0.2 else packed.checkpoint()
    one, other = (streams.find("default") for streams in (packed, plain))
    assert snapshots.whole(one) == snapshots.whole(other)
    assert one.selection.answer() == other.selection.answer()


def test_a_short_stream_stays_packed_through_commits_peeks_and_restores_and_is_not_rewritten():
    streams = Streams(Problem(id="id", constraints=[kextd.Count(limit=3)]), reserve=4)
    events = [{"id": f"e{n}", "weight": n + 1, "pad": "." * 100} for n in range(200)]
    streams.write(*events[:198]).read().restart().write(events[198]).read().checkpoint()
    streams.write(events[199]).read().checkpoint()
    assert [(change.append, len(change.data) < 400) for change in streams.written] == [(True, True)]
    assert streams.restart().write({"kextd": "peek"}).read().publish()[0].weight == 200 + 199 + 198
    assert isinstance(streams.find("default").selection._holding, Packed)
    assert streams.write(events[7], events[8] | {"weight": 1}).read().counts["duplicate"] == len(streams.rejected) == 1
