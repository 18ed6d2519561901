"""What must hold for any bytes at all. `python -m tests.support.fuzz TARGET [libFuzzer flags]` runs atheris on it."""

import json
import sys
import tempfile
from contextlib import nullcontext, suppress
from functools import cache
from pathlib import Path

if __name__ == "__main__":
    import atheris

with atheris.instrument_imports(include=["kextd"]) if __name__ == "__main__" else nullcontext():
    import kextd
    from kextd.checkpoints.records import Checkpoint
    from kextd.engine import snapshots
    from kextd.engine.engine import ReadUntil
    from kextd.engine.upgrade import format1
    from kextd.problem.problem import Problem
    from kextd.problem.windows import FOREVER
    from tests.support import instances
    from tests.support.shards import Streams

CLOSED = [
    kextd.Capacity(fields=["keys"], limit=1, max_keys=3),
    kextd.Budget(cost="cost", limit="0.4", min_cost="0.1", max_cost="0.5", per="a"),
    kextd.NoOverlap(start="start", end="end", min_length=1, max_length=200, per="a"),
    kextd.Acyclic(fields=["a", "b"]),
    kextd.Spacing(latitude="lat", longitude="lon", km=700),
]
OPEN = [
    kextd.Capacity(fields=["a"], limit_field="b", separator="|"),
    kextd.Budget(cost="cost", limit_field="end", per=["a", "b"], where="lat > 0"),
    kextd.NoOverlap(start="start", length="w", limit=2),
]
PROBLEMS = {
    "declared": (Problem(id="id", stream="s", constraints=CLOSED), None),
    "open": (Problem(id="id", stream="s", weight="n.w", on_repeat="replace", constraints=OPEN), None),
    "windows": (
        Problem(id="id", weight="v", fields={"v": "w * lon"}, withdraw_when="lat < 0", constraints=CLOSED[:1]),
        {"size": "2d", "every": "1d", "time": "start", "timezone": "Europe/Oslo"},
    ),
    "matching": (Problem(id="id", weight="w", constraints=[kextd.Capacity(fields=["a", "b"], limit=1)]), None),
}
EVENT = {"id": 1, "s": "x", "weight": 2.5, "w": 1, "n": {"w": "3"}, "a": "p|q", "b": 2, "keys": ["k", 1], "cost": 0.2}
EVENT |= {"lat": 1, "lon": 2, "start": 1, "end": 3}


@cache
def plan(name, keyed):
    return Streams(PROBLEMS[name][0], 4, keyed, PROBLEMS[name][1]).plan()


class Quick(Streams):
    """It makes no plan of its own, which would take most of the time."""

    def plan(self):
        return plan(next(name for name, (problem, _) in PROBLEMS.items() if problem is self.problem), self.keyed)


def records(data, names=PROBLEMS, keyed=False):
    """Each line is counted once, and whatever is kept survives a checkpoint and comes out as valid JSON."""
    lines = data.split(b"\n")[:8]
    for name in names:
        problem, window = PROBLEMS[name]
        streams = Quick(problem, 0.003, keyed, window).write(*lines, key=lines[0][:3]).read().restart()
        assert len(lines) - data.count(b"kextd") - data.count(b"\\u") <= sum(streams.counts.values()) <= len(lines)
        assert (
            streams.counts["rejected"] + streams.counts["late"]
            == len(streams.processed.rejected)
            <= len(streams.rejected)
        )
        for error in streams.rejected:
            assert not error.reason.startswith("could not be taken"), error  # the net under all unforeseen errors
            str(error).encode()
        streams.engine.advance(ReadUntil(FOREVER))
        for solution in streams.publish():
            assert solution.method != "solver_failed"
            json.loads(solution.to_json().decode(), parse_int=str, parse_constant=int)
            assert next(kextd.read_solutions([solution.to_json()])).size == solution.size


def values(data):
    """Well-formed events with one odd value each: as text, and as JSON of its own. A first byte picks the field."""
    lines = [json.dumps(EVENT | {"id": 0}).encode()]
    for n, line in enumerate(filter(None, data.split(b"\n")[:3]), 1):
        field, text = list(EVENT)[line[0] % len(EVENT)], line[1:].decode(errors="replace")
        lines.append(json.dumps(EVENT | {"id": n, field: text}).encode())
        lines.append(json.dumps(EVENT | {"id": -n, field: "@"}).encode().replace(b'"@"', line[1:]))
    records(b"\n".join(lines))


def markers(data):
    lines = b"\n".join(b'{"kextd":' + line for line in data.split(b"\n"))
    records(lines, ["matching", "windows"])
    records(lines, ["matching"], keyed=True)


def checkpoints(data):
    """A head or a snapshot is read, or refused with a message. The snapshot goes in behind the checksum."""
    matching, memory = plan("matching", False), _STREAMS.options.memory()
    with suppress(kextd.KextdError):
        Checkpoint().load({b"head": data[:-6], data[-6:]: b"chunk"})
    with suppress(kextd.KextdError):
        snapshots.whole(snapshots.resume(data, lambda _: matching, memory))
    with suppress(kextd.KextdError):
        format1.read(data)


_STREAMS = Streams(PROBLEMS["matching"][0], 0.004).write(*instances.matching(9, nodes=4)).read()
_ODD = b"1", b"-2.5e300", b"1e-399", b"2024-01-01T00:00:00.000000001+01:00", b'["a",1.5]', b" 7\x1f", b"9" * 30
TARGETS = {
    "events": (records, [json.dumps(EVENT).encode(), json.dumps(EVENT | {"start": "2024-01-01T00:00:00Z"}).encode()]),
    "values": (values, [b"\n".join(bytes([65 + n]) + odd for odd in _ODD[n % 5 :]) for n in range(len(EVENT))]),
    "markers": (markers, [b'"end","stream":"x","id":"m"}\n"peek"}', b'"end","stream":7,"until":{"0":1}}']),
    "checkpoints": (
        checkpoints,
        [
            _STREAMS.checkpoint()["1"],
            b'{"format":2,"problem":"","layout":"","input_topic":"","input_id":"","origin":"","offsets":{"0":1}}1/0000',
        ],
    ),
}

if __name__ == "__main__":
    target, seeds = TARGETS[sys.argv[1]]
    with tempfile.TemporaryDirectory() as corpus:
        for n, seed in enumerate(seeds):
            Path(corpus, str(n)).write_bytes(seed)
        atheris.Setup([sys.argv[0], corpus, *sys.argv[2:]], target)
        atheris.Fuzz()
