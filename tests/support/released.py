"""The released kextd, installed beside today's: for tests of compatibility, and as the benchmarks' baseline."""

import fcntl
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.support import ROOT

COMMIT = "b5f2720"
HOME = ROOT / ".cache" / f"released-{COMMIT}"


def python() -> Path:
    """The interpreter that has it, installed on first use.

    Run it with `-I`, so that neither the working directory nor PYTHONPATH can put today's kextd first.
    """
    HOME.parent.mkdir(exist_ok=True)
    with HOME.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (done := HOME / "installed").exists():
            _install()
            done.touch()
    return HOME / "bin" / "python"


def command(*arguments: object) -> list[str]:
    """The command line of the released `kextd`."""
    return [str(python()), "-I", "-m", "kextd", *map(str, arguments)]


def _install() -> None:
    with tempfile.TemporaryDirectory() as folder:
        archive = Path(folder) / "kextd.tar.gz"
        if subprocess.run(["git", "archive", "--prefix=kextd/", "-o", archive, COMMIT], cwd=ROOT).returncode:
            raise RuntimeError(f"this clone lacks commit {COMMIT}; `git fetch --unshallow` brings it")
        subprocess.run([sys.executable, "-m", "venv", "--clear", HOME], check=True)
        subprocess.run([HOME / "bin" / "python", "-I", "-m", "pip", "install", "--quiet", archive], check=True)
