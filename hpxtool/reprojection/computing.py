"""The threads that compute positions."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, closing
from typing import TypeVar

import numpy as np

from hpxtool.io.threads import usable_cores
from hpxtool.writing.pipeline import in_order

Result = TypeVar("Result")

WORKERS = min(usable_cores(), 4)  # more would only wait for the interpreter's lock

_KEPT_BYTES = 30 << 20


def computed(jobs: Iterable[Callable[[], Result]]) -> AbstractContextManager[Iterator[Result]]:
    """The results in order. Leaving the context stops the work."""
    return closing(in_order(jobs, WORKERS))


def keep_freed_memory() -> None:
    """glibc hands freed memory back to the system, to be zeroed anew, until it has seen a block this large freed."""
    np.empty(_KEPT_BYTES, np.uint8)
