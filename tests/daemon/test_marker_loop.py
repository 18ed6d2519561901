"""A marker on the marker topic cuts the input exactly, in whatever order the two topics' records arrive."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.deployment import Deployment

END = {"kextd": "end", "stream": "x"}
STEPS = st.lists(st.sampled_from(["event", "end", "step", "fetch nothing", "commit", "crash"]), max_size=30)


def event(id):
    return {"id": id, "s": "x", "weight": 1}


def end_at_the_ends(deployment):
    """As `kextd end` writes it."""
    until = {number: len(log) for number, log in enumerate(deployment.input)}
    deployment.write_marker(END | {"id": str(len(deployment.markers[0])), "until": until})


@pytest.mark.parametrize("has_offsets", [True, False])
def test_a_marker_that_overtakes_its_events_waits_for_them(has_offsets):
    deployment = Deployment(marker_topic="markers").wait(1).commit()
    deployment.write(event(1), event(2))
    end_at_the_ends(deployment) if has_offsets else deployment.write_marker(END)
    deployment.step(most=0)
    assert [solution.stats.seen for solution in deployment.finish()] == [2]


@pytest.mark.parametrize("layout", ["topic", "spread"])
@given(steps=STEPS)
def test_each_stream_has_the_events_that_were_written_before_its_marker(layout, steps):
    deployment = Deployment(layout=layout, partitions=2, marker_topic="markers")
    counts = [0]
    for n, step in enumerate([*steps, "end"]):
        match step:
            case "event":
                deployment.write(event(n), partition=n % 2)
                counts[-1] += 1
            case "end":
                end_at_the_ends(deployment)
                counts.append(0)
            case "step":
                deployment.step(n, most=1)
            case "fetch nothing":
                deployment.step(n, most=0)
            case "commit":
                deployment.commit(n)
            case "crash":
                deployment.crash(n)
    seen = [solution.stats.seen for solution in deployment.finish()]
    assert list(filter(None, seen)) == list(filter(None, counts))  # a repeated end gives no empty solution
