"""The threads that compute positions."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, closing
from typing import TypeVar

from hpxtool.io.threads import usable_cores
from hpxtool.writing.pipeline import in_order

Result = TypeVar("Result")

WORKERS = min(usable_cores(), 4)  # more would only wait for the interpreter's lock


def computed(jobs: Iterable[Callable[[], Result]]) -> AbstractContextManager[Iterator[Result]]:
    """The results in order. Leaving the context stops the work."""
    return closing(in_order(jobs, WORKERS))
