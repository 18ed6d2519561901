"""Reading people's files as events: tables, JSON, Parquet and Avro, however they were saved."""

from kextd.formats.files.limits import read_limits
from kextd.formats.files.reading import read
from kextd.formats.files.rows import SPACES, Dialect, FileFormat, Row

__all__ = ["SPACES", "Dialect", "FileFormat", "Row", "read", "read_limits"]
