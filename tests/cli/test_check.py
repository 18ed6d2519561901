"""`kextd check` on a file."""

import pytest
from typer.testing import CliRunner

from kextd.cli import app

ADS = """
[problem]
id = "bid"
where = "kind == 'bid'"
end_when = "kind == 'close'"
weight = "value"
fields.value = "price * clicks"
[[problem.constraints]]
type = "capacity"
fields = ["slot"]
limit = 1
[[problem.constraints]]
type = "budget"
cost = "price"
per = "firm"
limits = { acme = 0.3, bolt = 1 }
[[problem.constraints]]
type = "count"
limit = 4
[[problem.constraints]]
type = "count"
where = "slot == 'Top'"
limit = 1
"""
BIDS = """kind,bid,firm,slot,price,clicks
bid,a,acme,top,0.1,30
view,,,top,,
bid,b,acme,side,0.2,10
bid,c,bolt,top,0.8,5
bid,d,bolt,foot,0.4,5
bid,e,acme,foot,0.2,0
close,,,,,
"""


@pytest.fixture
def check(tmp_path):
    def run(problem, rows):
        (tmp_path / "kextd.toml").write_text(problem)
        (tmp_path / "rows.csv").write_text(rows)
        done = CliRunner().invoke(app, ["check", str(tmp_path / "rows.csv"), "-c", str(tmp_path / "kextd.toml")])
        return [" ".join(line.split()) for line in done.output.splitlines()], done.exception

    return run


def constraint(**settings):
    return '[problem]\nweight = "w"\n[[problem.constraints]]\n' + "".join(f"{k} = {v!r}\n" for k, v in settings.items())


def test_it_says_the_problem_in_plain_words(check):
    lines, _ = check(ADS, BIDS)
    assert "Only events where kind == 'bid' count." in lines
    assert "Choose the events with the greatest total value." in lines
    rules = [line for line in lines if line.startswith("Rule") and line[6] == ":"]
    assert [word in rule for word, rule in zip(("slot", "firm", "4", "'Top'"), rules, strict=True)] == [True] * 4


def test_it_shows_what_is_filtered_and_computed(check):
    lines, error = check(ADS, BIDS)
    assert error is None
    assert "7 rows: 4 elements, 1 ignored, 1 markers, 0 bad, 1 filtered." in lines
    assert lines[lines.index("line kind") + 1 :][:2] == ["3 'view'", ""]
    assert lines[lines.index("line value") + 1 :][:2] == ["2 3.0", "4 2.0"]
    assert "With these ranges in one stream, k = 11." in lines


def test_it_names_the_limits_that_bind_nothing(check):
    assert [line for line in check(ADS, BIDS)[0] if "binds nothing" in line] == [
        "Rule 2 (budget) binds nothing for 'acme': all their elements fit.",
        "Rule 3 (count) binds nothing here: it holds even if every element is chosen.",
        "Rule 4 (count) binds nothing here: no element has slot == 'Top'.",
    ]


@pytest.mark.parametrize(
    ("problem", "rows", "loose"),
    [
        (constraint(type="no_overlap", start="a", end="b", limit=2), "0,5,1\n4,9,1\n5,6,1\n", True),
        (constraint(type="no_overlap", start="a", end="b", limit=2), "0,5,1\n4,9,1\n4,6,1\n", False),
        (constraint(type="acyclic", fields=["a", "b"]), "1,2,1\n2,3,1\n", True),
        (constraint(type="acyclic", fields=["a", "b"]), "1,2,1\n3,3,1\n", False),
        (constraint(type="budget", cost="a", limit=5), "1,0,1\n6,0,1\n", False),
        (constraint(type="capacity", fields=["a"], limit_field="b"), "x,0,1\n", False),
        (constraint(type="count", limit=1).replace("weight", 'stream = "a"\nweight'), "x,0,1\ny,0,1\n", True),
        (constraint(type="count", limit=1) + '[window]\nsize = "10s"\ntime = "a"', "1,0,1\n11,0,1\n", True),
        (constraint(type="count", limit=1) + '[window]\nsize = "10s"\ntime = "a"', "1,0,1\n9,0,1\n", False),
    ],
    ids=range(9),
)
def test_a_rule_binds_nothing_only_if_all_of_each_stream_fits(check, problem, rows, loose):
    lines, error = check(problem, "a,b,w\n" + rows)
    assert error is None
    assert any("binds nothing" in line for line in lines) == loose


@pytest.mark.parametrize(
    ("problem", "row", "bad"),
    [
        (constraint(type="budget", cost="a", limit=100), "a 49.9 80", False),
        (constraint(type="budget", cost="a", limit=100, min_cost=50, max_cost=60), "a 49.9 80", True),
        (constraint(type="no_overlap", start="a", end="b", max_length=15), "length from a to b 10 20.1", True),
        (constraint(type="capacity", fields=["c"], limit=1, separator="|", max_keys=2), "keys in c 1 3", True),
    ],
    ids=range(4),
)
def test_ranges_take_in_the_rows_that_lie_outside_what_is_declared(check, problem, row, bad):
    lines, error = check(problem, "a,b,c,w\n80,90,x,1\n49.9,70,x|y|z,1\n")
    assert row in lines
    assert bool(error) == bad


def test_it_finds_what_only_a_stream_can_reject(check):
    lines, error = check(constraint(type="capacity", fields=["a"], limit_field="b"), "a,b,w\nx,1,1\nx,2,1\n")
    assert any(line.startswith("line 3: b:") for line in lines)
    assert "bad rows" in str(error)
