"""Processes that are forked from a server which has kextd's imports behind it.

The tests start hundreds, and importing would be a third of all their work. A fork is a real process, with signals and
an exit code. It shares its siblings' hash seed and skips the interpreter's shutdown, so the soak uses none.
"""

import multiprocessing
import os
import runpy
import signal
import subprocess
import sys
import tempfile
import threading
from contextlib import suppress
from pathlib import Path

SERVER = multiprocessing.get_context("forkserver")
# Not `kextd.cli`, whose consoles look at the environment and the streams as they are imported.
SERVER.set_forkserver_preload(
    [
        "kextd.daemon.replica",
        "kextd.client.resets",
        "kextd.codecs.registry.client",
        "kextd.report.page",
        "kextd.solver.finish.rounding",
        "rich.progress",
        "typer",
    ]
)


class Fork:
    """`python -m MODULE ARGS`, with as much of `subprocess.Popen` as the tests use. Its output is added to files."""

    def __init__(self, module, args, env, stdout, stderr, input=b"", cwd=None):
        self.args = [module, *map(str, args)]
        self._process = SERVER.Process(target=_run, args=(self.args, env, stdout, stderr, input, cwd), daemon=True)
        self._process.start()
        self.pid = self._process.pid

    def poll(self):
        return self._process.exitcode

    returncode = property(poll)

    def wait(self, timeout=None):
        self._process.join(timeout)
        if self.returncode is None:
            raise subprocess.TimeoutExpired(self.args, timeout)
        return self.returncode

    def send_signal(self, number):
        if self.returncode is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)


def run(module, args, env, input, cwd, timeout):
    """As `subprocess.run`, with the output captured."""
    with tempfile.TemporaryDirectory() as folder:
        stdout, stderr = Path(folder, "stdout"), Path(folder, "stderr")
        fork = Fork(module, args, env, stdout, stderr, input or b"", cwd)
        try:
            fork.wait(timeout)
        finally:
            fork.kill()
        return subprocess.CompletedProcess(fork.args, fork.returncode, stdout.read_bytes(), stderr.read_bytes())


def _run(argv, env, stdout, stderr, input, cwd):
    os.environ.clear()
    os.environ.update(env)
    os.chdir(cwd or ".")
    sys.path.insert(0, os.getcwd())
    for number, path in (1, stdout), (2, stderr):
        os.dup2(os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT), number)
    reading, writing = os.pipe()
    sys.stdin = open(reading)  # noqa: SIM115 - it lasts as long as the process
    threading.Thread(target=_feed, args=(writing, input), daemon=True).start()
    sys.argv = argv
    runpy.run_module(argv[0], run_name="__main__")


def _feed(descriptor, data):
    with open(descriptor, "wb") as pipe:
        pipe.write(data)
