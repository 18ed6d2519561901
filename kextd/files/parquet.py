"""Parquet files, a batch at a time. Values are spelled as they are in every other format."""

from collections.abc import Callable, Iterator
from decimal import Decimal
from functools import partial
from io import BufferedReader
from itertools import count
from typing import Any

import msgspec
import pyarrow as pa
import pyarrow.parquet as pq

from kextd.codecs import logical
from kextd.errors import KextdError
from kextd.files import header, text
from kextd.files.rows import Roles, Row, valid_rows

Spell = Callable[[Any], object] | None
"""Turns a value that is not null into what JSON shows. None leaves it as it is."""

_PLACES = {"s": 0, "ms": 3, "us": 6, "ns": 9}
_ENCODE = msgspec.json.Encoder(decimal_format="number", enc_hook=str).encode


def batches(raw: BufferedReader, roles: Roles) -> Iterator[list[Row]]:
    """The file's records as rows, a thousand at a time."""
    with text.seekable(raw) as source:
        try:
            # Spark's 96-bit times would overflow as nanoseconds.
            file = pq.ParquetFile(source, buffer_size=2**20, pre_buffer=False, coerce_int96_timestamp_unit="us")
            header.require(names := file.schema_arrow.names, roles)
            numbers = count(1)
            for batch in file.iter_batches(1000, use_threads=False):
                rows = zip(*map(_values, batch.columns), strict=True)
                events = [_ENCODE(dict(zip(names, row, strict=True))) for row in rows]
                yield valid_rows([next(numbers) for _ in events], events)
        except (pa.ArrowException, ValueError) as error:
            raise KextdError(f"the file is not Parquet, or is damaged or cut off: {error}") from None


def _values(column: pa.Array) -> list[object]:
    plain, spell = _plan(column.type)
    return _each(spell, column.cast(plain).to_pylist())


def _each(spell: Spell, items: list[Any]) -> list[object]:
    return [None if item is None else spell(item) for item in items] if spell else items


def _plan(kind: pa.DataType) -> tuple[pa.DataType, Spell]:
    """The type to read as, and how to spell its values. Times are read as integers, to keep their nanoseconds."""
    types = pa.types
    if types.is_dictionary(kind):
        return _plan(kind.value_type)
    if types.is_timestamp(kind):
        return pa.int64(), partial(logical.instant, 10 ** _PLACES[kind.unit], "Z" if kind.tz else "")
    if types.is_date32(kind):
        return pa.int32(), logical.day
    if types.is_time(kind):
        whole = pa.int32() if kind.bit_width == 32 else pa.int64()
        return whole, partial(logical.time_of_day, 10 ** _PLACES[kind.unit])
    if types.is_duration(kind):
        return pa.int64(), lambda ticks: Decimal(ticks) / 10 ** _PLACES[kind.unit]
    if types.is_float32(kind) or types.is_float16(kind):
        return pa.float32(), logical.single
    if types.is_map(kind):
        plain, spell = _plan(kind.item_type)
        return pa.map_(kind.key_type, plain), lambda pairs: {str(k): _each(spell, [v])[0] for k, v in pairs}
    if types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind):
        plain, spell = _plan(kind.value_type)
        return (pa.large_list(plain), partial(_each, spell)) if spell else (kind, None)
    if types.is_struct(kind):
        plans = {field.name: _plan(field.type) for field in kind}
        if any(spell for _, spell in plans.values()):
            plain = pa.struct({name: plan[0] for name, plan in plans.items()})
            return plain, lambda fields: {name: _each(plans[name][1], [value])[0] for name, value in fields.items()}
    return kind, None
