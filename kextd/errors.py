"""The errors that kextd raises on purpose, and how a user's text is shown in a message."""


class KextdError(Exception):
    """Something that the user can put right. The message names the cause and the remedy."""


class BadEvent(KextdError):
    """An event that cannot be taken. The stream is as it was before it."""

    def __init__(self, reason: str, field: str = "") -> None:
        super().__init__(f"{field}: {reason}" if field else reason)
        self.reason = reason
        self.field = field


class AtLimit(BadEvent):
    """A sound event, for which `[limits]` leave no room."""


def quote(value: object, most: int = 60) -> str:
    """Show a user's value in a message: short, and with control characters escaped."""
    if isinstance(value, dict | list):
        return "an object" if isinstance(value, dict) else "a list"
    shown = repr(value[: most + 1]) if isinstance(value, str | bytes) else str(value)
    return shown if len(shown) <= most else shown[:most] + "…"


def printable(text: object) -> str:
    """With control characters, and those that turn text around, spelled out."""
    shown = str(text)
    return shown if shown.isprintable() else "".join(c if c.isprintable() else repr(c)[1:-1] for c in shown)


def blamed(error: BaseException) -> BadEvent:
    """Whatever an event made something raise, as that event's fault, and with no traceback to hold on to."""
    if isinstance(error, BadEvent):
        return type(error)(error.reason, error.field)
    return BadEvent(f"could not be taken ({type(error).__name__}: {quote(str(error), 200)})")
