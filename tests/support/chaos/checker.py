"""What must hold after each fault, and at the end. It reads Kafka with clients of its own."""

import json
import time
import tomllib
from collections import Counter
from datetime import datetime
from math import inf

import pytest
from confluent_kafka import OFFSET_BEGINNING, Consumer, TopicPartition

import kextd
from kextd.engine.sifting import UNORDERED
from kextd.problem.problem import Problem
from tests.support import auditor, table_model, time_model
from tests.support.rig import essence
from tests.support.waiting import until

STUCK_SECONDS = 60
"""For so long, no stream may be solved while one is awaited. A backlog as a whole may take longer."""


class Checker:
    def __init__(self, rig, traffic):
        self.rig, self.traffic, self.solved, self.slowest = rig, traffic, set(), (0, "")
        config = {"bootstrap.servers": rig.servers, "group.id": "checker", "enable.auto.commit": False, "log_level": 0}
        self.follower = Consumer(config | {"reconnect.backoff.max.ms": 500, "fetch.wait.max.ms": 50})

    def close(self):
        self.follower.close()

    def work_resumes(self, fault, replicas):
        """A new stream on each partition gets its solution."""
        if not self.follower.assignment():
            self.follower.assign([TopicPartition(self.rig.output, 0, OFFSET_BEGINNING)])
        names, began = self.traffic.short_streams(self.traffic.partitions), time.monotonic()

        def more_are_solved():
            before = len(self.solved)
            self.solved |= {record.key() for record in self.follower.consume(10_000, 0.05) if not record.error()}
            return len(self.solved) > before

        def logs():
            return "\n".join(
                [f"no work after {fault}", self._group(), *(replica.text()[-2500:] for replica in replicas)]
            )

        while not all(name.encode() in self.solved for name in names):
            until(more_are_solved, STUCK_SECONDS, logs)
        self.slowest = max(self.slowest, (round(time.monotonic() - began), fault))

    def _group(self):
        """What the coordinator takes each member to have, and wants it to have."""
        group = self.rig.admin.describe_consumer_groups([self.rig.group])[self.rig.group].result(60)
        shares = [(member.assignment, member.target_assignment) for member in group.members]
        return (
            f"{group.state}: {[[one and [p.partition for p in one.topic_partitions] for one in two] for two in shares]}"
        )

    def memory_is_level(self, replicas, restores=8):
        """Fence the shard that holds the ballast again and again, and weigh the replicas after each restore."""
        state, used = self.traffic.ballast(), []
        for _ in range(restores):
            self.work_resumes("a restore", replicas)
            used.append(sum(replica.memory("VmRSS") for replica in replicas))
            self.rig.new_producer(**{"transactional.id": f"{self.rig.group}-0"}).init_transactions(60)
        assert min(used[-2:]) - max(used[1:3]) < state, f"memory grew with restores: {[n >> 20 for n in used]} MiB"

    def outcome(self):
        """Every event counted once, one solution for each end, window and peek, and the same as with no fault."""
        rig, traffic = self.rig, self.traffic
        sent = [event for events in traffic.acknowledged.values() for event in events]
        bad = [event for event in sent if event.get("w") == "bad"]
        good = Counter(traffic.result_of(event) for event in sent if event.get("w") not in (None, "bad"))
        until(lambda: rig.caught_up() and len(rig.published()) >= len(good) + traffic.peeks.total(), 600)
        published = rig.published()
        finals = [s for s in published if s["final"]]

        assert set(Counter(map(_name, finals)).values()) == {1}, "one solution for each end"
        assert Counter(s["stream"] for s in published if not s["final"]) == traffic.peeks, "one for each peek"
        assert {_name(s): _accepted(s) for s in finals if _accepted(s)} == good
        assert Counter(record.value() for record, _ in rig.dead_letters()) == Counter(map(traffic.encode, bad))
        withdrawn = {(event["s"], str(event["id"])) for event in sent if "cancel" in event}
        assert not withdrawn & {(s["stream"], element["id"]) for s in finals for element in s["elements"]}

        decided = self._decided_once([event for event in sent if event.get("w") not in (None, "bad")], finals)
        assert {key for key, decision in decided.items() if decision["decision"] == "withdrawn"} <= withdrawn

        ordered = [event for event in sent if traffic.homes[event["s"]] is not None]
        expected = {_name(s): s for s in rig.solve(ordered, limits__max_open_streams=len(sent))}  # it has no markers
        compared = [s for s in finals if traffic.homes[s["stream"]] is not None and _accepted(s)]
        for solution in compared:
            self._compare(solution, expected[_name(solution)])
        counts = {"events": len(sent), "bad": len(bad), "peeks": traffic.peeks.total(), "solutions": len(finals)}
        return counts | {
            "decisions": len(decided),
            "compared with solve": len(compared),
            "slowest resumption": self.slowest,
        }

    def audit(self):
        """For limits that last: no rule is broken, nothing that fits is left out, and `solve` chooses the same."""
        rig, traffic = self.rig, self.traffic
        until_time = traffic.START + 10 * (traffic.step - 10)
        sent = [event for events in traffic.acknowledged.values() for event in events]
        expected = _choices(rig.solve(sent, limits__max_open_streams=len(sent)), until_time)

        def all_published():
            """Of the names that the traffic has a record of."""
            found = [solution for solution in rig.published() if solution["stream"] in traffic.acknowledged]
            return len(_choices(found, until_time)) >= len(expected) and found

        until(rig.caught_up, 600)
        published = until(all_published, 600)
        decisions = [decision for decision in rig.decisions() if decision["stream"] in traffic.acknowledged]
        is_thinned = traffic.reserve is not None

        def is_maximal(solution, candidates, fits):
            chosen = [element.event for element in solution.elements] if solution else []
            others = [event for event in candidates if event not in chosen]
            assert not any(fits([*chosen, event]) for event in others[:: len(others) // 10 + 1])

        rules = time_model.Rules(
            30, 30, 10, inf, replaces=traffic.replaces, is_alone=False, wait=traffic.wait, releases=True
        )
        constraints = Problem(**tomllib.loads(traffic.problem)["problem"]).constraints
        logs = [
            [(e | {"kind": "unreadable"} if e.get("w") == "bad" else e, at) for e, at in log] for log in traffic.logs
        ]
        solutions = kextd.read_solutions(json.dumps(s | {"part": 1, "parts": 1}).encode() for s in published)
        business = auditor.Business(constraints, rules)
        tally = auditor.audit(
            business,
            logs,
            solutions,
            until=until_time,
            check=None if is_thinned else is_maximal,
            decisions=decisions,
            is_thinned=is_thinned,
        )
        offers = [e for e in sent if e["kind"] == "offer" and e["w"] != "bad" and e["t"] < until_time - 120]
        if not traffic.replaces:  # where an id has one decision for each version
            tally["decisions"] = len(self._decided_once(offers, published, only_these=False))
        if is_thinned:  # what is let go depends on the order in which partitions are read
            assert tally["let_go"]
        else:
            assert _choices(published, until_time) == expected
        return dict(tally) | {"events": len(sent), "solutions": len(published), "slowest resumption": self.slowest}

    def audit_imports(self):
        """Each hall has every imported pin, and has sold only its one free seat."""
        rig, traffic, tally = self.rig, self.traffic, self.audit()
        sold = [(s["stream"], e["id"]) for s in rig.published() if s["stream"] in traffic.halls for e in s["elements"]]
        assert sorted(sold) == sorted((hall, f"again {traffic.SEATS}") for hall in traffic.halls)
        pins = map(json.loads, rig.run("ledger", "list", "--json").stdout.splitlines())
        imported = Counter(pin["stream"] for pin in pins if pin["id"].startswith("sold"))
        assert imported == dict.fromkeys(traffic.halls, traffic.SEATS)
        return tally | {"imports": len(imported)}

    def audit_pairs(self):
        """For tables: each window's choice is the best by brute force, and each decision is the one that is due."""
        rig, traffic = self.rig, self.traffic
        for _ in range(2):  # a shard with tables settles what is due before it reads on
            self.work_resumes("the end", rig.daemons[-3:])
        tally = table_model.audit(traffic.FEATURES, traffic.sent, rig.published(), rig.decisions())
        assert not rig.dead_letters()
        return dict(tally) | {"events": len(traffic.sent), "slowest resumption": self.slowest}

    def _decided_once(self, offers, finals, *, only_these=True):
        """Each offer has one final decision, which says chosen just if a solution has it. Returns them."""
        if "kafka__decision_topic" not in self.rig.settings:
            return {}
        awaited = {(event["s"], str(event["id"])) for event in offers}
        until(lambda: len(self.rig.read(self.rig.settings["kafka__decision_topic"])) >= len(awaited), 120)
        decisions = [decision for decision in self.rig.decisions() if decision["decision"] != "released"]
        decided = {(decision["stream"], decision["id"]): decision for decision in decisions}
        assert len(decided) == len(decisions), "one decision for each element"
        assert not awaited - decided.keys(), "a decision for each element"
        assert not only_these or len(decided) == len(awaited)
        chosen = {(s["stream"], element["id"]) for s in finals for element in s["elements"]}
        assert {key for key in awaited if decided[key]["decision"] == "chosen"} == chosen & awaited
        return decided

    def _compare(self, solution, expected):
        is_thinned_early = "window" in solution and _accepted(solution) > UNORDERED  # see docs/windows.md, "Replays"
        if self.rig.settings["kafka__layout"] == "spread" or is_thinned_early:  # the former is merged from shares
            assert solution["weight"] == pytest.approx(expected["weight"], rel=0.01)
        elif "window" in solution:  # a withdrawal is counted by whichever windows happen to be open
            assert solution["elements"] == expected["elements"]
        else:
            assert essence(solution) == essence(expected)


def _name(solution):
    window = solution.get("window")
    return solution["stream"], window and datetime.fromisoformat(window["start"]).timestamp()


def _choices(solutions, until_time):
    return {_name(s): [e["id"] for e in s["elements"]] for s in solutions if s["size"] and _name(s)[1] < until_time}


def _accepted(solution):
    stats = solution["stats"]
    return stats["seen"] - stats["rejected"] - stats.get("withdrawn", 0)
