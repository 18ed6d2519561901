"""The page in headless Chromium."""

import json
import shutil

import pytest

from tests.support.rig import kextd

pytestmark = pytest.mark.tools
HOSTILE = "<img src=x onerror=document.title='run'></td>{{7*7}}$\\frac$\u202e" + "W" * 80
PROBLEM = f"""
window = {{ size = "1h", time = "t", wait = "2h", timezone = "Europe/Oslo" }}
[problem]
id = "id"
[[problem.constraints]]
name = {json.dumps(HOSTILE)}
type = "budget"
cost = "cost"
per = "key"
limit = 12
period = "1d"
"""


@pytest.fixture(scope="module")
def opened():
    """Opens a file at a width, with no network, and checks what holds for any page."""
    from playwright.sync_api import sync_playwright  # only `make test-tools` installs it

    assert shutil.which("chromium"), "install Chromium"
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))

        def open_at(path, width):
            page, heard = browser.new_page(viewport={"width": width, "height": 800}, offline=True), []
            page.on("request", lambda request: heard.append(request.url))
            page.on("console", lambda message: heard.append(message.text))
            page.goto(path.as_uri())
            assert heard == [path.as_uri()]
            assert page.evaluate("document.documentElement.scrollWidth") <= width
            assert page.locator("svg:visible").count() == page.locator("figure").count() >= 4
            assert min(text.bounding_box()["height"] for text in page.locator("svg:visible text").all()) >= 8
            return page

        yield open_at


def test_a_year_of_windows_is_a_small_page_in_which_a_users_text_stays_text(tmp_path, opened):
    events = [
        {"id": n, "t": 1_704_067_200 + 1200 * n, "weight": 1 + n * 7 % 13, "cost": 1, "key": HOSTILE[: 60 + n % 2]}
        for n in range(3 * 24 * 366)
    ]
    (tmp_path / "kextd.toml").write_text(PROBLEM)
    (tmp_path / "<b>.jsonl").write_text("\n".join(map(json.dumps, [*events, events[0] | {"cost": HOSTILE, "id": "x"}])))
    kextd("solve", "<b>.jsonl", "--skip-bad-rows", "--report", "r.html", cwd=tmp_path)
    assert (tmp_path / "r.html").stat().st_size < 500_000
    for width in 1280, 360:
        page = opened(tmp_path / "r.html", width)
        assert page.title() == "kextd: <b>.jsonl"
        assert page.locator("img, script").count() == 0
        for section in "outcomes", "limits", "rejected":
            assert HOSTILE[:40] in page.inner_text(f"#{section}")
        assert "\u202e" not in page.inner_text("body")
        assert "hour of the day" in page.inner_text("#limits")
        assert "then refused" in page.inner_text("#waits")


def test_the_demo_writes_one(tmp_path, opened):
    kextd("demo", "--report", tmp_path / "r.html")
    assert opened(tmp_path / "r.html", 1280).inner_text("#gain").startswith("+")
