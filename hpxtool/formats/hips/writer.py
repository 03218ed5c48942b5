"""Writing a HiPS: the FITS tiles in one pass, and the PNG tiles in a second, once the colours are known."""

from collections.abc import Mapping
from dataclasses import replace

from hpxtool.errors import InputError, OutputError
from hpxtool.formats.hips.description import (
    TileStatistics,
    check_has_data,
    describe_colours,
    describe_map,
    frame_label,
    shown_name,
)
from hpxtool.formats.hips.footprint import MOC_PATH, moc_file
from hpxtool.formats.hips.properties import HIPS_FOLDER, PROPERTIES_PATH, properties_file
from hpxtool.formats.hips.pyramid import HipsTile, Pyramid
from hpxtool.formats.hips.roundtrip_metadata import HEADER_PATH, header_file, roundtrip_properties
from hpxtool.formats.hips.tile_encoding import FitsTiles, PngTiles
from hpxtool.formats.hips.tiling import Tiling, allsky_path, tile_path
from hpxtool.formats.registry import WriteTarget
from hpxtool.io.output import open_folder
from hpxtool.io.progress import byte_progress
from hpxtool.io.sizes import format_size
from hpxtool.model.skymap import SkyMap
from hpxtool.plotting.colours import Colouring
from hpxtool.viewer.page import PAGE_PATH, page_html

_MAX_MULTI_ORDER_BYTES = 1 << 30
_MIN_FILE_BYTES = 4096
_TO_EQUATORIAL = "`hpxtool reproject --projection healpix --to-frame equatorial`"


class HipsWriter:
    def __init__(self, sky: SkyMap, width: int | None, formats: list[str], colouring: Colouring) -> None:
        """`sky` has one column."""
        if sky.frame.name is None:
            raise InputError(
                f"{sky.name} has no known frame, but a HiPS needs one. Pass --frame galactic, equatorial, ecliptic "
                "or earth."
            )
        if label := frame_label(sky.frame):
            raise InputError(
                f"{sky.name} is in the frame {label}, which a HiPS cannot state. Convert it with {_TO_EQUATORIAL}."
            )
        self._sky, self._formats, self._colouring = sky, formats, colouring
        self._pyramid = Pyramid.of(sky.columns[0], width)
        self.tiling = self._pyramid.tiling
        self._width = None if self.tiling == Tiling.of(sky.nside) else self.tiling.width

    def check_multi_order_size(self) -> None:
        """Refuse a huge HiPS of a multi-order map, whose finest cell sets the depth of every tile."""
        if (size := self._size(self._sky.nside)) > _MAX_MULTI_ORDER_BYTES:
            raise OutputError(
                f"{self._sky.name} is a multi-order map whose finest cells have nside {self._sky.nside}, so its HiPS "
                f"would take {format_size(size)}. {self._advice(_MAX_MULTI_ORDER_BYTES)} `hpxtool view` can show it "
                "without writing tiles."
            )

    def write(self, target: WriteTarget, properties: Mapping[str, object]) -> int:
        """Write the folder and return its size in bytes. `properties` override the defaults."""
        sky, size, formats = self._sky, self._size(self._sky.nside), self._formats
        column, statistics, sizes = sky.columns[0], TileStatistics(self._pyramid), []
        target.begin(size, [*sky.notes, *self._notes()], self._advice(min(size // 2, target.output.max_size)))
        with (
            open_folder(target.output, HIPS_FOLDER) as folder,
            byte_progress("Writing", size, shown=target.progress) as advance,
        ):

            def put(name: str, content: bytes) -> None:
                path = folder / name
                try:
                    path.write_bytes(content)
                except FileNotFoundError:
                    path.parent.mkdir(parents=True, exist_ok=True)
                    path.write_bytes(content)
                sizes.append(len(content))
                advance(len(content))

            def first_pass(tile: HipsTile) -> None:
                statistics.add(tile)
                if "fits" in formats:
                    put(tile_path(tile.order, tile.index, "fits"), fits_tiles.tile(tile))

            fits_tiles = FitsTiles(column, self.tiling.width)
            self._pyramid.walk(first_pass)
            check_has_data(sky, statistics)
            if "fits" in formats:
                put(allsky_path("fits"), fits_tiles.allsky(statistics.allsky()))

            sample, is_probability = statistics.sample(), column.meaning.is_probability
            if "png" in formats:
                png_tiles = PngTiles.of(self._colouring, sample, is_probability=is_probability)
                with_data = replace(self._pyramid, footprint=statistics.tiles())
                with_data.walk(lambda tile: put(tile_path(tile.order, tile.index, "png"), png_tiles.tile(tile)))
                put(allsky_path("png"), png_tiles.allsky(statistics.allsky()))
            else:
                # The browser colours FITS tiles itself, and the page needs only the colours for its bar.
                linear = replace(self._colouring, scale="linear")
                png_tiles = PngTiles.plain(linear.stretch(sample, is_probability=is_probability))

            described = describe_map(sky, self.tiling, statistics) | describe_colours(png_tiles)
            described["hips_tile_format"] = " ".join(formats)
            described |= roundtrip_properties(sky, self.tiling, statistics.tiles())
            described |= {key: value for key, value in properties.items() if value}
            standard_first = dict(sorted(described.items(), key=lambda item: item[0].startswith("hpxtool")))
            put(PROPERTIES_PATH, properties_file(standard_first))
            put(MOC_PATH, moc_file(statistics.footprint(), self.tiling.order, sky.frame.name))
            put(HEADER_PATH, header_file(sky))
            put(PAGE_PATH, page_html())
        return sum(sizes)

    def _size(self, nside: int) -> int:
        """Return an upper estimate of the size of all tiles at this nside."""
        tiling = Tiling.of(nside, self._width)
        sizes = {
            "fits": FitsTiles(self._sky.columns[0], tiling.width).tile_size,
            "png": max(tiling.width**2, _MIN_FILE_BYTES),
        }
        return self._pyramid.tile_count(tiling.order) * sum(sizes[each] for each in self._formats)

    def _advice(self, limit: int) -> str:
        nside = self._sky.nside
        while nside > 1 and (nside == self._sky.nside or self._size(nside) > limit):
            nside //= 2
        return f"Pass --nside {nside} for {format_size(self._size(nside))}."

    def _notes(self) -> list[str]:
        column, notes = self._sky.columns[0], []
        meaning = column.meaning
        if self.tiling.order and (meaning.is_extensive or meaning.may_be_extensive):
            notes.append(
                f"The lower orders hold means of {shown_name(column)}, as viewers expect, "
                f"so only the tiles of order {self.tiling.order} add up to its total."
            )
        if self.tiling.order and meaning.kind in ("flags", "category"):
            notes.append(
                f"The lower orders hold means of {shown_name(column)}, which are not valid flags. Zoom in to read the "
                "flags."
            )
        if self._sky.frame.name == "ecliptic":
            notes.append(
                "Aladin Lite treats an ecliptic HiPS as equatorial, except in index.html and `hpxtool view`. "
                f"To lay it over other surveys, first use {_TO_EQUATORIAL}."
            )
        if self._sky.auxiliary_tables:
            names = ", ".join(table.title for table in self._sky.auxiliary_tables)
            notes.append(f"Left out the tables that a HiPS cannot hold: {names}.")
        return notes
