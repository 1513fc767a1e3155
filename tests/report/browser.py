"""A real browser for tests. A console error, or a request that would leave this machine, fails the test."""

import os
import shutil
from urllib.parse import urlsplit

import pytest

from mpp_dist.report import model_data, render
from mpp_dist.results.result import load
from tests.support import unavailable

WIDTHS = (1280, 400)
CLIPPED_TITLES = """[...document.querySelectorAll(".xtitle, .ytitle, .y2title")].filter((title) => {
    const [inner, outer] = [title, title.closest("svg")].map((node) => node.getBoundingClientRect());
    const beyond = [outer.left - inner.left, outer.top - inner.top, inner.right - outer.right];
    return Math.max(...beyond, inner.bottom - outer.bottom) > 1;
}).map((title) => title.textContent)"""
FRONT_FITS = "() => !window.scatter?.clientWidth || scatter.layout?.width === scatter.clientWidth"
QUIET = [
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None:
        unavailable("chromium")
    with sync_playwright() as playwright:
        # The 3D view gets WebGL in software, since test machines have no graphics card.
        launched = playwright.chromium.launch(
            executable_path=program, args=[*QUIET, "--enable-unsafe-swiftshader"]
        )
        yield launched
        launched.close()


@pytest.fixture
def page(browser):
    """`page.faults` lists what went wrong so far; a test that expects an error clears it."""
    context = browser.new_context(viewport={"width": 1440, "height": 900})
    context.set_default_timeout(120_000)
    page = context.new_page()
    page.faults = []

    def is_outside(url):
        return urlsplit(url).scheme in ("http", "https") and urlsplit(url).hostname not in (
            "127.0.0.1",
            "localhost",
        )

    def refuse(route):
        page.faults.append(f"asked for {route.request.url}")
        route.abort()

    context.route(is_outside, refuse)
    page.on("console", lambda message: message.type == "error" and page.faults.append(message.text))
    page.on("pageerror", lambda error: page.faults.append(error.stack or error.message))
    yield page
    context.close()
    assert page.faults == []


def show(page, directory, result=None, *, models=False, width=None):
    """Open the run's report as a file, with the network off."""
    result = result or load(directory)
    path = directory / "report.html"
    path.write_text(render(result, models=model_data(result) if models else None), encoding="utf-8")
    if width:
        page.set_viewport_size({"width": width, "height": 900})
    page.context.set_offline(True)
    page.goto(path.as_uri())
    page.wait_for_selector("body[data-spent]")
    return result


def at_each_width(page):
    """Yield when any front has followed each width, which is quicker than opening the page again."""
    for width in sorted(WIDTHS, key=lambda each: each != page.viewport_size["width"]):
        page.set_viewport_size({"width": width, "height": 900})
        page.wait_for_function(FRONT_FITS)
        yield width


def reachable(page, name, *selectors):
    """At each width, the page fits, and these controls are on it and nothing covers them."""
    for _ in at_each_width(page):
        assert_fits(page)
        for selector in selectors:
            page.locator(selector).first.click(trial=True)
        photograph(page, name)


def assert_fits(page):
    """The page doesn't scroll sideways, and no axis's title reaches beyond its chart."""
    page.wait_for_function("() => document.documentElement.scrollWidth <= innerWidth")
    assert page.evaluate(CLIPPED_TITLES) == []


def photograph(page, name):
    """Save the screen, if MPP_SCREENSHOTS names a folder for a person to look through."""
    if folder := os.environ.get("MPP_SCREENSHOTS"):
        page.screenshot(path=f"{folder}/{name}-{page.viewport_size['width']}.png")


def downloaded(page, selector):
    with page.expect_download() as download:
        page.click(selector)
    return download.value.path().read_bytes()


def exported(page, form):
    return downloaded(page, f"#export-{form}").decode()
