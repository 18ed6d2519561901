"""Records for the formats' tests, with no broker."""

import json
from decimal import Decimal

from kextd.codecs import SchemaCatalog, open_format
from kextd.codecs.base import WHOLE
from kextd.codecs.options import InputOptions


class Record:
    def __init__(self, value, headers=None):
        self.value, self.headers = lambda: value, lambda: headers


class Reading:
    """A format, with a catalog of its own."""

    def __init__(self, topic="", **settings):
        self.input, self.catalog = InputOptions(**settings), SchemaCatalog()
        self.format = open_format(self.input, self.catalog, topic)

    def decode(self, values, fields=(WHOLE,), kind=Decimal):
        records = [value if isinstance(value, Record) else Record(value) for value in values]
        decode = self.format.decoder(dict.fromkeys(fields, kind))
        return decode([record.value() for record in records], records)

    def failure(self, value, fields=(WHOLE,)):
        return self.decode([value], fields).failures[0]

    def rendered(self, value, fields=()):
        """As a solution would show it after a restore, with a catalog that has only what a checkpoint holds."""
        _, failures, (handle,) = self.decode([value], fields)
        assert not failures
        restored = SchemaCatalog()
        restored.adopt({handle: self.catalog.export(handle)})
        value = value.value() if isinstance(value, Record) else value
        return json.loads(restored.render(handle, value), parse_float=Decimal)
