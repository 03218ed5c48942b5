"""Chromium with no way out but the loopback, and a page of ours in it."""

import io
import os
import shutil
import threading
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np
from PIL import Image

from hpxtool.api.view import viewing
from tests.support import ROOT, need

ALADIN = Path(os.environ.get("HPXTOOL_ALADIN", ROOT / "build" / "aladin-lite" / "dist" / "aladin.js"))
BACKGROUND = (84, 88, 96)

_FLAGS = [
    "--no-sandbox",
    "--use-angle=swiftshader",
    "--enable-unsafe-swiftshader",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    "--no-proxy-server",
    "--disable-background-networking",
    "--disable-component-update",
]


@contextmanager
def chromium():
    need(find_spec("playwright") and shutil.which("chromium"), "Chromium with playwright")
    need(ALADIN.is_file(), "Aladin Lite (.ci/browser-tools fetches it)")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=_FLAGS)
        yield browser
        browser.close()


@contextmanager
def running(server):
    thread = threading.Thread(target=server.serve_forever, args=[0.02])
    thread.start()
    try:
        yield server
    finally:
        server.shutdown()
        thread.join()


@contextmanager
def served(source, **options):
    with viewing(source, **options) as server, running(server):
        yield server


class Tab:
    """`outside` lists the requests for other hosts. None is sent: each fails, or gets its text from `stand_ins`."""

    def __init__(self, browser, url, stand_ins=None, size=(720, 440)):
        self.outside, self.errors = [], []
        self._stand_ins = stand_ins or {}
        self.page = browser.new_page(viewport={"width": size[0], "height": size[1]})
        self.page.route(lambda address: urlsplit(address).hostname not in ("127.0.0.1", None), self._intercept)
        self.page.on("pageerror", lambda error: self.errors.append(str(error)))
        self.page.on("console", lambda line: "Content Security" in line.text and self.errors.append(line.text))
        self.page.goto(url)
        self.page.wait_for_function("() => window.aladin || !document.body.innerText.includes('Loading')", polling=50)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.page.close()

    def _intercept(self, route):
        self.outside.append(route.request.url)
        if route.request.url in self._stand_ins:
            route.fulfill(body=self._stand_ins[route.request.url], content_type="text/javascript")
        else:
            route.abort()

    def text(self, name):
        return self.page.text_content(f"#{name}")

    def place_of(self, ra, dec):
        return self.page.evaluate("([ra, dec]) => [...aladin.world2pix(ra, dec)]", [float(ra), float(dec)])

    def value_at(self, ra, dec):
        """What the page says with the pointer at that ICRS position."""
        self.page.mouse.move(*self.place_of(ra, dec))
        self.page.wait_for_function("() => !['', '…'].includes(document.getElementById('value').value)", polling=20)
        return self.text("value")

    def screenshot(self):
        return np.asarray(Image.open(io.BytesIO(self.page.screenshot())).convert("RGB")).astype(int)

    def assert_shows(self, colours, tolerance=6, patience=20):
        """`colours` is by ICRS position. Tiles fade in as they come, and a line of the grid may cross any one pixel."""
        for _ in range(patience):
            picture = self.screenshot()
            places = (np.rint(self.place_of(*position)).astype(int) for position in colours)
            seen = [np.median(picture[y - 2 : y + 3, x - 2 : x + 3], axis=(0, 1)) for x, y in places]
            if np.abs(np.array(seen) - list(colours.values())).max() <= tolerance:
                return
            self.page.wait_for_timeout(250)
        raise AssertionError(f"The screenshot has {seen}, and not {colours}.")
