"""What a report says of a run, held against plain sums of the same run's output."""

import json
import random
import re
from collections import Counter

import pytest

from kextd import Capacity
from kextd.durations import in_one_unit
from tests.support import instances, reference
from tests.support.rig import kextd

ROOMS = """
window = { size = "1m", time = "t", wait = "2m", grace = "0s" }
[problem]
id = "id"
where = "kind != 'view'"
withdraw_when = "kind == 'cancel'"
constraints = [{ name = "rooms", type = "capacity", fields = ["room"], limit = 1, lasts = "forever" }]
"""


def booking(id, weight, t, kind="offer", room="r"):
    return {"id": id, "weight": weight, "t": t, "kind": kind, "room": room}


BOOKINGS = [
    *(booking("small", 1, 0), booking("large", 10, 1), booking("free", 0, 2), booking("seen", 5, 3, "view")),
    *(booking("large", 0, 61, "cancel"), booking("later", 7, 62), booking("x", "?", 63), booking("y", "??", 64)),
]


@pytest.fixture
def solve(tmp_path):
    def run(problem, events, *args, **more):
        (tmp_path / "kextd.toml").write_text(problem)
        (tmp_path / "events.jsonl").write_text("\n".join(map(json.dumps, events)))
        return kextd("solve", "events.jsonl", "--skip-bad-rows", *args, cwd=tmp_path, **more)

    return run


def figure(page, name):
    return float(re.search(rf'id="{name}">([^<]*)<', page)[1].replace(",", ""))


def outcomes(page):
    rows = re.findall(r'data-kind="(\w+)".*?class="number">([\d,]+)<', page, re.DOTALL)
    return {kind: int(number.replace(",", "")) for kind, number in rows}


def test_totals_are_net_of_releases_and_every_row_is_accounted_for(solve, tmp_path):
    done = solve(ROOMS, BOOKINGS, "--report", "r.html", "--decisions", "d.jsonl")
    assert done.stdout.startswith("Whole run: 2 solution(s), 2 chosen, total weight 17\n")
    page = (tmp_path / "r.html").read_text()
    assert (figure(page, "total"), figure(page, "baseline")) == (7, 1)
    assert outcomes(page) == {"chosen": 1, "released": 1, "limit_used": 1, "ignored": 1, "rejected": 2, "filtered": 1}
    assert re.findall(r"<td>(line \d+)</td><td class=\"number\">(\d+)", page) == [("line 7", "2")]
    decisions = list(map(json.loads, (tmp_path / "d.jsonl").read_text().splitlines()))
    assert Counter(d["decision"] for d in decisions) == {"chosen": 2, "released": 1, "refused": 2}


def test_if_all_is_withdrawn_the_total_is_nothing_and_waits_of_hours_have_one_unit(solve, tmp_path):
    offers = [booking(n, weight, 0, room=n) for n, weight in enumerate([0.1, 0.2, 0.7, 1e-3])]
    solve(ROOMS, [*offers, *[booking(n, 0, 61 + 60 * n, "cancel") for n in range(4)]], "--report", "r.html")
    page = (tmp_path / "r.html").read_text()
    assert figure(page, "total") == 0
    assert "In all, 1.001 was chosen" in page
    assert "−0%" not in page
    assert in_one_unit([minutes * 60 * 10**6 for minutes in (550, 660, 770)]) == ["550 min", "660 min", "770 min"]


def test_a_report_changes_no_solution_and_a_summary_of_several_ends_with_their_totals(solve):
    assert solve(ROOMS, BOOKINGS, "--json", "--report", "r.html").stdout == solve(ROOMS, BOOKINGS, "--json").stdout
    assert "Whole run: 2 solution(s), 2 chosen" in solve(ROOMS, BOOKINGS).stdout.split("\n\n")[-1]
    assert "Whole run" not in solve(ROOMS, BOOKINGS[:2]).stdout


def test_the_baseline_takes_what_fits_in_order_even_where_kextd_lets_elements_go(solve, tmp_path):
    problem = 'solver.reserve = 1\n[problem]\nid = "id"\nweight = "w"\n'
    problem += 'constraints = [{ type = "capacity", fields = ["a", "b"], limit = 1 }]'
    events, taken = instances.matching(3000, nodes=40), []
    random.Random(1).shuffle(events)
    for event in events:
        taken += [event] * reference.feasible([Capacity(fields=["a", "b"], limit=1)], [*taken, event])
    solve(problem, events, "--report", "r.html", "--passes", "2")
    page = (tmp_path / "r.html").read_text()
    assert figure(page, "baseline") == pytest.approx(sum(event["w"] for event in taken), rel=1e-3)
    assert outcomes(page)["let_go"] > 1000
    assert sum(outcomes(page).values()) == 3000

    solve("limits.max_held_elements = 2000\n" + problem, events, "--report", "r.html")
    assert "First come, first served is left out" in (tmp_path / "r.html").read_text()


@pytest.mark.parametrize(
    "events", [[], [booking(n, 1.7e308, 60 * n, room=n) for n in range(3)], [booking(1, 5e-324, -4e10), BOOKINGS[0]]]
)
def test_no_rows_huge_weights_and_times_far_apart_make_a_page(solve, tmp_path, events):
    assert "Warning" not in solve(ROOMS, events, "--report", "r.html").stderr
    assert not re.search(r"\b(nan|inf)", (tmp_path / "r.html").read_text(), re.IGNORECASE)


@pytest.mark.parametrize("option", ["--report", "--decisions"])
def test_an_output_that_cannot_be_written_fails_first_and_no_file_is_lost(solve, tmp_path, option):
    assert "cannot write" in solve(ROOMS, BOOKINGS, option, "nowhere/out", ok=False).stderr
    assert "would overwrite" in solve(ROOMS, BOOKINGS, option, "./events.jsonl", ok=False).stderr
    (tmp_path / "old").write_text("kept")
    for name in "old", "new":
        kextd("solve", "absent.csv", option, name, cwd=tmp_path, ok=False)
    assert ((tmp_path / "old").read_text(), (tmp_path / "new").exists()) == ("kept", False)


def test_result_reports_a_span_of_a_live_run_with_its_decisions_and_dead_letters(new_rig):
    rig = new_rig(ROOMS, solver__explain=True).with_decisions()
    rig.send([*BOOKINGS, booking("last", 3, 600, room="other"), booking("tick", 0, 900, "view")])
    rig.start()
    rig.solutions(3)

    def weights(*args):
        return [json.loads(line)["weight"] for line in rig.run("result", "--json", *args).stdout.splitlines()]

    assert weights("--since", "1970-01-01") == [10, 7, 3]
    assert weights("--since", "1970-01-01T00:01:30", "--until", "1970-01-01T00:10") == [7]
    assert "lies in that span" in rig.run("result", "--since", "1971-01-01", ok=False).stderr
    rig.run("result", "--since", "1970-01-01", "--report", path := rig.folder / "r.html")
    page = path.read_text()
    assert figure(page, "total") == 10
    assert outcomes(page) == {"chosen": 2, "released": 1, "limit_used": 1, "ignored": 1, "rejected": 2}
    assert "partition 0, offset 6" in page
    assert "1 of 1" in page
    assert 'class="remark"' not in page

    del rig.settings["kafka__decision_topic"]
    rig.run("result", "--report", path)
    assert outcomes(path.read_text()) == {"chosen": 3, "unchosen": 1, "ignored": 1, "rejected": 2}
