import gzip
import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from kextd import KextdError, files

ROLES = {"id": "key", "who": "key", "price": "number", "at": "time"}
CLEAN = "id,who,price,at\n007,Zoë,1234,2024-03-01T10:00:00\nNA,NA,20500.25,2024-03-13T15:30:00\n"
EVENTS = [
    {"id": "007", "who": "Zoë", "price": 1234, "at": "2024-03-01T10:00:00"},
    {"id": "NA", "who": "NA", "price": 20500.25, "at": "2024-03-13T15:30:00"},
]


@pytest.fixture
def read(tmp_path):
    def rows(content, name="events", **dialect):
        (path := tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return list(files.read(path, ROLES, files.Dialect(**dialect)))

    return rows


def dated(first, second):
    return CLEAN.replace("2024-03-01T10:00:00", first).replace("2024-03-13T15:30:00", second)


SAVED_AS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "windows-1252": CLEAN.encode("cp1252"),
    "spaces": "Bids\n" + CLEAN.replace(",", "  ").replace("\n0", "\n  0").replace("NA  NA", 'NA\t"NA"'),
    "commented header": "# " + CLEAN.replace(",", " "),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": CLEAN.replace(",", ";").replace("1234", "1.234").replace("20500.25", "20.500,25"),
    "thousands": CLEAN.replace("1234", '"1,234"').replace("20500.25", '"$20,500.25"'),
    "spaced thousands": CLEAN.replace("1234", "1\u202f234").replace("20500", "20'500"),
    "padded": CLEAN.replace("id,who,price", " ID , Who,PRICE ").replace(",NA,", ', "NA",').replace("007", " 007 "),
    "title": "[draft] Bids, March\nsep=,\n\n" + CLEAN,
    "empty rows": "\n" + CLEAN.replace("\n", ",\n,,,\n\n"),
    "day first": dated("01/03/2024 10:00", "13/03/2024 15:30"),
    "month first": dated("3/1/24 10:00 AM", "3/13/24 3:30 PM"),
    "dots": dated("01.03.2024 10:00", "2024/03/13 15:30"),
    "month names": dated("1-Mar-2024 10:00", '"March 13, 2024 15:30"'),
    "json lines": "\n".join(map(json.dumps, EVENTS)).encode("utf-8-sig") + b"\r\n\r\n",
    "json array": json.dumps(EVENTS, indent=2).encode("utf-16"),
    "indented objects": "\n".join(json.dumps(event, indent=2) for event in EVENTS),
    "a line that names the delimiter": "sep=;\n" + CLEAN.replace(",", ";"),
    "json dates": json.dumps([EVENTS[0] | {"at": "01/03/2024 10:00"}, EVENTS[1] | {"at": "13/03/2024 15:30"}]),
}


@pytest.mark.parametrize("way", SAVED_AS)
def test_it_reads_the_same_however_it_was_saved(read, way):
    assert [json.loads(row.value) for row in read(SAVED_AS[way])] == EVENTS


@pytest.mark.parametrize(
    ("content", "option", "value", "field", "meaning"),
    [
        (CLEAN.replace(",", ";").replace("1234", "1.234").replace(".25", ""), "decimal", "comma", "price", 1234),
        (CLEAN.replace("1234", '"1,234"').replace(".25", ""), "decimal", "comma", "price", 1.234),
        (dated("01/03/2024", "02/03/2024"), "dates", "mdy", "at", "2024-01-03"),
        (dated("24-03-13", "24-03-14"), "dates", "ymd", "at", "2024-03-13"),
    ],
    ids=["point", "comma", "date", "year first"],
)
def test_what_is_ambiguous_names_the_option_that_settles_it(read, content, option, value, field, meaning):
    with pytest.raises(KextdError, match=f"line 2.*--{option}"):
        read(content)
    assert json.loads(read(content, **{option: value})[0].value)[field] == meaning


def test_three_decimals_in_a_file_of_commas_are_decimals(read):
    assert json.loads(read(CLEAN.replace("1234", "1.234").replace(".25", ""))[0].value)["price"] == 1.234


def test_rows_keep_their_line_numbers_and_flaws(read):
    rows = read('title\nid,who,price,at\n\n1,"two\nlines",1.5,0\n2,x,1,5,0\n3,x,"1,5",0\n')
    assert [row.line for row in rows] == [4, 6, 7]
    assert rows[0].flaw is None
    assert "5 cells" in rows[1].flaw
    assert "decimal point" in rows[2].flaw
    assert [row.line for row in read('\n[\n{"a":\n1},\n\n{}]')] == [3, 6]
    assert [row.value for row in read('[\n1]\n{"a":1}', "events.jsonl")] == [b"[", b"1]", b'{"a":1}']


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (CLEAN.replace("price", "prize"), "no column 'price' .did you mean 'prize'"),
        (CLEAN.replace("at\n", "at,price\n"), "2 columns are named 'price'"),
        (CLEAN.replace("Zoë", '"Zoë'), "line 2: a quote is not closed"),
        (json.dumps(EVENTS)[:-9], "cut off"),
        (json.dumps(EVENTS)[:-1], "closing"),
        (json.dumps(EVENTS) * 2, "text follows"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "cannot read"),
        (b"PK\x03\x04", "workbook"),
        (json.dumps(EVENTS[0], indent=2)[:-9], "cut off"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_a_broken_file_is_refused_with_its_cause(read, content, cause):
    with pytest.raises(KextdError, match=cause):
        read(content)


@given(st.integers(65_500, 65_540), st.sampled_from([None, 1]))
def test_an_array_is_read_across_the_edge_of_the_window(tmp_path_factory, length, indent):
    events = [{"pad": "x" * length}, {"n": 12345678}, {"s": '],"'}]
    (path := tmp_path_factory.getbasetemp() / "array.json").write_text(json.dumps(events, indent=indent))
    assert [json.loads(row.value) for row in files.read(path, {}, files.Dialect())] == events


@pytest.mark.parametrize(
    ("cell", "iso"),
    [
        ("2024-03-13", "2024-03-13"),
        ("13 March 2024", "2024-03-13"),
        ("1:30 PM", "13:30:00"),
        ("Wed Mar 13 10:00:00 CET 2024", "2024-03-13T10:00:00+01:00"),
        ("Wed Mar 13 10:00:00 IST 2024", "Wed Mar 13 10:00:00 IST 2024"),
        ("2024-03-13T10:00+01:00[Europe/Paris]", "2024-03-13T10:00:00+01:00"),
        ("2024-03-13 10:00:00.5 +0100 CET m=+0.001", "2024-03-13T10:00:00.500000+01:00"),
        ("Wed Mar 13 2024 10:00:00 GMT+0100 (Central European Standard Time)", "2024-03-13T10:00:00+01:00"),
        ("Wed, 13 Mar 2024 10:00:00 GMT", "2024-03-13T10:00:00+00:00"),
        ("13-MAR-24 01.00.00.000000 PM +01:00", "2024-03-13T13:00:00+01:00"),
        ("13-MAR-24 01.00.00.000000 PM", "2024-03-13T13:00:00"),
        ("2024-03-13 10:00:00 CST", "2024-03-13 10:00:00 CST"),
    ],
)
def test_times_as_programs_print_them(events, cell, iso):
    assert events(f'at,n\n"{cell}",1\n', {"at": "time"})[0]["at"] == iso


@pytest.mark.parametrize(("order", "iso"), [(None, "2024-04-03"), ("dmy", "2024-04-03"), ("mdy", "2024-03-04")])
def test_a_stated_order_of_dates_is_obeyed_also_with_dots(events, order, iso):
    assert events("at,n\n03.04.2024,1\n", {"at": "time"}, dates=order)[0]["at"] == iso
