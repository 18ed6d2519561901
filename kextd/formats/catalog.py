"""The schemas that events were written with."""

from codecs import BOM_UTF8
from collections.abc import Mapping


class Catalog:
    def __init__(self) -> None:
        self._exported: dict[bytes, bytes] = {}

    def render(self, schema: bytes, value: bytes) -> bytes:
        return value.removeprefix(BOM_UTF8)

    def export(self, schema: bytes) -> bytes:
        return self._exported[schema]

    def adopt(self, exported: Mapping[bytes, bytes]) -> None:
        self._exported.update(exported)
