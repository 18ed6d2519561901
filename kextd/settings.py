"""What all sections of the configuration have in common."""

from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field

STRICT = ConfigDict(extra="forbid", hide_input_in_errors=True)
FieldName = Annotated[str, Field(min_length=1)]


class Section(BaseModel):
    model_config = STRICT | {"frozen": True}
