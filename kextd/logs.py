"""Logging: JSON lines on standard error, or readable lines on a terminal."""

import logging
import sys
import time
from collections.abc import Hashable
from typing import Any, Literal

import structlog

Level = Literal["debug", "info", "warning", "error"]


def configure(level: Level = "info") -> None:
    processors: list[Any] = [structlog.processors.add_log_level, structlog.processors.TimeStamper("iso")]
    if sys.stderr.isatty():
        # Values are shown by repr, so a user's text cannot drive the terminal; tracebacks show no locals.
        plain = structlog.dev.plain_traceback
        processors.append(structlog.dev.ConsoleRenderer(repr_native_str=True, exception_formatter=plain))
    else:
        processors += structlog.processors.format_exc_info, structlog.processors.JSONRenderer()
    structlog.configure(
        processors=processors,
        wrapper_class=structlog.make_filtering_bound_logger(logging.getLevelNamesMapping()[level.upper()]),
        logger_factory=lambda *_: structlog.WriteLogger(sys.stderr),
    )


class Throttle:
    """Lets one warning of each kind through in a period, and remembers a bounded number of kinds."""

    def __init__(self, log: Any, seconds: float = 10.0, kinds: int = 32) -> None:
        self._log, self._seconds, self._kinds = log, seconds, kinds
        self._last: dict[Hashable, tuple[float, int]] = {}

    def warn(self, kind: Hashable, message: str, **details: object) -> None:
        if kind not in self._last and len(self._last) >= self._kinds:
            kind = None
        now = time.monotonic()
        at, suppressed = self._last.get(kind, (now - self._seconds - 1, 0))
        if now - at < self._seconds:
            self._last[kind] = at, suppressed + 1
        else:
            self._last[kind] = now, 0
            self._log.warning(message, **details, suppressed=suppressed)
