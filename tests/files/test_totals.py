"""A row that sums up others is never an event."""

import pytest

from kextd import KextdError, files

COST = {"cost": "number"}
ROWS = "a,5\nb,7\nc,4\n"
LONG = "".join(f"row{n},2\n" for n in range(100_000))


@pytest.mark.parametrize(
    ("rows", "line"),
    [
        (ROWS + "Total,16\n", 5),
        (ROWS + "\nGRAND TOTAL:,16\n\nSource: the council\n", 6),
        (ROWS + "Total (EUR),$16.00\n", 5),
        (ROWS + "合計,16\n", 5),
        ("Total,16\n" + ROWS, 2),
        ("a,5\nb,7\nSubtotal,12\nc,4\n", 4),
        ("a,5\nb,7\nNorth Total,12\nc,4\nSouth Total,4\nGrand Total,16\n", 4),
        ("a,0.1\nb,0.2\nc,-4\nSumme,-3.7\n", 5),
    ],
)
def test_a_labelled_row_that_adds_up_is_left_out_with_a_notice(events, rows, line):
    notices = []
    found = events("id,cost\n" + rows, COST, notice=notices.append)
    assert [event["id"] for event in found if event.get("cost")] == ["a", "b", "c"]
    (notice,) = notices
    assert f"line {line}," in notice


@pytest.mark.parametrize("odd", ["", "nan", "?", "0"])
def test_a_cell_with_no_amount_hides_no_sum(events, odd):
    rows = "a,2\n" * 5000 + f"b,{odd}\n" + "c,1\n" * 5000
    assert len(events(f"id,cost\n{rows}Total,15000\n", COST)) == 10_001


def test_the_label_and_the_sum_may_be_in_any_column(events):
    found = events("cost,note,id,price\n5,,a,1\n7,,b,3\n12,,Total,2\n", COST | {"price": "number"})
    assert [event["id"] for event in found] == ["a", "b"]


def test_the_sum_of_a_long_table_is_found_too(events):
    assert len(events(f"id,cost\n{LONG}Total,200000\n", COST)) == 100_000
    assert len(events(f"id,cost\n{LONG}Subtotal,200000\n{ROWS}Subtotal,16\n{ROWS}", COST)) == 100_006
    with pytest.raises(KextdError, match="line 100002 may be"):
        events(f"id,cost\n{LONG},200000\n", COST)


@pytest.mark.parametrize(
    ("rows", "line"),
    [
        (ROWS + "Total,17\n", 5),
        (ROWS + "Total,6\n", 5),
        (ROWS + "Total (rounded),17\n", 5),
        ("a,5\nTotal,5\nb,7\n", 3),
        ("Total,1\n" + ROWS, 2),
        ("Total of 2026,16\n" + ROWS, 2),
        (ROWS + ",16\nSource: the council\n", 5),
        ("year,15\na,1\nb,2\nc,3\nd,4\ne,5\n", 2),
    ],
)
def test_a_row_that_may_be_a_sum_is_named_and_an_option_keeps_it(events, rows, line):
    with pytest.raises(KextdError, match=f"line {line} may be a sum.*--keep-totals"):
        events("id,cost\n" + rows, COST)
    assert len(events("id,cost\n" + rows, COST, keep_totals=True)) == rows.count("\n")


def test_with_no_number_to_add_up_a_label_is_asked_about(events):
    with pytest.raises(KextdError, match="line 5 may be a sum"):
        events(f"id,cost\n{ROWS}Total,16\n", {"id": "key"})


@pytest.mark.parametrize(
    "rows",
    [
        "a,1\nb,2\nc,3\n",
        "a,1\nb,2\n,4\n",
        "a,5\nb,7\nTotal Recall,6\nSummer,18\n",
        ROWS + "Total,3\nd,8\n",
        "a,1\nb,0\nc,0\nd,0\ne,0\nf,1\n",
        "a,1e999\nb,n/a\nc,1" + "0" * 400 + "\n",
    ],
)
def test_other_rows_are_events(events, rows):
    notices = []
    assert len(events("id,cost\n" + rows, COST, notice=notices.append)) == rows.count("\n")
    assert not notices


def test_a_table_of_limits_may_have_a_key_named_total(saved):
    assert files.read_limits(saved(ROWS + "total,16\n")) == {"a": 5, "b": 7, "c": 4, "total": 16}
