"""What the Compose stack and the image would run, with no Docker engine."""

import json
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import uuid
from pathlib import Path

import pytest
import yaml

from kextd import config
from tests.support import ROOT
from tests.support.rig import Daemon, command_line, environment, kextd
from tests.support.waiting import until

STEPS = (ROOT / "docs" / "deployment.md").read_text().split("\n## ")[1]
RECIPE = (ROOT / "docs" / "recipes.md").read_text().split("\n## ")[1]
SERVICES = yaml.safe_load((ROOT / "deploy" / "compose" / "compose.yaml").read_text())["services"]


def block(text, language):
    return re.search(rf"```{language}\n(.*?)```", text, re.DOTALL)[1]


def mounted_config(checkout):
    (volume,) = SERVICES["kextd"]["volumes"]
    return checkout / "deploy" / "compose" / volume.split(":")[0]


@pytest.mark.parametrize("format", ["json", "registry"])
def test_the_documented_steps_give_the_recipes_solution(servers, registry, tmp_path, format):
    """Only addresses differ from the stack's, and the names of topics, since the broker is shared."""
    name = uuid.uuid4().hex
    topics = {f"kafka__{kind}_topic": f"{name}.{kind}" for kind in ("input", "solution", "dead_letter")}
    host = environment(kafka__bootstrap_servers=servers, kafka__group=name, **topics)
    addresses = {"kafka:19092": servers, "http://registry:8080/apis/ccompat/v7": registry}
    stack = {variable: addresses.get(value, value) for variable, value in SERVICES["kextd"]["environment"].items()}

    shutil.copytree(ROOT / "deploy" / "compose", tmp_path / "deploy" / "compose")
    input = f'[input]\nformat = "registry"\nregistry.url = "{registry}"\n' if format == "registry" else ""
    (tmp_path / "kextd.toml").write_text(block(RECIPE, "toml") + input)
    (tmp_path / "events.csv").write_text(block(RECIPE, "csv"))
    shutil.copy(tmp_path / "kextd.toml", tmp_path / re.search(r"Copy it over `(.*?)`", STEPS)[1])
    assert {"kafka", "kextd"} <= set(block(STEPS, "sh").split(" -d ")[1].split()) <= SERVICES.keys() - {"feed"}

    container = host | stack | {"KEXTD_CONFIG": str(mounted_config(tmp_path)), "KEXTD_HTTP__PORT": "0"}
    daemon = Daemon(command_line("kextd", "run"), container, tmp_path / "log")
    try:
        commands = [shlex.split(line.replace("FILE", "events.csv")) for line in re.findall(r"`kextd (.*?)`", STEPS)]
        assert [command[0] for command in commands] == ["check", "solve", "send", "result"]
        for command in commands[:-1]:
            kextd(*command, env=host, cwd=tmp_path)
        solution = json.loads(kextd(*commands[-1], "--json", env=host, cwd=tmp_path).stdout)
    finally:
        daemon.kill()
    chosen = sorted(element["id"] for element in solution["elements"])
    assert chosen == re.findall(r"`(\w+)`", RECIPE.split("Chosen:")[1])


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
