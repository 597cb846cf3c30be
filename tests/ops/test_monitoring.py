"""Metrics, and the alerts and the dashboard that are built on them."""

import json
import os
import re
from pathlib import Path

import yaml

from harness import DEPLOY, ROOT, run

MONITORING = DEPLOY / "monitoring"
RULES = yaml.safe_load((MONITORING / "alerts.yml").read_text())["groups"][0]["rules"]
PANELS = json.loads((MONITORING / "dashboard.json").read_text())["panels"]
QUERIES = [target["expr"].replace("$__rate_interval", "1m") for panel in PANELS for target in panel["targets"]]
MANUAL = (ROOT / "docs/monitoring.md").read_text()


def promtool(*arguments, **options):
    return run(os.environ.get("PROMTOOL", "promtool"), *arguments, **options)


def series(server):
    lines = server.fetch("/metrics").splitlines()
    return {name: float(value) for name, value in (line.rsplit(" ", 1) for line in lines if not line.startswith("#"))}


def test_every_role_is_healthy_and_has_metrics_that_promtool_accepts(cluster):
    for server in cluster.servers:
        assert (server.fetch("/healthz"), server.fetch("/readyz")) == ("ok\n", "ready\n")
        promtool("check", "metrics", input=server.fetch("/metrics"))
        assert all(name.startswith("terrace_") for name in series(server))


def test_calls_are_counted_and_add_no_series(cluster):
    before = [series(server).keys() for server in cluster.servers]
    cluster.run("table", "create", "t", "--family", "f", "--replicas", "1", "--split", "m")
    cluster.run("put", "t", "a", "f:q", "v")
    cluster.run("get", "t", "a", "--row", "b", "--row", "z")
    after = [series(server) for server in cluster.servers]
    assert [each.keys() for each in after] == before

    def total(name):
        return sum(each.get(name, 0) for each in after)

    assert (total('terrace_call_rows_total{call="get"}'), total('terrace_call_rows_total{call="write"}')) == (3, 1)
    assert (total("terrace_master_leading"), total("terrace_cluster_regions"), total("terrace_leaders")) == (1, 2, 2)


def test_alerts_dashboard_and_manual_name_only_metrics_that_exist(cluster):
    exposed = "".join(server.fetch("/metrics") for server in cluster.servers)
    texts = [*QUERIES, *(rule["expr"] for rule in RULES), *re.findall(r"`(terrace_\w+)[`{]", MANUAL)]
    named = set(re.findall(r"terrace_\w+", " ".join(texts)))
    assert named - set(re.findall(r"terrace_\w+", exposed)) == set()


def test_the_manual_explains_exactly_the_alerts():
    assert re.findall(r"^\| `(Terrace\w+)`", MANUAL, re.MULTILINE) == [rule["alert"] for rule in RULES]


def test_prometheus_reads_the_configuration_and_the_dashboards_queries(tmp_path):
    promtool("check", "config", "--syntax-only", MONITORING / "prometheus.yml")
    rules = [{"record": f"query{number}", "expr": query} for number, query in enumerate(QUERIES)]
    (tmp_path / "queries.yml").write_text(json.dumps({"groups": [{"name": "dashboard", "rules": rules}]}))
    promtool("check", "rules", tmp_path / "queries.yml", MONITORING / "alerts.yml")


def test_each_alert_fires_when_it_should_and_only_then():
    promtool("test", "rules", Path(__file__).with_name("alerts_test.yml"))
