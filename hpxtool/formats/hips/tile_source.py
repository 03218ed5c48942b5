"""The FITS tiles of one order of a HiPS, as a source."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from math import prod

import numpy as np

from hpxtool.errors import InputError, warn
from hpxtool.fits.hdus import FitsFile, Hdu, scan_hdus
from hpxtool.fits.images import image_dtype, image_pixels
from hpxtool.formats.hips.tiling import Tiling, tile_path
from hpxtool.geometry.facets import Box, is_power_of_two, pixels_to_nested
from hpxtool.geometry.ranges import range_to_array
from hpxtool.headers.image_cards import image_field
from hpxtool.io.cache import BlockCache
from hpxtool.io.folders import Folder, LocalFolder
from hpxtool.io.input import Spooler
from hpxtool.limits import MAX_INPUT_HIPS_TILE_WIDTH, MAX_NSIDE
from hpxtool.model.blanks import UNSEEN, values_to_nan
from hpxtool.model.skymap import Field
from hpxtool.model.source import Source
from hpxtool.sky.range_set import RangeSet
from hpxtool.types import Array, DType

TILE_SUFFIXES = ("fits", "fits.fz", "fits.gz")

_CACHED_BYTES = 48 << 20
_MAX_CACHED_TILES = 4096


@dataclass(frozen=True)
class TileFiles:
    """The tile files of one order, which must all have the size and type of the first."""

    folder: Folder
    tiles: RangeSet
    """The tiles that exist. On a web server, which gives no listing, these are the tiles that may exist."""
    first_index: int
    """A tile that does exist."""
    suffix: str
    stated_width: int | None
    has_every_tile: bool = True
    """Whether each of `tiles` should exist."""

    @property
    def owner(self) -> str:
        return self.folder.name

    @property
    def order(self) -> int:
        return self.tiles.level

    @cached_property
    def _first(self) -> tuple[Field, DType, int]:
        with self._image(self.first_index) as hdu:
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

    def lists(self, index: int) -> bool:
        at = self.tiles.stops.searchsorted(index, "right")
        return bool(at < len(self.tiles.starts) and self.tiles.starts[at] <= index)

    def exists(self, index: int) -> bool:
        return self._path(index) is not None

    def prefetch(self, indices: Iterable[int]) -> None:
        self.folder.prefetch(tile_path(self.order, index, self.suffix) for index in filter(self.lists, indices))

    def _path(self, index: int) -> str | None:
        paths = (tile_path(self.order, index, each) for each in dict.fromkeys((self.suffix, *TILE_SUFFIXES)))
        return next(filter(self.folder.has, paths), None)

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
        with open_fits(self.folder, self._path(index) or tile_path(self.order, index, self.suffix)) as file:
            images = [hdu for hdu in file.hdus if hdu.is_image and hdu.axes]
            if not images or len(images[0].axes) < 2 or prod(images[0].axes[2:]) != 1:
                raise file.damage or InputError(f"{file.name} is not a HiPS tile: it holds no 2-D image.")
            yield images[0]


class TileSource(Source):
    def __init__(self, files: TileFiles, dtype: DType, null: int | None, gap: Array | None) -> None:
        """`gap` is the NaN for the pixels of missing tiles."""
        super().__init__(files.tiling.nside, dtype, null)
        self.files = files
        self._gap = self.blank if gap is None else gap
        # Writers read in bands or rings, which cross each tile many times.
        tile_bytes = files.tiling.width**2 * files.dtype.itemsize
        max_bytes = min(max(_CACHED_BYTES, 3 * tile_bytes), _MAX_CACHED_TILES * tile_bytes)
        self._cache: BlockCache[int, Array | None] = BlockCache(max_bytes, size_of=lambda _: tile_bytes)
        self._has_warned = False

    def _read_tile(self, index: int) -> Array | None:
        files = self.files
        if isinstance(files.folder, LocalFolder) or files.exists(index):
            return files.read(index)
        problem = f"{files.owner} lacks the tile {tile_path(files.order, index, files.suffix)}"
        if self.dtype.kind != "f" and self.null is None:
            raise InputError(f"{problem}, and its integers have no BLANK with which to mark the gap.")
        if files.has_every_tile and not self._has_warned:
            self._has_warned = True
            warn(f"{problem} and perhaps others that it should have. They are read as blank.")
        return None

    def read_into(self, box: Box, out: Array) -> None:
        width = self.files.tiling.width
        tiles = box.coarser(width)
        indices = pixels_to_nested(
            1 << self.files.order, box.facet, range_to_array(tiles.rows)[:, None], range_to_array(tiles.cols)
        )
        self.files.prefetch(listed := indices.reshape(-1).tolist())
        for part, index in zip(box.tiles(width), listed, strict=True):
            whole = part.coarser(width).finer(width)
            tile = self._cache.get(index, partial(self._read_tile, index)) if self.files.lists(index) else None
            out[part.within(box)] = self._gap if tile is None else tile.T[part.within(whole)]

    def occupied(self, box: Box) -> Iterator[Box]:
        return self._occupied(box, 0, box.facet)

    def _occupied(self, box: Box, order: int, index: int) -> Iterator[Box]:
        count = self.files.tiles.within_cell(order, index).count
        if count and (part := box & self.files.tiling.box(order, index)):
            if count == 4 ** (self.files.order - order):
                yield part
            else:
                for child in range(4 * index, 4 * index + 4):
                    yield from self._occupied(box, order + 1, child)


@contextmanager
def open_fits(folder: Folder, name: str) -> Iterator[FitsFile]:
    """Open one FITS file. The temporary copy of a compressed file is removed as soon as it is closed."""

    def check_format(name: str, head: bytes) -> None:
        if not head.startswith(b"SIMPLE"):
            raise InputError(f"{name} is not a FITS file.")

    with ExitStack() as stack:
        spooler = Spooler(stack, 16 * MAX_INPUT_HIPS_TILE_WIDTH**2, False)
        yield scan_hdus(stack.enter_context(folder.open(name, spooler, check_format)))
