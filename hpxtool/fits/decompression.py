"""A tile-compressed image as a plain one in a temporary file, which is filled in only where it is read."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import product
from math import prod

import numpy as np

from hpxtool.errors import HpxError, InputError
from hpxtool.fits import gzip_tiles
from hpxtool.fits.hdus import Hdu
from hpxtool.fits.tables import TableField, read_fields
from hpxtool.geometry.ranges import concatenated, split
from hpxtool.io.descriptors import write_at
from hpxtool.io.input import InputFile
from hpxtool.io.long_arrays import StoredArray
from hpxtool.io.sizes import format_size
from hpxtool.io.temporary import temporary_errors
from hpxtool.io.threads import compression_workers, ordered_map
from hpxtool.types import Array, DType, Indices

Section = tuple[slice, ...]

_SLAB_BYTES = 2 << 20
_BYTES_AT_ONCE = 64 << 20
_MAX_TILE_BYTES = 2 << 30


def unpacked_pixels(hdu: Hdu, dtype: DType) -> StoredArray:
    image = _UnpackedImage(hdu, dtype)
    return StoredArray.contiguous(image, dtype, prod(hdu.axes), image.start)


class _UnpackedImage(InputFile):
    """It is unpacked by slabs: runs of whole tiles that are also runs of the image's pixels."""

    def __init__(self, hdu: Hdu, dtype: DType) -> None:
        fields = read_fields(hdu)
        self._shape, self._dtype = hdu.axes[::-1], dtype
        tile = _tile_shape(hdu, dtype)[::-1]
        file, self.start = hdu.file.spooler.reserve(hdu.owner, prod(self._shape) * dtype.itemsize)
        super().__init__(hdu.owner, file, hdu.file.spooler, whole=hdu.file.is_wanted_whole)
        self._may_hold = False  # its content is not there yet
        with _decoding(hdu.owner):
            self._read_section = _section_reader(hdu, fields, dtype, tile)
        # A slab is cut along the slowest axis on which a tile is more than one pixel deep, or one step is small.
        pitches = [prod(self._shape[axis + 1 :]) * dtype.itemsize for axis in range(len(tile))]
        self._axis = next(axis for axis, side in enumerate(tile) if side > 1 or pitches[axis] <= _SLAB_BYTES)
        self._pitch, side = pitches[self._axis], tile[self._axis]
        self._step = side * max(_SLAB_BYTES // (side * self._pitch), 1)
        self._slabs_per_run = -(-self._shape[self._axis] // self._step)
        self._is_unpacked = np.zeros(prod(self._shape[: self._axis]) * self._slabs_per_run, bool)
        self._lock = threading.Lock()

    def _prepare(self, offsets: Indices, sizes: Indices) -> None:
        if not self._is_unpacked.all():
            starts, counts = offsets[sizes > 0] - self.start, sizes[sizes > 0]
            firsts, lasts = self._slab_at(starts), self._slab_at(starts + counts - 1)
            wanted = concatenated(firsts, lasts + 1 - firsts)
            if not self._is_unpacked[wanted].all():
                with self._lock:
                    self._unpack_all(wanted[~self._is_unpacked[wanted]])
        super()._prepare(offsets, sizes)

    def _slab_at(self, offsets: Indices) -> Indices:
        run, place = np.divmod(offsets // self._pitch, self._shape[self._axis])
        slabs: Indices = run * self._slabs_per_run + place // self._step
        return slabs

    def _unpack_all(self, wanted: Indices) -> None:
        at_once = max(_BYTES_AT_ONCE // (self._step * self._pitch), 1)
        slabs = set(wanted.tolist())
        if self.is_wanted_whole and len(slabs) > 1:
            # The threads idle at the end of each round, so a round takes in the slabs that will be wanted next.
            slabs.update(range(max(slabs), min(max(slabs) + at_once // 2, len(self._is_unpacked))))
        jobs = (partial(self._unpack, slab) for slab in sorted(slabs) if not self._is_unpacked[slab])
        list(ordered_map(jobs, min(compression_workers(), at_once), small_jobs=True))

    def _unpack(self, slab: int) -> None:
        run, place = divmod(slab, self._slabs_per_run)
        length, first = self._shape[self._axis], place * self._step
        section = (
            *(slice(int(at), int(at) + 1) for at in np.unravel_index(run, self._shape[: self._axis])),
            slice(first, min(first + self._step, length)),
            *(slice(0, each) for each in self._shape[self._axis + 1 :]),
        )
        with _decoding(self.name):
            pixels = np.ascontiguousarray(self._read_section(section), self._dtype)
        offset = self.start + (run * length + first) * self._pitch
        with temporary_errors(self.name, InputError):
            write_at(self.file.fileno(), pixels.reshape(-1).view(np.uint8).data, offset)
        self._is_unpacked[slab] = True


class _GzipTiles:
    """The lossless methods are simple, and read here at several times astropy's speed."""

    def __init__(self, field: TableField, dtype: DType, tile: list[int]) -> None:
        hdu = field.hdu
        self._file, self._dtype, self._tile = hdu.file, dtype, tile
        self._counts = [-(-length // side) for length, side in zip(hdu.axes[::-1], tile, strict=True)]
        self._is_shuffled = hdu.keywords.word("ZCMPTYPE") == "GZIP_2"
        pointer = np.dtype(">u4" if field.code == "P" else ">i8")
        self._rows = StoredArray.contiguous(hdu.file, pointer, 2 * field.rows, hdu.data_offset)
        heap = hdu.keywords.count("THEAP", prod(hdu.stored_axes))
        self._heap_offset, self._heap_size = hdu.data_offset + heap, hdu.data_size - heap

    def read(self, slab: Section) -> Array:
        out = np.empty([span.stop - span.start for span in slab], self._dtype)
        sides = [split(range(length), side) for length, side in zip(out.shape, self._tile, strict=True)]
        places = list(product(*([slice(span.start, span.stop) for span in spans] for spans in sides)))
        corner = [span.start // side for span, side in zip(slab, self._tile, strict=True)]
        first = int(np.ravel_multi_index(corner, self._counts))
        contents = self._contents(range(first, first + len(places)))
        if out[places[0]].flags.c_contiguous and out[places[0]].size * len(places) == out.size:
            # Tiles of one row, as fpack's are, take too short a time each for threads to share the work.
            gzip_tiles.unpack(contents, out.reshape(len(places), -1), shuffled=self._is_shuffled)
            return out
        last_content, last_tile = b"", out[:0]
        for place, content in zip(places, contents, strict=True):
            if content == last_content and out[place].shape == last_tile.shape:  # as blank tiles are
                out[place] = last_tile
            else:
                gzip_tiles.unpack([content], out[place][None], shuffled=self._is_shuffled)
            last_content, last_tile = content, out[place]
        return out

    def _contents(self, tiles: range) -> list[bytes]:
        sizes, offsets = self._rows.read(range(2 * tiles.start, 2 * tiles.stop)).astype(np.int64).reshape(-1, 2).T
        largest = 2 * 8 * prod(self._tile) + 9999
        if min(sizes.min(), offsets.min()) < 0 or sizes.max() > largest or (offsets > self._heap_size - sizes).any():
            raise ValueError("a tile lies outside its table")
        content, ends = np.empty(sizes.sum(), np.uint8), np.cumsum(sizes)
        self._file.read_pieces(content, ends - sizes, self._heap_offset + offsets, sizes)
        return [part.tobytes() for part in np.split(content, ends[:-1])]


def _section_reader(hdu: Hdu, fields: list[TableField], dtype: DType, tile: list[int]) -> Callable[[Section], Array]:
    if (
        hdu.keywords.word("ZCMPTYPE") in ("GZIP_1", "GZIP_2")
        and [field.name.upper() for field in fields] == ["COMPRESSED_DATA"]
        and hdu.keywords.word("TFORM1").removeprefix("1").startswith(("PB", "QB"))
    ):
        return _GzipTiles(fields[0], dtype, tile).read
    from hpxtool.fits.astropy_tiles import AstropyTiles  # astropy is slow to import

    return AstropyTiles(hdu).read


@contextmanager
def _decoding(owner: str) -> Iterator[None]:
    try:
        yield
    except (HpxError, MemoryError):
        raise
    except Exception as error:  # the decoders raise many kinds, some with no base but Exception
        raise InputError(f"{owner} has a compressed image that cannot be unpacked: {error}") from error


def _tile_shape(hdu: Hdu, dtype: DType) -> list[int]:
    """The tile's axes, checked here because a decoder allocates whatever the header asks for."""
    tile = [
        min(hdu.keywords.count(f"ZTILE{axis}", length if axis == 1 else 1), length)
        for axis, length in enumerate(hdu.axes, 1)
    ]
    if 0 in tile or prod(-(-length // side) for length, side in zip(hdu.axes, tile, strict=True)) != (
        hdu.keywords.count("NAXIS2")
    ):
        raise InputError(f"{hdu.owner} has compressed tiles that do not fill its image, so its header is damaged.")
    if prod(tile) * dtype.itemsize > _MAX_TILE_BYTES:
        raise InputError(
            f"{hdu.owner} has compressed tiles above {format_size(_MAX_TILE_BYTES)}. Unpack it with funpack first."
        )
    if (hdu.keywords.real("ZSCALE", 1), hdu.keywords.real("ZZERO", 0)) != (1, 0):
        raise InputError(f"{hdu.owner} has one ZSCALE or ZZERO for all its tiles. Unpack it with funpack first.")
    return tile
