"""The list and the live report, in a real browser."""

import contextlib
import http.server
import threading

import pytest

from tests.pictures.samples import png
from tests.report.browser import at_each_width, browser, page, reachable  # noqa: F401
from tests.report.runs import pictured
from tests.report.test_pictures import NAME, draw, drawing, sources
from tests.service.serving import Gated

pytestmark = [pytest.mark.slow, pytest.mark.systems]

MARKUP = '<img src=x onerror="window.ran=1"></title><script>window.ran=1</script> {{ 7*7 }}'


def test_both_pages_advance_and_show_markup_as_text(service, page, tmp_path):  # noqa: F811
    page.goto(service.link)
    assert page.url == service.url
    study = Gated(tmp_path, name=MARKUP, gate=3)
    run = service.submit(study)
    row = f"tr[data-id='{run}']"
    page.wait_for_selector(f"{row}[data-spent='3']")
    assert page.inner_text(f"{row} a") == MARKUP
    assert page.inner_text(f"{row} .badge") == "Running"
    assert page.evaluate("window.ran") is None

    page.click(f"{row} a")
    page.wait_for_selector("body[data-spent='3']")
    assert page.inner_text("h1") == MARKUP
    study.open()
    page.wait_for_selector("body[data-spent='12'] #state:text('Finished')")
    assert page.evaluate("window.ran") is None
    page.click("text=All runs")
    page.wait_for_selector(f"{row}[data-spent='12']")


def test_signing_in_and_then_a_form_on_another_site(service, page, tmp_path):  # noqa: F811
    assert page.goto(service.url).status == 401
    page.goto(f"{service.url}runs/gone?token=wrong")
    assert page.url == f"{service.url}runs/gone"
    reachable(page, "sign-in", "input[name=token]", "button")
    for typed, shown in [
        ("é", ".notice:text('neither')"),
        ("wrong", ".notice:text('token is wrong')"),
        (service.token, "h1:text-is('There is no such run')"),
    ]:
        page.fill("input[name=token]", typed)
        page.click("button")
        page.wait_for_selector(shown)
        assert page.url == f"{service.url}runs/gone"
    reachable(page, "no-such-run", "text=All runs")
    page.goto(f"{service.url}runs/gone?token={service.token}")
    assert page.url == f"{service.url}runs/gone"
    page.click("text=All runs")
    page.click("#sign-out")
    page.fill("input[name=token]", f" '{service.link}' ")
    assert (page.context.cookies(), page.evaluate("localStorage.getItem('mpp-key')")) == ([], "")
    page.keyboard.press("Enter")
    page.wait_for_selector("h1:text-is('Runs')")
    key = page.evaluate("localStorage.getItem('mpp-key')")
    assert page.url == service.url and key and key not in f"{page.context.cookies()} {page.content()}"
    run = service.submit(Gated(tmp_path, gate=0))

    class OtherSite(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.send_header("Content-Type", "text/html")
            self.end_headers()
            self.wfile.write(f'<form method=post action="{service.url}api/runs/{run}/stop"><button>'.encode())

    # Another port of the same host is the hard case: the browser does send the cookie.
    with contextlib.ExitStack() as stack:
        other = stack.enter_context(http.server.ThreadingHTTPServer(("127.0.0.1", 0), OtherSite))
        threading.Thread(target=other.serve_forever).start()
        stack.callback(other.shutdown)
        stack.callback(service.api.post, f"/api/runs/{run}/stop")
        page.goto(f"http://127.0.0.1:{other.server_port}/")
        with page.expect_response(lambda response: response.request.method == "POST") as posted:
            page.click("button")
        assert posted.value.status == 403
        assert "cookie" in posted.value.request.all_headers()
        assert service.status(run)["state"] == "running"
    page.goto("about:blank")
    page.faults[:] = [fault for fault in page.faults if "status of 40" not in fault]


def test_the_service_gives_pictures_that_run_no_script_even_in_a_tab_of_their_own(service, page):  # noqa: F811
    pictured(service.runs / "pictured", draw)
    assert service.api.get("/api/runs/pictured/pictures").json()["2"] == [NAME]
    assert service.api.get("/api/runs/pictured/evaluations/2/pictures/mesh.png").status_code == 404
    page.goto(f"{service.url}runs/pictured?token={service.token}")
    page.fill("#design-id", "1")
    for _ in at_each_width(page):
        page.click("#design img")
        assert sources(page, "#enlarged") == sources(page, "#design")[:1]
        page.keyboard.press("Escape")
    urls = sources(page, "#design")
    assert [service.api.get(url).content for url in urls] == [drawing(1), png("shared")]
    assert page.evaluate("window.ran") is None and page.locator("#picture-0").count() == 0
    page.goto(urls[0])
    assert page.locator("circle").count() == 1 and page.evaluate("window.ran") is None
    page.faults[:] = [fault for fault in page.faults if "sandboxed" not in fault]
