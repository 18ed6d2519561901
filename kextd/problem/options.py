"""The settings of `[solver]` and `[limits]`."""

from collections.abc import Callable
from typing import Literal

from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt

from kextd.settings import Section
from kextd.solver import Memory, Parameters, reserve

DEFAULT_STREAM = "default"
MAX_NAME = 1024
"""The most characters in an id or a stream's name."""
BUFFER = 256
"""With fewer elements than this, a stream only holds them."""
HOLD = 100_000

Mode = Literal["refined", "paper"]


class SolverOptions(Section):
    """The section `[solver]`."""

    mode: Mode = "refined"
    reserve: float = Field(reserve.DEFAULT, gt=0, le=1e6)
    hold_elements: NonNegativeInt | None = None
    effort: float = Field(1.0, ge=0, le=1e6)
    explain: bool = False

    def memory(self, has_spare_memory: Callable[[], bool] = lambda: True) -> Memory:
        if self.mode == "paper":
            return Memory(None, BUFFER, 0, has_spare_memory)
        thrifty = self.reserve < reserve.DEFAULT  # whoever lowers it wants less memory used
        hold = (0 if thrifty else HOLD) if self.hold_elements is None else self.hold_elements
        parameters = Parameters(effort=self.effort)
        buffer = min(BUFFER, int(self.reserve * parameters.headroom))
        return Memory(self.reserve, buffer, hold, has_spare_memory, parameters=parameters)


class Limits(Section):
    """All but the first count for one shard."""

    max_record_bytes: PositiveInt = 2 * 2**20
    max_open_streams: PositiveInt = 250_000
    max_held_elements: PositiveInt = 5_000_000
    max_state_bytes: PositiveInt = 2 * 2**30
    max_rejected_in_a_row: PositiveInt | None = None
    idle_timeout_seconds: PositiveFloat | None = None

    def passed_by(self, elements: int, nbytes: int) -> str | None:
        """The setting that so much state would pass, with its value."""
        if elements > self.max_held_elements:
            return f"limits.max_held_elements = {self.max_held_elements:,}"
        return f"limits.max_state_bytes = {self.max_state_bytes:,}" if nbytes > self.max_state_bytes else None
