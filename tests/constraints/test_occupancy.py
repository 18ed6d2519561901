import random

import pytest

from kextd.constraints import occupancy


@pytest.mark.parametrize("seed", range(10))
def test_peaks_are_those_of_a_plain_count_as_blocks_split_and_empty(monkeypatch, seed):
    monkeypatch.setattr(occupancy, "BLOCK", 4)
    draw, steps, held = random.Random(seed), occupancy.Occupancy(), []
    for turn in range(300):
        start, end = sorted(draw.sample(range(60), 2))
        if held and draw.random() < turn / 250:
            steps.add(*held.pop(draw.randrange(len(held))), -1)
        else:
            held.append((start, end))
            steps.add(start, end, 1)
        start, end = sorted(draw.sample(range(60), 2))
        counts = {time: sum(since <= time < until for since, until in held) for time in range(start, end)}
        assert bool(steps) == bool(held)
        assert steps.peak(start, end) == max(counts.values()) == counts[steps.fullest(start, end)]
