"""The manual as a site, in Chromium: its search, and its code on a phone."""

import subprocess
import sys
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from importlib.util import find_spec

import pytest

from tests.support import ROOT, need
from tests.viewer.browser import chromium, running

# The words of code that stand on two lines, and whether the page is wider than the window. All pages have the same
# styles, so replacing the body shows a page as opening it would, in a fraction of the time.
BROKEN_WORDS = r"""async (page) => {
  history.replaceState(null, "", `/${page}`);
  const text = await (await fetch(location)).text();
  document.body = new DOMParser().parseFromString(text, "text/html").body;
  await Promise.all([...document.images].map((image) => image.decode()));
  const broken = [];
  for (const code of document.querySelectorAll("article pre, article code")) {
    const texts = document.createTreeWalker(code, NodeFilter.SHOW_TEXT);
    while (texts.nextNode()) {
      for (const word of texts.currentNode.data.matchAll(/\S+/g)) {
        const range = new Range();
        range.setStart(texts.currentNode, word.index);
        range.setEnd(texts.currentNode, word.index + word[0].length);
        if (new Set([...range.getClientRects()].map((box) => box.top)).size > 1) broken.push(word[0]);
      }
    }
  }
  return [broken, document.documentElement.scrollWidth > innerWidth];
}"""


class QuietHandler(SimpleHTTPRequestHandler):
    def log_message(self, *_):
        pass


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """A tab of a phone's width, and the folder of the site that it can open."""
    need(find_spec("furo"), "Sphinx with the extra docs")
    folder = tmp_path_factory.mktemp("site")
    with chromium() as browser:
        subprocess.run([sys.executable, "-m", "sphinx", "--quiet", ROOT / "docs", folder], check=True)
        with ThreadingHTTPServer(("127.0.0.1", 0), partial(QuietHandler, directory=folder)) as server, running(server):
            address = f"http://127.0.0.1:{server.server_port}/"
            yield browser.new_page(viewport={"width": 390, "height": 800}, base_url=address), folder


def test_code_scrolls_on_a_phone_and_the_search_finds_options_and_american_spelling(site):
    tab, folder = site
    pages = sorted(
        path.relative_to(folder).as_posix() for path in folder.rglob("*.html") if "_static" not in path.parts
    )
    assert len(pages) > 50
    tab.goto("index.html")
    faults = {page: tab.evaluate(BROKEN_WORDS, page) for page in pages}
    assert {page: found for page, found in faults.items() if found != [[], False]} == {}
    tab.goto("how-to/plot.html")
    assert tab.evaluate("[...document.querySelectorAll('pre')].some((block) => block.scrollWidth > block.clientWidth)")

    def found_by(query):
        tab.goto(f"search.html?q={query}")
        tab.wait_for_function("() => document.querySelector('.search-summary')?.textContent.trim()")
        return tab.eval_on_selector_all("ul.search > li > a", "links => links.map((link) => link.getAttribute('href'))")

    assert "reference/commands/reproject.html#option-to-frame" in found_by("--to-frame")[:5]
    assert not any("#option-" in link for link in found_by("mask")[:10])
    assert found_by("color")[0].startswith("how-to/plot.html")
    assert found_by("polarization")[0] == found_by("polarisation")[0]
    assert "reference/python-api.html" in found_by("pixel_size")
