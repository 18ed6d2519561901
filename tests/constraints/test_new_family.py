"""The steps of docs/architecture.md, "To add a constraint", on a copy of the package."""

import json
import re
import shutil
import subprocess
import sys
import textwrap

import pytest

from tests.support import ROOT

LASTING = """
window = { size = "10s", time = "t", wait = "30s" }
problem = { id = "id", constraints = [{ type = "gap", field = "at", gap = 5, lasts = "30s", where = "at > 0" }] }
"""


@pytest.fixture
def run(tmp_path):
    package = shutil.copytree(ROOT / "kextd", tmp_path / "kextd")
    steps = (ROOT / "docs/architecture.md").read_text().partition("## To add a constraint")[2]
    path, module = re.search(r"here `(\S+)`.*?```python\n(.*?) *```", steps, re.DOTALL).groups()
    (tmp_path / path).write_text(textwrap.dedent(module))
    registry = package / "constraints/__init__.py"
    registered = "from kextd.constraints.gap import Gap\nAnyConstraint = Gap | "
    registry.write_text(registry.read_text().replace("AnyConstraint = ", registered))

    def run(config, events, *arguments):
        (tmp_path / "kextd.toml").write_text(config)
        lines = "\n".join(map(json.dumps, events))
        command = [sys.executable, "-m", "kextd", *arguments, "-"]
        return subprocess.run(command, input=lines, cwd=tmp_path, capture_output=True, text=True, check=True).stdout

    return run


def test_a_family_of_one_file_is_checked_and_solved(run):
    config = 'problem = { constraints = [{ type = "gap", field = "at", gap = 5 }] }'
    events = [{"at": at, "weight": weight} for at, weight in [(1, 4), (4, 7), (7, 4), (30, 1)]]
    assert "lie at least 5 apart" in run(config, events, "check")
    assert json.loads(run(config, events, "solve", "--json"))["weight"] == 9


def test_its_pins_last_and_its_refusals_have_reasons(run, tmp_path):
    offers = [
        ("a", 0, 10, 9),
        ("b", 1, 12, 5),
        ("c", 2, 13, 1),
        ("exempt", 11, 0, 1),
        ("d", 12, 20, 3),
        ("e", 13, 22, 2),
    ]
    events = [dict(zip(("id", "t", "at", "weight"), offer, strict=True)) for offer in offers]
    run(LASTING, events, "solve", "--decisions", "decisions.jsonl")
    decisions = map(json.loads, (tmp_path / "decisions.jsonl").read_text().splitlines())
    assert {one["id"]: (one.get("reason", one["decision"]), one.get("waited")) for one in decisions} == {
        "a": ("chosen", None),
        "exempt": ("chosen", None),
        "d": ("chosen", None),
        "b": ("chosen", 30),
        "c": ("outweighed", 30),
        "e": ("chosen", 30),
    }
