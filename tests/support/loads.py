"""Loads for the memory gauges: each family's elements, held in a stream, filed in a window, pinned and waiting."""

import json
from typing import NamedTuple

FAMILIES = {
    "count": ('type = "count", limit = LIMIT', lambda n: {}),
    "capacity": ('type = "capacity", fields = ["a", "b"], limit = 1', lambda n: {"a": f"a{n}", "b": f"b{n}"}),
    "lists of 20 keys": (
        'type = "capacity", fields = ["keys"], limit = 1',
        lambda n: {"keys": [f"k{n}-{i}" for i in range(20)]},
    ),
    "budget": ('type = "budget", cost = "cost", per = "a", limit = 15', lambda n: {"a": f"a{n}", "cost": 8.25}),
    "no_overlap": (
        'type = "no_overlap", start = "from", end = "to", per = "a"',
        lambda n: {"a": f"a{n % 100}", "from": 10**9 + 10 * n, "to": 10**9 + 10 * n + 500},
    ),
    "acyclic": ('type = "acyclic", fields = ["a", "b"]', lambda n: {"a": f"n{n}", "b": f"n{n + 1}"}),
    "spacing": (
        'type = "spacing", latitude = "a", longitude = "b", km = 1',
        lambda n: {"a": n // 3000 / 20, "b": n % 3000 / 20},
    ),
}
PLACES = "held", "filed", "pinned", "waiting", "small ledgers"


class Load(NamedTuple):
    config: str
    events: list[bytes]


def load(family, place, count):
    """`count` elements end up in the place. All fit together; one that is to wait has a heavier twin before it."""
    settings, fields = FAMILIES[family]
    settings = settings.replace("LIMIT", str(1000 if place == "waiting" else 10**9))
    config = '[problem]\nid = "id"\nstream = "s"\n'
    config += f"constraints = [{{ {settings}{'' if place in ('held', 'filed') else ', lasts = ' + repr('1w')} }}]\n"
    config += "[solver]\nhold_elements = 10000000\n"
    if place != "held":
        config += '[window]\nsize = "10s"\ntime = "t"\ngrace = "0s"\nidle = "never"\n'
        config += 'wait = "1w"\n' * (place == "waiting")
    events = []
    for n in range(count):
        name = f"s{n // 3}" if place == "small ledgers" else "s"
        event = {"id": f"e{n}", "s": name, "weight": 1 + n % 5, "t": 0 if place == "filed" else n // 100}
        events.append(json.dumps(event | fields(n % 1000 if place == "waiting" else n)).encode())
    if place not in ("held", "filed"):
        last = {"id": "last", "s": "last", "weight": 1, "t": count // 100 + 20}
        events.append(json.dumps(last | fields(0)).encode())
    return Load(config, events)
