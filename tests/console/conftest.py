import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.console.browsing import PATIENCE_MS, Tab
from tests.console.furnished import furnish
from tests.rig.provider import Provider
from tests.rig.server import Tollhouse

# Without these, Chromium keeps trying to reach its maker's hosts.
FLAGS = "--disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-component-update --disable-sync"


@pytest.fixture(scope="module")
def browser():
    """For one module, since Playwright keeps an event loop running in this thread while it is open."""
    path = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if path is None:
        pytest.skip("no Chromium is on the PATH")
    expect.set_options(timeout=PATIENCE_MS)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=FLAGS.split())


@pytest.fixture
def open_tab(browser):
    """Each call is another person's browser. An error or a policy violation in any of them fails the test."""
    contexts, complaints = [], []

    def open_tab(server, token=None):
        contexts.append(context := browser.new_context(base_url=server.url, reduced_motion="reduce"))
        context.set_default_timeout(PATIENCE_MS)
        context.on("console", lambda message: message.type in ("error", "warning") and complaints.append(message.text))
        context.on("weberror", lambda event: complaints.append(str(event.error)))
        context.on("request", lambda request: request.url.startswith(server.url) or complaints.append(request.url))
        if token:
            context.add_cookies([{"name": "tollhouse_login", "value": token, "url": server.url}])
        return Tab(context.new_page())

    yield open_tab
    for context in contexts:
        context.close()
    assert complaints == []


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with Tollhouse(tmp_path_factory.mktemp("console")) as server:
        yield server
    assert "Traceback" not in server.log


@pytest.fixture(scope="module")
def world(server):
    provider = Provider()
    yield furnish(server, provider)
    provider.close()
