"""A Zarr store on a web server. zarr's own HTTP store reads some failed requests as chunks without data."""

import asyncio
import json
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import product
from math import prod
from typing import Any

import zarr

from hpxtool.errors import InputError
from hpxtool.geometry.ranges import coarser
from hpxtool.io.folders import Folder
from hpxtool.remote.client import PARALLEL_REQUESTS
from hpxtool.remote.folders import RemoteFolder


def open_remote_store(folder: Folder) -> Any:
    """Return the root group, or the array if the store is only one."""
    assert isinstance(folder, RemoteFolder)
    described = json.loads(folder.read(folder.marker) or b"{}")
    version = 3 if folder.marker == "zarr.json" else 2
    if folder.marker == ".zarray" or described.get("node_type") == "array":
        return zarr.open_array(_HttpStore(folder, {}), mode="r", zarr_format=version)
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
    return zarr.open_group(_HttpStore(folder, known), mode="r", zarr_format=version, use_consolidated=True)


class _HttpStore(zarr.storage.MemoryStore):  # type: ignore[misc]
    """The base class supplies the methods for writing and listing, which are never used."""

    def __init__(self, folder: RemoteFolder, known: dict[str, bytes]) -> None:
        super().__init__(read_only=True)
        self._folder, self._known = folder, known
        self._requested: set[object] = set()
        self._threads = ThreadPoolExecutor(PARALLEL_REQUESTS)

    async def get(self, key: str, prototype: Any = None, byte_range: Any = None) -> Any:
        if byte_range is None:
            read = partial(self._folder.read, key)
        elif hasattr(byte_range, "suffix"):
            read = partial(self._folder.read_part, key, slice(-byte_range.suffix, None))
        elif hasattr(byte_range, "offset"):
            read = partial(self._folder.read_part, key, slice(byte_range.offset, None))
        else:
            read = partial(self._folder.read_part, key, slice(byte_range.start, byte_range.end))
        content = self._known.get(key) or await asyncio.get_running_loop().run_in_executor(self._threads, read)
        prototype = prototype or zarr.core.buffer.default_buffer_prototype()
        return None if content is None else prototype.buffer.from_bytes(content)

    async def exists(self, key: str) -> bool:
        return await self.get(key) is not None

    def start_fetch(self, array: Any, spans: tuple[range, ...]) -> None:
        """Start to download the chunks that hold a block of an array."""
        numbers = list(map(coarser, spans, array.chunks))
        self._folder.announce(prod(map(len, numbers)) * prod(array.chunks) * array.dtype.itemsize)
        if array.shards:
            # Only zarr can find a chunk in its shard, so it reads one value of each.
            corners = (tuple(map(int.__mul__, index, array.chunks)) for index in product(*numbers))
            self._folder.run_ahead(
                partial(array.__getitem__, corner) for corner in corners if self._is_new(array, corner)
            )
        else:
            keys = (f"{array.path}/{array.metadata.encode_chunk_key(index)}" for index in product(*numbers))
            self._folder.prefetch(key.lstrip("/") for key in keys)

    def _is_new(self, array: Any, corner: tuple[int, ...]) -> bool:
        is_new = (array.path, corner) not in self._requested
        self._requested.add((array.path, corner))
        return is_new
