"""The web page, in headless Chromium."""

import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from harness import PATIENCE_SECONDS, until

KEYS = ['"><script>document.title="run"</script>', "<img src=x onerror=alert(1)>", "z" * 300]
INKED_BANDS = """() => {
    const canvas = document.querySelector("#heat canvas");
    const row = (y) => canvas.getContext("2d").getImageData(0, y, canvas.width, 1).data;
    return Array.from({ length: canvas.height }, (_, y) => row(y).some((byte) => byte > 0));
}"""

expect.set_options(timeout=PATIENCE_SECONDS * 1000)


@pytest.fixture
def page():
    with sync_playwright() as playwright:
        only_loopback = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
        browser = playwright.chromium.launch(
            executable_path=shutil.which("chromium"), args=[only_loopback, "--no-proxy-server"]
        )
        yield browser.new_page(viewport={"width": 1280, "height": 900})
        browser.close()


def test_the_page_follows_the_cluster_and_shows_keys_as_text(cluster, page):
    leader = cluster.run("status")[0]["leading_master"]
    master = next(server for server in cluster.servers if server.role == "master" and server.address != leader)
    mishaps, requests = [], []
    page.on("pageerror", lambda error: mishaps.append(str(error)))
    page.on("console", lambda message: message.type == "error" and mishaps.append(message.text))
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
        return rate != "0" and "100.0%" in page.locator("#layers").inner_text() and any(page.evaluate(INKED_BANDS))

    until(shows_the_reads, "the page shows the reads")
    assert page.evaluate(INKED_BANDS) == [False, False, True, False]
    assert page.locator("#layers").inner_text().split()[:2] == ["Memtable", "100.0%"]

    page.set_viewport_size({"width": 390, "height": 800})
    until(lambda: page.evaluate("document.documentElement.scrollWidth") <= 390, "the page fits a phone")

    region_server = next(server for server in cluster.servers if server.role == "regionserver")
    region_server.kill()
    expect(page.locator("#problems")).to_contain_text(f"region server {region_server.address} is down")
    assert mishaps == []
    assert all(url.startswith(master.url) for url in requests)

    master.kill()
    expect(page.locator("#health")).to_have_text("No news from the cluster")
