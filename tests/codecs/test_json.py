import json
from decimal import Decimal

import pytest
from hypothesis import given
from hypothesis import strategies as st

from kextd.codecs import SchemaCatalog, open_format
from kextd.codecs.base import CHANGE, WHOLE
from kextd.codecs.options import InputOptions

BOM = b"\xef\xbb\xbf"


def decode(values, fields=("a",), kind=float):
    return open_format(InputOptions(), SchemaCatalog()).decoder(dict.fromkeys(fields, kind))(values, [])


def nested(depth):
    return b'{"a":1,"note":' + b"[" * (depth - 1) + b"]" * (depth - 1) + b"}"


@pytest.mark.parametrize("fields", [["a"], ["a", WHOLE]])
@pytest.mark.parametrize(
    ("value", "field", "cause"),
    [
        (b"", "", "is empty"),
        (b"\xff\xfe\x00", "", "not UTF-8"),
        (b'{"a":1,"note":"\xe9"}', "", "not UTF-8 (byte 15)"),
        (b"{oops", "", "not valid JSON"),
        (b'{"a":1}{"a":2}', "", "not valid JSON"),
        (b"[1]", "", "not a JSON object"),
        (nested(101), "", "nested deeper than the limit of 100"),
        (nested(100_000), "", "nested deeper than the limit of 100"),
        (b'{"a":NaN}', "a", "NaN"),
        (b'{"a":' + b"9" * 5000 + b"}", "", "beyond the range"),
        (rb'{"a":1,"note":"\ud83d\ude00 \\udc00 \ud83d"}', "", r"\ud83d, half of a surrogate pair"),
        (b"\0\0\0\0\7\2a", "", 'input.format = "registry"'),
        (b"\0\0\0\0\7\xff\xff", "", 'input.format = "registry"'),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_record_fails_alone_with_its_cause(value, field, cause, fields):
    columns, failures, _ = decode([b'{"a":1}', value, b'{"a":2}', value], fields)
    assert columns["a"] == [1, None, 2, None]
    assert all(column[1] is None for column in columns.values())
    assert set(failures) == {1, 3}
    assert failures[1].field == field
    assert cause in failures[1].reason


def test_odd_but_valid_records_are_taken():
    values = [BOM + b'{"a":1}', nested(100), b'{"a":1,"b":"' + b"[" * 500 + b'"}', b'{"\\u0061":1}', b'{"a":1e999}']
    assert decode(values) == ({"a": [1, 1, 1, 1, float("inf")]}, {}, None)
    assert SchemaCatalog().render(b"", values[0]) == b'{"a":1}'


def test_depth_is_checked_in_a_large_batch():
    assert list(decode([nested(100)] * 150 + [nested(101), nested(100)]).failures) == [150]


def test_fractions_are_exact_on_request():
    columns, failures, _ = decode([b'{"a":0.10}', b'{"a":1e99999999999999999999}'], kind=Decimal)
    assert columns["a"] == [Decimal("0.10"), float("inf")]
    assert not failures


def test_an_event_cannot_pose_as_a_change():
    assert decode([json.dumps({CHANGE: "delete"}).encode()], [CHANGE]).columns == {CHANGE: [None]}


@given(st.dictionaries(st.text(min_size=1), st.integers() | st.text()), st.lists(st.text()), st.booleans())
def test_any_text_names_a_field(event, others, escaped):
    fields = [*list(event)[::2], *others]
    columns = decode([json.dumps(event, ensure_ascii=escaped).encode()], fields).columns
    assert columns == {name: [event if name == WHOLE else event.get(name)] for name in fields}
