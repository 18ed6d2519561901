"""The docs say what the code does."""

import json
import os
import pkgutil
import re
import subprocess
import sys
from pathlib import Path
from types import UnionType
from typing import get_args

import jsonschema
import msgspec
import pytest

import kextd
from kextd.config import Settings
from kextd.metrics import Metrics
from kextd.problem.options import Limits
from tests.support import ROOT
from tests.support import rig as rigs

DOCS = ROOT / "docs"
RECIPES = {section.split("\n")[0]: section for section in (DOCS / "recipes.md").read_text().split("\n## ")[1:]}


def block(text, language):
    found = re.search(rf"```{language}\n(.*?)```", text, re.DOTALL)
    return found[1] if found else ""


@pytest.mark.parametrize("title", [title for title, text in RECIPES.items() if "```toml" in text])
def test_a_recipe_chooses_what_it_says(title, tmp_path):
    before, _, after = RECIPES[title].rpartition("```toml")
    files = {
        "budgets.csv": block(before, "csv"),
        "staff.csv": block(before, "csv"),
        "rules.py": block(before, "python"),
        "events.csv": block(after, "csv"),
    }
    for name, text in (files | {"kextd.toml": block(RECIPES[title], "toml")}).items():
        (tmp_path / name).write_text(text)
    env = rigs.environment() | {"PYTHONPATH": f"{ROOT}{os.pathsep}."}
    tables = re.findall(r"--table \w+=\w+\.csv", before)
    for table in tables:
        (tmp_path / table.partition("=")[2]).write_text(block(before, "csv"))
    solved = rigs.kextd("solve", "events.csv", "--json", *" ".join(tables).split(), cwd=tmp_path, env=env)
    solutions = list(map(json.loads, solved.stdout.splitlines()))
    assert solved.stderr == ""
    chosen = sorted(element["id"] for solution in solutions for element in solution["elements"])
    assert chosen == re.findall(r"`(\w+)`", RECIPES[title].split("Chosen:")[1])
    for solution in solutions:
        jsonschema.validate(solution, json.loads((ROOT / "kextd" / "solution.schema.json").read_text()))


@pytest.mark.parametrize(("language", "chosen"), [pytest.param("sh", "a", marks=pytest.mark.tools), ("python", "d")])
def test_the_producers_reach_the_daemon(new_rig, language, chosen):
    rig, script = (
        new_rig(block(RECIPES["Ad allocation"], "toml")),
        block(RECIPES["Producing events and markers"], language),
    )
    interpreter = sys.executable if language == "python" else "sh"
    subprocess.run(
        [interpreter, "-c", script], env=os.environ | {"BROKER": rig.servers, "TOPIC": rig.input}, check=True
    )
    rig.start()
    assert [element["id"] for element in rig.solutions()[0]["elements"]] == [chosen]


def test_the_python_producer_fails_if_the_write_does(new_rig):
    rig = new_rig(partitions=0)
    rig.create(rig.input, config={"max.message.bytes": "80"})
    script = block(RECIPES["Producing events and markers"], "python")
    env = os.environ | {"BROKER": rig.servers, "TOPIC": rig.input}
    done = subprocess.run([sys.executable, "-c", script], env=env, capture_output=True, text=True)
    assert done.returncode == 1
    assert "MSG_SIZE_TOO_LARGE" in done.stderr


def test_the_python_api_is_documented_and_its_examples_run():
    page = (DOCS / "python.md").read_text()
    assert [name for name in kextd.__all__ if f"`{name}" not in page] == []
    subprocess.run([sys.executable, "-c", "\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL))], check=True)


def test_the_recipe_for_pytest_passes_on_the_readmes_configuration(tmp_path):
    (tmp_path / "kextd.toml").write_text(block((ROOT / "README.md").read_text(), "toml"))
    (tmp_path / "test_own.py").write_text(block(RECIPES["Testing your configuration"], "python"))
    said = subprocess.check_output([sys.executable, "-m", "pytest"], cwd=tmp_path, env=rigs.environment())
    assert b"1 passed" in said


def test_the_recipe_that_compares_two_configurations_prints_what_it_says(tmp_path):
    recipe = RECIPES["Comparing two configurations"]
    (tmp_path / "kextd.toml").write_text(block((DOCS / "lasting.md").read_text(), "toml"))
    (tmp_path / "offers.csv").write_text(block(recipe, "csv"))
    command = [sys.executable, "-c", block(recipe, "python")]
    assert subprocess.check_output(command, cwd=tmp_path, env=rigs.environment(), text=True) == block(recipe, "text")


def test_dispatch_from_offers_runs_and_check_says_what_each_rule_spans(new_rig):
    rig = new_rig(block((DOCS / "lasting.md").read_text(), "toml"))
    rig.settings["kafka__chosen_topic"] = f"{rig.group}.chosen"
    said = " ".join(rig.run("check", "--offline").stdout.split())
    assert "goes on counting for as many seconds as its field trip_seconds says" in said
    assert "The longest wait for an answer is about 634 s" in said

    def offer(order, at, fare):
        return {
            "offer": order,
            "order": order,
            "courier": 1,
            "offered_at": at,
            "fare": fare,
            "km": 1,
            "trip_seconds": 200,
        }

    start = 1_700_000_040
    rig.send([offer("a", start, 9), offer("b", start, 8), offer("c", start, 7)])
    rig.send([{"type": "cancel", "order": "a", "offered_at": start + 40}])
    daemon = rig.start()
    found = [(s["window"]["end"][14:19], s["elements"][0]["id"]) for s in rig.solutions(3)]
    assert found == [("14:30", "a"), ("15:00", "b"), ("18:30", "c")]
    assert [json.loads(record.value())["offer"] for record in rig.read(f"{rig.group}.chosen")] == ["a", "b", "c"]
    assert daemon.metric("kextd_chosen_elements_total") == daemon.metric("kextd_solution_delay_seconds_count") == 3
    daemon.checkpointed().stop()
    assert "The ledger has 2 pinned and 0 waiting" in rig.run("inspect").stdout
    assert "every pin" in " ".join(rig.run("reset", "--start-over", "--from", "latest", ok=False).stderr.split())


def test_a_service_hears_that_its_offer_is_chosen_and_a_second_one_why_not(new_rig):
    quick = {"window__size": "1s", "window__grace": "0s", "window__idle": "1s", "window__wait": "1s"}
    rig = new_rig(block((DOCS / "lasting.md").read_text(), "toml"), **quick).with_decisions()
    rig.start().active()
    script = block(RECIPES["Sending an offer, and waiting for its answer"], "python")
    env = os.environ | {"BROKER": rig.servers, "TOPIC": rig.input, "DECISIONS": rig.settings["kafka__decision_topic"]}
    first, second = (json.loads(subprocess.check_output([sys.executable, "-c", script], env=env)) for _ in range(2))
    assert first["decision"] == "chosen"
    assert (second["reason"], second["by"]) == ("limit_used", [first["id"]])


def test_the_schema_is_that_of_the_message():
    shipped = json.loads((ROOT / "kextd" / "solution.schema.json").read_text())
    assert shipped == {"$schema": shipped["$schema"]} | msgspec.json.schema(kextd.Solution)


def setting_names(model, prefix=""):
    for key, field in model.model_fields.items():
        kinds = field.annotation, *(get_args(field.annotation) if isinstance(field.annotation, UnionType) else ())
        if section := next((kind for kind in kinds if hasattr(kind, "model_fields")), None):
            yield from setting_names(section, f"{prefix}{field.alias or key}.")
        else:
            yield prefix + (field.alias or key)


def test_every_metric_and_setting_is_documented():
    metrics, settings = (DOCS / "metrics.md").read_text(), "".join(map(Path.read_text, DOCS.glob("*.md")))
    for family in Metrics(Limits(), list, bool).registry.collect():
        if family.name.startswith("kextd"):
            assert re.search(rf"`{family.name}\S*` \| {re.escape(family.documentation)}", metrics), family.name
    assert [name for name in setting_names(Settings) if f"`{name}`" not in settings] == []


def test_the_functions_that_the_paper_is_mapped_to_exist():
    names = re.findall(r"`((?:greedies|levels|sieve)\.[\w.]+)`", (DOCS / "algorithm.md").read_text())
    assert len(names) > 10
    assert all(callable(pkgutil.resolve_name(f"kextd.solver.{name}")) for name in names)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_links_lead_somewhere():
    for page in ROOT / "README.md", *DOCS.glob("*.md"):
        for name, anchor in re.findall(r"]\(([^)#:]*)(?:#([^)]+))?\)", page.read_text()):
            target = page.parent / name if name else page
            assert target.exists(), (page.name, name)
            assert not anchor or anchor in anchors(target), (page.name, name, anchor)
