"""What kustomize builds from each overlay."""

import fcntl
import os
import shutil
import subprocess
import sys
from functools import cache
from pathlib import Path

import pytest
import yaml

from kextd import config
from kextd.metrics import Metrics
from tests.support import ROOT, kubernetes

pytestmark = [pytest.mark.tools, pytest.mark.timeout(600)]
KUBERNETES = ROOT / "deploy" / "kubernetes"
VERSION = "v5.8.2"


def kustomize():
    """Built once, into .cache."""
    (folder := ROOT / ".cache" / f"kustomize-{VERSION}").mkdir(parents=True, exist_ok=True)
    with (folder / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (folder / "kustomize").exists():
            assert shutil.which("go"), "building kustomize needs Go 1.26 on PATH"
            module = f"sigs.k8s.io/kustomize/kustomize/v5@{VERSION}"
            subprocess.run(["go", "install", module], env=os.environ | {"GOBIN": str(folder)}, check=True)
    return folder / "kustomize"


@cache
def built(overlay):
    """Its objects, by kind."""
    text = subprocess.check_output([kustomize(), "build", KUBERNETES / overlay])
    objects = list(yaml.safe_load_all(text))
    by_kind = {each["kind"]: each for each in objects}
    assert len(by_kind) == len(objects)
    return by_kind


def settings_of(objects, folder, monkeypatch):
    """As the container would load them."""
    pod = objects["Deployment"]["spec"]["template"]["spec"]
    assert objects["ConfigMap"]["metadata"]["name"] in [
        v["configMap"]["name"] for v in pod["volumes"] if "configMap" in v
    ]
    (folder / "kextd.toml").write_text(objects["ConfigMap"]["data"]["kextd.toml"])
    for variable in pod["containers"][0].get("env", []):
        monkeypatch.setenv(variable["name"], variable["value"])
    return config.load(folder / "kextd.toml")


@pytest.mark.parametrize("overlay", sorted(folder.name for folder in KUBERNETES.iterdir()))
def test_an_overlay_builds_valid_objects_that_find_each_other(overlay, tmp_path, monkeypatch):
    objects = dict(built(overlay))
    listed = yaml.safe_load((KUBERNETES / overlay / "kustomization.yaml").read_text())
    used = {"kustomization.yaml", *listed["resources"], *(patch["path"] for patch in listed.get("patches", []))}
    assert {path.name for path in (KUBERNETES / overlay).glob("*.yaml")} <= used

    pod, service = objects["Deployment"]["spec"]["template"]["metadata"], objects["Service"]
    for selector in service["spec"]["selector"], objects["PodDisruptionBudget"]["spec"]["selector"]["matchLabels"]:
        assert selector.items() <= pod["labels"].items()
    if monitor := objects.pop("ServiceMonitor", None):  # the validator has no schema for it
        assert monitor["spec"]["selector"]["matchLabels"].items() <= service["metadata"]["labels"].items()
        assert [each["port"] for each in monitor["spec"]["endpoints"]] == [p["name"] for p in service["spec"]["ports"]]

    (output := tmp_path / "built.yaml").write_text(yaml.safe_dump_all(objects.values()))
    validate = Path(sys.executable).with_name("kubernetes-validate")
    report = subprocess.run([validate, "--strict", output], capture_output=True, text=True)
    assert (report.returncode, report.stdout.count(" passed for ")) == (0, len(objects)), report.stdout + report.stderr
    assert settings_of(objects, tmp_path, monkeypatch).problem.k() == 1


@pytest.mark.parametrize("overlay", ["base", "autoscaling"])
def test_a_replica_that_is_left_with_every_shard_stays_within_the_sizing_rule(overlay, tmp_path, monkeypatch):
    objects = built(overlay)
    settings = settings_of(objects, tmp_path, monkeypatch)
    (container,) = objects["Deployment"]["spec"]["template"]["spec"]["containers"]
    shards = 1 if settings.kafka.layout == "topic" else objects["HorizontalPodAutoscaler"]["spec"]["maxReplicas"]
    memory = int(container["resources"]["limits"]["memory"].removesuffix("Gi")) * 2**30
    assert shards * settings.limits.max_state_bytes <= memory / 4


def test_the_autoscaler_reads_a_metric_that_exists_and_adds_replicas_that_work(tmp_path, monkeypatch):
    objects = built("autoscaling")
    scaler, deployment = objects["HorizontalPodAutoscaler"]["spec"], objects["Deployment"]
    assert scaler["scaleTargetRef"]["name"] == deployment["metadata"]["name"]
    assert "replicas" not in deployment["spec"]

    settings = settings_of(objects, tmp_path, monkeypatch)
    assert settings.kafka.layout in ("keyed", "spread")
    assert scaler["maxReplicas"] <= settings.kafka.input_partitions
    (name,) = (metric["pods"]["metric"]["name"] for metric in scaler["metrics"] if metric["type"] == "Pods")
    assert Metrics(settings.limits, list, bool).registry.get_sample_value(name) == 0


@pytest.mark.skipif(not kubernetes.is_installed(), reason="needs kube-apiserver, etcd and kubectl on PATH")
def test_an_api_server_takes_each_overlay_under_the_restricted_pod_security_standard(tmp_path):
    with kubernetes.api_server(tmp_path) as kubectl:
        kubectl("apply", "-f", "-", input=kubernetes.SERVICE_MONITORS)
        kubectl("wait", "--for=condition=Established", "crd/servicemonitors.monitoring.coreos.com")
        for overlay in sorted(KUBERNETES.iterdir()):
            kubectl("create", "namespace", overlay.name)
            kubectl("label", "namespace", overlay.name, "pod-security.kubernetes.io/warn=restricted")
            applied = kubectl("apply", "-n", overlay.name, "--validate=strict", "-k", overlay)
            assert applied.count(" created") == len(built(overlay.name))
        with pytest.raises(AssertionError, match="PodSecurity"):
            kubectl("create", "deployment", "unconfined", "-n", "base", "--image=kextd")
