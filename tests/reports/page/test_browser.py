"""The page in a real browser: no errors, nothing wider than the screen, and no request for anything."""

import shutil

import pytest
from playwright.sync_api import sync_playwright

from reports.page.render import render
from reports.page.side_by_side import render_side_by_side
from study.plans.registry import results_of
from tests.reports.page.test_page import GROWING, SENSITIVE, searched
from tests.reports.tables_of_results import results

LONG = "a_name_without_any_space_" * 4
QUIET = "--disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-component-update"


def two_studies():
    made = results("sensitivity", SENSITIVE)
    return render_side_by_side([results_of(made.metadata, made.runs)] * 2, [LONG, "other"])[0]


PAGES = {
    "sensitivity": lambda: render(results("sensitivity", SENSITIVE, name=LONG, simulated=True)),
    "scale": lambda: render(results("scale", GROWING)),
    "search": lambda: render(searched(8)),
    "grid": lambda: render(results("grid", [(LONG, {}, 0.7), ("b", {}, 0.7)])),
    "two studies": two_studies,
}


@pytest.fixture(scope="module")
def browser():
    if not (path := shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")):
        pytest.skip("there is no Chromium on the PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=QUIET.split())


@pytest.mark.parametrize("name", PAGES)
def test_a_page_fits_and_asks_for_nothing(name, browser, tmp_path):
    (file := tmp_path / "report.html").write_text(PAGES[name]()["report.html"], encoding="utf-8")
    page, events = browser.new_page(), []
    page.on("request", lambda request: events.append(request.url))
    page.on("console", lambda message: events.append(message.text))
    page.on("pageerror", events.append)
    page.goto(file.as_uri())
    assert page.evaluate("document.querySelector('.answer').getBoundingClientRect().top") < 400
    page.evaluate("document.querySelectorAll('details').forEach(one => one.open = true)")
    for media, width in (("screen", 1280), ("screen", 360), ("print", 718)):
        page.emulate_media(media=media)
        page.set_viewport_size({"width": width, "height": 800})
        assert page.evaluate("document.documentElement.scrollWidth") <= width, media
        assert page.evaluate("Math.max(...[...document.images].map(image => image.width))") < width, media
    assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
    assert [event for event in events if not str(event).startswith("data:")] == [file.as_uri()]
