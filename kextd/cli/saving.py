"""The files that `--decisions` and `--report` write."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Annotated

from typer import Option

from kextd.cli import terminal
from kextd.codecs.extras import extra
from kextd.config import Settings
from kextd.errors import KextdError
from kextd.report.run import Run

Write = Callable[[bytes], None]
ReportPath = Annotated[
    Path | None, Option("--report", metavar="FILE.html", readable=False, help="Write the run up as one web page.")
]


@contextmanager
def output_file(path: Path, option: str, spared: Sequence[Path | None] = ()) -> Iterator[Write]:
    """Fails at once if the file cannot be written, or is one of `spared`. What it has stays until there is more."""
    if str(path) == "-":
        raise KextdError(f"{option} takes a file's name: standard output is for the solutions")
    existed = path.exists()
    if existed and any(other and other.exists() and path.samefile(other) for other in spared):
        raise KextdError(f"{option} would overwrite {path}, which this command also uses; give another name")
    with _writing(path):
        file = path.open("ab")
    is_begun = False

    def write(data: bytes) -> None:
        nonlocal is_begun
        with _writing(path):
            if not is_begun and path.is_file():
                file.truncate(0)
            is_begun = True
            file.write(data)
            file.flush()

    try:
        yield write
        write(b"")
    finally:
        with suppress(OSError):
            file.close()
            if not is_begun and not existed:
                path.unlink()


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise KextdError(f"cannot write {path}: {error.strerror}") from None


@contextmanager
def reported(path: Path, run: Run, settings: Settings, source: str, spared: Sequence[Path | None]) -> Iterator[None]:
    """Write the page once the block has filled `run`. A missing extra or folder shows before that work is done."""
    with extra("report", "--report"):
        from kextd.report.page import render
    with output_file(path, "--report", spared) as write:
        yield
        with terminal.busy("Writing the report"):
            write(render(run, settings, source).encode())
    terminal.tell(f"The report is in {path}.")
