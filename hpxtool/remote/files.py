"""A file on a web server, whose bytes are fetched into a sparse temporary file as they are needed."""

import os
import threading
from collections.abc import Iterator
from functools import partial
from typing import BinaryIO

import numpy as np

from hpxtool.errors import InputError
from hpxtool.geometry.ranges import coarser, split
from hpxtool.io.descriptors import write_at
from hpxtool.io.input import InputFile, Spooler
from hpxtool.io.read_ahead import touched_windows
from hpxtool.io.temporary import temporary_errors
from hpxtool.io.threads import ordered_map
from hpxtool.remote.client import LARGE_TRANSFER_BYTES, PARALLEL_REQUESTS, Client, Reply, changed_error
from hpxtool.types import Array, Indices

_MIN_BLOCK_BYTES = 4 << 10
_MAX_BLOCKS = 1 << 24
_HEAD_BYTES = 16 << 10  # enough for most headers
_REQUEST_BYTES = 4 << 20
# Two pieces are fetched in one request if the gap between them is no longer than this.
_GAP_BYTES = 32 << 10
_GAP_BYTES_FOR_WHOLE_FILE = 1 << 20
# The bytes that follow a read are fetched with it, up to this fraction of all that has been fetched before.
_READ_AHEAD_FRACTION = 1 / 4
_MAX_READ_AHEAD_BYTES = PARALLEL_REQUESTS * _REQUEST_BYTES


def open_remote_file(client: Client, spooler: Spooler, *, whole: bool) -> InputFile | None:
    """Return the file at the client's URL, or None if there is none."""
    file = spooler.temporary_file(client.name)
    reply = client.get("", partial(_store, client.name, file), f"0-{_HEAD_BYTES - 1}")
    if reply is None:
        return None
    with temporary_errors(client.name, InputError):
        file.truncate(reply.size)
    if reply.is_whole:
        return InputFile(client.name, file, spooler, will_read_all=whole)
    return RemoteFile(client, file, spooler, reply, will_read_all=whole)


class RemoteFile(InputFile):
    is_remote = True

    def __init__(self, client: Client, file: BinaryIO, spooler: Spooler, first: Reply, *, will_read_all: bool) -> None:
        """`file` has the size of the remote file, and holds the bytes of the `first` reply."""
        super().__init__(client.name, file, spooler, will_read_all=will_read_all)
        self._may_load = False  # the file has little content yet
        self.client, self._first = client, first
        self._head = os.pread(file.fileno(), _HEAD_BYTES, 0)
        self._block_size = max(_MIN_BLOCK_BYTES, -(-self.size // _MAX_BLOCKS))
        self._is_fetched = np.zeros(-(-self.size // self._block_size), bool)
        self._is_fetched[: _HEAD_BYTES // self._block_size] = True
        self._fetched_bytes = 0
        self._lock = threading.Lock()

    def read(self, offset: int, count: int) -> bytes:
        if not self._has(range(offset, offset + count)):
            if self._fetched_bytes > LARGE_TRANSFER_BYTES // 4:
                self.client.announce(self.size)
            self._fetch_pieces(np.array([offset]), np.array([max(count, _HEAD_BYTES)]), reads_ahead=count > _HEAD_BYTES)
        return super().read(offset, count)

    def fetch(self, span: range) -> None:
        if not self._has(span):
            self.client.announce(self.size if self.will_read_all else len(span))
            self._fetch_pieces(np.array([span.start]), np.array([len(span)]), reads_ahead=False)

    def fetched_spans(self) -> list[range]:
        return [self._bytes_of(run) for run in _true_runs(self._is_fetched, 0)]

    def _bytes_of(self, blocks: range) -> range:
        return range(self.size)[blocks.start * self._block_size : blocks.stop * self._block_size]

    def _prepare_pieces(self, offsets: Indices, sizes: Indices) -> None:
        if self.will_read_all:
            self.client.announce(self.size)
        if sizes.any():
            self._fetch_pieces(offsets[sizes > 0], sizes[sizes > 0], reads_ahead=self.will_read_all)

    def _has(self, span: range) -> bool:
        blocks = coarser(span, self._block_size)
        return bool(self._is_fetched[blocks.start : blocks.stop].all())

    def _fetch_pieces(self, offsets: Indices, sizes: Indices, *, reads_ahead: bool) -> None:
        missing = touched_windows(offsets, sizes, self._block_size)
        missing = missing[missing < len(self._is_fetched)]
        if self._is_fetched[missing].all():
            return
        with self._lock:
            runs = list(self._runs(missing[~self._is_fetched[missing]], reads_ahead=reads_ahead))
            spans = list(map(self._bytes_of, runs))
            self.client.check_size(size := sum(map(len, spans)))
            self.client.announce(size)
            parts = (part for span in spans for part in split(span, _REQUEST_BYTES, span.start))
            list(ordered_map((partial(self._fetch_range, part) for part in parts), PARALLEL_REQUESTS))
            if not self._first.etag:
                # Fetch the first bytes again, since a size and a date in whole seconds would not show every change.
                reply, head = self.client.get_bytes("", f"0-{len(self._head) - 1}")
                self._check_reply(reply)
                if not head.startswith(self._head):
                    raise changed_error(self.name)
            for run in runs:
                self._is_fetched[run.start : run.stop] = True
            self._fetched_bytes += size

    def _runs(self, missing: Indices, *, reads_ahead: bool) -> Iterator[range]:
        """Yield runs of blocks that hold all of `missing`, and no block that was fetched before."""
        if not missing.size:
            return
        gap = (_GAP_BYTES_FOR_WHOLE_FILE if self.will_read_all else _GAP_BYTES) // self._block_size
        ahead = min(int(self._fetched_bytes * _READ_AHEAD_FRACTION), _MAX_READ_AHEAD_BYTES) if reads_ahead else 0
        breaks = np.flatnonzero(np.diff(missing) > gap + 1)
        starts, stops = missing[np.r_[0, breaks + 1]], missing[np.r_[breaks, -1]] + 1
        stops[-1] += ahead // self._block_size
        for start, stop in zip(starts.tolist(), stops.tolist(), strict=True):
            yield from _true_runs(~self._is_fetched[start:stop], start)

    def _fetch_range(self, span: range) -> None:
        def write(offset: int, data: bytes) -> None:
            if not span.start <= offset <= span.stop - len(data):
                raise InputError(f"Cannot read {self.name}: the server stopped honouring requests for byte ranges.")
            _store(self.name, self.file, offset, data)

        self._check_reply(self.client.get("", write, f"{span.start}-{span.stop - 1}"))

    def _check_reply(self, reply: Reply | None) -> None:
        if reply is None or reply.version != self._first.version:
            raise changed_error(self.name)


def _true_runs(flags: Array, first: int) -> Iterator[range]:
    """Yield the runs of true flags, which are numbered from `first`."""
    edges = first + np.flatnonzero(np.diff(flags, prepend=False, append=False))
    return map(range, edges[::2].tolist(), edges[1::2].tolist())


def _store(name: str, file: BinaryIO, offset: int, data: bytes) -> None:
    with temporary_errors(name, InputError):
        write_at(file.fileno(), memoryview(data), offset)
