"""What all sections of the configuration have in common."""

from collections.abc import Iterator, Mapping
from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field

STRICT = ConfigDict(extra="forbid", hide_input_in_errors=True)
FieldName = Annotated[str, Field(min_length=1)]
TopicName = Annotated[str, Field(pattern=r"^[A-Za-z0-9._-]{1,230}$")]


class Section(BaseModel):
    """A table of the configuration. An unknown key in it is an error."""

    model_config = STRICT | {"frozen": True}


def as_properties(table: object) -> object:
    """A client's properties in its own spelling, from dotted TOML keys and from environment variables' underscores."""
    return dict(_flattened(table, "")) if isinstance(table, Mapping) else table


def _flattened(table: Mapping[str, object], prefix: str) -> Iterator[tuple[str, object]]:
    for key, value in table.items():
        name = prefix + (key if key == "log_level" or "." in key else key.replace("_", "."))
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{name}.")
        else:
            yield name, str(value).lower() if isinstance(value, int | float) else value
