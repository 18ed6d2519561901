"""A small business whose facts change, and an auditor that knows the rules of tables and none of kextd's code.

Orders want a courier in their zone and within reach, and draw on their shop's budget. The auditor goes through every
window, works out all candidates by brute force, and holds kextd's solutions, bounds and decisions against them.
"""

import math
from collections import Counter, defaultdict
from datetime import datetime
from typing import NamedTuple

import pytest

START = 1_700_000_040
SIZE = 10
REACH_KM = 6
LONGEST_TRIP = 90
DECLINE_MEMORY = 30
SHOPS = "ab"


class Features(NamedTuple):
    pair: bool
    """Without it, each order names its courier."""
    now: bool
    wait: int
    streams: bool
    replaces: bool

    @classmethod
    def drawn(cls, draw):
        flags = [draw.random() < share for share in (0.6, 0.4, 0.3, 0.3)]
        return cls(flags[0], flags[1], draw.choice([0, 20, 50]), *flags[2:])


def settings(features):
    worth = "fee - abs(couriers.rating - taste)" + " + (kextd.now - at) / 100" * features.now
    trips = {"type": "capacity", "fields": ["courier"], "limit": 1, "lasts": f"{LONGEST_TRIP}s"}
    budgets = {"type": "budget", "cost": "cost", "per": "shop", "limit_field": "budgets.cents", "lasts": "forever"}
    return {
        "tables": {
            "couriers": {"topic": "couriers", "key": "courier", "delete_when": "type == 'off'"},
            "budgets": {"where": "type == 'budget'", "key": "shop"},
            "done": {"where": "type == 'done'", "key": "order"},
            "declined": {"where": "type == 'declined'", "key": ["order", "courier"], "keep": f"{DECLINE_MEMORY}s"},
        },
        "problem": {
            "where": "type == 'order'",
            "id": "order",
            "stream": "city" if features.streams else None,
            "withdraw_when": "type == 'cancel'",
            "on_repeat": "replace" if features.replaces else "reject",
            "pair": "couriers" if features.pair else None,
            "eligible": f"couriers.zone == zone and distance_km(lat, lon, couriers.lat, couriers.lon) <= {REACH_KM}",
            "reopen_when": "declined != null",
            "weight": "worth",
            "fields": {"worth": worth, "cost": "coalesce(done.cents, cents)"},
            "constraints": [trips | {"name": "trips", "lasts_while": "done == null"}, budgets | {"name": "budgets"}],
        },
        "window": {"time": "at", "size": f"{SIZE}s", "grace": "0s", "idle": "never"}
        | ({"wait": f"{features.wait}s"} if features.wait else {}),
    }


def history(draw, features, count=90, orders_alive=6):
    """Records in order of time, no two at the same moment."""
    events, orders, at = [], [], START

    def place():
        return {"zone": draw.choice([1, 1, 1, "1", 2]), "lat": draw.uniform(52, 52.07), "lon": draw.uniform(13, 13.07)}

    for _ in range(count):
        at += draw.choice([0.5, 1, 1, 2, 3, 14])
        kind = draw.choices(["order", "on", "off", "budget", "done", "declined", "cancel"], [9, 5, 1, 3, 4, 8, 1])[0]
        event = {"type": kind, "at": at, "courier": draw.randrange(4)}
        if kind == "order":
            event |= {"order": f"o{len(orders)}", "city": draw.choice("xy"), "shop": draw.choice(SHOPS)} | place()
            event |= {"fee": round(draw.uniform(1, 9), 6), "taste": round(draw.uniform(0, 4), 6)}
            event |= {"cents": draw.randint(1, 5)}
            orders.append(event)
        elif kind == "on":
            event |= {"rating": round(draw.uniform(0, 4), 6)} | place()
        elif kind == "budget":
            event |= {"shop": draw.choice(SHOPS), "cents": draw.randint(2, 8 + len(events) // 2)}
        elif kind != "off":
            if not orders:
                continue
            order = draw.choice(orders[-orders_alive:])
            event |= {"order": order["order"], "city": order["city"], "cents": draw.randint(0, 9)}
            if kind == "declined" and not features.pair:
                event["courier"] = order["courier"]
        events.append(event)
    return events


def is_courier(event):
    return event["type"] in ("on", "off")


def km(one, other):
    north, south = math.radians(one["lat"]), math.radians(other["lat"])
    across = math.cos(north) * math.cos(south) * math.sin(math.radians(one["lon"] - other["lon"]) / 2) ** 2
    return 2 * 6371.0088 * math.asin(math.sqrt(math.sin((north - south) / 2) ** 2 + across))


class Candidate(NamedTuple):
    order: str
    courier: int
    shop: str
    cost: int
    weight: float


class Pin:
    def __init__(self, event, candidate, end):
        self.event, self.candidate, self.cost, self.trip_until = event, candidate, candidate.cost, end + LONGEST_TRIP


def end_of(window):
    return datetime.fromisoformat(window["end"]).timestamp()


class Auditor:
    """For one stream name. It follows kextd's choices, so that ties do not matter."""

    def __init__(self, features, name):
        self.features, self.name = features, name
        self.rows = defaultdict(dict)
        self.pins, self.open = {}, {}
        self.seen = Counter()

    def audit(self, events, solutions, decisions):
        """`solutions` and `decisions` are those of all names, as JSON objects."""
        solved = {end_of(one["window"]): one for one in solutions if one["stream"] == self.name}
        decided = defaultdict(list)
        for decision in decisions:
            if decision["stream"] == self.name:
                decided[end_of(decision["window"])].append(decision)
        for end in range(START + SIZE, int(events[-1]["at"]) + 3 * SIZE + self.features.wait, SIZE):
            own = [event for event in events if end - SIZE <= event["at"] < end]
            self.window(end, own, solved.pop(end, None), decided.pop(end, []))
        assert not solved
        assert not decided
        return self.seen

    def window(self, end, events, solution, decisions):
        self.end = end
        expected = self.follow_rows(events)
        for event in events:
            if not self.features.streams or event.get("city") == self.name:
                expected += self.take(event)
        candidates = [one for event in self.open.values() for one in self.candidates(event)]
        chosen = self.check_choice(candidates, solution)
        expected += [(one.order, "chosen", str(one.courier) if self.features.pair else None) for one in chosen]
        overdue = [id for id, event in self.open.items() if self.last_end(event) <= end]
        refused = [id for id in overdue if id not in {one.order for one in chosen}]
        expected += [(id, "refused", self.reason(self.open.pop(id), chosen)) for id in refused]
        for one in chosen:
            self.pins[one.order] = Pin(self.open.pop(one.order), one, end)
            self.settle(self.pins[one.order])
        found = [(one["id"], one["decision"], one.get("reason", one.get("row"))) for one in decisions]
        assert Counter(found) == Counter(expected), f"in the window that ends at {end}"
        self.seen.update(why if kind == "refused" else kind for _, kind, why in expected)

    def last_end(self, event):
        return event["at"] // SIZE * SIZE + SIZE + self.features.wait

    def is_declined(self, order, courier):
        return self.end <= self.rows["declined"].get((order, courier), -math.inf) + DECLINE_MEMORY

    def follow_rows(self, events):
        for event in events:
            match event["type"]:
                case "on":
                    self.rows["couriers"][event["courier"]] = event
                case "off":
                    self.rows["couriers"].pop(event["courier"], None)
                case "budget":
                    self.rows["budgets"][event["shop"]] = event["cents"]
                case "done":
                    self.rows["done"][event["order"]] = event["cents"]
                case "declined":
                    self.rows["declined"][event["order"], event["courier"]] = event["at"]
        expected = []
        for id, pin in list(self.pins.items()):
            self.settle(pin)
            if self.is_declined(id, pin.candidate.courier):
                del self.pins[id]
                expected.append((id, "released", None))
                if self.last_end(pin.event) >= self.end:
                    self.open[id] = pin.event
                else:
                    expected.append((id, "refused", "ignored"))
        return expected

    def settle(self, pin):
        if pin.candidate.order in self.rows["done"]:
            pin.cost, pin.trip_until = self.rows["done"][pin.candidate.order], 0

    def take(self, event):
        if event["type"] == "order":
            self.open[event["order"]] = event
        elif event["type"] == "cancel" and self.open.pop(event["order"], None):
            return [(event["order"], "withdrawn", None)]
        elif event["type"] == "cancel" and self.pins.pop(event["order"], None):
            return [(event["order"], "released", None)]
        return []

    def eligible(self, event):
        for courier, row in self.rows["couriers"].items():
            is_own = self.features.pair or courier == event["courier"]
            is_near = str(row["zone"]) == str(event["zone"]) and km(event, row) <= REACH_KM
            if is_own and is_near and not self.is_declined(event["order"], courier):
                yield courier, row

    def weight(self, event, row):
        return event["fee"] - abs(row["rating"] - event["taste"]) + self.features.now * (self.end - event["at"]) / 100

    def candidates(self, event):
        cost = self.rows["done"].get(event["order"], event["cents"])
        for courier, row in self.eligible(event):
            if self.weight(event, row) > 0 and event["shop"] in self.rows["budgets"]:
                yield Candidate(event["order"], courier, event["shop"], cost, self.weight(event, row))

    def fits(self, one, beside=()):
        busy = [pin.candidate.courier for pin in self.pins.values() if pin.trip_until > self.end]
        if one.courier in busy or any(other.courier == one.courier or other.order == one.order for other in beside):
            return False
        spent = sum(pin.cost for pin in self.pins.values() if pin.candidate.shop == one.shop)
        spent += sum(other.cost for other in beside if other.shop == one.shop)
        return not one.cost or spent + one.cost <= self.rows["budgets"][one.shop]

    def best(self, candidates, beside=()):
        options = [0.0]
        for n, one in enumerate(candidates):
            if self.fits(one, beside):
                options.append(one.weight + self.best(candidates[n + 1 :], (*beside, one)))
        return max(options)

    def check_choice(self, candidates, solution):
        best = self.best(candidates)
        by_pair = {(one.order, one.courier): one for one in candidates}
        chosen = []
        for element in solution["elements"] if solution else ():
            one = by_pair[element["id"], element["row" if self.features.pair else "event"]["courier"]]
            assert self.fits(one, chosen)
            assert element["weight"] == pytest.approx(one.weight)
            chosen.append(one)
        assert sum(one.weight for one in chosen) == pytest.approx(best), f"in the window that ends at {self.end}"
        assert not solution or solution["upper_bound"] >= best - 1e-9
        return chosen

    def reason(self, event, chosen):
        if candidates := list(self.candidates(event)):
            assert not any(self.fits(one, chosen) for one in candidates)
            return "outweighed" if any(map(self.fits, candidates)) else "limit_used"
        rows = [row for _, row in self.eligible(event)]
        if not rows:
            return "no_row" if self.features.pair or event["courier"] not in self.rows["couriers"] else "ignored"
        return "no_row" if all(self.weight(event, row) > 0 for row in rows) else "ignored"


def audit(features, events, solutions, decisions):
    """Returns how often each kind of decision was seen."""
    names = "xy" if features.streams else ["default"]
    return sum((Auditor(features, name).audit(events, solutions, decisions) for name in names), Counter())
