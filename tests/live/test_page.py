"""The page, in a real browser.

`python -m tests.live.test_page` takes the manual's picture of it.
"""

import contextlib
import http.server
import shutil
import tempfile
import threading
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright

pytestmark = pytest.mark.slow
BROWSERS = "chromium", "chromium-browser", "google-chrome"
expect.set_options(timeout=60_000)


@contextlib.contextmanager
def new_page():
    if not (browser := next(filter(None, map(shutil.which, BROWSERS)), None)):
        pytest.skip("needs a browser: put chromium on the path")
    with sync_playwright() as playwright:
        chromium = playwright.chromium.launch(executable_path=browser, args=["--no-proxy-server"])
        yield chromium.new_page(viewport={"width": 952, "height": 600})


@pytest.fixture
def page():
    with new_page() as page:
        yield page


def test_it_keeps_itself_up_to_date_and_shows_names_as_text(page, serve):
    process, client = serve()
    fetched, faults = [], []
    page.on("request", lambda request: fetched.append(request.url))
    page.on("console", lambda message: faults.append(message.text))
    page.on("pageerror", faults.append)
    page.goto(str(client.base_url))
    expect(page.get_by_text("No scores yet")).to_be_visible()

    name = "<img src=x onerror=alert(1)>"
    for start in range(0, 1200, 100):
        ids = range(start, start + 100)
        client.post("/predict", json=[{"id": n, "features": {name: n % 7}} for n in ids])
        client.post("/label", json=[{"id": n, "target": n % 7 + n % 3} for n in ids[:90]])
    expect(page.locator("#learned")).to_have_text("1,080")
    expect(page.locator("#waiting")).to_have_text("120")
    expect(page.locator("#columns li")).to_have_text(f"{name}number")
    assert float(page.inner_text("#rmse")) == pytest.approx(
        client.get("/status").json()["rmse"], 1e-3
    )
    for line in page.locator("svg path").all():
        assert line.bounding_box()["width"] > 400
    assert (page.locator("svg path").count(), page.locator("img").count(), faults) == (4, 0, [])
    assert all(url.startswith(str(client.base_url)) for url in fetched)

    process.kill()
    expect(page.get_by_role("status")).to_contain_text("does not answer")


def test_it_asks_for_the_token(page, serve):
    page.goto(str(serve(token="s3cret")[1].base_url))
    for token, said in ("wrong", "That token is wrong"), ("s3cret", "Up to date"):
        expect(page.locator("main")).to_be_hidden()
        page.get_by_label("Token").fill(token)
        page.get_by_role("button").click()
        expect(page.get_by_role("status")).to_contain_text(said)
    page.reload()
    expect(page.locator("#learned")).to_have_text("0")
    assert "s3cret" not in page.url


def test_another_sites_page_can_neither_read_nor_teach_it(page, serve):
    class OtherSite(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.send_header("Content-Type", "text/html")
            self.end_headers()

    _, client = serve()
    attempts = """async (service) => {
        const body = '{"features": {"x": 1}, "target": 1}', method = "POST";
        const headers = {"Content-Type": "application/json"};
        const outcomes = await Promise.allSettled([
            fetch(service + "/status"),
            fetch(service + "/learn", {method, body, headers}),
            fetch(service + "/learn", {method, body, headers, mode: "no-cors"}),
        ]);
        return outcomes.map((outcome) => outcome.value?.type ?? "blocked");
    }"""
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), OtherSite) as site:
        threading.Thread(target=site.serve_forever, daemon=True).start()
        page.goto(f"http://127.0.0.1:{site.server_port}")
        outcomes = page.evaluate(attempts, str(client.base_url).rstrip("/"))
        site.shutdown()
    assert outcomes[:2] == ["blocked", "blocked"]
    assert outcomes[2] in ("opaque", "blocked")
    assert client.get("/status").json()["learned"] == 0


def take_picture(folder, picture):
    """Of the demo's sales, hour by hour, with labels a day late and one in 20 lost."""
    import io
    from unittest import mock

    import polars as pl

    import adaptree
    from adaptree.cli import sales
    from benchmarks.live import Service

    table = pl.read_csv(io.BytesIO(sales.as_csv(50_000, seed=0)), try_parse_dates=True)
    rows, store = table.drop_nulls("units")[-7000:].to_dicts(), folder / "shop.live"
    with adaptree.Live(store) as live, mock.patch("adaptree.live.stream.time") as clock:
        targets = [row.pop("units") for row in rows]
        for number, row in enumerate(rows):
            clock.time.return_value = row["time"].timestamp()
            live.predict(row, id=number)
            if number >= 24 and number % 20:
                live.label(number - 24, targets[number - 24])
    with Service(store, "--expire", "9999w") as service, new_page() as page:
        page.goto(f"http://127.0.0.1:{service.port}")
        expect(page.get_by_role("status")).to_contain_text("Up to date")
        page.screenshot(path=picture, full_page=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        take_picture(Path(name), Path(__file__).parents[2] / "docs" / "live.png")
