"""Writing a HiPS: the FITS tiles in one pass, and the PNG tiles in a second, once the colours are known."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path

from hpxtool.errors import InputError, OutputError
from hpxtool.formats.hips.coverage import MOC_PATH, moc_file
from hpxtool.formats.hips.description import TileStatistics, check_has_data, describe_map, frame_label, shown_name
from hpxtool.formats.hips.properties import HIPS_FOLDER, PROPERTIES_PATH, properties_file
from hpxtool.formats.hips.pyramid import HipsTile, Pyramid
from hpxtool.formats.hips.roundtrip_metadata import HEADER_PATH, header_file, roundtrip_properties
from hpxtool.formats.hips.tile_encoding import FitsTiles, PngTiles
from hpxtool.formats.hips.tiling import Tiling, allsky_path, tile_path
from hpxtool.formats.registry import WriteTarget
from hpxtool.io.output import open_folder
from hpxtool.io.progress import byte_progress
from hpxtool.io.sizes import format_size
from hpxtool.model.meaning import is_probability, kind_of
from hpxtool.model.skymap import SkyMap
from hpxtool.plotting.colours import Colouring
from hpxtool.viewer.page import PAGE_PATH, page_html

_VAST_BYTES = 1 << 30
_LEAST_FILE_BYTES = 4096


class HipsWriter:
    def __init__(self, sky: SkyMap, width: int | None, formats: list[str], colouring: Colouring) -> None:
        """`sky` has one column."""
        _check_frame(sky)
        self._sky, self._formats, self._colouring = sky, formats, colouring
        self._pyramid = Pyramid.of(sky.columns[0], width)
        self.tiling = self._pyramid.tiling
        self._width = None if self.tiling == Tiling.of(sky.nside) else self.tiling.width

    def check_not_vast(self) -> None:
        """For a multi-order map: its finest cell sets the depth of every tile, however few the cells are."""
        if (size := self._size(self._sky.nside)) > _VAST_BYTES:
            raise OutputError(
                f"{self._sky.name} is a multi-order map whose finest cells have nside {self._sky.nside}, so its HiPS "
                f"would take {format_size(size)}. {self._advice(_VAST_BYTES)} `hpxtool view` shows it as it is."
            )

    def write(self, delivery: WriteTarget, properties: Mapping[str, object]) -> int:
        """`properties` take the place of the usual ones. Returns the bytes written."""
        sky, size = self._sky, self._size(self._sky.nside)
        delivery.begin(size, [*sky.notes, *self._notes()], self._advice(min(size // 2, delivery.output.max_size)))
        with (
            open_folder(delivery.output, HIPS_FOLDER) as path,
            byte_progress("Writing", size, shown=delivery.progress) as advance,
        ):
            folder, survey = _Folder(path, advance), TileStatistics(self._pyramid)
            self._write_values(folder, survey)
            pictures = self._write_pictures(folder, survey)
            usual = describe_map(sky, self.tiling, survey, pictures) | {"hips_tile_format": " ".join(self._formats)}
            usual |= roundtrip_properties(sky, self.tiling, survey.tiles())
            folder.put(PROPERTIES_PATH, properties_file(_updated(usual, properties)))
            folder.put(MOC_PATH, moc_file(survey.extent(), self.tiling.order, sky.frame.name))
            folder.put(HEADER_PATH, header_file(sky))
            folder.put(PAGE_PATH, page_html())
        return sum(folder.sizes)

    def _write_values(self, folder: "_Folder", survey: TileStatistics) -> None:
        files = FitsTiles(self._sky.columns[0], self.tiling.width) if "fits" in self._formats else None

        def visit(tile: HipsTile) -> None:
            survey.add(tile)
            if files:
                folder.put_tile(files, tile)

        self._pyramid.walk(visit)
        check_has_data(self._sky, survey)
        if files:
            folder.put(allsky_path(files.suffix), files.allsky(survey.allsky()))

    def _write_pictures(self, folder: "_Folder", survey: TileStatistics) -> PngTiles:
        """Returns the colours that the page's bar must show."""
        sample, probability = survey.sample(), is_probability(self._sky.columns[0])
        if "png" not in self._formats:
            # The browser colours FITS tiles itself.
            return PngTiles.plain(replace(self._colouring, scale="linear").stretch(sample, is_probability=probability))
        pictures = PngTiles.of(self._colouring, sample, is_probability=probability)
        replace(self._pyramid, extent=survey.tiles()).walk(lambda tile: folder.put_tile(pictures, tile))
        folder.put(allsky_path(pictures.suffix), pictures.allsky(survey.allsky()))
        return pictures

    def _size(self, nside: int) -> int:
        """About what the tiles would take at that nside, at most."""
        tiling = Tiling.of(nside, self._width)
        sizes = {
            "fits": FitsTiles(self._sky.columns[0], tiling.width).tile_size,
            "png": max(tiling.width**2, _LEAST_FILE_BYTES),
        }
        return self._pyramid.tile_count(tiling.order) * sum(sizes[each] for each in self._formats)

    def _advice(self, limit: int) -> str:
        nside = self._sky.nside
        while nside > 1 and (nside == self._sky.nside or self._size(nside) > limit):
            nside //= 2
        return f"Pass --nside {nside} for {format_size(self._size(nside))}."

    def _notes(self) -> list[str]:
        column, notes = self._sky.columns[0], []
        if self.tiling.order and kind_of(column) in ("amount", "counts"):
            notes.append(
                f"The lower orders hold means of {shown_name(column)}, as viewers expect, "
                f"so only the tiles of order {self.tiling.order} add up to its total."
            )
        if self.tiling.order and kind_of(column) == "flags":
            notes.append(
                f"The lower orders hold means of {shown_name(column)}, whose bits mean nothing. Zoom in to read them."
            )
        if self._sky.frame.name == "ecliptic":
            notes.append(
                "Aladin Lite takes an ecliptic HiPS for an equatorial one, except in index.html and `hpxtool view`. "
                f"To lay it over other surveys, first use {_TO_EQUATORIAL}."
            )
        if self._sky.companions:
            names = ", ".join(companion.title for companion in self._sky.companions)
            notes.append(f"A HiPS has no place for the tables beside the map, so they are left out: {names}.")
        return notes


_TO_EQUATORIAL = "`hpxtool reproject --projection healpix --to-frame equatorial`"


class _Folder:
    def __init__(self, path: Path, advance: Callable[[int], object]) -> None:
        self.sizes: list[int] = []
        self._path, self._advance = path, advance

    def put_tile(self, files: FitsTiles | PngTiles, tile: HipsTile) -> None:
        self.put(tile_path(tile.order, tile.index, files.suffix), files.tile(tile))

    def put(self, name: str, content: bytes) -> None:
        path = self._path / name
        try:
            path.write_bytes(content)
        except FileNotFoundError:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content)
        self.sizes.append(len(content))
        self._advance(len(content))


def _updated(usual: Mapping[str, object], given: Mapping[str, object]) -> dict[str, object]:
    """The standard's keys come before ours."""
    merged = {**usual, **{key: value for key, value in given.items() if value}}
    return dict(sorted(merged.items(), key=lambda item: item[0].startswith("hpxtool")))


def _check_frame(sky: SkyMap) -> None:
    if sky.frame.name is None:
        raise InputError(
            f"{sky.name} does not say which frame it is in, and a HiPS must. "
            "Pass --frame galactic, equatorial, ecliptic or earth."
        )
    if label := frame_label(sky.frame):
        raise InputError(
            f"{sky.name} is in the frame {label}, which a HiPS cannot state. Convert it with {_TO_EQUATORIAL}."
        )
