"""Read a tile-compressed image through a temporary file, into which only the parts that are read get decompressed."""

import threading
from contextlib import AbstractContextManager
from functools import partial
from itertools import product
from math import prod

import numpy as np

from hpxtool.errors import InputError, as_input_error
from hpxtool.fits import gzip_tiles
from hpxtool.fits.hdus import Hdu
from hpxtool.fits.tables import TableField, read_fields
from hpxtool.geometry.ranges import concatenate_ranges, split
from hpxtool.io.descriptors import write_at
from hpxtool.io.input import InputFile
from hpxtool.io.long_arrays import StoredArray
from hpxtool.io.sizes import format_size
from hpxtool.io.temporary import temporary_errors
from hpxtool.io.threads import compression_workers, ordered_map
from hpxtool.limits import MAX_COMPRESSED_TILE_BYTES
from hpxtool.types import Array, DType, Indices

Section = tuple[slice, ...]
"""A slice for each axis of an image, in numpy's axis order."""

_SLAB_BYTES = 2 << 20
_BATCH_BYTES = 64 << 20


class DecompressedImage(InputFile):
    """A temporary file that is filled on demand, slab by slab. The pixels begin at its offset `start`.

    A slab is a set of whole tiles whose pixels are contiguous.
    """

    def __init__(self, hdu: Hdu, dtype: DType) -> None:
        fields = read_fields(hdu)
        self._shape, self._dtype = hdu.axes[::-1], dtype
        tile_shape = _read_tile_axes(hdu, dtype)[::-1]
        file, self.start = hdu.file.spooler.reserve(hdu.owner, prod(self._shape) * dtype.itemsize)
        super().__init__(hdu.owner, file, hdu.file.spooler, will_read_all=hdu.file.will_read_all)
        self._may_load = False  # the file has no content yet
        with _wrap_decoder_errors(hdu.owner):
            if (
                hdu.keywords.word("ZCMPTYPE") in ("GZIP_1", "GZIP_2")
                and [field.name.upper() for field in fields] == ["COMPRESSED_DATA"]
                and hdu.keywords.word("TFORM1").removeprefix("1").startswith(("PB", "QB"))
            ):
                self._read_section = _GzipTileReader(fields[0], dtype, tile_shape).read
            else:
                from hpxtool.fits.astropy_tiles import AstropyTileReader  # astropy is slow to import

                self._read_section = AstropyTileReader(hdu).read
        # Slabs are cut along the slowest axis on which a tile spans several pixels, or whose stride fits in a slab.
        strides = [prod(self._shape[axis + 1 :]) * dtype.itemsize for axis in range(len(tile_shape))]
        self._axis = next(axis for axis, side in enumerate(tile_shape) if side > 1 or strides[axis] <= _SLAB_BYTES)
        self._stride, tile_side = strides[self._axis], tile_shape[self._axis]
        self._slab_length = tile_side * max(_SLAB_BYTES // (tile_side * self._stride), 1)
        self._slabs_along_axis = -(-self._shape[self._axis] // self._slab_length)
        self._is_decompressed = np.zeros(prod(self._shape[: self._axis]) * self._slabs_along_axis, bool)
        self._lock = threading.Lock()

    def _prepare_pieces(self, offsets: Indices, sizes: Indices) -> None:
        if not self._is_decompressed.all():
            starts, counts = offsets[sizes > 0] - self.start, sizes[sizes > 0]
            firsts, lasts = self._slab_numbers(starts), self._slab_numbers(starts + counts - 1)
            needed = concatenate_ranges(firsts, lasts + 1 - firsts)
            if not self._is_decompressed[needed].all():
                with self._lock:
                    self._decompress_slabs(needed[~self._is_decompressed[needed]])
        super()._prepare_pieces(offsets, sizes)

    def _slab_numbers(self, offsets: Indices) -> Indices:
        """Return the slab that holds each byte offset of the image."""
        outer_index, along_axis = np.divmod(offsets // self._stride, self._shape[self._axis])
        slabs: Indices = outer_index * self._slabs_along_axis + along_axis // self._slab_length
        return slabs

    def _decompress_slabs(self, needed: Indices) -> None:
        batch_size = max(_BATCH_BYTES // (self._slab_length * self._stride), 1)
        slabs = set(needed.tolist())
        if self.will_read_all and len(slabs) > 1:
            # The threads idle at the end of each batch, so a batch includes the slabs that will be needed next.
            slabs.update(range(max(slabs), min(max(slabs) + batch_size // 2, len(self._is_decompressed))))
        jobs = (partial(self._decompress_slab, slab) for slab in sorted(slabs) if not self._is_decompressed[slab])
        list(ordered_map(jobs, min(compression_workers(), batch_size), small_jobs=True))

    def _decompress_slab(self, slab: int) -> None:
        outer_index, slab_along_axis = divmod(slab, self._slabs_along_axis)
        axis_length, first = self._shape[self._axis], slab_along_axis * self._slab_length
        section = (
            *(slice(int(index), int(index) + 1) for index in np.unravel_index(outer_index, self._shape[: self._axis])),
            slice(first, min(first + self._slab_length, axis_length)),
            *(slice(0, length) for length in self._shape[self._axis + 1 :]),
        )
        with _wrap_decoder_errors(self.name):
            pixels = np.ascontiguousarray(self._read_section(section), self._dtype)
        offset = self.start + (outer_index * axis_length + first) * self._stride
        with temporary_errors(self.name, InputError):
            write_at(self.file.fileno(), pixels.reshape(-1).view(np.uint8).data, offset)
        self._is_decompressed[slab] = True


class _GzipTileReader:
    """Reads GZIP_1 and GZIP_2 tiles. These methods are simple, and this class is several times as fast as astropy."""

    def __init__(self, field: TableField, dtype: DType, tile_shape: list[int]) -> None:
        hdu = field.hdu
        self._file, self._dtype, self._tile_shape = hdu.file, dtype, tile_shape
        self._tile_counts = [-(-length // side) for length, side in zip(hdu.axes[::-1], tile_shape, strict=True)]
        self._is_shuffled = hdu.keywords.word("ZCMPTYPE") == "GZIP_2"
        pointer_dtype = np.dtype(">u4" if field.code == "P" else ">i8")
        self._pointers = StoredArray.contiguous(hdu.file, pointer_dtype, 2 * field.rows, hdu.data_offset)
        heap_start = hdu.keywords.count("THEAP", prod(hdu.stored_axes))
        self._heap_offset, self._heap_size = hdu.data_offset + heap_start, hdu.data_size - heap_start

    def read(self, slab: Section) -> Array:
        out = np.empty([span.stop - span.start for span in slab], self._dtype)
        spans_by_axis = [split(range(length), side) for length, side in zip(out.shape, self._tile_shape, strict=True)]
        sections = list(product(*([slice(span.start, span.stop) for span in spans] for spans in spans_by_axis)))
        corner = [span.start // side for span, side in zip(slab, self._tile_shape, strict=True)]
        first_tile = int(np.ravel_multi_index(corner, self._tile_counts))
        streams = self._read_compressed(range(first_tile, first_tile + len(sections)))
        if out[sections[0]].flags.c_contiguous and out[sections[0]].size * len(sections) == out.size:
            # fpack's tiles are single rows. One by one, they would be too short for threads to share the work.
            gzip_tiles.decompress_tiles(streams, out.reshape(len(sections), -1), shuffled=self._is_shuffled)
            return out
        previous_stream, previous_tile = b"", out[:0]
        for section, stream in zip(sections, streams, strict=True):
            if stream == previous_stream and out[section].shape == previous_tile.shape:  # blank tiles repeat
                out[section] = previous_tile
            else:
                gzip_tiles.decompress_tiles([stream], out[section][None], shuffled=self._is_shuffled)
            previous_stream, previous_tile = stream, out[section]
        return out

    def _read_compressed(self, tiles: range) -> list[bytes]:
        sizes, offsets = self._pointers.read(range(2 * tiles.start, 2 * tiles.stop)).astype(np.int64).reshape(-1, 2).T
        max_size = 2 * 8 * prod(self._tile_shape) + 9999  # twice the size of uncompressed doubles, and some overhead
        if min(sizes.min(), offsets.min()) < 0 or sizes.max() > max_size or (offsets > self._heap_size - sizes).any():
            raise ValueError("a tile lies outside its table")
        content, ends = np.empty(sizes.sum(), np.uint8), np.cumsum(sizes)
        self._file.read_pieces(content, ends - sizes, self._heap_offset + offsets, sizes)
        return [part.tobytes() for part in np.split(content, ends[:-1])]


def _wrap_decoder_errors(name: str) -> AbstractContextManager[None]:
    return as_input_error(lambda error: f"{name} has a compressed image that cannot be unpacked: {error}")


def _read_tile_axes(hdu: Hdu, dtype: DType) -> list[int]:
    """Return a tile's axis lengths, ZTILE1 first. They are checked because a decoder allocates whatever they imply."""
    sides = [
        min(hdu.keywords.count(f"ZTILE{axis}", length if axis == 1 else 1), length)
        for axis, length in enumerate(hdu.axes, 1)
    ]
    tile_counts = (-(-length // side) for length, side in zip(hdu.axes, sides, strict=True))
    if 0 in sides or prod(tile_counts) != hdu.keywords.count("NAXIS2"):
        raise InputError(f"{hdu.owner} has compressed tiles that do not fill its image, so its header is damaged.")
    if prod(sides) * dtype.itemsize > MAX_COMPRESSED_TILE_BYTES:
        limit = format_size(MAX_COMPRESSED_TILE_BYTES)
        raise InputError(f"{hdu.owner} has compressed tiles above the limit of {limit}. Unpack it with funpack first.")
    if (hdu.keywords.real("ZSCALE", 1), hdu.keywords.real("ZZERO", 0)) != (1, 0):
        raise InputError(
            f"{hdu.owner} has one ZSCALE or ZZERO for all its tiles, which is not supported. "
            "Unpack it with funpack first."
        )
    return sides
