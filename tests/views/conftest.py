import shutil
import tarfile
from pathlib import Path

import pytest

AWKWARD_NAME = '=1+1 <img src=x onerror="window.hacked=1"></script> $a^$ &amp;'


@pytest.fixture(scope="module")
def awkward(shared_program):
    """The name of a finished DFT campaign, which markup, spreadsheets and TeX would all act on."""
    with tarfile.open(Path(__file__).parents[1] / "data" / "released" / "0.1.0.tar.xz") as frozen:
        (shared_program.folder / "run.zip").write_bytes(frozen.extractfile("user/run.zip").read())
    shared_program("import", "run.zip", "--name", AWKWARD_NAME)
    return AWKWARD_NAME


@pytest.fixture(scope="module")
def browser():
    """One window, since a window costs far more than a tab."""
    from playwright.sync_api import sync_playwright

    if not (program := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("needs chromium on PATH")
    with sync_playwright() as playwright:
        # Nothing but this machine can be reached, as on a cluster.
        offline = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
        chromium = playwright.chromium.launch(
            executable_path=program, args=[offline, "--disable-gpu"]
        )
        window = chromium.new_context(viewport={"width": 1300, "height": 900})
        window.new_page()  # which keeps it open
        yield window


@pytest.fixture
def page(browser):
    """A tab, with the errors on its console in `errors`."""
    page = browser.new_page()
    page.errors = []
    page.on("console", lambda said: said.type == "error" and page.errors.append(said.text))
    page.on("pageerror", lambda error: page.errors.append(str(error)))
    yield page
    page.close()


@pytest.fixture
def draw_only(page):
    """Leaves all of the tab's figures undrawn but the named ones, which saves most of the time."""

    def draw_only(*names):
        script = f"""import * as plots from "./plots.js?whole";
            export const draw = (target, figure) =>
                {list(names)}.includes(figure.name) ? plots.draw(target, figure) : null;"""
        answer = {"body": script, "content_type": "text/javascript"}
        page.route("**/plots.js", lambda route: route.fulfill(**answer))

    return draw_only


@pytest.fixture
def text_page(page, draw_only):
    """For tests of the words alone."""
    draw_only()
    return page
