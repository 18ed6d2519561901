"""The image, built from the Dockerfile, beside a Kafka container."""

import json
import os
import shutil

import docker
import fastavro
import pyarrow.parquet
import pytest
from testcontainers.core.container import DockerContainer

from tests.support import ROOT, brokers
from tests.support.instances import matching
from tests.support.rig import environment, essence
from tests.support.waiting import until

pytestmark = [pytest.mark.docker, pytest.mark.timeout(900)]
FIELDS = {"id": "string", "s": "string", "a": "string", "b": "string", "w": "double"}
AVRO = {"type": "record", "name": "Edge", "fields": [{"name": name, "type": kind} for name, kind in FIELDS.items()]}
JSON_SCHEMA = json.dumps({"type": "object", "properties": {"w": {"type": "number"}}})
PROTO = 'syntax = "proto3"; message Edge { string id = 1; string s = 2; string a = 3; string b = 4; double w = 5; }'


@pytest.fixture(scope="module")
def image(tmp_path_factory):
    context, arguments = tmp_path_factory.mktemp("context"), {}
    shutil.copytree(ROOT / "kextd", context / "kextd")
    for name in "Dockerfile", ".dockerignore", "pyproject.toml", "README.md", "requirements.txt":
        shutil.copy(ROOT / name, context)
    if base := os.environ.get("TEST_BASE_IMAGE"):  # see tests/support/with-docker.sh
        shutil.copytree(os.environ["TEST_WHEELS"], context / "wheels")
        arguments = {"BASE_IMAGE": base, "PIP_NO_INDEX": "1"}
    network = "none" if base else None
    built, _ = docker.from_env(timeout=600).images.build(
        path=str(context), buildargs=arguments, network_mode=network, rm=True
    )
    return built.id


@pytest.fixture(scope="module")
def servers():
    with brokers.in_container() as address:
        yield address


def container(image, rig):
    """As locked down as the manifests have it, and with the rig's folder for its own."""
    made = DockerContainer(image).with_kwargs(network_mode="host", read_only=True, cap_drop=["ALL"])
    made.with_volume_mapping(str(rig.folder), "/etc/kextd")
    settings = rig.settings | {"http__host": "127.0.0.1", "http__port": brokers.free_port()}
    for name, value in environment(**settings).items():
        if name.startswith("KEXTD_") and name != "KEXTD_CONFIG":
            made.with_env(name, value)
    return made


def test_a_killed_container_comes_back_and_publishes_one_right_solution(image, rig):
    events = matching(30_000)
    with container(image, rig) as running:
        daemon = running.get_wrapped_container()
        rig.send(events[:15_000])
        until(rig.caught_up, what=daemon.logs)
        rig.send(events[15_000:20_000])
        daemon.kill()
        assert daemon.wait()["StatusCode"] == 137
        rig.send(events[20_000:])
        rig.mark()
        daemon.start()
        assert essence(rig.solutions()[0]) == essence(rig.solve(events)[0])

        until(lambda: daemon.reload() or daemon.health == "healthy")
        assert daemon.exec_run("id -u").output == b"10001\n"
        daemon.stop(timeout=30)
        assert daemon.wait()["StatusCode"] == 0


@pytest.mark.parametrize(
    ("format", "schema", "file"),
    [
        ("avro", "edge.avsc", "edges.parquet"),
        ("protobuf", "edge.proto", "edges.avro"),
        ("connect", None, "edges.parquet"),
        ("registry", "edge.avsc", "edges.avro"),
        ("registry", "edge.proto", "edges.parquet"),
        ("registry", "edge.json", "edges.parquet"),
    ],
)
def test_the_image_writes_and_reads_every_format(image, rig, request, format, schema, file):
    events = [{name: event[name] if name == "w" else f"_{event[name]}" for name in FIELDS} for event in matching(50)]
    for name, text in ("edge.avsc", json.dumps(AVRO)), ("edge.proto", PROTO), ("edge.json", JSON_SCHEMA):
        (rig.folder / name).write_text(text)
    pyarrow.parquet.write_table(pyarrow.Table.from_pylist(events), rig.folder / "edges.parquet")
    with (rig.folder / "edges.avro").open("wb") as written:
        fastavro.writer(written, AVRO, events, codec="zstandard")
    (expected,) = rig.solve(events)
    rig.settings |= {"input__format": format} | ({"input__schema": schema} if schema else {})
    if format == "registry":
        rig.settings["input__registry__url"] = request.getfixturevalue("registry")

    with container(image, rig) as running:
        daemon = running.get_wrapped_container()
        until(lambda: b"restored" in daemon.logs(), what=daemon.logs)
        sent = daemon.exec_run(["kextd", "send", file, "--end"])
        assert sent.exit_code == 0, sent.output
        assert rig.solutions()[0]["elements"] == expected["elements"]
