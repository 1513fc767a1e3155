"""A real browser for tests. A console error, or a request that would leave this machine, fails the test."""

import shutil
from urllib.parse import urlsplit

import pytest

from tests.support import unavailable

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
