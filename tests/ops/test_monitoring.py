"""Metrics, and the alerts and the dashboard that are built on them."""

import fnmatch
import json
import os
import re
from pathlib import Path

import pytest
import yaml

from harness import DEPLOY, ROOT, run

MONITORING = DEPLOY / "monitoring"
RULES = yaml.safe_load((MONITORING / "alerts.yml").read_text())["groups"][0]["rules"]
PANELS = json.loads((MONITORING / "dashboard.json").read_text())["panels"]
QUERIES = [target["expr"].replace("$__rate_interval", "1m") for panel in PANELS for target in panel["targets"]]
MANUAL = (ROOT / "docs/monitoring.md").read_text()
DOCUMENTS = {
    str(path.relative_to(ROOT)): path.read_text()
    for path in [ROOT / "README.md", *(ROOT / "docs").rglob("*.md"), *DEPLOY.rglob("*")]
    if path.is_file()
}
STORE_SERIES = re.compile(r'terrace_store_request\w+\{kind="[a-z]+",purpose="[a-z_]+"(,le="[^"]+")?\}')
FLUSH_REQUESTS = re.compile(r'terrace_store_requests_total\{kind="\w+",purpose="flush"\}')
# The crates, and the log target of slow requests.
NOT_METRICS = {f"terrace_{manifest.parent.name}" for manifest in ROOT.glob("*/Cargo.toml")} | {"terrace_slow"}
# Only a server with certificates has these, and this cluster has none.
TLS_METRICS = {"terrace_certificate_expiry_seconds": "gauge", "terrace_certificate_reload_failing": "gauge"}


@pytest.fixture(scope="module")
def served(cluster):
    """The type of each metric that a master, a region server or a gateway serves, by name."""
    pages = "".join(server.fetch("/metrics") for server in cluster.servers)
    return dict(re.findall(r"^# TYPE (\w+) (\w+)$", pages, re.MULTILINE)) | TLS_METRICS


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
    def fixed(names):
        """Leaves out the series of the new table, and those that appear with the first store request of their kind."""
        return {name for name in names if not STORE_SERIES.fullmatch(name) and 'table="t"' not in name}

    before = [fixed(series(server)) for server in cluster.servers]
    cluster.run("table", "create", "t", "--family", "f", "--replicas", "1", "--split", "m")
    cluster.run("put", "t", "a", "f:q", "v")
    cluster.run("get", "t", "a", "--row", "b", "--row", "z")
    after = [series(server) for server in cluster.servers]
    assert [fixed(each) for each in after] == before

    def total(name):
        return sum(each.get(name, 0) for each in after)

    assert (total('terrace_call_rows_total{call="get"}'), total('terrace_call_rows_total{call="write"}')) == (3, 1)
    assert (total("terrace_master_leading"), total("terrace_cluster_regions"), total("terrace_leaders")) == (1, 2, 2)
    assert total('terrace_table_rows_total{table="t",call="get"}') == 3
    assert total("terrace_raft_sync_seconds_count") > 0
    assert total('terrace_raft_elections_total{outcome="won"}') >= 3

    cluster.run("flush", "t")
    after = [series(server) for server in cluster.servers]
    assert total("terrace_level0_runs") == 1
    flushes = [value for each in after for name, value in each.items() if FLUSH_REQUESTS.fullmatch(name)]
    assert sum(flushes) > 0


def test_docs_and_deploy_name_only_metrics_that_are_served(served):
    histograms = [name for name, kind in served.items() if kind == "histogram"]
    names = [*served, *(name + suffix for name in histograms for suffix in ["_bucket", "_sum", "_count"])]
    # A name may have a wildcard, as terrace_raft_* does.
    mentions = {(path, word) for path, text in DOCUMENTS.items() for word in re.findall(r"\bterrace_[\w*]+", text)}
    assert {path for path, _ in mentions} >= {"docs/monitoring.md", "deploy/monitoring/dashboard.json"}
    assert {
        (path, word) for path, word in mentions if word not in NOT_METRICS and not fnmatch.filter(names, word)
    } == set()


def test_docs_name_counters_in_full(served):
    """A name that lacks its prefix would escape the test above. Short names of gauges are also the names of fields."""
    words = {(path, word) for path, text in DOCUMENTS.items() for word in re.findall(r"`(?!terrace_)(\w+_\w+)`", text)}
    assert {
        (path, word) for path, word in words if word.endswith("_total") or f"terrace_{word}_total" in served
    } == set()


def test_the_manual_has_a_row_for_each_metric(served):
    first_cells = " ".join(re.findall(r"^\| (`terrace_[^|]+)\|", MANUAL, re.MULTILINE))
    assert set(re.findall(r"terrace_\w+", first_cells)) == served.keys()


def test_every_released_metric_is_still_served_with_its_type(served):
    lines = Path(__file__).with_name("released_metrics.txt").read_text().splitlines()
    released = dict(line.split() for line in lines if not line.startswith("#"))
    assert {name: served.get(name) for name in released} == released


def test_the_manual_explains_exactly_the_alerts():
    assert re.findall(r"^\| `(Terrace\w+)`", MANUAL, re.MULTILINE) == [rule["alert"] for rule in RULES]


def test_prometheus_reads_the_configuration_and_the_dashboards_queries(tmp_path):
    promtool("check", "config", "--syntax-only", MONITORING / "prometheus.yml")
    rules = [{"record": f"query{number}", "expr": query} for number, query in enumerate(QUERIES)]
    (tmp_path / "queries.yml").write_text(json.dumps({"groups": [{"name": "dashboard", "rules": rules}]}))
    promtool("check", "rules", tmp_path / "queries.yml", MONITORING / "alerts.yml")


def test_each_alert_fires_when_it_should_and_only_then():
    promtool("test", "rules", Path(__file__).with_name("alerts_test.yml"))
