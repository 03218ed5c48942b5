"""Tell the operating system what is about to be read, so that the disk gets long reads in order.

A band of an image needs a short run of pixels from each of thousands of rings. If those runs are fetched one by one,
the disk idles between seeks, and the system's own read-ahead cannot predict them.
"""

import os
from contextlib import suppress

import numpy as np

from hpxtool.geometry.ranges import concatenate_ranges, split
from hpxtool.io.memory import available_memory
from hpxtool.types import Indices

_LONG_WINDOW = 4 << 20
_SHORT_WINDOW = 16 << 10
_MAX_ADVICE_BYTES = 128 << 10  # Linux ignores the rest of a longer request, on a disk with the default read-ahead
_SMALL_FILE_BYTES = 64 << 20


class ReadAhead:
    """Prefetches the windows of a file that a read touches. A window is an aligned block of bytes.

    There is no lock: if two threads race, a window is at worst requested twice.
    """

    def __init__(self, descriptor: int, size: int, *, will_read_all: bool) -> None:
        self._descriptor, self._size = descriptor, size
        self._will_read_all = will_read_all
        # The output passes through the page cache too, so the input can count on only half of the memory.
        self._cached_fraction = available_memory() / 2 / size if will_read_all and size > _SMALL_FILE_BYTES else 1
        self._fits_in_memory = self._cached_fraction >= 1
        self._fetches_all = will_read_all and self._fits_in_memory
        self._window_size = _LONG_WINDOW if will_read_all else _SHORT_WINDOW
        self._is_requested = np.zeros(-(-size // self._window_size), bool)
        self._is_all_requested = False

    def prefetch(self, offsets: Indices, sizes: Indices) -> None:
        """Announce that these pieces of the file are about to be read."""
        # The system predicts consecutive single reads by itself, and advice would hide that pattern from it.
        if self._is_all_requested or (len(offsets) < 2 and not self._fetches_all):
            return
        if self._fits_in_memory:
            self._request_new_windows(touched_windows(offsets, sizes, self._window_size))
        else:
            self._fetch_what_fits(offsets, sizes)

    def _request_new_windows(self, windows: Indices) -> None:
        windows = windows[windows < len(self._is_requested)]
        self._request(windows[~self._is_requested[windows]])
        if self._will_read_all and windows.size:
            # Requesting as many windows again keeps the disk busy while these windows are processed.
            stop = windows[-1] + 1 + 2 * len(windows)
            following = windows[0] + np.flatnonzero(~self._is_requested[windows[0] : stop])
            self._request(following[: len(windows)])
            self._is_all_requested = bool(self._is_requested.all())

    def _request(self, windows: Indices) -> None:
        self._is_requested[windows] = True
        self._fetch(windows, self._window_size)

    def _fetch_what_fits(self, offsets: Indices, sizes: Indices) -> None:
        """Fetch the pieces of a file that is larger than the page cache, in the largest windows that can stay cached.

        Later bands need the bytes beside these pieces, but the cache holds only a fraction of the file. Such scattered
        reads are likely to continue through the whole file, so they get that fraction of the range that they span.
        """
        budget = int(np.ptp(offsets)) * self._cached_fraction
        window_size = _LONG_WINDOW
        windows = touched_windows(offsets, sizes, window_size)
        while len(windows) * window_size > budget and window_size > _SHORT_WINDOW:
            window_size //= 2
            windows = touched_windows(offsets, sizes, window_size)
        self._fetch(windows, window_size)

    def _fetch(self, windows: Indices, window_size: int) -> None:
        run_starts = np.flatnonzero(np.diff(windows, prepend=-2) > 1)
        firsts, counts = windows[run_starts], np.diff(run_starts, append=len(windows))
        stops = np.minimum((firsts + counts) * window_size, self._size)
        byte_ranges = map(range, (firsts * window_size).tolist(), stops.tolist())
        with suppress(OSError):  # the read itself will report the problem
            for byte_range in byte_ranges:
                for span in split(byte_range, _MAX_ADVICE_BYTES):
                    if hasattr(os, "posix_fadvise"):
                        os.posix_fadvise(self._descriptor, span.start, len(span), os.POSIX_FADV_WILLNEED)
                    elif self._fetches_all:
                        os.pread(self._descriptor, len(span), span.start)


def touched_windows(offsets: Indices, sizes: Indices, window_size: int) -> Indices:
    """Return the sorted numbers of the windows that the pieces touch."""
    firsts = offsets // window_size
    counts = np.where(sizes > 0, (offsets + sizes - 1) // window_size + 1 - firsts, 0)
    touched = np.sort(concatenate_ranges(firsts, counts))
    return touched[np.diff(touched, prepend=-1) > 0]
