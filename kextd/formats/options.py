"""The settings of `[input]`."""

import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Literal, Self

from pydantic import Field, SecretStr, field_validator, model_validator

from kextd.settings import Section

warnings.filterwarnings("ignore", 'Field name "schema" in "Input" shadows')  # a method that pydantic has deprecated


class Input(Section):
    format: Literal["json", "registry", "avro", "protobuf", "connect"] = "json"
    envelope: Literal["debezium"] | None = None
    schema: Path | None = None  # type: ignore[assignment]  # see above
    message: str | None = Field(None, min_length=1)
    registry: dict[str, SecretStr] = Field(default_factory=dict)

    @field_validator("registry", mode="before")
    @classmethod
    def _as_properties(cls, table: object) -> object:
        return dict(_dotted(table)) if isinstance(table, Mapping) else table

    @model_validator(mode="after")
    def _fit_the_format(self) -> Self:
        if self.format == "registry" and "url" not in self.registry:
            raise ValueError('format "registry" needs a url in [input.registry]')
        if self.format in ("avro", "protobuf") and not self.schema:
            hint = '. For records that a schema registry frames, set format = "registry"' if self.registry else ""
            raise ValueError(f'format "{self.format}" needs input.schema, the file of its schema{hint}')
        if self.schema and self.format in ("json", "connect"):
            raise ValueError(f'input.schema has no use in format "{self.format}": set input.format')
        if self.message and self.format not in ("protobuf", "registry"):
            raise ValueError(f'input.message names a Protobuf message, and the format is "{self.format}"')
        return self


def _dotted(table: Mapping[str, object], prefix: str = "") -> Iterator[tuple[str, object]]:
    """The registry client's spelling, from dotted TOML keys and from the underscores of environment variables."""
    for key, value in table.items():
        name = prefix + key.replace("_", ".")
        if isinstance(value, Mapping):
            yield from _dotted(value, f"{name}.")
        else:
            yield name, str(value) if isinstance(value, int | float) else value
