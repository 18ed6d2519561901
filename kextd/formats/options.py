"""The settings of `[input]`."""

from typing import Literal

from kextd.settings import Section


class Input(Section):
    format: Literal["json"] = "json"
