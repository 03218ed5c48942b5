"""The web page that shows a HiPS. It is the same for every map, because its script reads the file `properties`."""

import re
from base64 import b64encode
from hashlib import sha256
from importlib.resources import files
from string import Template

PAGE_PATH = "index.html"
PUBLISHED_SCRIPT = "https://aladin.cds.unistra.fr/AladinLite/api/v3/3.8.2/aladin.js"

# These are joined into one module, so that a written HiPS needs only one file for its page.
_SCRIPTS = ("coordinates.js", "values.js", "footer.js", "sky.js", "navigation.js", "controls.js", "page.js")
_CONTROL_NAMES = [
    (r"--min(?![\w-])", "Min"),
    (r"--max(?![\w-])", "Max"),
    (r"^--scale log", "The log scale"),
    (r"--scale log", "the log scale"),
    (r"^--select matches", "The index matches"),
    (r" for --(select|at)\.", "."),
    (r"--cmap |--(select|at) (?=[^\s=]+=)", ""),
    (r"--(select|at)\b", r"the parameter \1"),
    (r", so there is no tile to make", ""),
]


def page_html(aladin: str = PUBLISHED_SCRIPT, run: str = "") -> bytes:
    """Return the page. `aladin` is the URL of Aladin Lite, the only outside address that the page's policy allows.

    `run` is the path under which this run of the server answers. A written HiPS has none.
    """
    html, style, *scripts = (
        files(__package__).joinpath(name).read_text("utf-8") for name in ("page.html", "page.css", *_SCRIPTS)
    )
    script = "\n".join(["", *scripts])
    digest = b64encode(sha256(script.encode()).digest()).decode()
    origin = aladin if aladin == PUBLISHED_SCRIPT else "'self'"
    policy = (
        "default-src 'self' data: blob:; style-src 'unsafe-inline'; base-uri 'none'; form-action 'none'; "
        f"script-src {origin} 'sha256-{digest}' 'wasm-unsafe-eval' blob:"
    )
    return Template(html).substitute(policy=policy, aladin=aladin, run=run, style=style, script=script).encode()


def for_page(message: str) -> str:
    """Return a message with the names of the page's controls in place of flags."""
    for flag, control in _CONTROL_NAMES:
        message = re.sub(flag, control, message)
    return message
