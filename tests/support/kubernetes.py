"""A Kubernetes API server on loopback. It has no controllers and no nodes, so it admits objects and runs nothing."""

import secrets
import shutil
import subprocess
from contextlib import ExitStack, contextmanager, suppress

from tests.support.brokers import free_port
from tests.support.waiting import until

SERVICE_MONITORS = """
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata: {name: servicemonitors.monitoring.coreos.com}
spec:
  group: monitoring.coreos.com
  scope: Namespaced
  names: {kind: ServiceMonitor, plural: servicemonitors}
  versions:
    - name: v1
      served: true
      storage: true
      schema: {openAPIV3Schema: {type: object, x-kubernetes-preserve-unknown-fields: true}}
"""
"""It stands in for the Prometheus operator's definition, and checks no field."""


def is_installed():
    return all(map(shutil.which, ["kube-apiserver", "etcd", "kubectl"]))


@contextmanager
def api_server(folder):
    """Gives a function that runs kubectl, and returns its output. A warning fails it."""
    etcd, peers, port = f"http://127.0.0.1:{free_port()}", f"http://127.0.0.1:{free_port()}", free_port()
    token, key = secrets.token_hex(), folder / "accounts.key"
    (folder / "tokens.csv").write_text(f"{token},admin,1,system:masters\n")
    (folder / "kubeconfig").touch()
    subprocess.run(["openssl", "genrsa", "-out", key, "2048"], check=True, capture_output=True)
    programs = {
        "etcd": {
            "data-dir": folder / "etcd",
            "listen-client-urls": etcd,
            "advertise-client-urls": etcd,
            "listen-peer-urls": peers,
        },
        "kube-apiserver": {
            "etcd-servers": etcd,
            "bind-address": "127.0.0.1",
            "advertise-address": "127.0.0.1",
            "endpoint-reconciler-type": "none",
            "secure-port": port,
            "cert-dir": folder,
            "token-auth-file": folder / "tokens.csv",
            "service-account-key-file": key,
            "service-account-signing-key-file": key,
            "service-account-issuer": "tests",
            "service-cluster-ip-range": "10.0.0.0/24",
        },
    }
    login = {
        "kubeconfig": folder / "kubeconfig",
        "cache-dir": folder / "cache",
        "server": f"https://127.0.0.1:{port}",
        "certificate-authority": folder / "apiserver.crt",
        "token": token,
    }

    def kubectl(*args, input=None):
        command = ["kubectl", *_flags(login), "--warnings-as-errors", *args]
        done = subprocess.run(command, input=input or "", capture_output=True, text=True, timeout=60)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def is_ready():
        with suppress(AssertionError):
            return kubectl("get", "--raw", "/readyz")

    with ExitStack() as stack, (folder / "log").open("w") as log:
        for program, options in programs.items():
            process = stack.enter_context(subprocess.Popen([program, *_flags(options)], stdout=log, stderr=log))
            stack.callback(process.kill)
        until(is_ready, 90, lambda: (folder / "log").read_text()[-3000:])
        yield kubectl


def _flags(options):
    return [f"--{name}={value}" for name, value in options.items()]
