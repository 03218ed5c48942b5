"""Reading a HiPS as the map that its deepest FITS tiles hold."""

from dataclasses import replace

from hpxtool.choices import Frame
from hpxtool.errors import InputError, counted, warn
from hpxtool.formats.hips import roundtrip_metadata
from hpxtool.formats.hips.footprint import MOC_PATH
from hpxtool.formats.hips.properties import Properties
from hpxtool.formats.hips.tile_search import covered_tiles, find_tiles, lower_tiles
from hpxtool.formats.hips.tile_source import TileFiles, TileSource
from hpxtool.formats.hips.tiling import tile_path
from hpxtool.formats.read_options import ReadOptions
from hpxtool.geometry.facets import pixel_count
from hpxtool.headers.frames import described_frame, relabelled
from hpxtool.io.folders import Folder, LocalFolder
from hpxtool.model.blanks import unused_value
from hpxtool.model.skymap import Column, Field, SkyFrame, SkyMap
from hpxtool.sky.range_set import RangeSet
from hpxtool.steps.columns import Candidate
from hpxtool.types import Array

_FRAMES: dict[Frame, tuple[str, ...]] = {
    "equatorial": ("equatorial", "icrs", "j2000", "c"),
    "galactic": ("galactic", "g"),
    "ecliptic": ("ecliptic", "e"),
    "earth": ("earth",),
}


def read_hips(folder: Folder, options: ReadOptions, *, whole: bool) -> SkyMap:
    name, properties = folder.name, Properties.read(folder)
    files = _deepest_tiles(properties, folder, whole=whole)
    if options.hdu is not None:
        raise InputError(f"{name} is a HiPS, which has no HDUs. Remove --hdu.")
    if options.ordering == "ring":
        raise InputError(f"{name} is a HiPS, whose tiles fix the position of each pixel. Remove --ordering ring.")
    stated = stated_frame(properties)
    if isinstance(folder, LocalFolder) and not _is_full(files):
        _check_complete(files, stated)
        if not properties.is_by_hpxtool:
            _check_depths(files)
    if whole:
        folder.announce(files.tiles.count * files.tiling.width**2 * files.dtype.itemsize)

    field = replace(files.field, unit=properties.text("hips_bunit") or files.field.unit)
    column = Column(
        field, tile_source(files, roundtrip_metadata.blank_of_empty_tiles(properties, files.dtype)), field.scaling
    )
    index = None if _is_full(files) else Field("PIXEL", "K")
    form = f"HiPS of order {files.order}, with tiles {files.tiling.width} wide"
    sky = SkyMap(name, form, files.tiling.nside, "nested", SkyFrame(), [column], index)
    if properties.is_by_hpxtool:
        sky = roundtrip_metadata.restore_metadata(sky, properties, folder)
    options.choose_columns(name, [Candidate(1, sky.columns[0].name, sky.columns[0].name, sky.columns[0].field)])

    options.check_frame(name, stated, sky.keywords)
    frame = described_frame(options.frame or stated or options.default_frame, sky.keywords)
    sky = relabelled(sky, frame)
    found = f"hips_frame = {properties.text('hips_frame')}" if properties.text("hips_frame") else "no hips_frame"
    return sky if frame.name else sky.with_notes(f"{name} has {found}, so its frame is unknown. Name it with --frame.")


def stated_frame(properties: Properties) -> Frame | None:
    word = (properties.text("hips_body") or properties.text("hips_frame")).lower()
    return next((frame for frame, words in _FRAMES.items() if word in words), None)


def has_only_pictures(properties: Properties) -> bool:
    formats = properties.formats
    return bool(formats) and not any(each.startswith("fits") or each == "tsv" for each in formats)


def tile_source(files: TileFiles, gap: Array | None = None) -> TileSource:
    dtype, null = files.dtype, files.field.null
    if dtype.kind != "f" and null is None and not _is_full(files):
        dtype, null = unused_value(
            dtype, lambda: map(files.read, filter(files.exists, files.tiles)), files.field.scaling
        )
    return TileSource(files, dtype, null, gap)


def _deepest_tiles(properties: Properties, folder: Folder, *, whole: bool) -> TileFiles:
    name, order = properties.owner, properties.integer("hips_order")
    if order is None or not 0 <= order <= 29:
        raise InputError(f"{name} has no hips_order from 0 to 29 in its properties, so it is damaged or is not a HiPS.")
    if (kind := properties.text("dataproduct_type").lower() or "image") != "image":
        raise InputError(f"{name} is a HiPS of the type {kind}. Only one of the type image can be read as a map.")
    if has_only_pictures(properties):
        raise InputError(
            f"{name} has only {' and '.join(map(str.upper, properties.formats))} tiles, which hold colours and not the "
            "map's values. Only `hpxtool view` can open it. The other commands need FITS tiles."
        )
    files = find_tiles(folder, order, properties.integer("hips_tile_width"), stated_frame(properties), whole=whole)
    if files is None:
        folder.has(tile_path(order, 0, "fits"))  # if a server refuses every tile, that is the error
        raise InputError(
            f"{name} has no FITS tile in Norder{order}, its deepest order. If only the lower orders were copied, set "
            "hips_order in its properties to the deepest of those."
        )
    return files


def _is_full(files: TileFiles) -> bool:
    return files.tiles.count == pixel_count(1 << files.order)


def _check_depths(files: TileFiles) -> None:
    """Warn if some fields end at a lower order, since only the deepest tiles are read."""
    deeper = files
    for steps in range(1, files.order + 1):
        if (lower := lower_tiles(files, steps, None)) is None:
            continue
        parents = deeper.tiles.at_level(lower.order)
        if count := RangeSet.union(lower.order, [lower.tiles, parents]).count - parents.count:
            warn(
                f"{files.owner} has fields that end at order {lower.order}, in {counted(count, 'tile')}. Only the "
                f"tiles of order {files.order} are read, so those fields are blank. To read them, set hips_order to "
                f"{lower.order} in its properties."
            )
            return
        deeper = lower


def _check_complete(files: TileFiles, frame: Frame | None) -> None:
    """Warn if tiles that the MOC covers are missing, since they would otherwise be read as sky without data."""
    if (expected := covered_tiles(files.folder, files.order, frame)) is None:
        return
    if missing := RangeSet.union(files.order, [expected, files.tiles]).count - files.tiles.count:
        warn(
            f"{files.owner} lacks {missing:,} of the {expected.count:,} deepest tiles that its {MOC_PATH} covers, "
            "and they are read as blank. The copy may be incomplete."
        )
