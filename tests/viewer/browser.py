"""Chromium with no way out but the loopback, and a page of ours in it."""

import io
import os
import re
import shutil
import threading
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from urllib.parse import urlsplit

import healpy
import matplotlib
import numpy as np
from astropy.coordinates import SkyCoord
from PIL import Image

from hpxtool.api.view import viewing
from hpxtool.viewer.page import PUBLISHED_SCRIPT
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
    # Only WebGL needs the emulated graphics card, which is slow.
    "--disable-accelerated-2d-canvas",
    "--disable-gpu-compositing",
    "--disable-gpu-rasterization",
    # Each window would start a process for its address bar. This list replaces that of playwright, so it also has
    # the services that playwright turns off.
    "--disable-features=WebUIOmniboxPopup,WebUIOmniboxAimPopup,"
    "AimEnabled,HttpsUpgrades,LensOverlay,MediaRouter,NetworkTimeServiceQuerying,OptimizationHints,PaintHolding",
]

# Aladin Lite draws the sky in every frame, which takes every core without a graphics card. Only a screenshot needs it.
_DRAW_ON_REQUEST = """
for (const name of ["clear", "drawElements", "drawElementsInstanced"]) {
    const draw = WebGL2RenderingContext.prototype[name];
    WebGL2RenderingContext.prototype[name] = function (...args) { if (window.isDrawing) draw.apply(this, args); };
}"""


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


def published_script():
    """The publisher serves the same code as npm, but as a classic script."""
    script = re.sub(r"export\{(\w+) as default\};?", r"window.A=\1", ALADIN.read_text(encoding="utf-8"))
    return {PUBLISHED_SCRIPT: f"(() => {{{script}}})()"}


def centres(nside, lon, lat, frame="icrs"):
    """The ring pixels at those positions, and the ICRS position of each one's centre."""
    pixels = healpy.ang2pix(nside, lon, lat, lonlat=True)
    icrs = SkyCoord(*healpy.pix2ang(nside, pixels, lonlat=True), unit="deg", frame=frame).icrs
    return dict(zip(pixels.tolist(), zip(icrs.ra.deg, icrs.dec.deg, strict=True), strict=True))


def colour(share, name="viridis"):
    return matplotlib.colormaps[name](float(share), bytes=True)[:3]


class Tab:
    """`outside` lists the requests for other hosts. None is sent: each fails, or gets its text from `stand_ins`."""

    def __init__(self, browser, url, stand_ins=None, size=(720, 520)):
        self.outside, self.errors = [], []
        self._stand_ins = stand_ins or {}
        self.page = browser.new_page(viewport={"width": size[0], "height": size[1]})
        # Each frame of a stack in Aladin Lite has megabytes of its code as the address.
        self.page.add_init_script("Error.stackTraceLimit = 0")
        self.page.add_init_script(_DRAW_ON_REQUEST)
        self.page.context.route(lambda address: urlsplit(address).hostname not in ("127.0.0.1", None), self._intercept)
        self.page.on("pageerror", lambda error: self.errors.append(str(error)))
        self.page.on("console", lambda line: "Content Security" in line.text and self.errors.append(line.text))
        self.open(url)

    def open(self, url):
        self.page.goto(url)
        self.wait_for_start()

    def wait_for_start(self):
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

    def wait_for(self, condition, argument=None):
        self.page.wait_for_function(condition, arg=argument, polling=20)

    def wait_for_text(self, name, text):
        self.wait_for("([name, text]) => document.getElementById(name).textContent.includes(text)", [name, text])

    def wait_for_view(self):
        """Wait until the page has the answer to the last change of a control."""
        self.wait_for("() => document.getElementById('busy').hidden")

    def next_frames(self):
        self.page.evaluate("async () => { for (const _ of [1, 2]) await new Promise(requestAnimationFrame); }")

    def place_of(self, ra, dec):
        """The pixel of the window that shows an ICRS position."""
        x, y = self.page.evaluate("([ra, dec]) => [...aladin.world2pix(ra, dec)]", [float(ra), float(dec)])
        return x, y + self.page.locator("#sky").bounding_box()["y"]

    def value_at(self, ra, dec):
        """What the page says with the pointer at that ICRS position."""
        self.page.mouse.move(*self.place_of(ra, dec))
        self.wait_for("() => !['', '…'].includes(document.getElementById('value').value)")
        return self.text("value")

    def screenshot(self):
        self.page.evaluate("window.isDrawing = true")
        self.next_frames()
        self.page.evaluate("window.isDrawing = false")
        return np.asarray(Image.open(io.BytesIO(self.page.screenshot())).convert("RGB")).astype(int)

    def assert_shows(self, colours, tolerance=6, patience=80):
        """`colours` is by ICRS position. Tiles fade in as they come, and a line of the grid may cross any one pixel."""
        for _ in range(patience):
            picture = self.screenshot()
            places = (np.rint(self.place_of(*position)).astype(int) for position in colours)
            seen = [np.median(picture[y - 2 : y + 3, x - 2 : x + 3], axis=(0, 1)) for x, y in places]
            if np.abs(np.array(seen) - list(colours.values())).max() <= tolerance:
                return
            self.page.wait_for_timeout(250)
        raise AssertionError(f"The screenshot has {seen}, and not {colours}.")
