"""A file's rows come in order of time, in memory that does not follow the file's length."""

import json
import random
import tracemalloc

import pytest

import kextd
from kextd import config
from kextd.codecs.options import InputOptions
from kextd.offline import sorting

SETTINGS = {"problem": {"constraints": [kextd.Count(limit=2, lasts="20s")]}, "window": {"size": "10s", "time": "t"}}


@pytest.fixture(autouse=True)
def small_runs(monkeypatch):
    monkeypatch.setattr(sorting, "RUN_BYTES", 50_000)
    monkeypatch.setattr(sorting, "BLOCKS", 2)


def sorted_rows(events):
    plan = config.from_mapping(SETTINGS).plan(InputOptions())
    values = [json.dumps(event).encode() for event in events]
    return list(sorting.portions(plan, (values[at : at + 100] for at in range(0, len(values), 100))))


@pytest.mark.parametrize("disorder", [0, 30, 10**6])
def test_rows_come_in_order_of_time_and_then_of_the_file_and_none_is_dated_before_what_was_promised(disorder):
    draw = random.Random(disorder)
    events = [{"t": n // 3 + draw.randint(0, disorder)} for n in range(8000)]
    promised, numbers = 0, []
    for portion in sorted_rows(events):
        numbers += [record.offset() for record in portion.records]
        assert all(events[record.offset() - 1]["t"] * 10**6 >= promised for record in portion.records)
        promised = portion.until
    assert numbers == sorted(range(1, 8001), key=lambda number: events[number - 1]["t"])


def test_a_marker_keeps_its_place_and_no_window_closes_on_a_row_that_comes_after_it():
    events = [{"t": 500 - n} for n in range(20)] + [{"kextd": "peek"}, {"t": 7}]
    portions = sorted_rows(events)
    assert [record.offset() for portion in portions for record in portion.records] == [*range(20, 0, -1), 21, 22]
    assert portions[0].until == 7 * 10**6


def test_a_withdrawal_with_no_time_takes_back_an_earlier_row_in_a_file_of_any_order():
    settings = SETTINGS | {"problem": SETTINGS["problem"] | {"id": "id", "withdraw_when": "cancel"}}
    events = [{"id": n, "weight": 1, "t": 100_000 - 40 * n} for n in range(2000)] + [{"id": 0, "cancel": True}]
    ids = {element.id for solution in kextd.replay(settings, events) for element in solution.elements}
    assert ids == set(map(str, range(1, 2000)))


def test_a_replay_in_order_of_time_takes_the_same_memory_at_ten_times_the_rows_and_passes_no_limit():
    def peak(count):
        events = ({"weight": 1 + n % 7, "t": n / 20} for n in range(count))
        tracemalloc.start()
        sizes = [solution.size for solution in kextd.replay(SETTINGS | {"limits": {"max_held_elements": 2500}}, events)]
        assert sizes == [2, 0] * (count // 400)
        try:
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(400)  # for the imports
    assert peak(40_000) < 1.5 * peak(4000)
