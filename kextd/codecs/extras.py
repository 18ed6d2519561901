"""Optional dependencies, which only some formats and the report need."""

from collections.abc import Iterator
from contextlib import contextmanager

from kextd.errors import KextdError


class MissingExtra(KextdError):
    """An optional dependency is not installed."""


@contextmanager
def extra(name: str, user: str = "this format") -> Iterator[None]:
    """Wrap the imports that need the pip extra `name`, so that a failure says what to install."""
    try:
        yield
    except ImportError as error:
        remedy = f"pip install 'kextd[{name}]', or 'kextd[all]' for every extra"
        raise MissingExtra(f"{user} needs the extra {name!r} ({error}): {remedy}") from None
