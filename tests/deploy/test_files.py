"""The Dockerfile, the Compose stack and the package."""

import csv
import gzip
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from kextd import config
from kextd.cli.demo import SAMPLE
from tests.support import ROOT

pytestmark = pytest.mark.tools
DEPLOY = ROOT / "deploy"


def run(tool, *args, **options):
    return subprocess.run([Path(sys.executable).with_name(tool), *args], check=True, **options)


def test_the_dockerfile_passes_hadolint():
    run("hadolint", ROOT / "Dockerfile")


def test_the_compose_stack_is_valid_and_stays_on_loopback(monkeypatch):
    folder = DEPLOY / "compose"
    run("check-jsonschema", "--builtin-schema", "vendor.compose-spec", folder / "compose.yaml")
    stack = yaml.safe_load((folder / "compose.yaml").read_text())
    for name, value in stack["x-kextd"]["environment"].items():
        monkeypatch.setenv(name, value)
    for service in stack["services"].values():
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))
        assert all((folder / volume.split(":")[0]).exists() for volume in service.get("volumes", []))
    with gzip.open(SAMPLE / "flights.csv.gz", "rt") as feed:
        assert set(config.load(folder / "kextd.toml").problem.roles()) <= set(next(csv.reader(feed)))


@pytest.mark.skipif(not shutil.which("docker-compose"), reason="needs docker-compose on PATH")
def test_compose_reads_the_stack_without_a_warning():
    done = subprocess.run(["docker-compose", "-f", DEPLOY / "compose" / "compose.yaml", "config"], capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")
    assert Path(yaml.safe_load(done.stdout)["services"]["kextd"]["build"]["context"]) == ROOT


@pytest.mark.parametrize("python", os.environ.get("TEST_PYTHONS", sys.executable).split())
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_package_runs_the_demo_outside_the_checkout(tmp_path, python, source):
    """The git case installs what is committed."""
    target = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        run("pip", "wheel", "-q", "--no-deps", "-w", tmp_path, ROOT)
        (target,) = tmp_path.glob("*.whl")
    subprocess.run([python, "-m", "venv", venv := tmp_path / "venv"], check=True)
    subprocess.run([venv / "bin" / "pip", "install", "-q", "--no-compile", target], check=True)
    demo = subprocess.run([venv / "bin" / "kextd", "demo"], cwd=tmp_path, check=True, capture_output=True, text=True)
    assert "of the best possible" in demo.stdout
    (package,) = venv.glob("lib/*/site-packages/kextd")
    assert {"py.typed", "solution.schema.json"} <= {path.name for path in package.iterdir()}
    shutil.rmtree(venv)
