"""Tables on standard output, and charts in docs/."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from statistics import median
from typing import Any

from matplotlib import rc_context
from matplotlib.figure import Figure

from tests.support import ROOT


def header(*names: str) -> None:
    print()
    row(*names)
    row(*["---"] * len(names))


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def spread(ratios: Sequence[float]) -> str:
    """The median, and the range."""
    return f"{median(ratios):.2f} ({min(ratios):.2f}–{max(ratios):.2f})"


@contextmanager
def chart(name: str, height: float) -> Iterator[Any]:
    with rc_context(
        {"svg.fonttype": "none", "svg.hashsalt": name, "axes.spines.top": False, "axes.spines.right": False}
    ):
        figure = Figure((8, height), layout="constrained")
        yield figure
        figure.savefig(ROOT / "docs" / f"{name}.svg", metadata={"Date": None, "Creator": None})
