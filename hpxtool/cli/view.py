"""`hpxtool view`."""

import os
import sys
import threading
from typing import Any

import click

from hpxtool.cli import options
from hpxtool.cli.hips import display_options
from hpxtool.cli.reporting import is_interactive, printing_messages
from hpxtool.io.stopping import POLL_SECONDS

_EXAMPLES = """\b
Examples:
  hpxtool view map.fits
  hpxtool view --column Q_STOKES --cmap RdBu_r map.fits
  hpxtool view --aladin node_modules/aladin-lite/dist/aladin.js map_hips
  ssh -t -L 8000:127.0.0.1:8000 cluster hpxtool view --port 8000 --no-browser map.fits
"""


@click.command(cls=options.SectionedCommand, epilog=_EXAMPLES)
@options.input_argument
@click.option(
    "--port", type=click.IntRange(0, 65535), metavar="N", default=0, help="Port to serve on.  [default: any free port]"
)
@click.option("--no-browser", is_flag=True, help="Print the address, but do not open a browser.")
@click.option(
    "--aladin", metavar="FILE", type=click.Path(readable=False), help="Use this local copy of Aladin Lite's aladin.js."
)
@display_options
@options.shared("max_size")
@options.quiet_option
def view(*, no_browser: bool, quiet: bool, **settings: Any) -> None:
    """Explore a map or a HiPS in the browser, with the value under the pointer.

    The page has controls for the column, the plane and the colours, and the options set their first values. The server
    accepts connections only from this machine, runs until Ctrl-C, and writes no files. The page loads Aladin Lite from
    its publisher, CDS, unless --aladin names a local copy.
    """
    from hpxtool.api.view import viewing

    stdout = sys.stdout
    with (
        printing_messages(quiet=quiet, at_once=True),
        viewing(progress=is_interactive(quiet=quiet), **settings) as server,
    ):
        click.echo(server.url, stdout)
        if is_interactive(quiet=quiet):
            if "SSH_CONNECTION" in os.environ:
                click.echo(
                    f"From your own machine, reach it by: ssh -L {server.port}:127.0.0.1:{server.port} HOST", err=True
                )
            click.echo("Press Ctrl-C to stop.", err=True)
        if not no_browser and _has_desktop():
            import webbrowser

            # Some browsers return only when they are closed.
            threading.Thread(target=webbrowser.open, args=[server.url], daemon=True).start()
        server.serve_forever(POLL_SECONDS)


def _has_desktop() -> bool:
    """Return whether there is a desktop. Without one, Python would start a text browser in the terminal."""
    return sys.platform == "darwin" or any(os.environ.get(name) for name in ("DISPLAY", "WAYLAND_DISPLAY", "BROWSER"))
