"""The commands that need no broker."""

import csv
import io
import json

import pytest

from tests.support.rig import MATCHING, environment, kextd

ROWS = "id,s,w,a,b\n1,x,5,p,q\n2,x,oops,p,r\n3,y,2,p,q\n4,x,-1,r,s\n"


@pytest.fixture
def run(tmp_path):
    (tmp_path / "kextd.toml").write_text(MATCHING)
    return lambda *args, rows=ROWS, **options: kextd(*args, cwd=tmp_path, input=rows.encode(), **options)


@pytest.mark.parametrize("skips", [False, True])
def test_solve_prints_a_solution_a_line_and_fails_for_a_bad_row_unless_it_is_to_be_skipped(run, skips):
    done = run("solve", "-", "--json", *["--skip-bad-rows"] * skips, ok=skips)
    assert ("--skip-bad-rows" in done.stderr) != skips
    solutions = [json.loads(line) for line in done.stdout.splitlines()]
    assert [(s["stream"], s["weight"], s["stats"]["seen"]) for s in solutions] == [("x", 5, 3), ("y", 2, 1)]
    assert "line 3: w: must be a finite number, not 'oops'" in done.stderr


def test_check_reports_k_ranges_and_bad_rows(run):
    done = run("check", "-", ok=False)
    assert "k = 2" in done.stdout
    assert "at most 16 times" in done.stdout
    assert "4 rows: 2 elements, 1 ignored, 0 markers, 1 bad" in done.stdout
    assert ["w", "-1", "5"] in [line.split() for line in done.stdout.splitlines()]
    assert "line 3" in done.stderr


def test_users_text_is_neither_a_formula_nor_markup_nor_a_control_sequence(run):
    event = {"id": "=1+1", "s": "[red]é\x1b[2J", "w": 1, "a": "@cmd", "b": -2, "=h": "a;=1", "n": [1.5], "t": "\t=x"}
    (row,) = csv.DictReader(io.StringIO(run("solve", "-", "--csv", rows=json.dumps(event)).stdout))
    assert [row[f"event.{name}"] for name in ("id", "a", "b", "=h", "n", "t")] == [
        "'=1+1",
        "'@cmd",
        "-2",
        "a;=1",
        "[1.5]",
        "'\t=x",
    ]
    assert row["id"] == "'=1+1"
    summary = run("solve", "-", rows=json.dumps(event), env=environment() | {"PYTHONIOENCODING": "ascii"}).stdout
    assert r"Stream [red]\xe9\x1b[2J" in summary
    assert "\x1b" not in summary
    assert "at least 100% of the best possible" in summary


@pytest.mark.parametrize(
    ("args", "cause"),
    [
        ("solve absent.csv", "No such file"),
        ("solve .", "Is a directory"),
        ("solve - --encoding klingon", "--encoding"),
        ("solve - --delimiter ab", "--delimiter"),
        ("solve - --config absent.toml", "--config"),
        ("reset", "--start-over"),
    ],
)
def test_a_mistake_gets_one_message(run, args, cause):
    (message,) = run(*args.split(), ok=False).stderr.splitlines()
    assert cause in message
