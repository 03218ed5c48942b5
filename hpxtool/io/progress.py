"""Progress bars on stderr."""

import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

_DELAY_SECONDS = 1.0


def byte_progress(label: str, total: int | None, *, shown: bool) -> AbstractContextManager[Callable[[int], object]]:
    """Yield a function that advances a bar by a number of bytes. The bar appears only if the work takes a while."""
    return _progress(label, total, "B", 1024, shown=shown)


def row_progress(label: str, total: int | None, *, shown: bool) -> AbstractContextManager[Callable[[int], object]]:
    return _progress(label, total, " rows", 1000, shown=shown)


@contextmanager
def _progress(label: str, total: int | None, unit: str, kilo: int, *, shown: bool) -> Iterator[Callable[[int], object]]:
    if not shown:
        yield lambda _count: None
        return
    from tqdm import tqdm

    with tqdm(
        desc=label,
        total=total,
        unit=unit,
        unit_scale=True,
        unit_divisor=kilo,
        delay=_DELAY_SECONDS,
        leave=False,
        dynamic_ncols=True,
    ) as bar:
        yield bar.update


@contextmanager
def file_progress(total: int, *, shown: bool) -> Iterator[Callable[[list[str]], None]]:
    """Yield a function that advances a bar by one file, and prints the given lines above the bar."""
    if not shown:
        yield _print_lines
        return
    from tqdm import tqdm

    tqdm.monitor_interval = 0  # tqdm's monitor would start a thread, which is unsafe because the caller forks
    with tqdm(desc="Converting", total=total, unit="file", leave=False, dynamic_ncols=True, miniters=1) as bar:

        def advance(lines: list[str]) -> None:
            if lines:
                with tqdm.external_write_mode(sys.stderr):
                    _print_lines(lines)
            bar.update()

        yield advance


def _print_lines(lines: list[str]) -> None:
    if sys.stderr:
        for line in lines:
            print(line, file=sys.stderr, flush=True)
