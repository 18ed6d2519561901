"""What an event costs does not grow with what is held. Costs are counted here, and never timed."""

import random

import pytest

import kextd
from kextd.solver import Memory, state
from kextd.solver.elements import Held, Stored
from kextd.solver.sieve import Sieve
from tests.support.footprints import read


@pytest.fixture
def scans(monkeypatch):
    """Notes each pass over all that a stream holds."""
    noted = []
    monkeypatch.setattr(Held, "values", lambda held: noted.append(len(held)) or dict.values(held))
    return noted


def offered(constraints, events):
    system, events, footprints = read(constraints, events, withdrawals=True)
    sieve = Sieve(system, Memory(4, 0))
    for event, footprint in zip(events, footprints, strict=True):
        sieve.offer(Stored(event["id"], event["weight"], b"", footprint))
    return sieve


def test_a_cancellation_after_k_has_grown_copies_nothing():
    events = [{"id": n, "weight": 1.0, "keys": [n]} for n in range(400)]
    sieve = offered([kextd.Capacity(fields=["keys"], limit=1)], [*events, {"id": -1, "weight": 1.0, "keys": [*"abc"]}])
    candidate = sieve.held.candidate
    reshapes = sieve.held.reshapes
    sieve.saved()
    for n in range(20):
        sieve.withdraw(sieve.held[n])
    assert sieve.held.candidate is candidate
    assert list(candidate) == list(range(20, 400))
    assert sieve.held.reshapes == reshapes
    assert sieve.change() is None  # a journal cannot say that an element has left the candidate


@pytest.mark.parametrize(
    "constraint", [kextd.Count(limit=2), kextd.Capacity(fields=["a"], limit_field="room")], ids=["count", "carried"]
)
def test_cancelling_what_the_sets_hold_scans_nothing_else(constraint, scans):
    sieve = offered([constraint], [{"id": n, "weight": 1.0, "a": 0, "room": 2} for n in range(2000)])
    footprint = sieve.held[0].footprint
    scans.clear()
    for n in range(2000, 2100):
        assert not (sieve.limits and sieve.limits.contradiction(footprint, None))
        sieve.offer(Stored(n, 2.0, b"", footprint))
        sieve.withdraw(sieve.held[n])
    assert sieve.past.guarantee > 50 * 16  # so many instances have begun
    assert not scans
    assert sieve.answer().weight == 2


@pytest.mark.parametrize("fields", [["a"], ["a", "c"]])
@pytest.mark.parametrize("first", [True, False])
def test_a_capacity_with_where_is_screened(fields, first):
    draw = random.Random(0)
    events = [
        {"id": n, "weight": draw.random(), "odd": n % 2 == 1} | {field: draw.randrange(8) for field in "abc"}
        for n in range(4000)
    ]
    constraints = [kextd.Capacity(fields=fields, limit=1, where="odd"), kextd.Capacity(fields=["b"], limit=1)]
    system, events, footprints = read(constraints if first else constraints[::-1], events)
    weights = [event["weight"] for event in events]
    sieve = Sieve(system, Memory(0.1, 0))
    for n in range(3000):
        sieve.offer(Stored(n, weights[n], b"", footprints[n]))
    wanted = sieve.screen(weights[3000:], list(zip(*footprints[3000:], strict=True)))
    skipped = [n for n, flag in enumerate(wanted, 3000) if not flag]
    assert len(skipped) > 800
    before = state.encode(sieve.state())
    assert not any(sieve.offer(Stored(n, weights[n], b"", footprints[n])) for n in skipped)
    assert state.encode(sieve.state()) == before
