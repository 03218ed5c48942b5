"""The cache of blocks."""

import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest

from hpxtool.io.cache import BlockCache


def test_the_least_recently_used_blocks_are_evicted_before_a_load() -> None:
    evicted = []
    cache = BlockCache[str, bytes](20, size_of=len, on_evict=lambda key, block: evicted.append((key, len(block))))
    for key, size in [("a", 10), ("b", 9), ("c", 8), ("a", 0), ("huge", 99)]:
        cache.get(key, partial(bytes, size))
    assert evicted == [("b", 9)]
    assert len(cache.get("huge", bytes)) == 99
    cache.get("d", bytes)
    assert evicted == [("b", 9), ("c", 8), ("a", 10), ("huge", 99)]


def test_different_keys_load_at_the_same_time_and_each_only_once() -> None:
    cache = BlockCache[bytes, bytes](100, size_of=len)
    both_are_loading, loaded = threading.Barrier(2, timeout=10), []

    def load(key: bytes) -> bytes:
        loaded.append(key)
        both_are_loading.wait()
        return key

    keys = [b"a", b"a", b"a", b"b", b"b"]
    with ThreadPoolExecutor(len(keys)) as pool:
        assert list(pool.map(lambda key: cache.get(key, partial(load, key)), keys)) == keys
    assert sorted(loaded) == [b"a", b"b"]


def test_a_failed_load_is_tried_again() -> None:
    cache = BlockCache[str, bytes](100, size_of=len)
    with pytest.raises(ValueError, match="negative"):
        cache.get("a", partial(bytes, -1))
    assert cache.get("a", partial(bytes, 1)) == b"\0"
