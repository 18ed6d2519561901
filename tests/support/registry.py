"""Apicurio Registry for tests and benchmarks. `python -m tests.support.registry PORT` leaves one running."""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
import urllib.request
from contextlib import contextmanager, suppress

from tests.support.brokers import free_port
from tests.support.downloads import CACHE, fetched

ARTIFACT = "io.apicurio:apicurio-registry-app:2.6.13.Final:tar.gz:all"
FOLDER = CACHE / "apicurio"
ENVIRONMENT = "SCHEMA_REGISTRY_TEST_URL"


class NoRegistry(Exception):
    pass


def runner():
    if not shutil.which("java") or not (FOLDER.exists() or shutil.which("mvn")):
        raise NoRegistry(
            "No schema registry to test on. Install Java 17 and Maven (Debian: apt-get install default-jre-headless "
            f"maven), or set {ENVIRONMENT} to the URL of one."
        )
    return next(fetched(FOLDER, "dependency:copy", f"-Dartifact={ARTIFACT}").rglob("*-runner.jar"))


def answers(url):
    with suppress(OSError), urllib.request.urlopen(f"{url}/subjects", timeout=10):
        return True
    return False


@contextmanager
def local_registry(port=None, seconds=240):
    """The URL of its Confluent-compatible API. It keeps its schemas in memory."""
    port = port or free_port()
    url = f"http://127.0.0.1:{port}/apis/ccompat/v7"
    java = ["java", "-Xmx400m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1", "-Dregistry.enable.sentry=false"]
    java += ["-Dquarkus.http.host=127.0.0.1", f"-Dquarkus.http.port={port}", "-jar", runner()]
    with tempfile.TemporaryFile("w+") as log, subprocess.Popen(java, stdout=log, stderr=log) as process:
        try:
            deadline = time.monotonic() + seconds
            while not answers(url):
                if process.poll() is not None or time.monotonic() > deadline:
                    log.seek(0)
                    raise NoRegistry(f"The registry did not start. Its log ends:\n{log.read()[-3000:]}")
                time.sleep(0.3)
            yield url
        finally:
            process.kill()


@contextmanager
def any_registry():
    """A registry's URL: from the environment, else of a local one."""
    if url := os.environ.get(ENVIRONMENT):
        if not answers(url):
            raise NoRegistry(f"{ENVIRONMENT} is {url}, which does not answer")
        yield url
    else:
        with local_registry() as url:
            yield url


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with suppress(KeyboardInterrupt), local_registry(int(sys.argv[1])) as url:
            print(f"Apicurio Registry is at {url}. Ctrl-C stops it and deletes its schemas.", flush=True)
            signal.pause()
    except NoRegistry as error:
        sys.exit(str(error))
