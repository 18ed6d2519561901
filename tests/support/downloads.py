"""What tests fetch from Maven Central, once, into .cache."""

import fcntl
import shutil
import subprocess
import tempfile
from pathlib import Path

from tests.support import ROOT

CACHE = ROOT / ".cache"


def fetched(folder, *arguments):
    """`folder`, filled by a goal of Maven's dependency plugin. An archive is unpacked. Safe across processes."""
    CACHE.mkdir(exist_ok=True)
    with folder.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not folder.exists():
            with tempfile.TemporaryDirectory(dir=CACHE) as scratch:
                files = Path(scratch, "files")
                subprocess.run(["mvn", "-q", "-B", *arguments, f"-DoutputDirectory={files}"], cwd=scratch, check=True)
                for archive in list(files.glob("*.tar.gz")):
                    shutil.unpack_archive(archive, files)
                    archive.unlink()
                files.rename(folder)
    return folder


def dependencies(folder, pom, *options):
    return fetched(folder, "-f", Path(__file__).parent / pom, *options, "dependency:copy-dependencies")
