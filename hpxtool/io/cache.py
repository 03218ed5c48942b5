"""A cache of the most recently used blocks of data, bounded in bytes."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from operator import attrgetter
from typing import Generic, TypeVar

Key = TypeVar("Key", bound=Hashable)
Block = TypeVar("Block")


class BlockCache(Generic[Key, Block]):
    """Blocks by key, for any number of threads. Different keys load at the same time, and each key loads only once.

    Before a block is loaded, the least recently used are evicted until at most `max_bytes` remain. The newest block
    comes on top of that, so even one that is larger than `max_bytes` is kept until the next load.

    `size_of` gives the bytes of a block. `on_evict` is called with each evicted key and block, under the cache's lock.
    """

    def __init__(
        self,
        max_bytes: int,
        *,
        size_of: Callable[[Block], int] = attrgetter("nbytes"),
        on_evict: Callable[[Key, Block], object] | None = None,
    ) -> None:
        self._max_bytes = max_bytes
        self._size_of = size_of
        self._on_evict = on_evict
        self._lock = threading.Lock()
        self._blocks: OrderedDict[Key, Block] = OrderedDict()
        self._loading: dict[Key, Future[Block]] = {}
        self._size = 0

    def __contains__(self, key: Key) -> bool:
        return key in self._blocks

    def get(self, key: Key, load: Callable[[], Block]) -> Block:
        """Return the block for `key`, from `load()` if it is not in the cache. A failure is not cached."""
        with self._lock:
            if key in self._blocks:
                self._blocks.move_to_end(key)
                return self._blocks[key]
            other_load = self._loading.get(key)
            if other_load is None:
                while self._blocks and self._size > self._max_bytes:
                    old_key, old_block = self._blocks.popitem(last=False)
                    self._size -= self._size_of(old_block)
                    if self._on_evict:
                        self._on_evict(old_key, old_block)
                self._loading[key] = Future()
        if other_load is not None:
            return other_load.result()
        # Load and store the block, and pass it, or the error, to the threads that wait for it.
        try:
            block = load()
            size = self._size_of(block)
        except BaseException as error:
            with self._lock:
                self._loading.pop(key).set_exception(error)
            raise
        with self._lock:
            self._blocks[key] = block
            self._size += size
            self._loading.pop(key).set_result(block)
        return block

    def clear(self) -> None:
        with self._lock:
            self._blocks.clear()
            self._size = 0
