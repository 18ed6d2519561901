"""The alert rules and the dashboard, against a real Prometheus."""

import json
import subprocess
from contextlib import closing, suppress
from http.client import HTTPConnection
from urllib.parse import urlencode

import pytest
import yaml

from tests.support.brokers import ROOT, free_port
from tests.support.instances import matching
from tests.support.waiting import until

pytestmark = pytest.mark.tools
PROMETHEUS = ROOT / "deploy" / "prometheus"


def test_every_alert_has_a_passing_case_and_an_action():
    subprocess.run(["promtool", "check", "config", "prometheus.yml"], cwd=PROMETHEUS, check=True)
    subprocess.run(["promtool", "test", "rules", "alerts.test.yml"], cwd=PROMETHEUS, check=True)
    (group,) = yaml.safe_load((PROMETHEUS / "alerts.yml").read_text())["groups"]
    cases = yaml.safe_load((PROMETHEUS / "alerts.test.yml").read_text())["tests"]
    assert [rule["alert"] for rule in group["rules"] if rule["annotations"]["action"]] == [c["name"] for c in cases]


def test_every_panel_has_data_from_a_daemon_under_load(rig, tmp_path):
    daemon, port = rig.start().active(), free_port()
    scrape = {
        "job_name": "kextd",
        "scrape_interval": "1s",
        "static_configs": [{"targets": [f"127.0.0.1:{daemon.port}"]}],
    }
    (tmp_path / "prometheus.yml").write_text(yaml.dump({"scrape_configs": [scrape]}))
    panels = json.loads((ROOT / "deploy" / "grafana" / "dashboard.json").read_text())["panels"]
    queries = [target["expr"] for panel in panels for target in panel["targets"]]
    waiting = {query.replace("$job", "kextd").replace("$__rate_interval", "1m") for query in queries}
    assert len(waiting) >= len(panels) > 10

    def has_data(query):
        with suppress(OSError, ValueError), closing(HTTPConnection("127.0.0.1", port, timeout=10)) as connection:
            connection.request("GET", "/api/v1/query?" + urlencode({"query": query}))
            return json.load(connection.getresponse()).get("data", {}).get("result")

    def all_have_data():
        rig.send([*matching(500), b"junk", {"kextd": "end", "stream": "x"}])
        daemon.checkpointed()
        waiting.difference_update([query for query in waiting if has_data(query)])
        return not waiting

    command = [
        "prometheus",
        "--config.file=prometheus.yml",
        "--storage.tsdb.path=data",
        f"--web.listen-address=127.0.0.1:{port}",
    ]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL) as prometheus:
        try:
            until(all_have_data, what=lambda: waiting)
        finally:
            prometheus.kill()
    subprocess.run(["promtool", "check", "metrics"], input=daemon.get("/metrics")[1], text=True, check=True)
