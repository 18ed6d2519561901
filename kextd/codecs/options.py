"""The settings of `[input]`."""

import warnings
from pathlib import Path
from typing import Literal, Self

from pydantic import Field, SecretStr, field_validator, model_validator

from kextd.settings import Section, as_properties

warnings.filterwarnings(
    "ignore", 'Field name "schema" in "InputOptions" shadows'
)  # a method that pydantic has deprecated


class InputOptions(Section):
    """The section `[input]`: how the input topic's values are encoded."""

    format: Literal["json", "registry", "avro", "protobuf", "connect"] = "json"
    envelope: Literal["debezium"] | None = None
    schema: Path | None = None  # type: ignore[assignment]  # see above
    message: str | None = Field(None, min_length=1)
    registry: dict[str, SecretStr] = Field(default_factory=dict)

    _as_properties = field_validator("registry", mode="before")(as_properties)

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
