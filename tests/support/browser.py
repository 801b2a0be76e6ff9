"""Pages in headless Chromium, with no network beyond loopback."""

import contextlib
import shutil

from playwright.sync_api import sync_playwright

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
_FLAGS = [
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    "--disable-quic",
    "--enable-unsafe-swiftshader",
]


@contextlib.contextmanager
def opened(source, width=1320, scale=1):
    """Yields the page once it is drawn, and a growing list of its errors and foreign requests.

    `source` is a file's path, or the address of a server that the test has started.
    """
    served = isinstance(source, str)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=_FLAGS)
        viewport = {"width": width, "height": 900}
        page = browser.new_page(viewport=viewport, device_scale_factor=scale, offline=not served)
        page.set_default_timeout(120_000)
        address, troubles = source if served else source.resolve().as_uri(), []

        def requested(request):
            if not request.url.startswith((address, "data:", "blob:")):
                troubles.append(request.url)

        page.on("request", requested)
        page.on("pageerror", lambda error: troubles.append(str(error)))
        page.on("console", lambda line: line.type == "error" and troubles.append(line.text))
        page.goto(address)
        page.wait_for_selector("body[data-state]")
        yield page, troubles
        browser.close()
