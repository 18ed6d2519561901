"""What must hold for any bytes at all. `python -m tests.support.fuzz TARGET [libFuzzer flags]` runs atheris on it."""

import json
import sys
import tempfile
from contextlib import nullcontext, suppress
from pathlib import Path

if __name__ == "__main__":
    import atheris

with atheris.instrument_imports(include=["kextd"]) if __name__ == "__main__" else nullcontext():
    import kextd
    from kextd.checkpoints.records import Checkpoint
    from kextd.streams.options import Problem
    from kextd.streams.stream import Stream
    from tests.support import instances
    from tests.support.shards import Streams

EVERYTHING = Problem(id="id", stream="s", constraints=[instances.CONSTRAINTS[n] for n in (6, 8, 10, 11, 12)])
COUNTING = Problem(
    id="id", stream="s", weight="n.w", constraints=[kextd.Capacity(fields=["a"], limit=1, separator="|", max_keys=2)]
)
MATCHING = Problem(id="id", weight="w", constraints=[kextd.Capacity(fields=["a", "b"], limit=1)])
EVENT = b'{"id":1,"s":"x","weight":2.5,"w":1,"n":{"w":"3"},"a":"p|q","b":2,"keys":["k",1],"cost":0.2,"lat":1,"lon":2,'


def records(data, problems=(EVERYTHING, COUNTING, MATCHING), keyed=False):
    """Each line is counted once, and whatever is kept survives a checkpoint and comes out as valid JSON."""
    lines = data.split(b"\n")[:8]
    for problem in problems:
        streams = Streams(problem, 4, keyed, DECODERS[id(problem)]).write(*lines, key=lines[0][:3]).read().restart()
        assert 0 <= streams.counts["passed_over"] <= len(lines)
        assert streams.counts["rejected"] == len(streams.rejected)
        for error in streams.rejected:
            str(error).encode()
        for name in list(streams.registry.open):
            streams.registry.end(name)
        for solution in streams.publish():
            json.loads(solution.to_json().decode(), parse_int=str, parse_constant=int)
            assert next(kextd.read_solutions([solution.to_json()])).size == solution.size


def markers(data):
    lines = b"\n".join(b'{"kextd":' + line for line in data.split(b"\n"))
    records(lines, [MATCHING])
    records(lines, [MATCHING], keyed=True)


def checkpoints(data):
    """A head or a snapshot is read, or refused with a message. The snapshot goes in behind the checksum."""
    with suppress(kextd.KextdError):
        Checkpoint().load({b"head": data[:-6], data[-6:]: b"chunk"})
    with suppress(kextd.KextdError):
        Stream.resume(DECODERS[id(MATCHING)], 4, data).snapshot()


DECODERS = {id(problem): Streams(problem).decoder for problem in (EVERYTHING, COUNTING, MATCHING)}
_SNAPSHOT = Streams(MATCHING, 0.004).write(*instances.matching(9, nodes=4)).read().checkpoint()[1]
TARGETS = {
    "events": (
        records,
        [EVENT + b'"start":1,"end":3}', EVENT + b'"start":"2024-01-01T00:00:00Z","end":"2024-01-01T00:01"}'],
    ),
    "markers": (markers, [b'"end","stream":"x","id":"m"}\n"peek"}', b'"end","stream":7}']),
    "checkpoints": (
        checkpoints,
        [
            _SNAPSHOT,
            b'{"format":1,"problem":"","layout":"","input_topic":"","input_id":"","origin":"","offsets":{"0":1}}1/0000',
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
