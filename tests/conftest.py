import os
import shutil
from contextlib import closing
from pathlib import Path

import pytest

import tests.support.environment  # noqa: F401
from tests.support import brokers, tiny_timesfm
from tests.support.llm_servers import Scripted
from tests.support.processes import Service
from tests.support.receivers import Receiver, Watching
from tests.support.topics import Topics
from tests.support.warm import ROOT


@pytest.fixture(scope="session")
def reference_data():
    folder = Path(os.environ.get("TAILGAUGE_REFERENCE_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the reference files are absent: set TAILGAUGE_REFERENCE_DATA to their folder")
    return folder


@pytest.fixture(scope="session")
def apache(tmp_path_factory):
    """One node of Apache Kafka, which this process's tests share."""
    with closing(brokers.Apache(tmp_path_factory.mktemp("kafka"))) as broker:
        yield broker.start()


@pytest.fixture
def own_broker(tmp_path):
    """For a test that stops it: Apache Kafka, or else the stand-in."""
    with closing(brokers.best_available(tmp_path / "broker")) as broker:
        yield broker.start()


@pytest.fixture
def topics(request):
    """Ask for `apache` too, if the stand-in will not do."""
    address = os.environ.get("TAILGAUGE_TEST_KAFKA")
    shared = "own_broker" if brokers.why_no_kafka() else "apache"
    return Topics(address or request.getfixturevalue(shared).address)


def pytest_unconfigure(config):
    """After pytest's own summary, so that these are the last lines."""
    if reporter := config.pluginmanager.get_plugin("terminalreporter"):
        for line in brokers.left_out(reporter.stats.get("skipped", ())):
            reporter.write_line(line, yellow=True)


@pytest.fixture
def service(tmp_path):
    """Makes monitors, and ends any that a test leaves running."""
    made = []

    def make(*arguments, **options):
        made.append(Service(tmp_path, *arguments, **options))
        return made[-1]

    yield make
    for each in made:
        if each.process:
            each.process.kill()
            each.process.wait()
            print(each.log)


@pytest.fixture
def receiver():
    with closing(Receiver()) as made:
        yield made


@pytest.fixture
def watch(tmp_path):
    """Starts `tailgauge watch`, and ends it."""
    made = []

    def make(*flags):
        made.append(Watching(tmp_path, *flags))
        return made[-1]

    yield make
    for each in made:
        each.process.kill()
        each.process.wait()


@pytest.fixture(scope="session")
def tiny(tmp_path_factory):
    """TimesFM at a tiny size, with a trained head. The test processes share one."""
    base = tmp_path_factory.getbasetemp()
    return tiny_timesfm.made_once(base.parent if "PYTEST_XDIST_WORKER" in os.environ else base)


@pytest.fixture
def scripted(monkeypatch, tmp_path):
    """A scripted LLM server that the environment points to, and a folder for the cache."""
    with Scripted() as server:
        monkeypatch.setenv("OPENAI_BASE_URL", server.url)
        monkeypatch.chdir(tmp_path)
        yield server


@pytest.fixture
def browser():
    """Chromium, with the network off."""
    from playwright.sync_api import sync_playwright

    names = ("chromium", "chromium-browser", "google-chrome")
    if not (path := next(filter(None, map(shutil.which, names)), None)):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("no browser: install chromium")
    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
    with sync_playwright() as playwright:
        chromium = playwright.chromium.launch(executable_path=path, args=quiet)
        yield chromium.new_context(offline=True, timezone_id="America/Los_Angeles")
        chromium.close()


@pytest.fixture
def opened(browser):
    """Fails on an error in a script, a breach of the page's policy, or a request elsewhere."""
    faults = []

    def open_page(monitor):
        def relay(route):
            if route.request.url.startswith(monitor.url + "/"):
                return route.continue_()
            faults.append(route.request.url)
            return route.abort()

        browser.set_offline(False)
        page = browser.new_page()
        page.set_viewport_size({"width": 1440, "height": 900})
        page.route("**/*", relay)
        page.on("pageerror", faults.append)
        page.on("console", lambda said: "Security Policy" in said.text and faults.append(said.text))
        page.goto(monitor.url)
        return page

    yield open_page
    assert faults == []
