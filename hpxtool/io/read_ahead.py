"""How much memory this process may fill, the page cache included.

Telling the system what is about to be read, so that a disk sees long reads in order.

A band of an image takes a short run from each of thousands of rings. Fetched one by one, those leave a disk
idle between its seeks, and the system's own read-ahead cannot guess them.
"""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from hpxtool.geometry.ranges import concatenated, split
from hpxtool.types import Indices

_PROC = Path("/proc")
_GROUPS = Path("/sys/fs/cgroup")


def available_memory() -> int:
    """What the machine has to spare, or less under a container's or a batch system's limit."""
    spare = re.search(r"MemAvailable: *(\d+) kB", _text(_PROC / "meminfo"))
    machine = int(spare[1]) << 10 if spare else os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return min([machine, *_group_limits()])


def _group_limits() -> Iterator[int]:
    """Those of our control group and of the groups that hold it, in either version of cgroups."""
    for controller, path in re.findall(r"^\d+:(memory|):/(.*)", _text(_PROC / "self/cgroup"), re.MULTILINE):
        for group in (Path(path), *Path(path).parents):
            limit = _text(_GROUPS / controller / group / ("memory.limit_in_bytes" if controller else "memory.max"))
            if limit.strip().isdecimal():
                yield int(limit)


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""


_LONG_WINDOW = 4 << 20
_SHORT_WINDOW = 16 << 10
_ADVISED_BYTES = 128 << 10  # Linux drops the rest of a longer advice, on a disk with the default read-ahead
_SMALL_FILE = 64 << 20
_NEAR = np.arange(4)  # the windows from a piece's own


class ReadAhead:
    """Fetches the aligned windows that a read touches. Two threads may race in it, and at worst ask twice."""

    def __init__(self, descriptor: int, size: int, *, whole: bool) -> None:
        self._descriptor = descriptor
        self._whole = whole
        # The output passes through the page cache too, so the input can count on only half.
        self._share = 1 if size <= _SMALL_FILE or not whole else available_memory() / 2 / size
        self._fits = self._share >= 1
        self._window = _LONG_WINDOW if whole else _SHORT_WINDOW
        self._is_asked = np.zeros(-(-size // self._window), bool)
        self._is_done = False

    def expect(self, offsets: Indices, sizes: Indices) -> None:
        # The system does well with one piece after another, unless our advice hides the pattern from it.
        if self._is_done or (len(offsets) < 2 and not (self._whole and self._fits)):
            return
        if self._whole and self._fits and self._is_well_ahead(offsets, sizes):
            return
        if self._fits:
            self._fetch_once(_windows(offsets, sizes, self._window))
        else:
            self._fetch_what_can_stay(offsets, sizes)

    def _is_well_ahead(self, offsets: Indices, sizes: Indices) -> bool:
        """A quick look, which spares most reads the work of finding their windows."""
        near = offsets[:, None] // self._window + _NEAR
        return int(sizes.max(initial=0)) <= self._window and bool(self._is_asked.take(near, mode="clip").all())

    def _fetch_once(self, windows: Indices) -> None:
        windows = windows[windows < len(self._is_asked)]
        self._ask(windows[~self._is_asked[windows]])
        if self._whole and windows.size:
            # As much again keeps the disk busy while these are worked on.
            following = windows[0] + np.flatnonzero(~self._is_asked[windows[0] : windows[-1] + 1 + 2 * len(windows)])
            self._ask(following[: len(windows)])
            self._is_done = bool(self._is_asked.all())

    def _ask(self, windows: Indices) -> None:
        self._is_asked[windows] = True
        self._fetch(windows, self._window)

    def _fetch_what_can_stay(self, offsets: Indices, sizes: Indices) -> None:
        """The next bands want what lies beside these pieces, but only a share of the file can wait for them.

        Reads that are scattered so are likely to go on through all of it, so they get that share of their span.
        """
        allowed = int(np.ptp(offsets)) * self._share
        window = _LONG_WINDOW
        while len(windows := _windows(offsets, sizes, window)) * window > allowed and window > _SHORT_WINDOW:
            window //= 2
        self._fetch(windows, window)

    def _fetch(self, windows: Indices, window: int) -> None:
        firsts = np.flatnonzero(np.diff(windows, prepend=-2) > 1)
        starts, counts = windows[firsts], np.diff(firsts, append=len(windows))
        runs = map(range, (starts * window).tolist(), ((starts + counts) * window).tolist())
        with suppress(OSError):  # the read itself will tell what is wrong
            for span in (span for run in runs for span in split(run, _ADVISED_BYTES)):
                if hasattr(os, "posix_fadvise"):
                    os.posix_fadvise(self._descriptor, span.start, len(span), os.POSIX_FADV_WILLNEED)
                elif self._whole and self._fits:
                    os.pread(self._descriptor, len(span), span.start)


def _windows(offsets: Indices, sizes: Indices, window: int) -> Indices:
    """The numbers of the windows that the pieces touch, in order."""
    firsts = offsets // window
    counts = np.where(sizes > 0, (offsets + sizes - 1) // window + 1 - firsts, 0)
    touched = np.sort(concatenated(firsts, counts))
    return touched[np.diff(touched, prepend=-1) > 0]
