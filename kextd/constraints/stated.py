"""What the constraints have in common as a user states them."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import tzinfo
from decimal import Decimal
from functools import cached_property
from pathlib import Path
from typing import Annotated, ClassVar, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator
from pydantic.dataclasses import dataclass

from kextd import durations
from kextd.constraints.base import Piece, Span
from kextd.constraints.conditional import Conditional
from kextd.constraints.fields import Fields, KeyFields, storable
from kextd.constraints.rule import Rule
from kextd.errors import BadEvent, quote
from kextd.expressions import Expression, values
from kextd.expressions.values import Exact
from kextd.settings import STRICT, FieldName

Role = Literal["key", "number", "time", "compared", "any"]
"""What is `compared` is a number or a time where it spells one, and otherwise text."""
Roles = dict[str, Role]
"""What each of some fields holds."""

Formula = Annotated[str, AfterValidator(lambda text: Expression(text).text)]
KeyName = FieldName | Annotated[list[FieldName], Field(min_length=1)]
Whole = Annotated[int, Field(ge=0, lt=2**53)]
Positive = Annotated[Decimal, Field(gt=0, ge=Decimal("1e-100"), le=Decimal("1e100"))]
"""A setting that bounds a cost or a length. Any ratio of two is a normal float."""


PeriodName = Literal["1h", "1d", "1w", "1mo"]


def _lasts(text: object) -> str:
    if text in ("window", "interval", "forever"):
        return str(text)
    try:
        return durations.checked_with_weeks(text)
    except ValueError:
        wanted = '"window", "interval", "forever", or a duration of up to ten years such as "30m", "24h" or "1w"'
        raise ValueError(f"must be {wanted}, not {quote(text)}; for a field's value, use lasts_field") from None


@dataclass(frozen=True, kw_only=True, config=STRICT)
class Constraint(ABC):
    """A constraint as a user states it. Most are their own one `Rule`; any other overrides `_rules`."""

    decimal: ClassVar[bool] = False
    """Whether it reads its numbers and times with all their digits, and not as floats."""

    name: Annotated[str, Field(min_length=1, max_length=200)] | None = None
    where: Formula | None = None
    lasts: Annotated[str, BeforeValidator(_lasts)] | None = None
    lasts_field: FieldName | None = None
    lasts_while: Formula | None = None
    period: PeriodName | None = None
    pace: bool = False

    @model_validator(mode="after")
    def _check_lasting(self) -> Self:
        if sum(map(bool, (self.lasts, self.lasts_field, self.period))) > 1:
            raise ValueError("give only one of lasts, lasts_field and period; for two limits, state two constraints")
        if self.lasts_while and self.lasts == "window":
            raise ValueError('lasts_while is for a limit that outlasts its window, so it cannot have lasts = "window"')
        if self.pace and not self.period:
            raise ValueError('pace needs period: the time over which the limit is to be spent, such as "1d"')
        if self.lasts == "interval" and self.kind != "no_overlap":
            raise ValueError('lasts = "interval" is for no_overlap; here, give lasts_field or a duration')
        return self

    @property
    def kind(self) -> str:
        return str(getattr(self, "type", ""))

    def title(self) -> str:
        """What it is called in messages: its name, or else its type and fields."""
        fields = ", ".join(self.roles())
        return self.name or (f"{self.kind}({fields})" if fields else self.kind)

    def lasting_settings(self) -> list[str]:
        """The names of its settings that make a chosen element count in later windows."""
        given = [name for name in ("lasts", "lasts_field", "lasts_while", "period") if getattr(self, name)]
        return [] if self.lasts == "window" else given

    @abstractmethod
    def roles(self) -> Roles:
        """The fields that it reads, apart from its `where`, `lasts_field` and `lasts_while`."""

    @abstractmethod
    def meaning(self) -> str:
        """The constraint in plain words, apart from its `where`."""

    def _rules(self) -> Sequence[Rule[Piece]]:
        """Its rules, apart from its `where`."""
        assert isinstance(self, Rule)
        return [self]

    def counted(self, part: int) -> dict[str, object]:
        """The settings that say what one of its rules counts. Its pins outlive a change to any other."""
        return {"fields": list(self.roles())} if self.roles() else {}

    def measures(self, fields: Fields) -> Iterator[tuple[str, Iterable[Exact]]]:
        """For `kextd check`: the amounts whose range is worth showing, each under its name."""
        return iter(())

    def keys_by_field(self, fields: Fields) -> Iterator[tuple[str, Sequence[str]]]:
        """For the notices about keys: the keys that some events have, under the name of their field."""
        return iter(())

    def has_open_range(self) -> bool:
        """Whether events are to be expected that raise its k."""
        return any(rule.is_open_ended for rule in self.rules())

    def stated_limit(self, key: str) -> Exact | None:
        """None if it has no limit for this key, or if limits come with the events."""
        return None

    def without_limits(self) -> Self:
        """A constraint that reads the same keys and amounts, and needs no limit for them."""
        return self

    def in_zone(self, zone: tzinfo) -> Self:
        """The constraint for a problem whose dates lie in this zone."""
        return self

    def rules(self) -> Sequence[Rule[Piece]]:
        return [Conditional(rule, Expression(self.where)) for rule in self._rules()] if self.where else self._rules()

    def decimal_fields(self) -> list[str]:
        """The fields that must be read with all their digits. Keys always are, so they need not be listed."""
        return list(self.roles()) if self.decimal else []

    def least_k(self) -> int:
        """Its k; where that follows from the stream, the least that it can be."""
        return sum(rule.extendibility(None) for rule in self.rules())


@dataclass(frozen=True, kw_only=True, config=STRICT)
class Limited(Constraint):
    """A constraint with a limit for each key: one for all, from a table, or from the events."""

    whole_limits: ClassVar[bool] = True

    limit: int | Decimal | None = None
    limits: Mapping[str, int | Decimal] = Field(default_factory=dict)
    limit_field: FieldName | None = None
    limits_file: Path | None = None
    """A `Problem` reads it into `limits`."""

    def decimal_fields(self) -> list[str]:
        return [*super().decimal_fields(), *names(self.limit_field)]

    def _check_limits(self, keyed: object, *, required: bool = True) -> None:
        listed = bool(self.limits or self.limits_file)
        if self.limit_field and (listed or self.limit is not None):
            raise ValueError("limit_field stands in place of limit, limits and limits_file")
        if listed and not keyed:
            raise ValueError("limits needs per: the field whose values it lists")
        if required and not listed and not self.limit_field and self.limit is None:
            raise ValueError("limit is required, or else limit_field or limits_file")

    @cached_property
    def table(self) -> dict[str, Exact]:
        return {key: storable(values.plain(Decimal(limit))) for key, limit in self.limits.items()}

    @cached_property
    def default(self) -> Exact | None:
        """The limit of a key that is not in the table."""
        return None if self.limit is None else storable(values.plain(Decimal(self.limit)))

    def stated_limit(self, key: str) -> Exact | None:
        return None if self.limit_field else self.table.get(key, self.default)

    def without_limits(self) -> Self:
        return replace(self, limit=1, limits={}, limit_field=None)

    def limit_of(self, key: str, field: str) -> Exact:
        if (limit := self.table.get(key, self.default)) is None:
            raise BadEvent(f"{quote(key)} is not in the table of limits, and there is no limit for other keys", field)
        return limit

    def read_limits(self, fields: Fields, keys: Sequence[str], field: KeyFields | None) -> list[Exact]:
        """The limit that goes with each event's key."""
        if self.limit_field:
            return fields.each(self._carried, fields.amounts(self.limit_field), blank=0)
        if not self.table and self.default is not None:
            return [self.default] * len(keys)
        return fields.each(self.limit_of, keys, [listing(field)] * len(keys), blank=0)

    def _carried(self, limit: Exact) -> Exact:
        if limit < 0 or (self.whole_limits and (type(limit) is not int or limit >= 2**53)):
            wanted = "a whole number" if self.whole_limits else "a number"
            raise BadEvent(f"must be {wanted} that is not negative, not {quote(limit)}", self.limit_field or "")
        return limit

    def _limit_roles(self, key: KeyFields | None) -> Roles:
        roles: Roles = dict.fromkeys(names(key), "key")
        return roles | {self.limit_field: "number"} if self.limit_field else roles

    def _limit_in_words(self) -> str:
        if self.limit_field:
            return f"the field {self.limit_field} says"
        listed = f"its limit in the list of {len(self.table):,} key(s)"
        if not self.table:
            return f"{self.default:,}"
        return listed if self.default is None else f"{listed}, or {self.default:,} if it is not listed"


def amounts_in(fields: Fields, name: str) -> tuple[str, Iterable[Exact]]:
    """A field's name, and those of its values that are amounts."""
    own = fields.noting({})
    return name, own.of_sound(own.amounts(name))


def names(key: KeyFields | None) -> Sequence[str]:
    return [key] if isinstance(key, str) else key or []


def listing(key: KeyFields | None) -> str:
    return ", ".join(names(key))


def for_each(key: KeyFields | None) -> str:
    return f"For each {' and '.join(names(key))}, the" if key else "The"


class Range:
    """The range of costs or lengths that a user declared, whole or in part."""

    def __init__(self, what: str, least: Decimal | None, most: Decimal | None) -> None:
        if least and most and least > most:
            raise ValueError(f"min_{what} is greater than max_{what}")
        self.least = least and values.plain(least)
        self.most = most and values.plain(most)
        self.open_ended = not least or not most
        self.text = " to ".join(f"{end}_{what} = {at}" for end, at in (("min", least), ("max", most)) if at)

    def __contains__(self, size: Exact) -> bool:
        return (self.least or 0) <= size and (not self.most or size <= self.most)

    def ratio(self, seen: Span | None) -> int:
        """⌈most / least⌉, over what is declared and what was seen."""
        sizes = [size for size in (self.least, self.most, *(seen or ())) if size]
        if not sizes:
            return 1
        least, most = min(sizes), max(sizes)
        a, b = most.as_integer_ratio()
        c, d = least.as_integer_ratio()
        return -(-a * d // (b * c))
