"""Libraries that only some formats need, or the report."""

from collections.abc import Iterator
from contextlib import contextmanager

from kextd.errors import KextdError


class MissingExtra(KextdError):
    pass


@contextmanager
def extra(name: str, user: str = "this format") -> Iterator[None]:
    """Around the imports that the extra `name` makes possible."""
    try:
        yield
    except ImportError as error:
        remedy = f"pip install 'kextd[{name}]', or 'kextd[all]' for every extra"
        raise MissingExtra(f"{user} needs the extra {name!r} ({error}): {remedy}") from None
