"""The rules of tables that the random histories do not reach, and what is refused."""

import json
import tomllib
import tracemalloc
from random import Random

import msgspec
import pytest

import kextd
from kextd import config
from kextd.codecs.options import InputOptions
from kextd.tables import choosing, shortlist
from tests.support import ROOT
from tests.support.deployment import Deployment

SEATS = """
[tables]
seats = { topic = "seats", key = "seat", delete_when = "closed" }
[problem]
id = "id"
weight = "worth"
fields.worth = "seats.price + tip"
constraints = [{ type = "capacity", fields = ["seat"], limit = 1, lasts = "window" }]
[window]
time = "at"
size = "10s"
grace = "0s"
"""
TRIPS = """
[tables]
trips = { where = "type == 'eta'", key = "id", keep = "15s" }
[problem]
where = "type == 'order'"
id = "id"
fields.seconds = "coalesce(trips.seconds, seconds)"
constraints = [{ type = "capacity", fields = ["courier"], limit = 1, lasts_field = "seconds" }]
[window]
time = "at"
size = "10s"
grace = "0s"
wait = "100s"
"""
PAIRS = """
[tables]
staff = { topic = "staff", key = "person" }
[problem]
id = "job"
pair = "staff"
weight = "worth"
fields.worth = "100 - abs(staff.skill - level)"
constraints = [{ type = "capacity", fields = ["person"], limit = 1 }]
"""


def replay(text, events, **more):
    """Each chosen element as its window's end in seconds, its id and its weight."""
    solutions = kextd.replay(tomllib.loads(text), events, **more)
    return [(s.window and int(s.window.end[17:19]), e.id, e.weight) for s in solutions for e in s.elements]


def deploy(text, **more):
    table = tomllib.loads(text)
    settings = config.from_mapping(table)
    sections = {"tables": settings.tables, "decision_topic": "decisions", "partitions": 1} | more
    return Deployment(settings.problem, window=table.get("window"), **sections)


def order(id, at, **more):
    return {"type": "order", "id": id, "at": at, "courier": 1, "seconds": 15, "weight": 1} | more


def test_a_window_sees_each_keys_latest_row_before_its_end():
    rows = [{"seat": 1, "at": 10, "price": 7}, {"seat": 1, "at": 9, "price": 5}, {"seat": 1, "at": 20, "closed": True}]
    events = [{"id": id, "at": at, "seat": 1, "tip": 0} for id, at in [("a", 0), ("b", 10), ("c", 20)]]
    decisions = []
    assert replay(SEATS, events, tables={"seats": rows}, on_decision=decisions.append) == [(10, "a", 5), (20, "b", 7)]
    assert (decisions[-1].id, decisions[-1].reason) == ("c", "no_row")


def test_a_bad_row_leaves_the_earlier_one_standing_and_a_bad_event_is_rejected():
    rows = [{"seat": 1, "price": 5}, {"seat": 1, "at": 1, "price": "dear"}, {"at": 1, "price": 9}]
    events = [{"id": "a", "at": 2, "seat": 1, "tip": 1}, {"id": "b", "at": 2, "seat": 1, "tip": "x"}]
    events.append({"id": "c", "at": 2, "seat": 1})
    errors = []
    assert replay(SEATS, events, tables={"seats": rows}, on_rejected=errors.append) == [(10, "a", 6)]
    assert [error.field for error in errors] == ["price", "seat", "tip", "tip"]


def test_a_late_trip_keeps_its_courier_even_after_its_row_has_run_out():
    events = [order("a", 0, weight=2), order("b", 0)]
    assert replay(TRIPS, events) == [(10, "a", 2), (30, "b", 1)]
    late = {"type": "eta", "id": "a", "at": 22, "seconds": 38}
    assert replay(TRIPS, [*events, late]) == [(10, "a", 2), (50, "b", 1)]


def test_a_changed_pin_keeps_its_paired_row():
    text = PAIRS.replace('id = "job"', 'id = "job"\non_repeat = "replace"').replace(
        "limit = 1", "limit = 1, lasts = '1h'"
    )
    text = text.replace('["person"]', '["person", "day"], keys = "combined"') + '[window]\ntime = "at"\nsize = "10s"'
    staff = [{"person": "ann", "skill": 1}, {"person": "bob", "skill": 9}]
    jobs = [("a", 0, 1, "mon"), ("a", 30, 9, "tue"), ("b", 40, 1, "tue"), ("c", 40, 1, "mon")]
    events = [dict(zip(["job", "at", "level", "day"], job, strict=True)) for job in jobs]
    told = []
    replay(text, events, tables={"staff": staff}, on_decision=told.append)
    found = sorted((one.id, one.decision, one.row) for one in told)
    assert found == [("a", "changed", None), ("a", "chosen", "ann"), ("b", "chosen", "bob"), ("c", "chosen", "ann")]


@pytest.mark.parametrize("is_thinned", [False, True])
def test_the_bound_covers_all_pairs_whether_or_not_they_are_held(monkeypatch, is_thinned):
    draw = Random(1)
    levels, skills = ([round(draw.uniform(0, 90), 3) for _ in range(count)] for count in (120, 300))
    offers = [
        {"job": job, "person": person, "weight": 100 - abs(skill - level)}
        for job, level in enumerate(levels)
        for person, skill in enumerate(skills)
    ]
    whole = kextd.Solver([kextd.Capacity(fields=["job", "person"], keys="separate", limit=1)]).extend(offers).solution()
    assert whole.certified > 1 - 1e-6
    best = whole.weight
    monkeypatch.setattr(choosing, "LEAST_HELD", 5000)
    settings = tomllib.loads(PAIRS) | {"solver": {"hold_elements": 0 if is_thinned else 10**6}}
    jobs = [{"job": n, "level": level} for n, level in enumerate(levels)]
    staff = [{"person": n, "skill": skill} for n, skill in enumerate(skills)]
    (solution,) = kextd.replay(settings, jobs, tables={"staff": staff})
    assert solution.stats.held < len(offers)
    assert 0.995 * best <= solution.weight <= best + 1e-6 <= solution.upper_bound + 2e-6
    assert len({e.id for e in solution.elements}) == len({e.row["person"] for e in solution.elements}) == solution.size


@pytest.mark.parametrize("seed", range(40))
def test_a_shortlist_gives_the_weight_and_keeps_the_bound_of_all_pairs(monkeypatch, seed):
    draw = Random(seed)
    settings = tomllib.loads(PAIRS)
    settings["problem"]["constraints"] += draw.choice(
        [
            [],
            [{"type": "capacity", "fields": ["staff.team"], "limit": draw.randint(1, 9)}],
            [{"type": "count", "limit": draw.randint(5, 30)}],
            [{"type": "budget", "cost": "level", "per": "person", "limit": 80}],
        ]
    )
    digits = draw.choice([-1, 0, 5])
    jobs = [{"job": n, "level": round(draw.uniform(0, 90), digits)} for n in range(draw.randint(8, 25))]
    staff = [{"person": n, "skill": round(draw.uniform(0, 90), digits), "team": n % 7} for n in range(60)]
    (listed,) = kextd.replay(settings, jobs, tables={"staff": staff})
    monkeypatch.setattr(shortlist, "FEWEST", 10**9)
    (whole,) = kextd.replay(settings, jobs, tables={"staff": staff})
    assert listed.upper_bound >= whole.weight * (1 - 1e-12)
    assert listed.weight == pytest.approx(whole.weight, rel=1e-12 if whole.method == "exact" else 1e-2)


def test_pairs_that_no_set_needs_are_not_held():
    jobs = [{"job": n, "level": 10 * n + 0.1} for n in range(9)]
    (solution,) = kextd.replay(
        tomllib.loads(PAIRS), jobs, tables={"staff": [{"person": n, "skill": n} for n in range(90)]}
    )
    assert (solution.stats.held, solution.weight, solution.method) == (27, pytest.approx(9 * 99.9), "exact")


@pytest.mark.parametrize(
    "condition",
    [
        "staff.team == team",
        "team == staff.team and level > 0",
        "staff.team == true",
        "staff.team == 1",
        "person == team",
    ],
)
def test_the_index_offers_every_pair_that_a_plain_test_would(condition):
    teams = [1, "1", "01", 1.0, True, "yes", "a", "A", 0, None, 2, "2026-01-01", "2026-01-01T00:00:00Z", [1]]
    staff = [{"person": n, "skill": 1, "team": team} for n, team in enumerate(teams)]

    def partners(eligible, team):
        text = PAIRS.replace('pair = "staff"', f'pair = "staff"\neligible = "{eligible}"')
        jobs = [{"job": n, "level": 1, "team": team} for n in range(len(staff))]
        (solution,) = kextd.replay(tomllib.loads(text), jobs, tables={"staff": staff}, on_rejected=lambda _: None)
        return {element.row["person"] for element in solution.elements}

    found = [partners(condition, team) for team in teams]
    assert found == [partners(f"({condition}) or false", team) for team in teams]
    assert any(found)


def test_pacing_explanations_and_an_oracle_work_on_pairs():
    cap = kextd.Budget(name="hours", cost="level", per="person", limit_field="staff.skill", period="1d", pace=True)
    one = kextd.Oracle(factory=lambda events: len({event["person"] for event in events}) == len(events), k=1)
    settings = tomllib.loads(PAIRS) | {"window": {"time": "at", "size": "1h"}, "solver": {"explain": True}}
    staff = [{"person": "ann", "skill": 9}, {"person": "bob", "skill": 7}]
    jobs = [{"job": n, "level": 1 + n % 3, "at": 600 * n} for n in range(400)]
    for constraints in [cap], [cap, one]:
        settings["problem"]["constraints"] = constraints
        solutions = list(kextd.replay(settings, jobs, tables={"staff": staff}))
        for person, most in ("ann", 9), ("bob", 7):
            own = [e.event for s in solutions for e in s.elements if e.row["person"] == person]
            assert 0 < sum(event["level"] for event in own if event["at"] < 86400) <= most
        assert {use.constraint for s in solutions for use in s.limits or ()} == {"hours"}


def test_a_stream_that_a_marker_ends_sees_the_rows_before_the_marker():
    text = TRIPS.partition("[window]")[0].replace(', keep = "15s"', "").replace(', lasts_field = "seconds"', "")
    text = text.replace('id = "id"\nfields', 'id = "id"\nweight = "seconds"\nfields')
    eta = {"type": "eta", "id": "a"}
    events = [order("a", 0), eta | {"seconds": 3}, {"kextd": "end"}, eta | {"seconds": 4}, order("a", 0)]
    assert replay(text, events) == [(None, "a", 3), (None, "a", 4)]

    deployment = deploy(text, partitions=2).write(order("a", 0), {"kextd": "end"}, eta | {"seconds": 4})
    deployment.step(only=[0], most=1).write(eta | {"seconds": 3}, partition=1).step(only=[0]).commit().crash()
    assert [solution.weight for solution in deployment.finish()] == [3]


def test_a_marker_waits_for_a_table_and_a_row_frees_a_pin_between_markers():
    text = SEATS.partition("[window]")[0].replace('lasts = "window"', 'lasts_while = "not seats.free"')
    deployment = deploy(text).write_row("seats", {"seat": 1, "price": 5})

    def ask(id):
        deployment.clock.now += 1
        deployment.write({"id": id, "seat": 1, "tip": 0}, {"kextd": "end"}).step(rows=0).step(rows=0).commit()
        return [element.id for element in deployment.finish()[-1].elements]

    assert [ask("a"), ask("b")] == [["a"], []]
    deployment.write_row("seats", {"seat": 1, "price": 5, "free": True})
    assert ask("c") == ["c"]


@pytest.mark.parametrize("marker_topic", [None, "markers"])
@pytest.mark.parametrize("seed", range(6))
def test_in_a_backlog_each_marker_sees_the_rows_that_were_written_before_it(seed, marker_topic):
    draw = Random(seed)
    deployment = deploy(SEATS.partition("[window]")[0], now=100, marker_topic=marker_topic)
    for price in range(1, 9):
        deployment.clock.now += 1
        deployment.write_row("seats", {"seat": 1, "price": price}).write({"id": price, "seat": 1, "tip": 0})
        deployment.clock.now += 1
        if marker_topic:
            deployment.write_marker({"kextd": "end", "id": str(price), "until": {"0": price}})
        else:
            deployment.write({"kextd": "end"})
    deployment.clock.now += 100
    for _ in range(30):
        deployment.step(most=draw.choice([0, 1, 5]), rows=draw.choice([0, 1, 99]))
        if draw.random() < 0.2:
            deployment.commit().crash()
    assert [solution.weight for solution in deployment.step().wait(5).finish()] == list(range(1, 9))


def test_no_window_closes_before_its_tables_are_read_and_a_late_row_counts_from_the_next():
    deployment = deploy(SEATS, now=100).write_row("seats", {"seat": 1, "at": 1, "price": 5})
    deployment.write(*({"id": at, "at": at, "seat": 1, "tip": 0} for at in (2, 12)))
    for _ in range(20):
        deployment.clock.now += 0.5
        deployment.step(rows=0).commit()
    assert not deployment.solutions
    assert [solution.weight for solution in deployment.finish()] == [5]
    deployment.write_row("seats", {"seat": 1, "at": 3, "price": 6}).write({"id": 0, "at": 22, "seat": 1, "tip": 0})
    assert [solution.weight for solution in deployment.crash().finish()] == [5, 6]
    assert not deployment.dead_letters


def test_on_a_quiet_topic_a_row_releases_its_pin():
    text = SEATS.replace('"window"', '"1h"').replace('id = "id"', 'id = "id"\nreopen_when = "seats.broken"')
    deployment = deploy(text + 'idle = "1s"', now=100).write_row("seats", {"seat": 1, "at": 100, "price": 5})
    deployment.write({"id": "a", "at": 100, "seat": 1, "tip": 0}).wait(25)
    deployment.write_row("seats", {"seat": 1, "at": 125, "price": 5, "broken": True}).wait(10).finish()
    assert [decision["decision"] for decision in deployment.decisions] == ["chosen", "released", "refused"]


def test_pins_and_what_waits_outlive_the_coming_and_going_of_a_table():
    plain = TRIPS[TRIPS.index("[problem]") :].replace("trips.seconds", "null")
    deployment = deploy(plain, now=1000).write(order("a", 0, weight=3), order("b", 0, weight=2), order("c", 11))
    deployment.finish()
    for text, at in (TRIPS, 31), (plain, 200):
        settings = config.from_mapping(tomllib.loads(text))
        deployment.reconfigure(problem=settings.problem, tables=settings.tables)
        deployment.write({"type": "eta", "id": "z", "at": at, "seconds": 1}, order(f"at {at}", at, weight=0.5)).finish()
    found = [(e.id, s.window.end[14:19]) for s in deployment.solutions for e in s.elements]
    assert found == [("a", "00:10"), ("b", "00:30"), ("c", "00:50"), ("at 31", "01:10")]
    assert not [entry for entry in deployment.stored() if entry.startswith("table")]


def test_a_checkpoint_with_tables_opens_whole():
    folder = ROOT / "tests" / "fixtures" / "format-4" / "tables"
    deployment = deploy((folder / "kextd.toml").read_text(), now=1000)
    deployment.checkpoints[0] = msgspec.msgpack.decode((folder / "checkpoint.msgpack").read_bytes())
    deployment.input[0] += [None] * 3
    deployment.tables["couriers"][0] += [None] * 2
    deployment.write({"type": "declined", "order": "a", "courier": "ann", "at": 25}, {"type": "tick", "at": 40})
    deployment.finish()
    found = sorted((one["id"], one["decision"], one.get("row")) for one in deployment.decisions)
    assert found == [("a", "released", None), ("c", "chosen", "ann")]


def test_a_table_that_would_pass_a_limit_stops_the_daemon():
    deployment = deploy(SEATS, limits={"max_held_elements": 50})
    for seat in range(51):
        deployment.write_row("seats", {"seat": seat, "price": 1})
    with pytest.raises(
        kextd.KextdError, match=r"51 rows, and pass limits\.max_held_elements = 50; the largest is seats"
    ):
        deployment.finish()


def test_earlier_rows_are_forgotten_and_a_commit_writes_only_what_changed():
    deployment = deploy(SEATS, now=10**6)
    for seat in range(3000):
        deployment.write_row("seats", {"seat": seat, "at": 0, "price": 1})
    for at in range(0, 2000, 10):
        deployment.write_row("seats", {"seat": 1, "at": at, "price": 1 + at}).write(
            {"id": at, "at": at, "seat": 1, "tip": 0}
        )
    assert [solution.weight for solution in deployment.finish()] == list(range(1, 1990, 10))
    before = deployment.stored()
    assert deployment.shard().reading().table_rows == {"seats": 3000}
    assert sum(data.count(b'"price"') for data in before.values()) <= 3001
    deployment.write_row("seats", {"seat": 7, "at": 2000, "price": 2}).write({"id": 0, "at": 2010, "seat": 1, "tip": 0})
    deployment.finish()
    assert sum(before.get(entry) != data for entry, data in deployment.stored().items() if "table." in entry) <= 3


@pytest.mark.parametrize("eligible", [None, "distance_km(lat, lon, staff.lat, staff.lon) <= 5"])
def test_the_memory_of_rows_is_estimated_within_a_third(eligible):
    text = PAIRS.replace('pair = "staff"', f'pair = "staff"\neligible = "{eligible or "true"}"')
    deployment = deploy(text + '[window]\nsize = "1s"').step()
    for person in range(5000):
        deployment.write_row("staff", {"person": person, "skill": 1, "lat": person / 500, "lon": 0})
    tracemalloc.start()
    for _ in range(6):
        deployment.step()
    used = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert deployment.shard().reading().table_bytes == pytest.approx(used, rel=1 / 3)


def test_rows_that_no_pin_reads_close_no_window_of_a_quiet_input():
    deployment = deploy(SEATS.replace('"window"', '"1h"') + 'idle = "1s"', now=100)
    for seat in 1, 2:
        deployment.write_row("seats", {"seat": seat, "at": 100, "price": 5})
    deployment.write({"id": "a", "at": 100, "seat": 1, "tip": 0}).wait(25)
    deployment.write_row("seats", {"seat": 3, "at": 125, "price": 5}).wait(20)
    deployment.write({"id": "b", "at": 115, "seat": 2, "tip": 0}).wait(5).finish()
    assert [(decision["id"], decision["decision"]) for decision in deployment.decisions] == [
        (id, "chosen") for id in "ab"
    ]


def test_a_peek_pairs_nothing_for_good_and_has_the_levels_of_the_gauge():
    deployment = deploy(PAIRS.replace("limit = 1", "limit = 1, lasts = '1h'"))
    deployment.write_row("staff", {"person": "ann", "skill": 1}).write({"job": "a", "level": 60}).wait(25)
    levels = deployment.shard().reading().levels
    deployment.write({"kextd": "peek"}).finish()
    peek, end = deployment.write({"job": "b", "level": 1}, {"kextd": "end"}).finish()
    assert [(element.id, element.row["person"]) for element in peek.elements + end.elements] == [
        ("a", "ann"),
        ("b", "ann"),
    ]
    assert peek.stats.levels == levels > 0


def test_a_tables_changes_may_come_from_debezium():
    text = SEATS.replace('key = "seat"', 'key = "seat", input = { envelope = "debezium" }')
    rows = [{"op": "c", "after": {"seat": seat, "at": 0, "price": 5}} for seat in (1, 2)]
    rows.append({"op": "d", "before": {"seat": 2, "at": 1}})
    events = [{"id": seat, "at": 2, "seat": seat, "tip": 0} for seat in (1, 2)]
    assert replay(text, events, tables={"seats": rows}) == [(10, "1", 5)]


def test_a_field_of_debeziums_envelope_can_be_read_beside_a_row():
    settings = config.from_mapping(tomllib.loads(SEATS.replace("+ tip", "+ source.lsn")))
    more = {"tables": settings.tables, "input": InputOptions(envelope="debezium")}
    deployment = Deployment(settings.problem, partitions=1, window={"time": "at", "size": "1s"}, **more)
    now = deployment.clock.now
    deployment.write_row("seats", {"op": "c", "after": {"seat": 1, "price": 5, "closed": False}})
    deployment.write({"op": "c", "after": {"id": 1, "at": now, "seat": 1}, "source": {"lsn": 2}})
    assert [solution.weight for solution in deployment.wait(45).finish()] == [7]


def test_the_daemon_stops_if_no_element_has_ever_had_a_tables_key():
    settings = config.from_mapping(tomllib.loads(SEATS.replace('key = "seat"', 'key = "seat", on = "ref"')))

    def deployed():
        return Deployment(settings.problem, partitions=1, window={"time": "at", "size": "1s"}, tables=settings.tables)

    def send(deployment, count, **fields):
        deployment.write(*[{"id": n, "at": deployment.clock.now, "seat": n, "tip": 1} | fields for n in range(count)])
        deployment.wait(45).finish()

    with pytest.raises(kextd.KextdError, match="no element has ref, by which a row of seats is found"):
        send(deployed(), 10)
    deployment = deployed()
    send(deployment, 1, ref=1)
    send(deployment.crash(), 10)
    assert len(deployment.solutions) == 2


def test_a_table_in_a_file_is_read_beside_the_configuration(tmp_path):
    (tmp_path / "kextd.toml").write_text(SEATS.replace('topic = "seats"', 'file = "seats.csv"'))
    (tmp_path / "seats.csv").write_text("seat;price;closed\n007;1,50;\n7;9;\n")
    (solution,) = kextd.replay(tmp_path / "kextd.toml", [{"id": "a", "at": 0, "seat": "007", "tip": 0}])
    assert solution.weight == 1.5
    (tmp_path / "seats.csv").write_text("seat,price,closed\n1,1,\n2,dear,\n")
    with pytest.raises(kextd.KextdError, match=r"seats\.csv, line 3"):
        kextd.replay(tmp_path / "kextd.toml", [])


def test_a_simulation_has_keys_timestamps_and_late_events():
    text = SEATS.replace('time = "at"\n', "").replace('key = "seat"', 'key = "kextd.key", on = "seat"')
    simulation = kextd.Simulation(tomllib.loads(text.replace("+ tip", "+ number(kextd.key)")))
    simulation.advance(100)
    simulation.send({"price": 5}, table="seats", key="s")
    simulation.send({"id": "a", "seat": "s"}, key="2", timestamp=111)
    assert simulation.advance(119) == []
    assert [json.loads(solution.to_json())["weight"] for solution in simulation.advance(120)] == [7]
    simulation.send(None, table="seats", key="s")
    simulation.send({"id": "c", "seat": "s"}, key="2")
    assert [solution.size for solution in simulation.advance(130)] == [0]
    with pytest.raises(kextd.BadEvent, match="is late"):
        simulation.send({"id": "b", "seat": "s"}, key="2", timestamp=119)
    with pytest.raises(kextd.KextdError, match="has no table 'seat'; it has seats"):
        simulation.send({}, table="seat")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('id = "id"', 'id = "id"\npair = "seat"', "problem.pair names no table: there are seats"),
        ("seats.price", "seat.price", "nothing reads tables.seats"),
        ('id = "id"', 'id = "id"\nwhere = "seats != null"', "put the condition in problem.eligible"),
        ('id = "id"', 'id = "id"\nreopen_when = "seats == null"', "needs a constraint that lasts"),
        ('size = "10s"', 'size = "10s"\nevery = "5s"', "cannot be used with window.every"),
        ("[tables]", '[kafka]\nlayout = "spread"\n[tables]', 'Use layout "topic", or "keyed"'),
        ('key = "seat"', 'key = "seat", on = "worth"', "depends on itself"),
        ('key = "seat"', 'key = "seat", on = ["a", "b"]', "as many fields as key"),
        ('key = "seat"', 'key = "seat", file = "x"', "topic or file"),
        ('key = "seat"', 'key = "seat", kep = "1h"', "tables.seats.kep: unknown key"),
        ('time = "at"', 'time = "kextd.now"', "time and wait_until cannot be kextd.now"),
        ("", "", 'give its records with tables={"seats": rows}'),
    ],
)
def test_what_cannot_work_is_refused_with_the_remedy(old, new, message):
    with pytest.raises(kextd.KextdError) as raised:
        replay(SEATS.replace(old, new, 1), [])
    assert message in str(raised.value)
