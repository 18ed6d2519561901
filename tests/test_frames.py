"""Frames, and NumPy's and pandas' values, give what plain dicts give."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import kextd

SEATS = kextd.Capacity(fields=["seat"], limit=1, lasts_field="stay")
SETTINGS = {
    "problem": {"id": "id", "fields": {"worth": "fare + coalesce(tip, 0)"}, "weight": "worth", "constraints": [SEATS]},
    "window": {"time": "at", "size": "1m"},
}
NOON = datetime(2026, 3, 1, 12, tzinfo=UTC)
EVENTS = [
    {"id": id, "seat": seat, "fare": fare, "tip": tip, "at": NOON + timedelta(minutes=at), "stay": timedelta(minutes=2)}
    for id, seat, fare, tip, at in [
        (1, "A", 0.1, None, 0),
        (2, "A", 0.05, 1, 0),
        (3, "A", 9.0, 2, 1),
        (4, "B", 0.3, None, 1),
    ]
]
FRAMES = {
    "pandas": lambda: pd.DataFrame(EVENTS),
    "pandas, nullable": lambda: pd.DataFrame(EVENTS).convert_dtypes(),
    "pandas, narrow": lambda: pd.DataFrame(EVENTS, index=[9, 3, 3, 0]).astype({"fare": "float32", "seat": "category"}),
    "pandas' records": lambda: pd.DataFrame(EVENTS).convert_dtypes().to_dict("records"),
    "pandas' rows": lambda: [row.to_dict() for _, row in pd.DataFrame(EVENTS).iterrows()],
    "polars": lambda: pl.DataFrame(EVENTS),
    "polars, lazy": lambda: pl.LazyFrame(EVENTS),
    "arrow": lambda: pa.Table.from_pylist(EVENTS),
}


def choices(solutions):
    return [[(element.id, element.weight) for element in solution.elements] for solution in solutions]


@pytest.mark.parametrize("frame", FRAMES.values(), ids=FRAMES)
def test_a_frame_is_its_rows_with_what_is_missing_as_null(frame):
    assert choices(kextd.replay(SETTINGS, frame())) == [[("2", 1.05)], [("4", 0.3)]]
    solver = kextd.Solver([kextd.Count(limit=1)], id="id", weight="fare", where="tip == null")
    assert choices([solver.extend(frame()).solution()]) == [[("4", 0.3)]]


@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame, pa.Table.from_pylist])
def test_a_simulation_takes_a_frame_and_its_results_make_one(make):
    decisions = []
    simulation = kextd.Simulation(SETTINGS, on_decision=decisions.append)
    simulation.send(make(EVENTS))
    chosen = pl.DataFrame(make(kextd.rows(simulation.advance(pd.Timestamp("2026-03-01T12:02")))))
    assert chosen["id"].to_list() == ["2", "4"]
    assert chosen["event.seat"].to_list() == ["A", "B"]
    assert chosen["window_end"][0] == NOON + timedelta(minutes=1)
    assert len(make(kextd.rows(decisions))) == 4
    assert {row["id"]: row["reason"] for row in kextd.rows(decisions)}["3"] == "limit_used"


def test_numpys_values_are_read():
    event = {"weight": np.float32(0.1), "keys": np.array([1, 2]), "n": np.int64(2**62 + 1), "yes": np.True_}
    event |= {"at": np.datetime64("2026-03-01T12:00"), "never": np.datetime64("NaT"), "nan": np.float64("nan")}
    event |= {"long": np.timedelta64(90, "s"), "text": np.str_("x"), "na": pd.NA, "nat": pd.NaT}
    solver = kextd.Solver([kextd.Capacity(fields=["keys"], limit=1)])
    solver.add(event)
    expected = [0.1, [1, 2], 2**62 + 1, True, "2026-03-01T12:00", None, None, 90, "x", None, None]
    assert solver.solution().elements[0].event == dict(zip(event, expected, strict=True))


def test_a_frame_in_the_place_of_one_event_is_named():
    with pytest.raises(kextd.KextdError, match="a whole frame"):
        kextd.Solver([kextd.Count(limit=1)]).add(pd.DataFrame(EVENTS))
