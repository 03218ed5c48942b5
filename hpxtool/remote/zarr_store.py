"""A Zarr store on a web server. zarr's own HTTP store reads some failed requests as chunks without data."""

import json
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import product
from math import prod
from typing import Any

import zarr

from hpxtool.errors import InputError
from hpxtool.geometry.ranges import coarser
from hpxtool.io.folders import Folder
from hpxtool.io.zarr_store import FolderStore
from hpxtool.remote.client import PARALLEL_REQUESTS
from hpxtool.remote.folders import RemoteFolder


def open_remote_store(folder: Folder) -> Any:
    """Return the root group, or the array if the store is only one."""
    assert isinstance(folder, RemoteFolder)
    described = json.loads(folder.read(folder.marker) or b"{}")
    version = 3 if folder.marker == "zarr.json" else 2
    threads = ThreadPoolExecutor(PARALLEL_REQUESTS)
    if folder.marker == ".zarray" or described.get("node_type") == "array":
        known = {".zattrs": b"{}"} if version == 2 and not folder.has_optional(".zattrs") else {}
        return zarr.open_array(FolderStore(folder, threads, known), mode="r", zarr_format=version)
    if folder.marker != ".zmetadata" and not described.get("consolidated_metadata"):
        raise InputError(
            f"{folder.name} has no consolidated metadata, without which its variables cannot be listed. Give the URL "
            "of the store's root and name a group with --hdu, or run zarr.consolidate_metadata on the store."
        )
    # The consolidated metadata of version 2 holds the root's own files too, which saves two requests.
    known = {
        name: json.dumps(described["metadata"].get(name, {})).encode()
        for name in (".zgroup", ".zattrs")
        if version == 2
    }
    return zarr.open_group(FolderStore(folder, threads, known), mode="r", zarr_format=version, use_consolidated=True)


def start_fetch(array: Any, spans: tuple[range, ...], requested: set[tuple[int, ...]]) -> None:
    """Start to download the chunks that hold a block of an array. `requested` remembers those of a sharded array."""
    folder, numbers = array.store.folder, list(map(coarser, spans, array.chunks))
    folder.announce(prod(map(len, numbers)) * prod(array.chunks) * array.dtype.itemsize)

    def reads_in_shards() -> Iterator[Callable[[], object]]:
        # Only zarr can find a chunk in its shard, so it reads one value of each.
        for index in product(*numbers):
            if index not in requested:
                requested.add(index)
                yield partial(array.__getitem__, tuple(map(int.__mul__, index, array.chunks)))

    if array.shards:
        folder.run_ahead(reads_in_shards())
    else:
        keys = (f"{array.path}/{array.metadata.encode_chunk_key(index)}" for index in product(*numbers))
        folder.prefetch(key.lstrip("/") for key in keys)
