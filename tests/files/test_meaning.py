"""A cell means one thing: through `solve`, wherever the problem reads it."""

import json
import sys
from decimal import Decimal
from fractions import Fraction

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kextd import KextdError, config, files
from kextd.cli import check, reading, solve
from kextd.cli.outgoing import Outgoing
from kextd.client.writing import Writer
from kextd.problem.lines import Line

ANY = '{ type = "count", limit = 99 }'
CHANGES = '[input]\nformat = "connect"\nenvelope = "debezium"\n'


@pytest.fixture
def solved(tmp_path, capsysbinary):
    def run(problem, content, constraints=ANY, more="", **flags):
        (tmp_path / "kextd.toml").write_text(f"[problem]\n{problem}\nconstraints = [{constraints}]\n{more}")
        (tmp_path / "file").write_text(content)
        solve.solve.__wrapped__(
            tmp_path / "file", tmp_path / "kextd.toml", **flags or {"as_json": True}, dialect=files.Dialect()
        )
        out, run.told = (data.decode() for data in capsysbinary.readouterr())
        return out if flags else json.loads(out)

    return run


def ids(solution):
    return sorted(element["id"] for element in solution["elements"])


def test_slots_of_a_third_of_an_hour_follow_each_other(solved):
    problem = 'weight = 1.0\nfields.from = "minute / 60"\nfields.hours = "minutes / 60"'
    rows = "minute,minutes\n" + "".join(f"{minute},20\n" for minute in range(540, 720, 20))
    assert solved(problem, rows, '{ type = "no_overlap", start = "from", length = "hours" }')["size"] == 9


def test_times_of_day_are_times(solved):
    rows = "from,to,weight\n09:00,10:30,3\n10:00,11:00,2\n10:30 AM,12:00,2\n"
    assert solved("", rows, '{ type = "no_overlap", start = "from", end = "to" }')["weight"] == 5


def test_a_dump_may_start_with_a_tombstone(solved):
    changes = [{"op": "c", "after": {"id": n, "weight": 1}} for n in (1, 2)] + [{"op": "d", "before": {"id": 1}}]
    dump = "null\n" + "\nnull\n".join(map(json.dumps, changes))
    assert ids(solved('id = "id"', dump, more=CHANGES)) == ["2"]
    assert not solved.told


def test_with_an_envelope_a_tables_rows_are_inserts_whatever_its_columns_are_called(solved):
    assert solved('id = "id"', "id,op,after,weight\na,x,y,5\na,x,y,7\n", more=CHANGES)["weight"] == 7


def test_an_update_that_lacks_a_value_withdraws_its_row_and_names_the_remedy(solved):
    rows = [(1, "A1"), (2, "A1"), (1, "__debezium_unavailable_value")]
    dump = "\n".join(json.dumps({"op": "u", "after": {"id": n, "seat": seat, "weight": 3 - n}}) for n, seat in rows)
    one_a_seat = '{ type = "capacity", fields = ["seat"], limit = 1 }'
    out = solved('id = "id"', dump, one_a_seat, CHANGES, skip_bad_rows=True, as_json=True)
    assert ids(json.loads(out)) == ["2"]
    assert "seat: is left out" in solved.told
    assert "REPLICA IDENTITY FULL" in solved.told


@pytest.mark.parametrize("form", ["as_csv", "as_json"])
def test_an_events_escape_sequences_do_not_reach_a_terminal(solved, monkeypatch, form):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True, raising=False)
    out = solved("", json.dumps({"weight": 1, "\x1b]0;": "\x1b[2J\x9b2J"}), **{form: True})
    assert "2J" in out
    assert not {"\x1b", "\x9b"} & set(out)


@pytest.mark.parametrize(
    ("where", "rows"),
    [
        ("a > b", "no;9,50;10,50\nyes;10,50;9,50"),
        ("a > b", "no;$9;$10\nyes;$10;$9"),
        ("a != 0", "no;0,00;\nyes;0,50;"),
        ("a >= '2026-03-01'", "no;25/01/2020;\nyes;02/03/2026;"),
        ("text(a) != text(b)", "no;7;7\nyes;007;7"),
    ],
)
@pytest.mark.parametrize("constraint", [ANY, '{ type = "capacity", fields = ["a"], limit = 1 }'])
def test_cells_are_compared_by_what_they_mean(solved, where, rows, constraint):
    assert ids(solved(f'id = "id"\nweight = 1.0\nwhere = "{where}"', f"id;a;b\n{rows}\n", constraint)) == ["yes"]


def test_a_key_that_is_also_a_number_stays_the_key_that_it_is(solved):
    problem = 'id = "id"\nwhere = "id > 1 and id != 3"'
    assert ids(solved(problem, "id,weight\n007,1\n7,1\n")) == ["007", "7"]


def test_a_comparison_with_several_values_gets_a_notice(solved):
    solved('where = "zone == 1 or 2"', "zone,weight\n3,1\n")
    assert "`or 2` compares nothing" in solved.told


def test_a_table_of_limits_is_keyed_by_the_constraints_field(solved, tmp_path):
    (tmp_path / "rooms.csv").write_text("name,beds,room\nBlue,2,101\n")
    capacity = '{ type = "capacity", fields = ["room"], limits_file = "rooms.csv" }'
    assert solved("", "room,weight\n" + "101,1\n" * 3, capacity)["size"] == 2


@pytest.mark.parametrize("limit", ["max_held_elements", "max_open_streams"])
def test_no_bound_is_given_for_a_file_that_did_not_fit(solved, limit):
    rows = "s,weight\n" + "".join(f"{n},1\n" for n in range(40))
    with pytest.raises(KextdError, match=f"limits.{limit} = 5"):
        solved('stream = "s"', rows, more=f"[limits]\n{limit} = 5")


@pytest.mark.parametrize(
    ("input", "offline", "cause"),
    [
        ('format = "avro"\nschema = "absent.avsc"', True, "cannot read input.schema"),
        ('format = "registry"\nregistry = { url = "URL", pasword = "x" }', True, "pasword"),
        ('format = "registry"\nregistry = { url = "URL", basic.auth.user.info = "a:x" }', False, "the credentials"),
    ],
)
def test_check_refuses_the_input_that_run_would(tmp_path, front, input, offline, cause):
    front.user_info = b"a:b"
    text = f"[problem]\nconstraints = [{ANY}]\n[input]\n{input.replace('URL', front.url)}"
    (tmp_path / "kextd.toml").write_text(text)
    with pytest.raises(KextdError, match=cause):
        check.check.__wrapped__(None, tmp_path / "kextd.toml", offline, dialect=files.Dialect())
    assert bool(front.requests) != offline


SPELLINGS = [
    "{:f}".format,
    "${:,.3f}0".format,
    lambda amount: f"{amount:,.4f} €".translate({ord(","): ".", ord("."): ","}),
]
USES = [
    {"type": "count", "limit": 9},
    {"type": "capacity", "fields": ["a"], "limit": 1},
    {"type": "budget", "cost": "b", "limit": 10**30},
    {"type": "budget", "cost": "other", "limit": 9},
    {"type": "no_overlap", "start": "a", "length": "b"},
]
AMOUNTS = st.decimals("0.01", 9999, places=2) | st.decimals(10**18, 10**19, places=2)


@settings(max_examples=settings().max_examples // 3)
@given(
    *(AMOUNTS, AMOUNTS, st.sampled_from(SPELLINGS), st.lists(st.sampled_from(USES), min_size=1, max_size=3)),
    st.sampled_from(["json", "connect", "avro"]),
    st.sampled_from(["b", "third"]),
)
def test_a_cell_is_one_number_whatever_reads_it_and_however_it_travels(
    tmp_path_factory, a, b, spell, constraints, format, weight
):
    folder = tmp_path_factory.getbasetemp()
    (folder / "row.csv").write_text(f"a;b;other\n{spell(a + Decimal('0.0000'))};{spell(b + Decimal('0.0000'))};1\n")
    decimal = {"type": "bytes", "logicalType": "decimal", "precision": 38, "scale": 9}
    fields = [{"name": name, "type": decimal} for name in ("a", "b", "other")]
    (folder / "row.avsc").write_text(json.dumps({"type": "record", "name": "Row", "fields": fields}))
    computed = {"third": "(a + b) / 3", "cents": "floor(a * 100)", "name": "key(a * 1, cents)"}
    problem = {"id": "name", "weight": weight, "fields": computed, "where": f"a + b == {a + b} and a == {a}"}
    input = {"format": format} | ({"schema": folder / "row.avsc"} if format == "avro" else {})
    given = config.Settings(problem=problem | {"constraints": constraints}, input=input)

    rows = list(files.read(folder / "row.csv", given.roles(), files.Dialect()))
    write = Writer(given.input, "topic", [row.value for row in rows])
    ((_, sent),) = Outgoing(given, None, remember_streams=False).records(iter(rows), write)
    for plan, value in (reading.planned(given, iter(rows))[0], rows[0].value), (given.plan(), sent):
        batch = plan.read([Line(value, 1)])
        assert not batch.others
        (id,) = batch.ids
        assert list(map(Decimal, id.split("/"))) == [a, a * 100]
        assert batch.weights == [float(b if weight == "b" else Fraction(a + b) / 3)]
        assert batch.elements.amounts("b") == [b]
        assert Decimal(batch.elements.keys("a")[0]) == a
