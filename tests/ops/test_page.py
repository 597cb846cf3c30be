"""The web page, in headless Chromium."""

import json
import re
import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from harness import TIMEOUT_SECONDS, until

KEYS = ['"><script>document.title="run"</script>', "<img src=x onerror=alert(1)>", "z" * 300]
RELEASED_SERVER_FIELDS = ["state", "address", "zone", "regions", "leaders", "cache", "memtables", "disk"]
RELEASED_SAMPLE_FIELDS = ["time_ms", "read", "written", "get_p50", "get_p99", "write_p50", "write_p99"]
# Whether each band of the heat map, which is one row of its canvas, shows any traffic.
PAINTED_BANDS = """() => {
    const canvas = document.querySelector("#heat canvas");
    const row = (y) => canvas.getContext("2d").getImageData(0, y, canvas.width, 1).data;
    return Array.from({ length: canvas.height }, (_, y) => row(y).some((byte) => byte > 0));
}"""

expect.set_options(timeout=TIMEOUT_SECONDS * 1000)


@pytest.fixture
def page():
    with sync_playwright() as playwright:
        only_loopback = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
        browser = playwright.chromium.launch(
            executable_path=shutil.which("chromium"), args=[only_loopback, "--no-proxy-server"]
        )
        yield browser.new_page(viewport={"width": 1280, "height": 900})
        browser.close()


def collect_errors(page):
    """Returns a list that receives the page's exceptions and console errors."""
    errors = []
    page.on("pageerror", lambda error: errors.append(str(error)))
    page.on("console", lambda message: message.type == "error" and errors.append(message.text))
    return errors


def internals(page):
    """The only region server's row of the table of replication and compaction, by heading."""
    headings, cells = (line.split("\t") for line in page.locator("#internals").inner_text().strip().splitlines())
    return dict(zip(headings, cells, strict=True))


def test_the_page_draws_the_overview_of_a_master_of_the_last_release(cluster, page):
    master = cluster.servers[0]

    def sampled_overview():
        overview = json.loads(master.fetch("/page/overview/*"))
        return overview if overview["samples"] else None

    overview = until(sampled_overview, "the master has taken a sample")
    overview["servers"] = [{field: each[field] for field in RELEASED_SERVER_FIELDS} for each in overview["servers"]]
    overview["samples"] = [{field: each[field] for field in RELEASED_SAMPLE_FIELDS} for each in overview["samples"]]
    del overview["usage"]
    page.route("**/page/overview/*", lambda route: route.fulfill(json=overview))
    errors = collect_errors(page)

    page.goto(master.url)
    expect(page.locator("#internals td")).to_have_text([overview["servers"][0]["address"], *"–" * 7])
    expect(page.locator("#usage-section")).to_be_hidden()
    expect(page.locator("#stalls .legend")).to_have_text("Stalled regions –")
    expect(page.locator("#tables")).to_contain_text("No tables yet")
    assert errors == []


def test_the_usage_panel_shows_names_as_text(cluster, page):
    master = cluster.servers[0]
    overview = json.loads(master.fetch("/page/overview/*"))
    overview["usage"]["lines"][0]["name"] = overview["usage"]["currency"] = KEYS[1]
    overview["usage"]["notes"] = [KEYS[1]]
    page.route("**/page/overview/*", lambda route: route.fulfill(json=overview))

    page.goto(master.url)
    expect(page.locator("#usage td").first).to_have_text(KEYS[1])
    expect(page.locator("#usage-notes")).to_contain_text(KEYS[1])
    assert page.locator("main img").count() == 0


def test_the_page_follows_the_cluster_and_shows_keys_as_text(cluster, page):
    """Kills servers of the shared cluster, so it must be the last test of this file."""
    leader = cluster.run("status")[0]["leading_master"]
    master = next(server for server in cluster.servers if server.role == "master" and server.address != leader)
    errors = collect_errors(page)
    requests = []
    page.on("request", lambda request: requests.append(request.url))

    page.goto(master.url)
    expect(page.locator("#health")).to_have_text("All is well")
    expect(page.locator("#tables")).to_contain_text("No tables yet")
    expect(page.locator("#servers")).to_contain_text("<b>east</b>")

    cluster.run("table", "create", "keys", "--family", "f", "--replicas", "1", *(f"--split={key}" for key in KEYS))
    cluster.run("table", "create", "app:größe", "--family", "f", "--replicas", "1")
    cluster.run("put", "keys", "row", "f:q", "value")
    page.get_by_role("link", name="app:größe").click()
    expect(page.locator("#heat-table")).to_have_text("table app:größe")
    page.get_by_role("link", name="keys").click()
    expect(page.locator("#regions td:nth-child(2)")).to_have_text(["first key", *KEYS[:2], "z" * 64 + "…"])
    assert page.locator("main img, main script, td b").count() == 0

    def shows_the_reads():
        cluster.run("get", "keys", "row", *["--row=row"] * 200)
        rate = page.locator("#figures dd").first.inner_text()
        return rate != "0" and "100.0%" in page.locator("#layers").inner_text() and any(page.evaluate(PAINTED_BANDS))

    until(shows_the_reads, "the page shows the reads")
    assert page.evaluate(PAINTED_BANDS) == [False, False, True, False]
    assert page.locator("#layers").inner_text().split()[:2] == ["Memtable", "100.0%"]

    def shows_the_syncs():
        cluster.run("put", "keys", "row", "f:q", "value")
        return re.fullmatch(r"[\d.]+ (µs|ms|s)", internals(page)["Log sync, p99"])

    until(shows_the_syncs, "the page shows the log's syncs")
    assert internals(page)["Level-0 runs"] == "0"
    cluster.run("flush", "keys")
    until(lambda: internals(page)["Level-0 runs"] == "1", "the page shows the flush")
    assert (internals(page)["Follower lag"], internals(page)["Stalled regions"]) == ("0 entries", "0")

    names = page.locator("#usage td:first-child")
    expect(names).to_have_text(["keys", "app:größe", "(overhead)", "(total)"])
    expect(page.locator("#usage tbody tr:first-child td:nth-child(4)")).not_to_have_text("0")
    expect(page.locator("#usage th").last).to_have_text("USD a month")
    expect(page.locator("#usage-period")).to_contain_text("of the last")

    def charted(field):
        return any(sample[field] for sample in json.loads(master.fetch("/page/overview/keys"))["samples"])

    until(lambda: charted("sync_p99") and charted("store_requests"), "the charts have the syncs and the flush")

    page.set_viewport_size({"width": 390, "height": 800})
    until(lambda: page.evaluate("document.documentElement.scrollWidth") <= 390, "the page fits a phone")

    region_server = next(server for server in cluster.servers if server.role == "regionserver")
    region_server.kill()
    expect(page.locator("#problems")).to_contain_text(f"region server {region_server.address} is down")
    expect(page.locator("#internals td")).to_have_text([region_server.address, *"–" * 7])
    assert errors == []
    assert all(url.startswith(master.url) for url in requests)

    master.kill()
    expect(page.locator("#health")).to_have_text("No news from the cluster")
