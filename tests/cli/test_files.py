"""The options for files, and what is shown of a file's events."""

import pytest

from tests.support.rig import kextd

PROBLEM = '[problem]\nweight = "points"\n[[problem.constraints]]\ntype = "capacity"\nfields = ["team"]\nlimit = 1\n'


@pytest.fixture
def solve(tmp_path):
    (tmp_path / "kextd.toml").write_text(PROBLEM)
    return lambda content, *args, **more: kextd("solve", "-", *args, cwd=tmp_path, input=content, **more)


def test_the_summary_leaves_out_empty_columns_and_an_assumption_is_told(solve):
    done = solve(",,,,,,,name,team,points\n,,,,,,,Zoë,red,3\n".encode("cp1252"))
    lines = [line.split() for line in done.stdout.splitlines()]
    assert ["element", "weight", "name", "team", "points"] in lines
    assert ["1", "3", "Zoë", "red", "3"] in lines
    assert "Windows-1252" in done.stderr


def test_a_table_with_spaces_and_no_header(solve):
    done = solve(b"red  3\nred 4\nblue 1\n", "--columns", "team, points", "--delimiter", "space")
    assert "2 chosen, total weight 5" in done.stdout


def test_a_window_is_shown_in_the_heading_and_as_columns(solve, tmp_path):
    (tmp_path / "kextd.toml").write_text(PROBLEM + '[window]\nsize = "1h"\ntime = "at"\n')
    rows = b"team,points,at\nred,3,2025-03-01T11:30Z\nred,4,2025-03-01T10:30Z\n"
    assert "Stream default, 2025-03-01T10:00:00Z to 2025-03-01T11:00:00Z: 1 chosen" in solve(rows).stdout
    lines = solve(rows, "--csv").stdout.replace('"', "").splitlines()
    assert lines[0].startswith("stream,window_start,window_end,id,weight,")
    assert lines[2].startswith("default,2025-03-01T11:00:00Z,2025-03-01T12:00:00Z,1,3.0,")


def test_a_sum_is_not_chosen_and_a_row_that_may_be_one_stops_the_command(solve):
    rows = b"team,points\nred,5\nblue,7\nTotal,%d\n"
    done = solve(rows % 12)
    assert "2 chosen, total weight 12" in done.stdout
    assert "line 4, 'Total'" in done.stderr
    assert "line 4 may be a sum" in solve(rows % 13, ok=False).stderr
    assert "3 chosen, total weight 25" in solve(rows % 13, "--keep-totals").stdout
