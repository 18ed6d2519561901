import os
from decimal import Decimal
from pathlib import Path

import pytest

from kextd import KextdError
from kextd.files import read_limits


@pytest.mark.parametrize(
    "content",
    [
        "007,1200.1\nAcme Inc,0\n",
        "advertiser,budget_2026\n007,1200.10\nAcme Inc,0\n007,1200.1\n",
        "Budgets\n\nKey;Limit\n007;1.200,10 €\nAcme Inc;0\n".encode("utf-16"),
        ",who,,n\n,007,,1200.1\n,Acme Inc,,0\n",
        "sep=;\n007;1200,1\nAcme Inc;0\n",
        "budget,advertiser\n1200.1,007\n0,Acme Inc\n",
        "Budgets,,\nkey,note,Daily budget\n007,new,1200.1\nAcme Inc,,0\n",
        '007  1200.1\n"Acme Inc" 0\n',
        '{"name": "007", "n": 1200.1}\n{"n": "0", "name": "Acme Inc"}\n',
        '[{"limit": 1200.1, "who": "007"}, {"limit": 0, "who": "Acme Inc"}]',
    ],
)
def test_limits_are_read_with_or_without_a_header(saved, content):
    assert read_limits(saved(content)) == {"007": Decimal("1200.1"), "Acme Inc": 0}


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("a,1\nb,2\na,3\n", "line 3: 'a' has the limit 3 here, and 1 above"),
        ("key,limit\na,lots\n", "line 2: the limit must be a finite number, not 'lots'"),
        ("a,n/a\nb,2\n", "line 1: the limit must be"),
        ("a,\nb,2\n", "line 1: the limit is missing"),
        ("a,1\n,2\n", "line 2: the key is missing"),
        ("a,-1\n", "line 1: .* negative"),
        ("a,1\nb,2,3\n", "line 2: has 3 cells"),
        ("a,b,1\n", "3 column.*`key` and `limit`"),
        ("a;1,000\n", "line 1: '1,000' may mean"),
        ('{"a": 1, "b": 2}', "line 1: each row must have two fields"),
        ('{"1": 5, "2": 7}', "line 1: each row must have two fields"),
        ('{"1": "5", "2": "7"}', "line 1: each row must have two fields"),
        ('{"1": null}', "line 1: each row must have two fields"),
        ('{"1": null, "2": null}', "line 1: the key is missing"),
        ('{"key": "a"}\n{"key": "b", "limit": 2}', "line 1: the limit is missing"),
        ("key,limit\n", "no rows"),
        ("", "no rows"),
    ],
)
def test_a_bad_table_is_refused_with_its_line(saved, content, cause):
    with pytest.raises(KextdError, match=f"limits_file .*{cause}"):
        read_limits(saved(content))


@pytest.mark.parametrize(
    ("content", "rivals"),
    [
        ("key,budget,limit\na,100,2\n", "'budget' and 'limit'"),
        ("key,Limit,Daily cap\na,100,2\n", "'limit' and 'daily_cap'"),
        ("key,quota,max\na,100,2\n", "'quota' and 'max'"),
        ("key,limit,limit\na,100,2\n", "'limit' and 'limit'"),
        ("key,budget,limit\na,100,\n", "'budget' and 'limit'"),
        ('{"key": "a", "budget": 100, "limit": 2}', "'budget' and 'limit'"),
    ],
)
def test_two_columns_that_may_each_be_the_limit_are_asked_about(saved, content, rivals):
    with pytest.raises(KextdError, match=f"the columns {rivals} may each be the limit"):
        read_limits(saved(content))


def test_two_columns_that_may_each_be_the_key_are_asked_about(saved):
    with pytest.raises(KextdError, match="the columns 'key' and 'room' may each be the key"):
        read_limits(saved("key,room,limit\n1,101,2\n"), key_names=["room"])


@pytest.mark.parametrize("content", ["budget,limit\n101,2\n", "key,budget_id,limit\n101,7,2\n"])
def test_a_column_of_names_is_no_rival_to_the_limit(saved, content):
    assert read_limits(saved(content)) == {"101": 2}


def test_the_key_may_come_second(saved):
    assert read_limits(saved("5,ann\n7,bob\n")) == {"ann": 5, "bob": 7}


def test_a_table_may_be_one_row_of_numbers(saved):
    assert read_limits(saved("5,7\n")) == {"5": 7}


def test_a_field_named_1_does_not_hide_the_names_of_the_others(saved):
    assert read_limits(saved('{"limit": 2, "1": 101}')) == {"101": 2}


def test_dollars_have_no_decimal_comma(saved):
    assert read_limits(saved('a,"$1,200"\nb,$5\n')) == {"a": 1200, "b": 5}


@pytest.mark.parametrize("content", ["limit,room\n2,101\n", "beds,room_id\n2,101\n", "floor,room,max\n1,101,2\n"])
def test_where_keys_are_numbers_too_the_header_tells_which_is_which(saved, content):
    assert read_limits(saved(content), key_names=["room"]) == {"101": 2}


def test_limits_are_read_from_a_pipe():
    reading, writing = os.pipe()
    os.write(writing, b"key,limit\nacme,5\n")
    os.close(writing)
    with open(reading):
        assert read_limits(Path(f"/dev/fd/{reading}")) == {"acme": 5}
