"""Retake the picture of `hpxtool view`, with the tests' browser. Run .ci/browser-tools first.

PYTHONPATH=. python docs/scripts/screenshot.py
"""

import io

from PIL import Image

from tests.support import ROOT, SAMPLES
from tests.viewer.browser import ALADIN, Tab, chromium, served

with (
    chromium() as browser,
    served(SAMPLES / "dust_nested.fits", aladin=ALADIN) as server,
    Tab(browser, server.url, size=(1040, 630)) as tab,
):
    tab.page.wait_for_timeout(3000)  # the tiles fade in
    tab.value_at(80.9, -69.8)
    picture = Image.open(io.BytesIO(tab.page.screenshot())).convert("RGB")
picture.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=3).save(ROOT / "docs" / "figures" / "view.png", optimize=True)
