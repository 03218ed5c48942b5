"""Storage for the tiles of a reprojected map. Unlike those of a `TileStore`, each is written once, and as a whole."""

import os
import weakref
from collections.abc import Sequence
from contextlib import ExitStack
from typing import BinaryIO

import numpy as np

from hpxtool.geometry.facets import Box
from hpxtool.io.descriptors import write_all
from hpxtool.io.temporary import temporary_errors, temporary_file
from hpxtool.model.source import Source
from hpxtool.reprojection import tile_store
from hpxtool.types import Array
from hpxtool.writing.plans import raw_bytes

_DESCRIPTION = "the reprojected values"


class FinishedTiles:
    """Aligned squares of several columns. One thread adds them, and then any thread may read.

    If they could exceed memory, they go to a temporary file, which lasts as long as this object.
    """

    def __init__(self, nside: int, side: int, columns: Sequence[Source], max_bytes: int) -> None:
        """`columns` give the type and the blank of each column."""
        self._nside, self._side, self._columns = nside, side, columns
        # For each column and tile, its values or their offset in the file.
        self._tiles: dict[tuple[int, Box], Array | int] = {}
        self._file: BinaryIO | None = None
        if max_bytes > tile_store.MEMORY_BYTES:
            stack = ExitStack()
            weakref.finalize(self, stack.close)
            self._file = stack.enter_context(temporary_file(_DESCRIPTION))

    def add(self, column: int, tile: Box, values: Array) -> None:
        if self._file is None:
            self._tiles[column, tile] = values
            return
        self._tiles[column, tile] = self._file.tell()
        with temporary_errors(_DESCRIPTION):
            write_all(self._file.fileno(), [raw_bytes(values)])

    def read(self, column: int, box: Box) -> Array:
        """Return the values of a box, in an array that must not be changed. A tile that was not added is blank."""
        like, facet = self._columns[column], Box(box.facet, range(self._nside), range(self._nside))
        parts = list(box.tiles(self._side))
        out = np.empty(box.shape, like.dtype)
        for part in parts:
            tile = part.coarser(self._side).finer(self._side) & facet
            rows, cols = part.within(tile)
            stored = self._tiles.get((column, tile))
            if stored is None:
                out[part.within(box)] = like.blank
                continue
            if isinstance(stored, int):
                assert self._file is not None
                row_bytes = len(tile.cols) * like.dtype.itemsize
                with temporary_errors(_DESCRIPTION):
                    content = os.pread(self._file.fileno(), len(part.rows) * row_bytes, stored + rows.start * row_bytes)
                stored, rows = np.frombuffer(content, like.dtype).reshape(len(part.rows), -1), slice(None)
            if len(parts) == 1:
                return stored[rows, cols]
            out[part.within(box)] = stored[rows, cols]
        return out
