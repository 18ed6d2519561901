"""The alert rules and the dashboard, against a real Prometheus."""

import json
import subprocess
import time
from contextlib import closing, contextmanager, suppress
from http.client import HTTPConnection
from urllib.parse import urlencode

import pytest
import yaml

from tests.support import ROOT
from tests.support.brokers import free_port
from tests.support.instances import matching
from tests.support.rig import MATCHING
from tests.support.waiting import until

pytestmark = pytest.mark.tools
PROMETHEUS = ROOT / "deploy" / "prometheus"
(RULES,) = (group["rules"] for group in yaml.safe_load((PROMETHEUS / "alerts.yml").read_text())["groups"])
WINDOWS = MATCHING.replace("[problem]", "[problem]\nwhere = \"type != 'view'\"\nwithdraw_when = \"type == 'cancel'\"")
WINDOWS += '[window]\ntime = "t"\nsize = "2s"\ngrace = "1s"\nidle = "never"\n'


def test_every_alert_has_a_passing_case_and_an_action():
    subprocess.run(["promtool", "check", "config", "prometheus.yml"], cwd=PROMETHEUS, check=True)
    subprocess.run(["promtool", "test", "rules", "alerts.test.yml"], cwd=PROMETHEUS, check=True)
    cases = yaml.safe_load((PROMETHEUS / "alerts.test.yml").read_text())["tests"]
    assert [rule["alert"] for rule in RULES if rule["annotations"]["action"]] == [c["name"] for c in cases]


@contextmanager
def prometheus(daemon, folder):
    """A server that scrapes the daemon. Yields a function that gives a query's series."""
    port, targets = free_port(), [{"targets": [f"127.0.0.1:{daemon.port}"]}]
    scrape = {"job_name": "kextd", "scrape_interval": "500ms", "static_configs": targets}
    (folder / "prometheus.yml").write_text(yaml.dump({"scrape_configs": [scrape]}))

    def ask(query):
        with closing(HTTPConnection("127.0.0.1", port, timeout=10)) as connection:
            connection.request("GET", "/api/v1/query?" + urlencode({"query": query}))
            return json.load(connection.getresponse())["data"]["result"]

    def has_scraped():
        with suppress(OSError, ValueError):
            return ask("count_over_time(kextd_ready[1m]) > 1")

    command = ["prometheus", "--config.file=prometheus.yml", f"--web.listen-address=127.0.0.1:{port}"]
    with subprocess.Popen([*command, "--storage.tsdb.path=data"], cwd=folder, stderr=subprocess.DEVNULL) as server:
        try:
            until(has_scraped)
            yield ask
        finally:
            server.kill()


def raised(ask):
    """The alerts whose condition holds. How long it has to is for promtool's cases."""
    return {rule["alert"] for rule in RULES if ask(rule["expr"])}


def events(count, at, **fields):
    return [event | {"id": f"{at}/{event['id']}", "t": at} | fields for event in matching(count)]


def test_an_endless_mostly_filtered_stream_fills_every_panel_and_raises_only_the_alerts_it_should(new_rig, tmp_path):
    rig = new_rig(WINDOWS.replace("limit = 1", 'limit = 1\nlasts = "4s"') + 'wait = "4s"\n').with_decisions()
    rig.settings |= {
        "tables__bans": json.dumps({"key": "a", "where": "type == 'ban'"}),
        "problem__eligible": "bans == null",
    }
    daemon = rig.start().active()
    panels = json.loads((ROOT / "deploy" / "grafana" / "dashboard.json").read_text())["panels"]
    queries = [target["expr"] for panel in panels for target in panel["targets"]]
    waiting = {query.replace("$job", "kextd").replace("$__rate_interval", "1m") for query in queries}
    assert len(waiting) >= len(panels) > 10

    with prometheus(daemon, tmp_path) as ask:

        def all_have_data():
            now = time.time()
            straggler = events(1, now - 60)
            rig.send(events(200, now) + events(20, now, type="cancel") + events(2000, now, type="view") + straggler)
            daemon.checkpointed()
            waiting.difference_update([q for q in waiting if any(s["value"][1] != "NaN" for s in ask(q))])
            return not waiting

        until(all_have_data, what=lambda: waiting)
        for outcome in "filtered", "withdrawn", "late":
            assert ask(f'rate(kextd_events_total{{outcome="{outcome}"}}[1m]) > 0')
        business = [target["expr"] for panel in panels[1:5] for target in panel["targets"]]
        waiting |= {f"({query}) > 0".replace("$job", "kextd").replace("$__rate_interval", "1m") for query in business}
        until(all_have_data, what=lambda: waiting)
        assert raised(ask) == set()
        rig.send(events(500, time.time() - 60))
        until(lambda: raised(ask) == {"KextdLateEvents"}, what=lambda: raised(ask))
        rig.send([b"junk"])
        until(lambda: raised(ask) == {"KextdLateEvents", "KextdDeadLetters"}, what=lambda: raised(ask))
    subprocess.run(["promtool", "check", "metrics"], input=daemon.get("/metrics")[1], text=True, check=True)


def test_a_silent_partition_that_holds_a_window_open_raises_alerts_until_it_speaks(new_rig, tmp_path):
    rig, long_ago = new_rig(WINDOWS, partitions=2), time.time() - 3600
    with prometheus(rig.start().active(), tmp_path) as ask:
        for partitions, at, alerts in (
            ([0], long_ago, {"KextdWatermarkNotStarted", "KextdWatermarkLagging"}),
            ([1], long_ago, {"KextdWatermarkLagging"}),
            ([0, 1], time.time(), set()),
        ):
            for partition in partitions:
                rig.send(events(1, at), partition)
            until(lambda alerts=alerts: raised(ask) == alerts, what=lambda: raised(ask))
