"""`[problem]`: what to choose, and under which constraints."""

import hashlib
from collections.abc import Iterable, Iterator
from dataclasses import replace
from decimal import Decimal
from graphlib import CycleError, TopologicalSorter
from itertools import product
from typing import Annotated, Literal, Self

import msgspec
from pydantic import Field, ValidationError, field_validator, model_validator

from kextd.constraints import AnyConstraint, Capacity, Oracle
from kextd.constraints.stated import Formula, KeyName, Limited, Role, Roles, names
from kextd.durations import CalendarDuration
from kextd.errors import KextdError, quote
from kextd.expressions import Expression
from kextd.expressions.values import EXACT
from kextd.problem import metadata
from kextd.settings import FieldName, Section

MOST_COMPUTED = 100
ONE_ROW = Capacity(name="pair", fields=[metadata.ELEMENT], limit=1)


class Problem(Section):
    """The settings of `[problem]`."""

    weight: FieldName | Annotated[float, Field(gt=0, allow_inf_nan=False, strict=True)] = "weight"
    id: KeyName | None = None
    stream: KeyName | None = None
    fields: dict[FieldName, Formula] = Field(default_factory=dict, max_length=MOST_COMPUTED)
    where: Formula | None = None
    end_when: Formula | None = None
    withdraw_when: Formula | None = None
    withdraw_by: FieldName | None = None
    pair: FieldName | None = None
    eligible: Formula | None = None
    reopen_when: Formula | None = None
    on_repeat: Literal["reject", "replace"] = "reject"
    remember: CalendarDuration = "10m"
    constraints: list[Annotated[AnyConstraint, Field(discriminator="type")]] = Field(min_length=1)

    @field_validator("constraints")
    @classmethod
    def _read_tables(cls, constraints: list[AnyConstraint]) -> list[AnyConstraint]:
        return list(map(_with_table, constraints))

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.withdraw_by and not self.withdraw_when:
            raise ValueError("withdraw_by needs withdraw_when: the condition that says which events take others back")
        if not self.id and ((self.withdraw_when and not self.withdraw_by) or self.on_repeat == "replace"):
            raise ValueError('withdraw_when and on_repeat = "replace" need id: the field that names an element')
        if self.reopen_when and not any(constraint.lasting_settings() for constraint in self.constraints):
            raise ValueError("reopen_when releases a pin, so it needs a constraint that lasts")
        if taken := next((name for name in self.fields if name.partition(".")[0] == metadata.ROOT), None):
            raise ValueError(f"fields.{taken}: the name {metadata.ROOT} is kept for a record's own fields")
        try:
            self._in_order()
        except CycleError as error:
            raise ValueError(f"fields are computed from each other: {' and '.join(error.args[1][1:])}") from None
        for name in self.inputs():
            metadata.check(name)
        return self

    def _computed_root(self, name: str) -> str | None:
        return next((root for root in (name, name.partition(".")[0]) if root in self.fields), None)

    def _in_order(self) -> list[str]:
        """The computed fields, each after those that it uses."""
        roots = {name: map(self._computed_root, e.inputs) for name, e in self.computed().items()}
        uses = {name: [root for root in found if root and root != name] for name, found in roots.items()}
        return list(TopologicalSorter(uses).static_order())

    def computed(self) -> dict[str, Expression]:
        distances = {name for name, text in self.fields.items() if Expression(text).gives_distance}
        return {name: Expression(text, distances - {name}) for name, text in self.fields.items()}

    def sources(self, name: str) -> set[str]:
        """The fields of a record that a field's value comes from: itself, unless it is computed."""
        root = self._computed_root(name)
        if root is None:
            return {name}
        inputs = Expression(self.fields[root]).inputs
        return set().union(*({one} if self._computed_root(one) == root else self.sources(one) for one in inputs))

    def definitions(self, fields: Iterable[str]) -> dict[str, str]:
        """The expressions that some fields' values come from. Two problems read a field alike if these are the same."""
        found: dict[str, str] = {}
        pending = list(fields)
        while pending:
            root = self._computed_root(pending.pop())
            if root and root not in found:
                expression = Expression(self.fields[root])
                found[root] = str(expression)
                pending += expression.inputs
        return found

    def reads_alike(self, other: "Problem", setting: Literal["id", "stream", "withdraw_by"]) -> bool:
        own = names(getattr(self, setting))
        return list(own) == list(names(getattr(other, setting))) and self.definitions(own) == other.definitions(own)

    def has_oracle(self) -> bool:
        return any(isinstance(constraint, Oracle) for constraint in self.constraints)

    def inputs(self, also: Roles | None = None) -> Roles:
        """The fields of a record that the problem reads, or that `also` needs, and what each holds."""
        stated = self._stated_roles(also)
        found: dict[str, set[Role]] = {}
        used: dict[str, set[Role]] = {}
        """The same, for computed fields."""

        def use(roles: Iterable[tuple[str, Role]], own: str = "") -> None:
            for name, role in roles:
                table = found if self._computed_root(name) in (None, own) else used
                table.setdefault(name, set()).add(role)

        use(stated)
        for condition in self._conditions():
            use(_roles(condition, ()))
        computed = self.computed()
        for name in reversed(self._in_order()):
            use(_roles(computed[name], used.get(name, ())), name)
        typed = {name: role for name, role in dict(stated).items() if role in ("number", "time")}
        return {name: typed.get(name) or _one_role(roles) for name, roles in found.items()}

    def _stated_roles(self, also: Roles | None) -> list[tuple[str, Role]]:
        """The fields that settings name, apart from expressions."""
        keys = *names(self.id), *names(self.stream), *names(self.withdraw_by)
        stated: list[tuple[str, Role]] = [(name, "key") for name in keys]
        stated += [(constraint.lasts_field, "number") for constraint in self.constraints if constraint.lasts_field]
        for roles in *(constraint.roles() for constraint in self.constraints), also or {}:
            stated += roles.items()
        if isinstance(self.weight, str):
            stated.append((self.weight, "number"))
        return stated

    def _conditions(self) -> list[Expression]:
        texts = self.where, self.end_when, self.withdraw_when, self.eligible, self.reopen_when
        of_constraints = [text for one in self.constraints for text in (one.where, one.lasts_while)]
        return [Expression(text) for text in (*texts, *of_constraints) if text]

    def expressions(self) -> list[Expression]:
        return [*self._conditions(), *self.computed().values()]

    def column_types(self, also: Roles | None = None) -> dict[str, type[float] | type[Decimal]]:
        """The fields to decode. One is a float only if all that reads it would make a float of it anyway."""
        with_digits = {name for name, role in self._stated_roles(also) if role == "key"}
        for constraint in self.constraints:
            with_digits.update(constraint.decimal_fields())
        for expression in self.expressions():
            with_digits.update(set(expression.inputs) - expression.float_inputs)
        with_digits |= {name.partition(".")[0] for name in with_digits}
        fields = list(self.roles(also))
        fields += [name.partition(".")[0] for name in fields]
        return {name: Decimal if name in with_digits else float for name in fields}

    def roles(self, also: Roles | None = None) -> Roles:
        """The `inputs` that lie in the event itself."""
        return {name: role for name, role in self.inputs(also).items() if not metadata.is_field(name)}

    def k(self) -> int:
        """Where k follows from the stream, the least that it can be."""
        return sum(constraint.least_k() for constraint in self.all_constraints())

    def all_constraints(self) -> list[AnyConstraint]:
        """Those that are stated and, with `pair`, the one that lets an element have one row."""
        return [*self.constraints, ONE_ROW] if self.pair else self.constraints

    def _stated(self) -> object:
        """The settings that the user gave. Defaults are left out, so a new setting changes no fingerprint."""
        stated = self.model_dump(exclude_defaults=True)
        for constraint, settings in zip(self.constraints, stated["constraints"], strict=True):
            settings["type"] = constraint.type
        return canonical(stated)

    def to_json(self) -> bytes:
        return msgspec.json.encode(self._stated(), order="sorted")

    @classmethod
    def from_json(cls, text: bytes) -> Self:
        try:
            return cls.model_validate(msgspec.json.decode(text))
        except ValidationError as error:
            raise KextdError(
                f"open streams began under a problem that can no longer be loaded: {error.errors()[0]['msg']}"
            ) from None

    def fingerprint(self) -> str:
        """Names the problem in checkpoints."""
        return hashlib.sha256(self.to_json()).hexdigest()[:16]


def _roles(expression: Expression, result: Iterable[Role]) -> Iterator[tuple[str, Role]]:
    """What an expression's inputs are used as, if its value is used as `result`."""
    yield from ((name, "any") for name in expression.inputs)
    yield from product(expression.passed_inputs, result)
    yield from ((name, "compared") for name in expression.compared_inputs)
    yield from ((name, "number") for name in expression.numeric_inputs)
    yield from ((name, "time") for name in expression.time_inputs)


def _one_role(roles: set[Role]) -> Role:
    """A key that is also used as a value is only `compared`, so that 007 stays the key that it is."""
    if "key" in roles:
        return "key" if roles <= {"key", "any"} else "compared"
    order: tuple[Role, ...] = "time", "number", "compared", "any"
    return next(role for role in order if role in roles)


def _with_table(constraint: AnyConstraint) -> AnyConstraint:
    """A constraint with its `limits_file` read, so that the problem is whole in itself."""
    if not isinstance(constraint, Limited) or not constraint.limits_file:
        return constraint
    from kextd import files  # which a problem seldom needs

    try:
        keys = [name for name, role in constraint.roles().items() if role == "key"]
        table = files.read_limits(constraint.limits_file, key_names=keys)
    except KextdError as error:
        raise ValueError(str(error)) from None
    if constraint.whole_limits and (key := next((k for k, limit in table.items() if limit != int(limit)), None)):
        raise ValueError(f"limits_file {constraint.limits_file}: the limit of {quote(key)} must be a whole number")
    return replace(constraint, limits=table | dict(constraint.limits), limits_file=None)  # type: ignore[arg-type]  # pydantic converts them


def canonical(value: object) -> object:
    """Settings as JSON can hold them, and alike however they were spelled."""
    if isinstance(value, dict):
        return {key: canonical(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(canonical, value))
    if isinstance(value, Decimal):
        return value.normalize(EXACT)
    return f"{value.__module__}:{getattr(value, '__qualname__', '')}" if callable(value) else value
