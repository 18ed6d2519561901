"""The daemon's resident memory against its gauges, for each family and each place that its elements lie in."""

from benchmarks import runs
from benchmarks.report import header, row
from tests.support import loads

WARM_UP = 5000
ELEMENTS = {"small ledgers": 30_000}
USUAL_ELEMENTS = 100_000


def gauges(servers: str) -> None:
    header("growth of resident memory, over that of the gauges", *loads.PLACES)
    for family in loads.FAMILIES:
        row(family, *[f"{_ratio(servers, family, place):.1f}" for place in loads.PLACES])


def _ratio(servers: str, family: str, place: str) -> float:
    """The warm-up loads the libraries, and fills the client's buffers once."""
    config, events = loads.load(family, place, ELEMENTS.get(place, USUAL_ELEMENTS))
    with runs.topic(servers, config, checkpoint__interval_seconds=0.5) as rig:
        daemon = rig.start().active()
        readings = []
        for start, stop in (0, WARM_UP), (WARM_UP, len(events)):
            runs.fill(rig, events[start:stop], lambda *_: None)
            daemon.until(lambda stop=stop: daemon.metric("kextd_events_total") >= stop, 600)
            daemon.until(lambda: not daemon.metric("kextd_finishing_streams"), 600)
            daemon.checkpointed()
            shown = daemon.metric("kextd_state_bytes") + daemon.metric("kextd_ledger_bytes")
            readings.append((daemon.metric("process_resident_memory_bytes"), shown))
    (resident_before, shown_before), (resident, shown) = readings
    return (resident - resident_before) / (shown - shown_before)
