import shutil

import pytest

AWKWARD_NAME = '=1+1 <img src=x onerror="window.hacked=1"></script> $a^$ &amp;'


@pytest.fixture(scope="module")
def awkward(shared_program):
    """The name of a finished DFT campaign, which markup, spreadsheets and TeX would all act on."""
    changes = "--set", f"name='{AWKWARD_NAME}'", "--set", "dynamics.levels_interval=2 steps"
    shared_program("run", shared_program.write(), *changes)
    return AWKWARD_NAME


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    if not (program := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("needs chromium on PATH")
    with sync_playwright() as playwright:
        # Nothing but this machine can be reached, as on a cluster.
        offline = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
        yield playwright.chromium.launch(executable_path=program, args=[offline])


@pytest.fixture
def page(browser):
    """A tab, with the errors on its console in `errors`."""
    page = browser.new_page(viewport={"width": 1300, "height": 900})
    page.errors = []
    page.on("console", lambda said: said.type == "error" and page.errors.append(said.text))
    page.on("pageerror", lambda error: page.errors.append(str(error)))
    yield page
    page.close()
