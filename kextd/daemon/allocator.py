"""Keeping glibc's allocator from holding on to what earlier restores used. With another C library, these do nothing."""

import ctypes
import os
import sys
from contextlib import suppress

_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
_M_ARENA_MAX = -8


def share_freed_memory() -> None:
    """New threads get arenas of their own, so each restore's clients would strand what the last ones freed.

    Left to itself, an arena also learns to keep up to 64 MB that is free at its end.
    """
    if "MALLOC_ARENA_MAX" not in os.environ:
        _call("mallopt", _M_ARENA_MAX, 2)
        _call("mallopt", _M_MMAP_THRESHOLD, 4 << 20)
        _call("mallopt", _M_TRIM_THRESHOLD, 8 << 20)


def return_freed_memory() -> None:
    """A state that was dropped would otherwise stay resident, between the blocks that are still in use."""
    _call("malloc_trim", ctypes.c_size_t(0))


def _call(function: str, *arguments: object) -> None:
    if sys.platform == "linux":
        with suppress(AttributeError):
            getattr(ctypes.CDLL(None), function)(*arguments)
