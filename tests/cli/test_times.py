"""Times in files: `solve` and `check` read them rightly, or say what is doubtful."""

import json
from datetime import date, timedelta

import pytest

from tests.support.rig import kextd

ONE = '[problem]\nconstraints = [{ type = "count", limit = 1 }]\n'
DAILY = '[window]\ntime = "at"\nsize = "1d"\n'
CHANGING = ONE + 'id = "id"\non_repeat = "replace"\nwithdraw_when = "cancel"\n'


@pytest.fixture
def run(tmp_path):
    def run(config, events, *command):
        (tmp_path / "kextd.toml").write_text(config)
        lines = "\n".join(map(json.dumps, events)).encode()
        return kextd(*(command or ["solve", "--json"]), "-", input=lines, cwd=tmp_path)

    return run


def weights(done):
    return [json.loads(line)["weight"] for line in done.stdout.splitlines()]


def test_an_id_that_comes_again_each_day_counts_in_each_also_in_a_file_that_runs_backwards(run):
    days = [{"id": "a", "at": f"2026-03-0{n}T12:00:00Z", "weight": n, "cancel": False} for n in (2, 3, 4)]
    forwards = run(CHANGING + DAILY, days)
    assert (weights(forwards), forwards.stderr) == ([2, 3, 4], "")
    assert weights(run(CHANGING + DAILY, days[::-1])) == [2, 3, 4]


def test_a_withdrawal_with_no_time_that_comes_too_late_gets_a_notice(run):
    offers = [{"id": n, "at": f"2026-03-0{n}T12:00:00Z", "weight": n} for n in (2, 3)]
    done = run(CHANGING + DAILY, [*offers, {"id": 2, "cancel": True}, {"id": 3, "cancel": True}])
    assert (weights(done), "takes nothing back" in done.stderr) == ([2, 0], True)
    assert run(CHANGING + DAILY, [*offers, {"id": 3, "cancel": True}]).stderr == ""


def test_next_months_bookings_are_solved_and_a_date_lies_in_its_own_day(run):
    day = str(date.today() + timedelta(days=30))
    done = run(ONE + DAILY + 'timezone = "America/New_York"', [{"at": day, "weight": 1}])
    assert (json.loads(done.stdout)["window"]["start"][:10], done.stderr) == (day, "")


@pytest.mark.parametrize(
    ("setting", "time", "words", "command"),
    [
        ('unit = "ms"', 1_710_288_000, 'window.unit = "s"', "solve"),
        ("", 20240313, "with dashes", "check"),
        ("", "09:30", "with no date", "solve"),
        ("", "45364", "spreadsheet", "solve"),
    ],
)
def test_a_time_that_is_probably_misread_gets_a_notice(run, setting, time, words, command):
    assert words in run(ONE + DAILY + setting, [{"at": time, "weight": 1}], command).stderr


def test_a_time_with_no_zone_is_local_and_gets_no_notice(run):
    done = run(ONE + DAILY + 'timezone = "Europe/Oslo"', [{"at": "2024-03-13 23:30", "weight": 1}])
    assert (json.loads(done.stdout)["window"]["start"], done.stderr) == ("2024-03-12T23:00:00Z", "")


@pytest.mark.parametrize(
    ("fields", "starts", "length", "is_unclear"),
    [
        ("", [20240131, 20240201], 2, True),
        ('fields.day = "time(start)"', [20240131, 20240201], 86400, True),
        ("", [20240131, 20240201], 86400, False),
        ("", [20240131, 20240132], 2, False),
        ("", [20240131, 20240132], 86400, True),
        ('fields.start = "number(start)"', [20240131, 20240201], 2, False),
    ],
)
def test_eight_digits_that_may_be_dates_or_numbers_get_a_notice(run, fields, starts, length, is_unclear):
    config = f'[problem]\n{fields}\nconstraints = [{{ type = "no_overlap", start = "start", length = "length" }}]'
    done = run(config, [{"start": start, "length": length, "weight": 1} for start in starts])
    assert (done.returncode, "2024-01-31" in done.stderr) == (0, is_unclear)


def test_a_cancellation_that_where_would_drop_takes_back_and_one_that_is_not_named_gets_a_notice(run):
    events = [{"id": "a", "weight": 5}, {"id": "a", "cancel": True}]
    assert weights(run(CHANGING + 'where = "weight > 0"', events)) == [0]
    done = run(ONE + 'id = "id"\non_repeat = "replace"\nwhere = "weight > 0"', events)
    assert (weights(done), "name it in problem.withdraw_when" in done.stderr) == ([5], True)
