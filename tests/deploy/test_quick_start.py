"""The tutorial, and what the Compose stack and the image would run, with no Docker engine."""

import csv
import json
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import uuid
from contextlib import ExitStack
from pathlib import Path

import pytest
import yaml

from kextd import config
from tests.support import ROOT
from tests.support.rig import Daemon, command_line, environment, kextd
from tests.support.waiting import until

TUTORIAL = (ROOT / "docs" / "tutorial.md").read_text()
SERVICES = yaml.safe_load((ROOT / "deploy" / "compose" / "compose.yaml").read_text())["services"]


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", TUTORIAL, re.DOTALL)


def mounted_config(checkout):
    (volume,) = SERVICES["kextd"]["volumes"]
    return checkout / "deploy" / "compose" / volume.split(":")[0]


@pytest.mark.parametrize("format", ["json", "registry"])
def test_the_tutorials_steps_give_what_it_says(servers, registry, tmp_path, format):
    """A process with the container's file and environment stands in for the container. Only addresses differ from
    the stack's, and the names of topics, since the broker is shared."""
    name = uuid.uuid4().hex
    topics = {f"kafka__{kind}_topic": f"{name}.{kind}" for kind in ("input", "solution", "dead_letter", "decision")}
    host = environment(kafka__bootstrap_servers=servers, kafka__group=name, tables__couriers__topic=name, **topics)
    addresses = {"kafka:19092": servers, "http://registry:8080/apis/ccompat/v7": registry}
    stack = {variable: addresses.get(value, value) for variable, value in SERVICES["kextd"]["environment"].items()}
    container = host | stack | {"KEXTD_CONFIG": str(mounted_config(tmp_path)), "KEXTD_HTTP__PORT": "0"}

    shutil.copytree(ROOT / "deploy" / "compose", tmp_path / "deploy" / "compose")
    input = f'[input]\nformat = "registry"\nregistry.url = "{registry}"\n' if format == "registry" else ""
    files = zip(re.findall(r"Save .* as `(.*?)`", TUTORIAL), [*blocks("csv"), blocks("toml")[0] + input], strict=True)
    for file, text in files:
        (tmp_path / file).write_text(text)

    def run(*args):
        return kextd(*args, env=host, cwd=tmp_path).stdout

    printed = ""
    with ExitStack() as running:
        for program, *args in map(shlex.split, "".join(blocks("sh")).splitlines()):
            if program == "kextd":
                if args[0] == "why":
                    until(lambda: "refused" in kextd(*args, env=host, cwd=tmp_path, ok=None).stdout)  # noqa: B023
                printed += run(*args)
            elif program == "docker":
                services = set(args[args.index("-d") + 1 :] if "up" in args else ())
                assert (tmp_path / args[2]).exists()
                assert services <= SERVICES.keys()
                if "kextd" in services:
                    running.callback(Daemon(command_line("kextd", "run"), container, tmp_path / "log").kill)
            else:
                subprocess.run([program, *args], cwd=tmp_path, check=True)
        chosen = csv.DictReader(run("result", "--since", "2026-01-01", "--csv").splitlines())
    assert {row["id"]: row["row.courier"] for row in chosen} == {"pizza": "ann", "sushi": "bob", "soup": "ann"}
    for quoted in re.split("[…\n]", blocks("text")[0]):
        assert " ".join(quoted.split()) in " ".join(printed.split())


def test_the_sample_feed_goes_through_the_stacks_registry(monkeypatch):
    assert SERVICES["feed"]["environment"] == SERVICES["kextd"]["environment"]
    for variable, value in SERVICES["feed"]["environment"].items():
        monkeypatch.setenv(variable, value)
    input = config.load(mounted_config(ROOT)).input
    assert input.format == "registry"
    assert input.registry["url"].get_secret_value().startswith("http://registry:8080/")


@pytest.mark.tools
@pytest.mark.parametrize("moment", ["importing", "reading its configuration"])
def test_sigterm_ends_a_process_1_that_is_still_starting(tmp_path, moment):
    """The kernel drops a signal to process 1 of a namespace, unless that handles or blocks it."""
    entrypoint = json.loads(re.search(r"^ENTRYPOINT (.*)", (ROOT / "Dockerfile").read_text(), re.MULTILINE)[1])
    os.mkfifo(never_written := tmp_path / "kextd.toml")
    env = environment(config=never_written)
    env["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), env["PATH"]])
    namespace = ["unshare", "--user", "--map-root-user", "--pid", "--kill-child"]
    with subprocess.Popen([*namespace, *entrypoint, "run"], env=env) as parent:
        try:
            child = int(until(Path(f"/proc/{parent.pid}/task/{parent.pid}/children").read_text))
            if moment == "importing":
                until(lambda: "msgspec" in Path(f"/proc/{child}/maps").read_text())
                os.kill(child, signal.SIGTERM)
                assert parent.wait(20) == 128 + signal.SIGTERM
            else:
                with never_written.open("w"):
                    os.kill(child, signal.SIGTERM)
                    assert parent.wait(20) == 128 + signal.SIGTERM
        finally:
            parent.kill()
