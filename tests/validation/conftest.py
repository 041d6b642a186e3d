import shutil

import pytest


@pytest.fixture(scope="module")
def browse():
    """Opens a page in headless Chromium, and fails on anything broken or fetched."""
    playwright = pytest.importorskip("playwright.sync_api")
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("needs chromium on PATH")
    quiet = ("background-networking", "component-update", "sync", "quic", "gpu")
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(
            executable_path=chromium, args=["--no-first-run", *(f"--disable-{q}" for q in quiet)]
        )

        def browse(path):
            page, trouble, requests = browser.new_page(), [], []
            page.on("console", lambda message: trouble.append(message.text))
            page.on("pageerror", trouble.append)
            page.on("request", lambda request: requests.append(request.url))
            page.goto(path.as_uri(), timeout=120_000)
            assert not trouble
            assert len([url for url in requests if not url.startswith("data:")]) == 1
            assert page.evaluate("[...document.images].every(i => i.naturalWidth > 300 && i.alt)")
            assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
            return page

        yield browse
        browser.close()
