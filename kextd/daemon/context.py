"""What every part of a shard may use."""

from typing import NamedTuple

from structlog.typing import FilteringBoundLogger

from kextd.config import Settings
from kextd.daemon.clock import Clock
from kextd.daemon.crowd import Crowd
from kextd.daemon.progress import Progress
from kextd.metrics import Metrics
from kextd.problem.plan import Plan


class Context(NamedTuple):
    """A shard's settings and instruments."""

    shard: int
    settings: Settings
    plan: Plan
    clock: Clock
    progress: Progress
    metrics: Metrics
    log: FilteringBoundLogger
    crowd: Crowd
