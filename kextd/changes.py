"""The table of a checkpoint's entries that are out of date. Whoever changes some state notes its entry here."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

Content = bytes | Callable[[], bytes | None] | None
"""An entry's bytes, or a function that gives them when they are written. None for an entry that is gone."""


class Change(NamedTuple):
    """What a commit does to one entry."""

    entry: str
    data: bytes | None
    """None for an entry that is gone."""
    append: bool = False


class Changes:
    """The entries to write at the next commit. Each is written once, however often it has changed."""

    __slots__ = ("_contents", "_prefix", "is_stored")

    def __init__(self, *, is_stored: bool, prefix: str = "", contents: dict[str, Content] | None = None) -> None:
        """If nothing `is_stored`, as for a file, it notes nothing."""
        self.is_stored = is_stored
        self._prefix = prefix
        self._contents = {} if contents is None else contents

    def under(self, prefix: str) -> "Changes":
        """The same table, for an owner whose entries all begin so."""
        return Changes(is_stored=self.is_stored, prefix=self._prefix + prefix, contents=self._contents)

    def put(self, entry: str, content: Content) -> None:
        if self.is_stored:
            self._contents[self._prefix + entry] = content

    def take(self) -> Iterator[Change]:
        """All that was noted. The checkpoint is taken to be brought up to date."""
        contents = list(self._contents.items())
        self._contents.clear()
        for entry, content in contents:
            yield Change(entry, content() if callable(content) else content)
