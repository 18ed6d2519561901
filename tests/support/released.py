"""A released kextd, installed beside today's: for tests of compatibility, and as the benchmarks' baseline."""

import fcntl
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

from tests.support import ROOT

FIRST, SECOND, THIRD = "b5f2720", "c207b20", "aa05c4a"


class NoHistory(Exception):
    """The clone is shallow, and lacks a release."""


def python(commit: str = FIRST) -> Path:
    """The interpreter that has a release, installed on first use. Its dependencies are this one's.

    Run it with `-I`, so that neither the working directory nor PYTHONPATH can put today's kextd first.
    """
    home = ROOT / ".cache" / f"released-{commit}"
    home.parent.mkdir(exist_ok=True)
    with home.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (done := home / "installed").exists():
            _install(commit, home)
            done.touch()
    return home / "bin" / "python"


def command(*arguments: object, commit: str = FIRST) -> list[str]:
    """The command line of a released `kextd`."""
    return [str(python(commit)), "-I", "-m", "kextd", *map(str, arguments)]


def _install(commit: str, home: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        archive = Path(folder) / "kextd.tar.gz"
        if subprocess.run(["git", "archive", "--prefix=kextd/", "-o", archive, commit], cwd=ROOT).returncode:
            is_whole = subprocess.getoutput(f"git -C '{ROOT}' rev-parse --is-shallow-repository") == "false"
            raise (RuntimeError if is_whole else NoHistory)(
                f"this clone lacks commit {commit}; `git fetch --unshallow` brings it"
            )
        subprocess.run([sys.executable, "-m", "venv", "--clear", "--without-pip", home], check=True)
        install = [sys.executable, "-m", "pip", "--python", home / "bin" / "python", "install", "--quiet", "--no-deps"]
        subprocess.run([*install, archive], check=True)
    (packages,) = home.glob("lib/*/site-packages")
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
