"""A folder on a web server, whose files are fetched once each, several at a time, and kept in a temporary file."""

import io
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import NamedTuple

from hpxtool.errors import InputError
from hpxtool.io.cache import BlockCache
from hpxtool.io.descriptors import write_at
from hpxtool.io.folders import Folder
from hpxtool.io.input import FormatCheck, InputFile, Spooler, unpacked_copy
from hpxtool.io.temporary import temporary_errors, temporary_file
from hpxtool.remote.client import PARALLEL_REQUESTS, Client, RefusedError, Reply, changed_error

_MAX_REMEMBERED = 1 << 18  # files: the locations of this many take about 100 MB


class _Download(NamedTuple):
    offset: int
    """Where its bytes begin in the temporary file."""
    reply: Reply


class RemoteFolder(Folder):
    def __init__(self, client: Client, stack: ExitStack) -> None:
        self.name, self.client = client.name, client
        self.marker = ""
        """The file by which the folder's format was recognised."""
        self.refuses_missing_files = False
        """Whether the server refused the marker of another format, as S3 answers 403 for a file that is missing."""
        self._file = stack.enter_context(temporary_file(self.name, error=InputError))
        self._lock, self._size, self._is_closed = threading.Lock(), 0, False
        stack.callback(self._close)
        self._downloads: BlockCache[tuple[str, str], _Download | None] = BlockCache(
            _MAX_REMEMBERED, size_of=lambda _: 1
        )
        self._versions: dict[str, object] = {}
        """The version of each file that is read in parts, or None if it does not exist."""
        self._sent_whole: dict[str, _Download] = {}
        self._waiting: deque[Iterator[Callable[[], object]]] = deque()
        self._worker_count = 0

    def has(self, name: str) -> bool:
        return self._download(name) is not None

    def has_optional(self, name: str) -> bool:
        try:
            return self.has(name)
        except RefusedError:
            if not self.refuses_missing_files:
                raise
            return False

    def has_marker(self, markers: Sequence[str]) -> bool:
        return self.marker in markers

    def size_of(self, name: str) -> int:
        return self.client.sizes[name]

    def read(self, name: str, max_bytes: int = -1) -> bytes | None:
        return self.read_part(name, slice(0, None if max_bytes < 0 else max_bytes), is_ranged=False)

    def read_part(self, name: str, part: slice, *, is_ranged: bool = True) -> bytes | None:
        """Return a slice of a file, or None if there is no such file. Unless `is_ranged`, all of it is fetched."""
        byte_range = str(part.start) if part.start < 0 else f"{part.start}-{'' if part.stop is None else part.stop - 1}"
        if (download := self._download(name, byte_range if is_ranged else "")) is None:
            return None
        span = range(download.reply.size)[part]
        with self._lock, temporary_errors(self.name, InputError):
            return os.pread(self._file.fileno(), len(span), download.offset + span.start - download.reply.span.start)

    @contextmanager
    def open(self, name: str, spooler: Spooler, check_format: FormatCheck) -> Iterator[InputFile]:
        yield unpacked_copy(self.client.name_of(name), io.BytesIO(self.read(name) or b""), spooler, check_format)

    def prefetch(self, names: Iterable[str]) -> None:
        self.run_ahead(partial(self._download, name) for name in names if (name, "") not in self._downloads)

    def announce(self, size: int) -> None:
        self.client.announce(size)

    def run_ahead(self, jobs: Iterator[Callable[[], object]]) -> None:
        """Run jobs that fetch files, on other threads and before any earlier jobs that still wait."""
        with self._lock:
            self._waiting.appendleft(jobs)
        self._start_worker()

    def _start_worker(self) -> None:
        with self._lock:
            if self._worker_count == PARALLEL_REQUESTS or (job := self._next_job()) is None:
                return
            self._worker_count += 1
        # As a daemon, a thread that waits for a stalled server does not keep the command from ending.
        threading.Thread(target=self._work, args=[job], daemon=True).start()

    def _work(self, job: Callable[[], object] | None) -> None:
        self._start_worker()
        while job:
            try:
                job()
            except Exception:  # the reader that needs the file asks for it again, and reports the failure
                with self._lock:
                    self._waiting.clear()
            with self._lock:
                if (job := self._next_job()) is None:
                    self._worker_count -= 1

    def _next_job(self) -> Callable[[], object] | None:
        while self._waiting and not self._is_closed:
            if job := next(self._waiting[0], None):
                return job
            self._waiting.popleft()
        return None

    def _download(self, name: str, byte_range: str = "") -> _Download | None:
        return self._sent_whole.get(name) or self._downloads.get(
            (name, byte_range), partial(self._fetch, name, byte_range)
        )

    def _fetch(self, name: str, byte_range: str) -> _Download | None:
        reply, content = self.client.get_bytes(name, byte_range)
        if byte_range and self._versions.setdefault(name, reply and reply.version) != (reply and reply.version):
            raise changed_error(self.client.name_of(name))
        if reply is None:
            # A folder that has been removed must not be read as sky without data.
            if self.marker and "/" in name and self.client.get_bytes(self.marker, "0-0")[0] is None:
                raise changed_error(self.name)
            return None
        with self._lock, temporary_errors(self.name, InputError):
            download, self._size = _Download(self._size, reply), self._size + len(content)
            write_at(self._file.fileno(), memoryview(content), download.offset)
        if byte_range and reply.is_whole:
            self._sent_whole[name] = download
        return download

    def _close(self) -> None:
        with self._lock:
            self._is_closed = True
            self._file.close()
