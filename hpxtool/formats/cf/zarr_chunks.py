"""Refusing a Zarr chunk that is cut short, where zarr and its codecs would not.

Most codecs fail on a short chunk, and a chunk without compression fails to fill its shape. But Blosc reads beyond the
end of its input, and zarr takes the missing part of a shard for chunks that were never written.
"""

from concurrent.futures import Executor
from math import prod
from typing import Any

import numpy as np
import zarr

from hpxtool.io.folders import Folder
from hpxtool.io.zarr_store import FolderStore

_BLOSC_NAMES = ("blosc", "numcodecs.blosc", "imagecodecs_blosc")
_BLOSC_HEADER_BYTES = 16
_BLOSC_LENGTH = slice(12, 16)
_INDEX_ENTRY_BYTES = 16
_CHECKSUM_BYTES = 4
_NEVER_WRITTEN = np.iinfo(np.uint64).max


def with_checked_chunks(array: Any, folder: Folder, threads: Executor | None) -> Any:
    """Return the same array of the store in `folder`, for which the length of each chunk is checked as it is read."""
    # Only the last codec meets the bytes of the file.
    if array.metadata.zarr_format == 2:
        codecs = (*array.filters, *array.compressors)
        last: dict[str, Any] = {"name": codecs[-1].codec_id if codecs else ""}
    else:
        last = array.metadata.codecs[-1].to_dict()
    if last["name"] == "sharding_indexed":
        store: FolderStore = _ShardStore(folder, threads, array.shards or array.chunks, last["configuration"])
    else:
        store = (_BloscStore if last["name"] in _BLOSC_NAMES else FolderStore)(folder, threads)
    return zarr.Array(zarr.AsyncArray(array.metadata, zarr.storage.StorePath(store, array.path)))


class _BloscStore(FolderStore):
    def read(self, key: str, part: slice | None) -> bytes | None:
        content = super().read(key, part)
        if content is not None:
            stated = int.from_bytes(content[_BLOSC_LENGTH], "little")
            if len(content) < max(stated, _BLOSC_HEADER_BYTES):
                raise _cut_short(key, len(content), "Blosc header")
        return content


class _ShardStore(FolderStore):
    def __init__(self, folder: Folder, threads: Executor | None, shape: tuple[int, ...], codec: dict[str, Any]) -> None:
        """`shape` is that of a shard, and `codec` is the configuration of its codec."""
        super().__init__(folder, threads)
        # The index has an offset and a length for each chunk, and then usually a checksum.
        numbers, *checksums = codec["index_codecs"]
        self._chunk_count = prod(shape) // prod(codec["chunk_shape"])
        self._index_dtype = ">u8" if numbers.get("configuration", {}).get("endian") == "big" else "<u8"
        self._index_bytes = _INDEX_ENTRY_BYTES * self._chunk_count + _CHECKSUM_BYTES * len(checksums)
        self._is_index_first = codec["index_location"] == "start"

    def read(self, key: str, part: slice | None) -> bytes | None:
        content = super().read(key, part)
        index_part = slice(0, self._index_bytes) if self._is_index_first else slice(-self._index_bytes, None)
        # zarr begins with either the whole shard or its index.
        if content is not None and part is None:
            self._check_index(key, content[index_part], len(content))
        elif content is not None and part == index_part:
            self._check_index(key, content, self.folder.size_of(key))
        return content

    def _check_index(self, key: str, index: bytes, size: int) -> None:
        if size >= self._index_bytes:
            entries = np.frombuffer(index, self._index_dtype, 2 * self._chunk_count).reshape(-1, 2)
            offsets, lengths = entries[(entries != _NEVER_WRITTEN).any(axis=1)].astype(float).T
            end = size if self._is_index_first else size - self._index_bytes
            if ((lengths > 0) & (offsets + lengths <= end)).all():
                return
        raise _cut_short(key, size, "index")


def _cut_short(key: str, size: int, evidence: str) -> ValueError:
    """The reader reports this as it does the failure of a codec."""
    return ValueError(f"the chunk {key} has {size:,} bytes, which does not agree with its {evidence}")
