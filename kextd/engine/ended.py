"""A bounded memory of ended names and marker ids, by which a repeated marker is known."""

import hashlib
from collections.abc import Iterator
from functools import partial

import msgspec

from kextd.changes import Changes

DIGEST = 8
PAGE = 500
PAGES = 400


class Ended:
    """What has ended: a name, or a name with the tag of a window or the id of a marker.

    It keeps digests in pages, so that a checkpoint rewrites only the newest. The oldest page is forgotten whole.
    A page is an entry of the checkpoint. Pages are numbered −1, −2, …, and streams upwards from 1.
    """

    def __init__(self, changes: Changes) -> None:
        self._changes = changes
        self._pages: dict[int, bytearray] = {}
        self._page_of: dict[bytes, int] = {}
        self._newest = -1

    def knows(self, name: str, tag: str | None = None) -> bool:
        return _digest(name, tag) in self._page_of

    def add(self, name: str, tag: str | None = None) -> None:
        digest = _digest(name, tag)
        if self._page_of.get(digest) == self._newest:
            return
        if len(self._pages.get(self._newest, b"")) >= PAGE * DIGEST:
            self._newest -= 1
            self._forget(self._newest + PAGES)
        self._pages.setdefault(self._newest, bytearray()).extend(digest)
        self._page_of[digest] = self._newest
        self._changes.put(str(self._newest), partial(bytes, self._pages[self._newest]))

    def _forget(self, page: int) -> None:
        if page in self._pages:
            self._changes.put(str(page), None)
            for digest in _split(self._pages.pop(page)):
                if self._page_of[digest] == page:
                    del self._page_of[digest]

    def restore(self, page: int, entry: bytes) -> None:
        self._pages[page] = bytearray(entry)
        self._newest = min(self._newest, page)
        for digest in _split(entry):
            self._page_of[digest] = min(self._page_of.get(digest, 0), page)


def _digest(name: str, tag: str | None) -> bytes:
    return hashlib.blake2b(msgspec.msgpack.encode((name, tag)), digest_size=DIGEST).digest()


def _split(page: bytes | bytearray) -> Iterator[bytes]:
    return (bytes(page[at : at + DIGEST]) for at in range(0, len(page), DIGEST))
