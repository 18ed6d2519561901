"""The settings that shape a stream: `[problem]`, `[solver]` and `[limits]`."""

import hashlib
from decimal import Decimal
from typing import Annotated, Literal

import msgspec
from pydantic import Field, PositiveFloat, PositiveInt

from kextd.constraints import AnyConstraint, intersect
from kextd.constraints.base import FieldName, Role
from kextd.constraints.values import EXACT
from kextd.settings import Section
from kextd.solver import reserve

DEFAULT_STREAM = "default"
MAX_NESTING = 100
MAX_NAME = 1024
"""The most characters in an id or a stream's name."""

Mode = Literal["refined", "paper"]


class Problem(Section):
    """What to choose, and under which constraints."""

    weight: FieldName = "weight"
    id: FieldName | None = None
    stream: FieldName | None = None
    constraints: list[Annotated[AnyConstraint, Field(discriminator="type")]] = Field(min_length=1)

    def roles(self) -> dict[str, Role]:
        """The fields that are known to be read, and what each holds."""
        roles: dict[str, Role] = {name: "key" for name in (self.id, self.stream) if name}
        for constraint in self.constraints:
            roles |= constraint.roles() or {}
        return roles | {self.weight: "number"}

    def k(self) -> int:
        return intersect(self.constraints).extendibility()

    def fingerprint(self) -> str:
        """Names the problem in checkpoints. Defaults are left out, so a new setting changes nothing."""
        stated = self.model_dump(exclude_defaults=True)
        for constraint, settings in zip(self.constraints, stated["constraints"], strict=True):
            settings["type"] = constraint.type
        text = msgspec.json.encode(_canonical(stated), order="sorted")
        return hashlib.sha256(text).hexdigest()[:16]


def _canonical(value: object) -> object:
    if isinstance(value, dict):
        return {key: _canonical(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_canonical, value))
    if isinstance(value, Decimal):
        return value.normalize(EXACT)
    return f"{value.__module__}:{getattr(value, '__qualname__', '')}" if callable(value) else value


class SolverOptions(Section):
    mode: Mode = "refined"
    reserve: float = Field(reserve.DEFAULT, gt=0, le=1e6)

    @property
    def places(self) -> float | None:
        """The reserve's size as the solver takes it: None for no reserve."""
        return self.reserve if self.mode == "refined" else None


class Limits(Section):
    """All but the first count for one shard."""

    max_record_bytes: PositiveInt = 2 * 2**20
    max_open_streams: PositiveInt = 250_000
    max_held_elements: PositiveInt = 5_000_000
    max_state_bytes: PositiveInt = 2 * 2**30
    max_rejected_in_a_row: PositiveInt | None = None
    idle_timeout_seconds: PositiveFloat | None = None
