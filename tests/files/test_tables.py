import csv
import io
import os
from decimal import Decimal
from pathlib import Path
from unittest import mock

import pytest
from hypothesis import given
from hypothesis import strategies as st

from kextd import KextdError, files
from kextd.files import tables, text

COST = {"cost": "number"}


@pytest.mark.parametrize(
    "content",
    [
        "8,2,9\n7,2,8\n5,1,3\n4,3,7\n",
        "9,3,1\n7,2,8\n",
        "ann,7,9\nbob,1,3\ncy,4,4\n",
        "x,y,z\n1,2,3\n4,5,6\n",
        "8 2 9\n5 1 3\n4 3 7\n",
        "8,2,9\n7,2,8\n",
    ],
)
def test_a_row_of_data_is_not_taken_for_the_header(events, content):
    with pytest.raises(KextdError, match="--columns"):
        events(content, {"1": "key", "3": "number"})


def test_a_header_may_be_years_or_a_count(events):
    assert events("Sales,all,all\nshop,2024,2026\na,1,2\n", {"2026": "number"}) == [
        {"shop": "a", "2024": "1", "2026": 2}
    ]
    notices = []
    assert events("0,1\na,5\n", {"1": "number"}, notice=notices.append) == [{"0": "a", "1": 5}]
    assert "--columns" in notices[0]


@pytest.mark.parametrize(
    "content",
    [
        "a,x,1.5\nb,x,2\n",
        "a;x;1,5\nb;x;2\n",
        "# edges, weighted\n#\n  a   x 1.5\nb\tx 2  \n",
        "%%MatrixMarket matrix coordinate real general\n% note\n9 9 2\na x 1.5\nb x 2\n",
        "Key,,COST\na,x,1.5\nb,x,2\n",
    ],
)
def test_columns_are_named_for_a_table_with_no_header(events, content):
    assert events(content, COST, columns=("key", "", "cost")) == [
        {"key": "a", "#2": "x", "cost": Decimal("1.5")},
        {"key": "b", "#2": "x", "cost": 2},
    ]


def test_named_columns_must_fit_the_file_and_the_problem(events):
    with pytest.raises(KextdError, match=r"line 1 has 3 cell.*not 2"):
        events("a,b,1\n", COST, columns=("key", "cost"))
    with pytest.raises(KextdError, match="no column 'cost'"):
        events("a,1\n", COST, columns=("key", "price"))


def test_a_short_row_between_spaces_is_flawed(events):
    assert events("key cost size\na 5\n", COST, delimiter="space") == ["has 2 cells, and the header has 3"]
    with pytest.raises(KextdError, match="--delimiter space"):
        events("key cost size\na 5\n", COST)


def test_any_role_stays_text_and_must_be_there(events):
    assert events("a.b,cost\n007,1\n", {"a.b": "any"}) == [{"a.b": "007", "cost": "1"}]
    assert events('{"cost": 1}', {"kind": "any"}) == [{"cost": 1}]
    with pytest.raises(KextdError, match="no column 'kinds'"):
        events("kind,cost\nx,1\n", {"kinds": "any"})


@pytest.mark.parametrize("title", ["", "Guests\n\n", "Guests, 2026\n", "Guests;;\n"])
def test_a_header_is_found_with_no_field_to_look_for(events, title):
    assert events(title + "a;b;c\nx;y;1\n", {}) == [{"a": "x", "b": "y", "c": "1"}]


@pytest.mark.parametrize("roles", [COST, {}])
@pytest.mark.parametrize("rows", [2, 5000])
@pytest.mark.parametrize(
    "second",
    [
        "VOTES\nvoter;vote;age\n7;1;44\n",
        "VOTES;;\nvoter;vote;age\n7;1;44\n",
        "\nvoter;vote\n7;1\n",
        ";;\nvoter;vote;age;sex\n7;1;44;f\n",
    ],
)
def test_a_second_table_is_refused(events, second, rows, roles):
    with pytest.raises(KextdError, match=f"line {rows + 3} starts a second table.*'voter'"):
        events("id;cost;name\n" + "1;60;park\n" * rows + second, roles)


def test_a_table_that_goes_on_in_another_order_is_refused(events):
    with pytest.raises(KextdError, match="second table"):
        events("id,cost\n1,60\ncost,id\n70,2\n", COST)


@pytest.mark.parametrize("between", ["id,cost\n", "\nb,n/a\n", "b,oops\n", "Group B\n", "\n"])
def test_a_bad_row_or_a_footnote_is_no_second_table(events, between):
    assert {"id": "c", "cost": 3} in events(f"id,cost\na,1\n{between}c,3\n\nSource,the council\n", COST)


def test_a_compared_cell_is_respelled_only_where_an_expression_would_misread_it(events):
    cells = ["9,50", "$10", "1.234", "25/01/2020", "007", "0e12", "2020-01-25", "north", "A1"]
    found = events("a;b\n" + "".join(f"{cell};x\n" for cell in cells), {"a": "compared"})
    assert [event["a"] for event in found] == [Decimal("9.50"), 10, 1234, "2020-01-25", *cells[4:]]


@pytest.mark.parametrize("cell", ["2026-03-01T10:00:00.0000008+01:00", "01.03.2026 10:00:00.0000008 +01:00"])
def test_a_time_keeps_its_nanoseconds(events, cell):
    assert events(f"at,n\n{cell},1\n", {"at": "time"})[0]["at"] == "2026-03-01T10:00:00.0000008+01:00"


NUMBERS = ["", "1", " 20", "007", "1.5", "1,5", "1.234", "1e3", "$4", "n/a"]
TIMES = ["", "5", "2026-03-01 10:00:00Z", "2026-03-01T10:00:00", "01/02/2026", "13/02/2026", "02/13/2026"]
CELLS = [st.sampled_from(choices) for choices in (["", "x", " é ", 'a"\nb'], NUMBERS, TIMES)]


@given(st.lists(st.tuples(*CELLS), max_size=12), st.integers(5, 200), st.sampled_from(["time", "compared"]))
def test_rows_are_the_same_in_any_batches_or_one_by_one(tmp_path_factory, rows, piece, at):
    csv.writer(content := io.StringIO()).writerows([("key", "cost", "at"), *rows])
    (path := tmp_path_factory.getbasetemp() / "batches.csv").write_bytes(content.getvalue().encode())

    def outcome():
        try:
            return list(files.read(path, {"cost": "number", "at": at}, files.Dialect()))
        except KextdError as error:
            return str(error)

    with mock.patch.object(tables._Table, "_plain", return_value=None):
        one_by_one = outcome()
    with mock.patch.object(text, "PIECE_BYTES", piece):
        assert outcome() == one_by_one


@pytest.mark.parametrize("start", [b"key,cost\na,1\n", b'{"key":"a","cost":1}\n'])
def test_a_row_on_a_pipe_is_read_before_the_next_comes(start):
    reading, writing = os.pipe()
    with open(writing, "wb", buffering=0) as pipe, open(reading):
        pipe.write(start)
        assert next(files.read(Path(f"/dev/fd/{reading}"), COST, files.Dialect())).value == b'{"key":"a","cost":1}'
