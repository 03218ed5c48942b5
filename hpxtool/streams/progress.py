"""A progress bar that appears only once the work has proved long."""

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
