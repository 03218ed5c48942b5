"""The FITS tiles of one order of a HiPS, as a source."""

import os
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from math import prod
from pathlib import Path

import numpy as np

from hpxtool.errors import InputError
from hpxtool.fits.hdus import FitsFile, Hdu, scan_hdus
from hpxtool.fits.images import image_dtype, image_pixels
from hpxtool.formats.hips.tiling import Tiling, tile_path
from hpxtool.geometry.facets import Box, is_power_of_two, pixel_count, pixels_to_nested
from hpxtool.geometry.ranges import range_to_array
from hpxtool.headers.image_cards import image_field
from hpxtool.io.cache import BlockCache
from hpxtool.io.input import Spooler, open_input_file, read_errors
from hpxtool.limits import MAX_INPUT_HIPS_TILE_WIDTH, MAX_NSIDE
from hpxtool.model.blanks import UNSEEN, values_to_nan
from hpxtool.model.skymap import Field
from hpxtool.model.source import Source
from hpxtool.types import Array, DType, Indices

_TILE_NAME = re.compile(r"Npix(0|[1-9]\d{0,18})\.(fits(?:\.fz|\.gz)?)")
_CACHED_BYTES = 48 << 20
_MAX_CACHED_TILES = 4096


@dataclass(frozen=True)
class TileFiles:
    """The tile files of one order, which must all have the size and type of the first."""

    owner: str
    folder: Path
    order: int
    indices: Indices
    suffix: str
    stated_width: int | None

    @classmethod
    def find(cls, owner: str, folder: Path, order: int, stated_width: int | None) -> "TileFiles | None":
        found: dict[str, list[Indices]] = {}
        for part in folder.glob(f"Norder{order}/Dir*/"):
            with read_errors(f"{owner}/Norder{order}/{part.name}"):
                names = [match.groups() for name in os.listdir(part) if (match := _TILE_NAME.fullmatch(name))]  # noqa: PTH208
            for suffix in {suffix for _, suffix in names}:
                indices = [int(index) for index, own in names if own == suffix]
                if max(indices) >= pixel_count(1 << order):
                    raise InputError(f"{owner} has a tile {max(indices)} in order {order}, which has fewer tiles.")
                found.setdefault(suffix, []).append(np.array(indices, np.int64))
        if not found:
            return None
        suffix = max(sorted(found), key=lambda each: sum(map(len, found[each])))
        listed = np.unique(np.concatenate([each for parts in found.values() for each in parts]))
        return cls(owner, folder, order, listed, suffix, stated_width)

    def lower(self, steps: int) -> "TileFiles | None":
        return (
            self.find(self.owner, self.folder, self.order - steps, self.tiling.width) if steps <= self.order else None
        )

    @cached_property
    def _first(self) -> tuple[Field, DType, int]:
        with self._image(int(self.indices[0])) as hdu:
            dtype = image_dtype(hdu)
            is_trimmed = "TRIM1" in hdu.keywords or "TRIM2" in hdu.keywords
            width = hdu.keywords.count("ONAXIS1", (is_trimmed and self.stated_width) or hdu.axes[0])
            if not (is_power_of_two(width) and width <= MAX_INPUT_HIPS_TILE_WIDTH and width << self.order <= MAX_NSIDE):
                raise InputError(f"{hdu.owner} is {width} pixels wide, which no tile of order {self.order} can be.")
            if self.stated_width not in (None, width):
                raise InputError(f"{hdu.owner} is {width} pixels wide, but hips_tile_width is {self.stated_width}.")
            return image_field(hdu.keywords, dtype, ""), dtype, width

    @property
    def field(self) -> Field:
        return self._first[0]

    @property
    def dtype(self) -> DType:
        return self._first[1]

    @property
    def tiling(self) -> Tiling:
        return Tiling(self._first[2] << self.order, self._first[2])

    def __contains__(self, index: int) -> bool:
        at = self.indices.searchsorted(index)
        return bool(at < len(self.indices) and self.indices[at] == index)

    def read(self, index: int) -> Array:
        field, dtype, width = self._first
        with self._image(index) as hdu:
            own = image_field(hdu.keywords, image_dtype(hdu), "")
            if (own.code, own.scaling, own.null) != (field.code, field.scaling, field.null):
                raise InputError(f"{hdu.owner} differs from the first tile in its BITPIX, BSCALE, BZERO or BLANK.")
            cols, rows = hdu.axes[:2]
            left, bottom = (hdu.keywords.count(keyword, 0) for keyword in ("TRIM1", "TRIM2"))
            may_be_smaller = any(keyword in hdu.keywords for keyword in ("TRIM1", "TRIM2", "ONAXIS1"))
            if max(left + cols, bottom + rows) > width or not (may_be_smaller or cols == rows == width):
                raise InputError(f"{hdu.owner} has {cols} x {rows} pixels, but the tiles are {width} wide.")
            values = image_pixels(hdu).read(range(rows * cols)).reshape(rows, cols)
            if dtype.kind == "f":
                # Hipsgen copies a map's UNSEEN into its tiles, and gives float tiles a BLANK too.
                blank = hdu.keywords.get("BLANK")
                values_to_nan(dtype, [UNSEEN, blank] if isinstance(blank, int | float) else [UNSEEN])(values)
            if cols == rows == width:
                return values
            if dtype.kind != "f" and field.null is None:
                raise InputError(f"{hdu.owner} is trimmed, but has no BLANK for the pixels that were trimmed off.")
        whole = np.full((width, width), np.nan if dtype.kind == "f" else field.null, dtype)
        whole[bottom : bottom + rows, left : left + cols] = values
        return whole

    @contextmanager
    def _image(self, index: int) -> Iterator[Hdu]:
        paths = [
            self.folder / tile_path(self.order, index, each) for each in (self.suffix, "fits", "fits.fz", "fits.gz")
        ]
        with open_fits(next(filter(Path.exists, paths), paths[0])) as file:
            images = [hdu for hdu in file.hdus if hdu.is_image and hdu.axes]
            if not images or len(images[0].axes) < 2 or prod(images[0].axes[2:]) != 1:
                raise file.damage or InputError(f"{file.name} is not a HiPS tile: it holds no 2-D image.")
            yield images[0]


class TileSource(Source):
    def __init__(self, files: TileFiles, dtype: DType, null: int | None, gap: Array | None = None) -> None:
        """`gap` is the NaN for the pixels of missing tiles."""
        super().__init__(files.tiling.nside, dtype, null)
        self.files = files
        self._gap = self.blank if gap is None else gap
        # Writers read in bands or rings, which cross each tile many times.
        tile_bytes = files.tiling.width**2 * files.dtype.itemsize
        max_bytes = min(max(_CACHED_BYTES, 3 * tile_bytes), _MAX_CACHED_TILES * tile_bytes)
        self._cache: BlockCache[int, Array] = BlockCache(max_bytes)

    def _tile(self, index: int) -> Array:
        return self._cache.get(index, partial(self.files.read, index))

    def read_into(self, box: Box, out: Array) -> None:
        width = self.files.tiling.width
        tiles = box.coarser(width)
        indices = pixels_to_nested(
            1 << self.files.order, box.facet, range_to_array(tiles.rows)[:, None], range_to_array(tiles.cols)
        )
        for part, index in zip(box.tiles(width), indices.reshape(-1).tolist(), strict=True):
            whole = part.coarser(width).finer(width)
            out[part.within(box)] = self._tile(index).T[part.within(whole)] if index in self.files else self._gap

    def occupied(self, box: Box) -> Iterator[Box]:
        return self._occupied(box, 0, box.facet)

    def _occupied(self, box: Box, order: int, index: int) -> Iterator[Box]:
        below = 4 ** (self.files.order - order)
        first, last = self.files.indices.searchsorted([index * below, (index + 1) * below])
        if last > first and (part := box & self.files.tiling.box(order, index)):
            if last - first == below:
                yield part
            else:
                for child in range(4 * index, 4 * index + 4):
                    yield from self._occupied(box, order + 1, child)


@contextmanager
def open_fits(path: Path) -> Iterator[FitsFile]:
    """Open one FITS file. The temporary copy of a compressed file is removed as soon as it is closed."""

    def check_format(name: str, head: bytes) -> None:
        if not head.startswith(b"SIMPLE"):
            raise InputError(f"{name} is not a FITS file.")

    with ExitStack() as stack:
        spooler = Spooler(stack, 16 * MAX_INPUT_HIPS_TILE_WIDTH**2, False)
        yield scan_hdus(stack.enter_context(open_input_file(path, spooler, check_format, whole=False)))
