"""A web server for one HiPS and its page, which only this machine can reach."""

import re
import secrets
import socketserver
import sys
from collections.abc import Callable
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from pathlib import PurePosixPath
from typing import Any

from hpxtool.errors import HpxError, OptionError, OutputError, warn
from hpxtool.io.stopping import check_stop
from hpxtool.viewer.page import PAGE_PATH, PUBLISHED_SCRIPT, page_html

Site = Callable[[str], bytes | None]
"""A function that returns the content of a file by its name and any query, or None if there is no such file.

It raises OptionError for a bad parameter.
"""

_ADDRESS = "127.0.0.1"
# Any port is accepted, since a tunnel may use another. Other host names are refused, to prevent DNS rebinding.
_OWN_HOST = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:\d{1,5})?", re.IGNORECASE)
_SCRIPT_PATH = "aladin.js"
_RUN_PATH = re.compile(r"run/[0-9a-f]+/")
_TYPES = {
    "": "text/plain; charset=utf-8",
    ".html": "text/html; charset=utf-8",
    ".js": "text/javascript; charset=utf-8",
    ".json": "application/json",
    ".png": "image/png",
    ".jpg": "image/jpeg",
    ".webp": "image/webp",
}


class Server(socketserver.ThreadingTCPServer):
    """The server binds its port when it is created. Set `site`, and then call `serve_forever`."""

    allow_reuse_address = True
    daemon_threads = True
    request_queue_size = 64

    def __init__(self, port: int, aladin: bytes | None) -> None:
        """Port 0 means any free port.

        `aladin` is a local copy of Aladin Lite, to serve in place of the published one.
        """
        try:
            super().__init__((_ADDRESS, port), _Handler)
        except OSError as error:
            raise OutputError(
                f"Cannot listen on port {port}: {error.strerror}. Pass another --port, or none."
            ) from error
        self.site: Site = lambda _name: None
        self.port: int = self.server_address[1]
        self.url = f"http://{_ADDRESS}:{self.port}/"
        # The page asks for everything under this path, so a tab of an earlier run gets nothing of the present map.
        self.run_path = f"run/{secrets.token_hex(8)}/"
        page = page_html(PUBLISHED_SCRIPT if aladin is None else _SCRIPT_PATH, self.run_path)
        self._own = {"": page, PAGE_PATH: page, _SCRIPT_PATH: aladin, self.run_path: b""}

    def content(self, name: str) -> bytes | None:
        path = name.partition("?")[0]  # the page reads its own query, and shows what is wrong with it
        return self._own[path] if path in self._own else self.site(name.removeprefix(self.run_path))

    def service_actions(self) -> None:
        check_stop()

    def handle_error(self, request: Any, client_address: Any) -> None:
        # A browser drops requests that it no longer needs, and requests during shutdown find the input closed.
        if not isinstance(sys.exception(), ConnectionError) and self.socket.fileno() >= 0:
            super().handle_error(request, client_address)


class _Handler(BaseHTTPRequestHandler):
    server: Server
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_GET(self) -> None:
        hosts = self.headers.get_all("Host", [])
        if len(hosts) != 1 or not _OWN_HOST.fullmatch(hosts[0].strip()):
            return self._refuse(HTTPStatus.FORBIDDEN, f"This server answers only to {_ADDRESS} and localhost.")
        name = self.path.removeprefix("/")
        if (run := _RUN_PATH.match(name)) and run[0] != self.server.run_path:
            return self._refuse(HTTPStatus.GONE, "This address belongs to an earlier run of the server.")
        try:
            content = self.server.content(name)
        except OptionError as error:
            return self._refuse(HTTPStatus.BAD_REQUEST, str(error))
        except (HpxError, OSError) as error:
            warn(str(error))
            return self._refuse(HTTPStatus.INTERNAL_SERVER_ERROR, str(error))
        if content is None:
            return self._refuse(HTTPStatus.NOT_FOUND, "There is no such file.")
        suffix = PurePosixPath(name.partition("?")[0] or PAGE_PATH).suffix
        return self._send(HTTPStatus.OK, _TYPES.get(suffix, "application/octet-stream"), content)

    do_HEAD = do_GET

    def log_message(self, format: str, *args: Any) -> None:
        """Log nothing, because a view requests hundreds of tiles."""

    def _refuse(self, status: HTTPStatus, reason: str) -> None:
        self._send(status, _TYPES[""], f"{reason}\n".encode(errors="replace"))

    def _send(self, status: HTTPStatus, content_type: str, content: bytes) -> None:
        self.send_response(status)
        self.send_header("Content-Type", content_type)
        self.send_header("Content-Length", str(len(content)))
        self.send_header("Cache-Control", "no-store")  # the next map may be served on the same port
        self.send_header("Cross-Origin-Resource-Policy", "same-origin")
        self.send_header("X-Content-Type-Options", "nosniff")
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(content)
