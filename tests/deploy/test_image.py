"""The image, built from the Dockerfile, beside a Kafka container."""

import os
import shutil

import docker
import pytest
from testcontainers.core.container import DockerContainer

from tests.support import brokers
from tests.support.instances import matching
from tests.support.rig import environment, essence
from tests.support.waiting import until

pytestmark = [pytest.mark.docker, pytest.mark.timeout(900)]


@pytest.fixture
def image(tmp_path):
    context, arguments = tmp_path / "context", {}
    shutil.copytree(brokers.ROOT / "kextd", context / "kextd")
    for name in "Dockerfile", ".dockerignore", "pyproject.toml", "README.md", "requirements.txt":
        shutil.copy(brokers.ROOT / name, context)
    if base := os.environ.get("TEST_BASE_IMAGE"):  # see tests/support/with-docker.sh
        shutil.copytree(os.environ["TEST_WHEELS"], context / "wheels")
        arguments = {"BASE_IMAGE": base, "PIP_NO_INDEX": "1"}
    network = "none" if base else None
    built, _ = docker.from_env(timeout=600).images.build(
        path=str(context), buildargs=arguments, network_mode=network, rm=True
    )
    return built.id


def test_a_killed_container_comes_back_and_publishes_one_right_solution(image, new_rig):
    with brokers.in_container() as servers:
        rig, events = new_rig(on=servers), matching(30_000)
        container = DockerContainer(image).with_kwargs(network_mode="host", read_only=True, cap_drop=["ALL"])
        container.with_volume_mapping(str(rig.config), "/etc/kextd/kextd.toml")
        settings = rig.settings | {"http__host": "127.0.0.1", "http__port": brokers.free_port()}
        for name, value in environment(**settings).items():
            if name.startswith("KEXTD_") and name != "KEXTD_CONFIG":
                container.with_env(name, value)
        with container:
            daemon = container.get_wrapped_container()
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
