"""Writing events in the input topic's format, for `kextd send`. The daemon only reads these formats."""

from kextd.client.writing.writer import Writer

__all__ = ["Writer"]
