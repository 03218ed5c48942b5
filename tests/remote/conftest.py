"""A real web server on the loopback address, which can be told to misbehave. Every other address is blocked."""

import re
import socket
import threading
import zlib
from contextlib import suppress
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote, urlsplit

import pytest

from hpxtool.remote import client

HOST = "127.0.0.1"


@dataclass
class Request:
    number: int
    path: str
    query: str
    headers: dict
    sent: int = 0


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_GET(self):
        server, parts = self.server, urlsplit(self.path)
        with server.lock:
            self.record = Request(len(server.requests), unquote(parts.path[1:]), parts.query, dict(self.headers))
            server.requests.append(self.record)
        fault = server.fault(self.record)
        if isinstance(fault, int):
            self.reply(fault, b"no", {"Retry-After": server.retry_after})
        elif fault == "stall":
            server.stopping.wait(30)
        elif fault == "hang up":
            self.close_connection = True
        elif fault and fault.startswith("redirect "):
            self.reply(302, b"", {"Location": fault.removeprefix("redirect ")})
        else:
            self.send_file(server.folder / self.record.path, fault)

    def do_CONNECT(self):
        """As a proxy, it only ever refuses."""
        self.do_GET()

    def send_file(self, path, fault):
        if path.is_dir():
            return self.reply(200, b"<!DOCTYPE html><html>", {})
        if not path.is_file():
            return self.reply(self.server.missing_status, b"no", {})
        content, status = path.read_bytes(), 200
        headers = {"ETag": f'"{zlib.crc32(content)}"'} if self.server.sends_etags else {}
        match = re.fullmatch(r"bytes=(\d*)-(\d*)", self.headers.get("Range", ""))
        if match and fault != "ignore range":
            span, (start, stop) = range(len(content)), match.groups()
            span = span[int(start) : int(stop or len(span)) + 1] if start else span[-int(stop) :]
            if not span:
                return self.reply(416, b"", {})
            span = span[1:] if fault == "wrong range" else span
            span = span[: self.server.longest_range]
            headers["Content-Range"] = f"bytes {span[0]}-{span[-1]}/{'*' if fault == 'no size' else len(content)}"
            content, status = content[span.start : span.stop], 206
        return self.reply(status, content[: len(content) // 2] if fault == "honest half" else content, headers, fault)

    def reply(self, status, content, headers, fault=None):
        self.send_response(status)
        for name, value in (headers | {"Content-Length": len(content)}).items():
            self.send_header(name, value)
        self.end_headers()
        self.record.sent = len(content) if status < 300 else 0
        if fault == "drip":
            for byte in content:
                self.wfile.write(bytes([byte]))
                if self.server.stopping.wait(0.02):
                    break
        else:
            self.wfile.write(content[: len(content) // 2] if fault == "short body" else content)
        self.close_connection = fault in ("short body", "drip")

    def handle(self):
        with suppress(ConnectionError):
            super().handle()

    def log_message(self, *_arguments):
        pass


class Site(ThreadingHTTPServer):
    """Serves `folder`. The function `fault` gets each request, and returns a status, the name of a fault, or None."""

    request_queue_size = 64

    def __init__(self, folder):
        super().__init__((HOST, 0), Handler)
        self.folder, self.requests, self.sends_etags = folder, [], True
        self.missing_status, self.retry_after, self.longest_range = 404, "0", None
        self.fault = lambda request: None
        self.lock, self.stopping = threading.Lock(), threading.Event()

    def server_bind(self):
        self.socket.bind(self.server_address)  # the base class would also look up the host's name
        self.server_address = self.socket.getsockname()

    def url(self, name, user=""):
        return f"http://{user}{HOST}:{self.server_address[1]}/{name}"

    @property
    def bytes_sent(self):
        return sum(request.sent for request in self.requests)

    def paths(self, pattern):
        return sorted(request.path for request in self.requests if re.search(pattern, request.path))


@pytest.fixture(autouse=True)
def only_loopback(monkeypatch, tmp_path):
    look_up, connect, blocked = socket.getaddrinfo, socket.socket.connect, []

    def check(host):
        if host != HOST:
            blocked.append(host)
            raise PermissionError(f"{host} is not the loopback address")

    monkeypatch.setattr(
        socket, "getaddrinfo", lambda host, *more, **options: check(host) or look_up(host, *more, **options)
    )
    monkeypatch.setattr(socket.socket, "connect", lambda self, address: check(address[0]) or connect(self, address))
    monkeypatch.setenv("no_proxy", "*")
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    monkeypatch.setattr(client, "_FIRST_PAUSE_SECONDS", 0.001)
    yield
    assert blocked == []


@pytest.fixture
def site(tmp_path):
    (tmp_path / "site").mkdir()
    with Site(tmp_path / "site") as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.stopping.set()
        server.shutdown()
