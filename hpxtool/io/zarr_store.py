"""A folder, on a disk or on a web server, as a store from which zarr can read."""

import asyncio
from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any, NoReturn

import zarr
from zarr.abc.store import OffsetByteRequest, Store, SuffixByteRequest

from hpxtool.io.folders import Folder


class FolderStore(Store):  # type: ignore[misc]
    """All bytes come through `read`. A concrete store as the base class would give zarr other ways to read."""

    supports_writes = supports_partial_writes = supports_deletes = supports_listing = False

    def __init__(self, folder: Folder, threads: Executor | None = None, known: Mapping[str, bytes] = {}) -> None:
        """`threads` wait for the reads, in place of zarr's own. `known` has the content of files that need no read."""
        super().__init__(read_only=True)
        self.folder, self.threads, self._known = folder, threads, known

    def __eq__(self, other: object) -> bool:
        return self is other

    def read(self, key: str, part: slice | None) -> bytes | None:
        """Return a file or a part of it, or None if there is no such file."""
        if key in self._known:
            return self._known[key]
        return self.folder.read(key) if part is None else self.folder.read_part(key, part)

    def get_sync(self, key: str, *, prototype: Any = None, byte_range: Any = None) -> Any:
        if byte_range is None:
            part = None
        elif isinstance(byte_range, SuffixByteRequest):
            part = slice(-byte_range.suffix, None)
        elif isinstance(byte_range, OffsetByteRequest):
            part = slice(byte_range.offset, None)
        else:
            part = slice(byte_range.start, byte_range.end)
        content = self.read(key, part)
        prototype = prototype or zarr.core.buffer.default_buffer_prototype()
        return None if content is None else prototype.buffer.from_bytes(content)

    async def get(self, key: str, prototype: Any = None, byte_range: Any = None) -> Any:
        return await asyncio.get_running_loop().run_in_executor(
            self.threads, lambda: self.get_sync(key, prototype=prototype, byte_range=byte_range)
        )

    async def get_partial_values(self, prototype: Any, key_ranges: Any) -> Any:
        return await asyncio.gather(*(self.get(key, prototype, byte_range) for key, byte_range in key_ranges))

    async def exists(self, key: str) -> bool:
        return await self.get(key) is not None

    def _unsupported(self, *_arguments: Any) -> NoReturn:
        raise NotImplementedError("this store cannot be changed or listed")

    set = set_sync = set_partial_values = delete = delete_sync = list = list_dir = list_prefix = _unsupported
