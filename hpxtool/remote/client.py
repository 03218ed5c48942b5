"""HTTP requests that either deliver the right bytes or fail with a clear error.

No message quotes the text of another library's exception, because that may hold the URL with its password.
"""

import math
import os
import re
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from http import HTTPStatus
from ssl import SSLError
from urllib.parse import quote

import requests
import urllib3

from hpxtool import __version__
from hpxtool.choices import PathLike
from hpxtool.errors import InputError, OptionError, emit_notes
from hpxtool.io.progress import byte_progress
from hpxtool.io.sizes import format_size
from hpxtool.io.stopping import is_stopping
from hpxtool.io.urls import shown_url, split_url
from hpxtool.limits import DEFAULT_TIMEOUT_SECONDS, MAX_ATTEMPTS, MIN_BYTES_PER_SECOND

PARALLEL_REQUESTS = 16
LARGE_TRANSFER_BYTES = 100 << 20

_FIRST_PAUSE_SECONDS = 0.25
_READ_BYTES = 1 << 20
_MAX_REDIRECTS = 10
_TOO_SLOW = f"the server sent less than {format_size(MIN_BYTES_PER_SECOND)} a second"
_CONTENT_RANGE = re.compile(r"bytes (\d+)-(\d+)/(\d+|\*)", re.IGNORECASE)
_TUNNEL_STATUS = re.compile(r"Tunnel connection failed: (\d{3})")  # http.client has the status only in this text
_NETWORK_ERRORS = (OSError, ValueError, urllib3.exceptions.HTTPError)  # those of requests are OSErrors

BodyWriter = Callable[[int, bytes], object]
"""A function that stores some bytes at their offset in the file. After a failed attempt, it gets them again."""


@dataclass(frozen=True)
class Reply:
    """What a server sent of one file."""

    span: range
    size: int
    """The size of the whole file."""
    etag: str
    modified: str

    @property
    def is_whole(self) -> bool:
        return len(self.span) == self.size

    @property
    def version(self) -> tuple[int, str, str]:
        """What changes when the file does, as far as the server shows it."""
        return self.size, self.etag, "" if self.etag else self.modified


class RefusedError(InputError):
    """The server answered with an error that another attempt would not change, such as 403."""


class _PassingFailureError(Exception):
    """A failure after which the request is made again. Its text says what happened."""

    def __init__(self, reason: str, pause: float = 0) -> None:
        super().__init__(reason)
        self.pause = pause


class _Session(requests.Session):
    def rebuild_auth(self, prepared_request: requests.PreparedRequest, response: requests.Response) -> None:
        """Keep the login after a redirect within one server, where requests would replace it from `.netrc`."""
        is_other_server = self.should_strip_auth(response.url, prepared_request.url)  # type: ignore[no-untyped-call]
        if is_other_server or "Authorization" not in prepared_request.headers:
            super().rebuild_auth(prepared_request, response)  # type: ignore[no-untyped-call]


class Client:
    """Makes all the requests for one input, and counts their bytes. Any thread may use it until `stack` closes."""

    def __init__(self, url: PathLike, stack: ExitStack, max_size: int, *, progress: bool) -> None:
        self.name = shown_url(url)
        parts = split_url(url)
        if parts is None or parts.scheme not in ("http", "https"):
            problem = "it is malformed" if parts is None else "only http and https are supported"
            raise InputError(f"Cannot read {self.name}: {problem}.")
        self._parts, self._timeout, self._max_size = parts, _timeout_seconds(), max_size
        self._session = stack.enter_context(_Session())
        if any(login := requests.utils.get_auth_from_url(parts.geturl())):
            self._session.auth = login  # requests would otherwise prefer an entry of .netrc
        self._session.max_redirects = _MAX_REDIRECTS
        # A range of a compressed transfer would not be that range of the file.
        self._session.headers.update({"Accept-Encoding": "identity", "User-Agent": f"hpxtool/{__version__}"})
        for scheme in ("http://", "https://"):
            self._session.mount(scheme, requests.adapters.HTTPAdapter(pool_maxsize=2 * PARALLEL_REQUESTS))
        self._advance = stack.enter_context(byte_progress("Downloading", None, shown=progress))
        self._lock, self._closed = threading.Lock(), threading.Event()
        stack.callback(self._closed.set)
        self._downloaded, self._is_announced = 0, False
        self.sizes: dict[str, int] = {}
        """The size of each file from which a range has been fetched."""

    def name_of(self, key: str) -> str:
        """Return the name, for messages, of a file inside the folder at the URL. The key "" is the URL itself."""
        return f"{self.name.rstrip('/')}/{key}" if key else self.name

    def announce(self, size: int) -> None:
        """Issue one note before a large transfer of at most `size` bytes."""
        if size > LARGE_TRANSFER_BYTES and not self._is_announced:
            self._is_announced = True
            limit = f" The download stops at the --max-size of {format_size(self._max_size)}."
            emit_notes(
                [f"Downloading up to {format_size(size)} from {self.name}.{limit if size > self._max_size else ''}"]
            )

    def check_size(self, size: int) -> None:
        """Raise an error if `size` more bytes would exceed `--max-size`."""
        if self._downloaded + size > self._max_size:
            raise InputError(
                f"Reading {self.name} would download more than the limit of {format_size(self._max_size)}. "
                "Raise it with --max-size, or ask for less."
            )

    def get(self, key: str, write: BodyWriter, byte_range: str) -> Reply | None:
        """Fetch a `byte_range` such as "0-99" or "-100", or "" for all of a file. Return None if the server says 404.

        A server may send the whole file in place of a range, which the reply shows.
        """
        started = time.monotonic()
        reply = self._get_with_retries(key, write, byte_range)
        # A server may also send only the start of a range, and leave the client to ask for the rest.
        while reply and (stop := _asked_span(byte_range, reply.size).stop) > reply.span.stop:
            if time.monotonic() > started + 2 * self._timeout + len(reply.span) / MIN_BYTES_PER_SECOND:
                raise InputError(f"Cannot read {self.name_of(key)}: {_TOO_SLOW}.")
            rest = self._get_with_retries(key, write, f"{reply.span.stop}-{stop - 1}")
            if rest is None or rest.version != reply.version:
                raise changed_error(self.name_of(key))
            reply = replace(rest, span=range(min(reply.span.start, rest.span.start), rest.span.stop))
        if reply and byte_range:
            self.sizes.setdefault(key, reply.size)
        return reply

    def _get_with_retries(self, key: str, write: BodyWriter, byte_range: str) -> Reply | None:
        started = time.monotonic()
        for attempt in range(1, MAX_ATTEMPTS + 1):
            try:
                return self._attempt(key, write, byte_range)
            except _PassingFailureError as failure:
                reason, pause = str(failure), max(failure.pause, _FIRST_PAUSE_SECONDS * 2 ** (attempt - 1))
            if attempt == MAX_ATTEMPTS or time.monotonic() + pause > started + 2 * self._timeout:
                break
            self._pause(pause)
        tries = f", after {attempt} attempts" if attempt > 1 else ""
        raise InputError(f"Cannot read {self.name_of(key)}{tries}: {reason}.")

    def get_bytes(self, key: str, byte_range: str) -> tuple[Reply | None, bytes]:
        """Return the reply of `get`, and its bytes."""
        parts: dict[int, bytes] = {}

        def write(offset: int, data: bytes) -> None:
            while parts and offset <= next(reversed(parts)):
                parts.popitem()  # another attempt has begun
            parts[offset] = data

        reply = self.get(key, write, byte_range)
        return reply, b"".join(parts.values())[: len(reply.span) if reply else 0]

    def _attempt(self, key: str, write: BodyWriter, byte_range: str) -> Reply | None:
        self._check_running()
        path = f"{self._parts.path.rstrip('/')}/{quote(key)}" if key else self._parts.path
        url, headers = self._parts._replace(path=path).geturl(), {"Range": f"bytes={byte_range}"} if byte_range else {}
        try:
            with self._session.get(url, headers=headers, stream=True, timeout=self._timeout) as response:
                content_range = response.headers.get("Content-Range", "").strip()
                is_sizeless = response.status_code == HTTPStatus.PARTIAL_CONTENT and content_range.endswith("/*")
                if not (is_sizeless and byte_range and key not in self.sizes):
                    return self._receive(key, response, write, byte_range)
            # No part can be used without the size of the file, which the server may know only once it has sent all.
            return self._attempt(key, write, "")
        except _NETWORK_ERRORS as error:
            failure = self._failure(key, error)
        raise failure  # outside the handler, so that a traceback does not show the URL either

    def _receive(self, key: str, response: requests.Response, write: BodyWriter, byte_range: str) -> Reply | None:
        status, headers = response.status_code, response.headers
        etag, modified = headers.get("ETag", ""), headers.get("Last-Modified", "")
        if status == HTTPStatus.NOT_FOUND:
            response.raw.read(_READ_BYTES)  # so that the connection can be used again
            return None
        if status == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
            return Reply(range(0), 0, etag, modified)  # the file is empty, or has become shorter
        if status not in (HTTPStatus.OK, HTTPStatus.PARTIAL_CONTENT):
            sender = "proxy" if status == HTTPStatus.PROXY_AUTHENTICATION_REQUIRED else "server"
            raise self._status_failure(key, sender, status, headers.get("Retry-After", ""))
        start, size, length = 0, None, response.raw.length_remaining
        if status == HTTPStatus.PARTIAL_CONTENT:
            span, size = self._sent_range(key, headers.get("Content-Range", ""), byte_range)
            start, length = span.start, len(span)
        self.check_size(length or 0)
        self.announce(length or 0)
        offset = start
        # A file of a folder may be stored compressed, and be sent so although that was not asked for.
        is_encoded = bool(key) and size is None and "Content-Encoding" in headers
        deadline = time.monotonic() + self._timeout
        while data := response.raw.read1(_READ_BYTES, decode_content=is_encoded):
            self._check_running()
            with self._lock:
                self.check_size(len(data))
                self._downloaded += len(data)
                self._advance(len(data))
            if time.monotonic() > (deadline := deadline + len(data) / MIN_BYTES_PER_SECOND):
                raise _PassingFailureError(_TOO_SLOW)
            write(offset, data)
            offset += len(data)
        if size is not None and offset - start != length:
            raise _PassingFailureError("the server sent an incomplete answer")
        return Reply(range(start, offset), offset if size is None else size, etag, modified)

    def _sent_range(self, key: str, content_range: str, byte_range: str) -> tuple[range, int]:
        """Return the bytes that a partial reply holds, and the size of the file."""
        if match := _CONTENT_RANGE.fullmatch(content_range.strip()):
            sent = range(int(match[1]), int(match[2]) + 1)
            size = self.sizes.get(key, 0) if match[3] == "*" else int(match[3])
            asked = _asked_span(byte_range, size)
            if sent and sent.start == asked.start and sent.stop <= asked.stop:
                return sent, size
        raise InputError(f"Cannot read {self.name_of(key)}: the server sent other bytes than were asked for.")

    def _pause(self, seconds: float) -> None:
        self._closed.wait(seconds)

    def _check_running(self) -> None:
        if self._closed.is_set() or is_stopping():
            raise InputError(f"The download of {self.name} was stopped.")

    def _status_failure(self, key: str, sender: str, status: int, retry_after: str = "") -> Exception:
        """Return what to raise for an error status from the server or the proxy."""
        phrase = next((f" ({each.phrase})" for each in HTTPStatus if each == status), "")
        reason = f"the {sender} answered {status}{phrase}"
        if status in (HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_MANY_REQUESTS) or status >= 500:
            pause = 0.0
            with suppress(urllib3.exceptions.InvalidHeader, ValueError, OverflowError):
                pause = urllib3.Retry().parse_retry_after(retry_after)
            return _PassingFailureError(
                f"{reason}, and asked for a pause of {pause:.0f} s" if pause >= 1 else reason, pause
            )
        if status == HTTPStatus.PROXY_AUTHENTICATION_REQUIRED:
            return InputError(
                f"Cannot read {self.name_of(key)}: {reason}. "
                f"Give its login in {self._parts.scheme}_proxy, as in http://USER:PASSWORD@HOST:PORT."
            )
        return RefusedError(f"Cannot read {self.name_of(key)}: {reason}.")

    def _failure(self, key: str, error: Exception) -> Exception:
        """Return what to raise for an exception of requests or urllib3. Some causes show only in its text."""
        causes, problems = list(_causes(error)), requests.exceptions
        peer = "proxy" if isinstance(error, problems.ProxyError) or "SOCKS" in str(error) else "server"
        ssl_error = next((each for each in causes if isinstance(each, SSLError)), None)
        if tunnel := _TUNNEL_STATUS.search(str(error)):
            return self._status_failure(key, "proxy", int(tunnel[1]))
        if str(error).startswith("Missing dependencies for SOCKS"):
            reason = "the proxy is a SOCKS proxy, which needs PySocks. Install it with: pip install PySocks"
        elif str(error).startswith("Could not find a suitable TLS CA") or (ssl_error and ssl_error.library == "X509"):
            variable = "REQUESTS_CA_BUNDLE" if os.environ.get("REQUESTS_CA_BUNDLE") else "CURL_CA_BUNDLE"
            bundle = f"{os.environ[variable]}, which {variable} names," if os.environ.get(variable) else "of certifi"
            reason = f"the CA bundle {bundle} is missing or holds no certificates"
        elif any(isinstance(each, problems.InvalidProxyURL | urllib3.exceptions.ProxySchemeUnknown) for each in causes):
            reason = "the address of the proxy is malformed, or is not http, https or socks"
        elif isinstance(error, problems.InvalidSchema):
            reason = "it redirects to an address that is neither http nor https"
        elif isinstance(error, problems.TooManyRedirects):
            reason = f"it redirects more than {_MAX_REDIRECTS} times"
        elif ssl_error and ssl_error.errno == 1:
            reason = f"the secure connection failed ({getattr(ssl_error, 'verify_message', None) or ssl_error.reason})"
        elif isinstance(error, ValueError):
            reason = "the address, or the server's answer, is malformed"
        elif any(isinstance(each, TimeoutError) for each in causes):
            return _PassingFailureError(f"the {peer} did not answer for {self._timeout:g} s (HPXTOOL_TIMEOUT)")
        else:
            texts = [each.strerror for each in causes if isinstance(each, OSError) and isinstance(each.errno, int)]
            reason = next(filter(None, texts), "the connection closed before the answer was complete")
            return _PassingFailureError(f"the proxy failed ({reason})" if peer == "proxy" else reason)
        return InputError(f"Cannot read {self.name_of(key)}: {reason}.")


def changed_error(name: str) -> InputError:
    return InputError(f"{name} was changed or removed on the server while it was being read. Try again.")


def _asked_span(byte_range: str, size: int) -> range:
    """Return the bytes of a file that a range such as "0-99", "100-" or "-100" means. "" means all of them."""
    start, _, last = (byte_range or "0-").partition("-")
    return range(size)[int(start) : int(last or size) + 1] if start else range(size)[-int(last) :]


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__ or error.__context__


def _timeout_seconds() -> float:
    text = os.environ.get("HPXTOOL_TIMEOUT") or str(DEFAULT_TIMEOUT_SECONDS)
    seconds = float(text) if re.fullmatch(r"\d{1,6}(\.\d*)?", text) else math.nan
    if not seconds > 0:
        raise OptionError(f"HPXTOOL_TIMEOUT is {text!r}, but must be a number of seconds above 0.")
    return seconds
