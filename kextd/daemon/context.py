"""What every part of a shard may use."""

from typing import NamedTuple, Protocol

from structlog.typing import FilteringBoundLogger

from kextd.config import Settings
from kextd.daemon.progress import Progress
from kextd.daemon.siblings import Siblings
from kextd.metrics import Metrics
from kextd.problem.plan import Plan
from kextd.timeouts import Timeouts


class Clock(Protocol):
    """The module `time` is one."""

    def time(self) -> float:
        """The wall clock, in seconds since 1970."""

    def monotonic(self) -> float:
        """Seconds, on a clock that is never set."""

    def sleep(self, seconds: float, /) -> None: ...


class Context(NamedTuple):
    """A shard's settings and instruments."""

    shard: int
    settings: Settings
    plan: Plan
    clock: Clock
    progress: Progress
    metrics: Metrics
    log: FilteringBoundLogger
    siblings: Siblings
    timeouts: Timeouts

    def warn_of_moved_keys(self) -> None:
        """Call it when the input has gained partitions."""
        if self.plan.withdraws:
            self.log.warning(
                "the input has gained partitions, so keys have moved. A withdrawal or a replacement may miss an "
                "element that was written before that, and the element may then be chosen"
            )
