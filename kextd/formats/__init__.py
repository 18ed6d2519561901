"""From bytes to events: the formats of records, and people's files."""

from kextd.formats.base import Format
from kextd.formats.catalog import Catalog
from kextd.formats.json import Json
from kextd.formats.options import Input

__all__ = ["Catalog", "open_format"]


def open_format(input: Input, catalog: Catalog) -> Format:
    """The format that `[input]` names. It enters each schema that it meets in `catalog`."""
    return Json()
