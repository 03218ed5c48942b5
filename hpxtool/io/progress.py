"""A progress bar that appears only once the work has proved long."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_PATIENCE_SECONDS = 1.0


@contextmanager
def byte_progress(label: str, total: int | None, *, shown: bool) -> Iterator[Callable[[int], object]]:
    """Yield the function to call with each further count of bytes done."""
    if not shown:
        yield lambda _count: None
        return
    from tqdm import tqdm

    with tqdm(
        desc=label,
        total=total,
        unit="B",
        unit_scale=True,
        unit_divisor=1024,
        delay=_PATIENCE_SECONDS,
        leave=False,
        dynamic_ncols=True,
    ) as bar:
        yield bar.update


@contextmanager
def file_progress(total: int, *, shown: bool) -> Iterator[Callable[[list[str]], None]]:
    """Yield the function to call with each further file done, and with the lines to print above the bar."""
    if not shown:
        yield _print
        return
    from tqdm import tqdm

    tqdm.monitor_interval = 0  # it would start a thread, and the caller forks
    with tqdm(desc="Converting", total=total, unit="file", leave=False, dynamic_ncols=True, miniters=1) as bar:

        def advance(lines: list[str]) -> None:
            if lines:
                with tqdm.external_write_mode(sys.stderr):
                    _print(lines)
            bar.update()

        yield advance


def _print(lines: list[str]) -> None:
    for line in lines if sys.stderr else ():
        print(line, file=sys.stderr, flush=True)
