"""Reading people's files as events: tables, JSON, Parquet and Avro, however they were saved."""

from kextd.files.limits import read_limits
from kextd.files.reading import read
from kextd.files.rows import SPACES, Dialect, FileFormat, Row
from kextd.files.text import read_text

__all__ = ["SPACES", "Dialect", "FileFormat", "Row", "read", "read_limits", "read_text"]
