"""Reading the images of a file back as a map."""

from collections.abc import Mapping
from dataclasses import replace
from math import prod

from hpxtool.choices import Ordering
from hpxtool.errors import InputError, warn
from hpxtool.fits.cards import Card
from hpxtool.fits.hdus import FitsFile, Hdu, hdus_to_read, is_empty
from hpxtool.fits.images import image_planes
from hpxtool.formats.hpx_image.column_planes import ColumnCollector, ColumnPlanes, ImageHdu
from hpxtool.formats.hpx_image.image_grid import ImageGrid, read_image_grid
from hpxtool.formats.hpx_image.notes import note_on_compression
from hpxtool.headers.axis_records import AxisGatherer, is_axis_table, read_axis_table
from hpxtool.headers.records import MAX_PLANES
from hpxtool.headers.stokes import with_image_convention
from hpxtool.headers.user_keywords import cards_from_image
from hpxtool.model.image_source import ImageSource
from hpxtool.model.skymap import AuxiliaryTable, Axis, Field, ImageLayout, SkyMap

_USUAL_COMPANIONS = ("BANDS", "EBOUNDS", "ENERGIES", "GTI")
_MOST_NAMED = 8


def read_images(
    file: FitsFile,
    choice: str | int | None,
    *,
    ordering: Ordering | None = None,
    trust_wcs: bool = False,
    whole: bool = True,
) -> SkyMap:
    """`whole` says that all of it will be read, so that the checks may read much too."""
    if file.damage and choice is None:
        raise file.damage
    hdus = hdus_to_read(file, choice)
    is_ours = bool(hdus) and "HPXVER" in hdus[0].keywords
    tables = {hdu.number: AuxiliaryTable.of(hdu) for hdu in file.hdus if _belongs(hdu, is_ours=is_ours)}
    grids, left_out = _grids(file, [hdu for hdu in hdus if choice is not None or hdu.number not in tables], trust_wcs)
    images = [ImageHdu(grid, hdu.name, list(image_planes(hdu, prod(hdu.axes[:2])))) for hdu, grid in grids]
    primary, record = file.hdus[0].keywords, images[0].grid.record
    sky = assemble(
        images,
        [] if images[0].grid.keywords is primary else primary.cards,
        ordering,
        tabled=dict(read_axis_table(table) for table in tables.values() if is_axis_table(table.keywords)),
        closely=whole,
        expected=(record.column_count or 0) if choice is None else 0,
    )
    companions = [table for table in tables.values() if not is_axis_table(table.keywords)]
    if left_out:
        more = f" and {len(left_out) - _MOST_NAMED} more" * (len(left_out) > _MOST_NAMED)
        sky = sky.noting(f"Left out HDU {', '.join(left_out[:_MOST_NAMED])}{more}: not part of this map.")
    if (missing := record.companion_count - len(companions)) > 0:
        sky = sky.noting(f"{file.name} has lost {missing} of the tables that came with its map, such as bands or GTI.")
    return replace(sky, companions=companions).noting(note_on_compression([hdu for hdu, _ in grids]))


def assemble(
    images: list[ImageHdu],
    primary_cards: list[Card],
    ordering: Ordering | None,
    *,
    tabled: Mapping[int, Axis] | None = None,
    closely: bool = True,
    expected: int = 0,
) -> SkyMap:
    """`primary_cards` are those of the file's primary header, unless the first image is there.

    `tabled` are the axes in the file's tables, and `expected` is how many columns it should have.
    """
    gathered, grid = ColumnCollector(AxisGatherer(tabled or {}), closely), images[0].grid
    for number, image in enumerate(images):
        gathered.add(image, number)
    if (found := max(len(gathered.positions), len(gathered.layers))) < expected:
        warn(f"{grid.keywords.owner} was written with {expected} columns but has {found}. It may be cut short.")
    is_ours = all(image.grid.record.is_ours for image in images)
    # An image that was added with a copy of another's header must not come between the map's own columns.
    homes = {layer.record.position: layer.order[0] for layer in reversed(gathered.layers)}
    layers = sorted(
        gathered.layers,
        key=lambda layer: (
            is_ours and homes[layer.record.position] != layer.order[0],
            layer.record.position * is_ours,
            layer.order,
        ),
    )
    patterns = list(map(gathered.pattern, layers))
    planes = gathered.axes.planes([layer.record.place for layer in layers])
    is_whole, panels = all(pattern.is_whole for pattern in patterns), patterns[0].panels
    primary, table = grid.user_cards(primary_cards)
    sky = SkyMap(
        grid.keywords.owner,
        grid.form if len(panels) == len(grid.views) else f"{len(panels)} faces in extensions",
        grid.nside,
        ordering or grid.ordering or "ring",
        grid.frame,
        [pattern.column(layer, plane) for pattern, layer, plane in zip(patterns, layers, planes, strict=True)],
        grid.record.index or (None if is_whole else Field("PIXEL", "K")),
        grid.record.bad_data,
        primary,
        table,
        further_tables=_further_tables(layers, grid, primary_cards),
        lists_blanks=grid.record.index is not None,
        drawing=ImageLayout(panels, is_whole, grid.record.fill),
    ).noting(*gathered.notes, *gathered.axes.notes)
    if not (ordering or grid.ordering):
        sky = sky.noting("The image does not say how its map was ordered, so the default is ring.")
    pairs = zip(sky.columns, layers, strict=True)
    firsts = {(layer.order[0], column.variable): (column, layer.grid.keywords) for column, layer in pairs}
    return with_image_convention(sky, firsts.values())


def _belongs(hdu: Hdu, *, is_ours: bool) -> bool:
    """Whether it is a table that travels with the images."""
    keywords = hdu.keywords
    if not (hdu.is_binary_table or hdu.is_ascii_table) or "HPXVER" in keywords:
        return False
    return hdu.name.upper().endswith(_USUAL_COMPANIONS) or (is_ours and "ORDERING" not in keywords)


def _grids(file: FitsFile, hdus: list[Hdu], trust_wcs: bool) -> tuple[list[tuple[Hdu, ImageGrid]], list[str]]:
    """The images of the map, and the titles of the other HDUs."""
    grids: list[tuple[Hdu, ImageGrid]] = []
    refusals: dict[str, InputError] = {}
    for hdu in hdus:
        hdu.check_readable()
        try:
            grid = _grid_of(hdu, trust_wcs)
            if grids and (grid.nside, grid.frame.name) != (grids[0][1].nside, grids[0][1].frame.name):
                raise InputError(f"{file.name} has another nside or frame in HDU {hdu.title}. Choose with --hdu.")
            grids.append((hdu, grid))
        except InputError as error:
            # One of our own images must not be lost. Any other HDU is merely not part of the map.
            if "HPXVER" in hdu.keywords:
                raise
            refusals[hdu.title] = error
    if not grids:
        raise next(iter(refusals.values()), InputError(f"{file.name} holds no data."))
    return grids, list(refusals)


def _grid_of(hdu: Hdu, trust_wcs: bool) -> ImageGrid:
    if not hdu.is_image or len(hdu.axes) < 2 or is_empty(hdu):
        found = "a table" if not hdu.is_image else "no data" if is_empty(hdu) else "a 1-D array"
        advice = " If it is a HEALPix map, `hpxtool grid` makes one of it." if not is_empty(hdu) else ""
        raise InputError(f"{hdu.owner} holds {found} in HDU {hdu.title}, not an image.{advice}")
    if prod(hdu.axes[2:]) > MAX_PLANES:
        raise InputError(f"{hdu.owner} has more than {MAX_PLANES:,} planes, which is the limit.")
    return read_image_grid(hdu.keywords, hdu.axes, trust_wcs=trust_wcs)


def _further_tables(layers: list[ColumnPlanes], grid: ImageGrid, primary_cards: list[Card]) -> dict[str, list[Card]]:
    numbers = {layer.record.field.extension: layer.record.further_table for layer in layers}
    numbers.pop("", None)
    luggage = cards_from_image(primary_cards) | grid.luggage if numbers else {}
    return {name: luggage.get(f"FURTHER {number}", []) for name, number in numbers.items()}


def warn_of_disagreements(sky: SkyMap) -> None:
    sources = ((column.name, column.source) for column in sky.columns)
    found = [
        (name, count)
        for name, each in sources
        if isinstance(each, ImageSource) and (count := each.count_disagreements())
    ]
    if found:
        (name, count), more = found[0], f" So did some of {len(found) - 1} more columns." * (len(found) > 1)
        warn(
            f"{count} pixel{'s' * (count > 1)} of {name} had copies that disagree.{more} The copy at the true "
            "sky position was kept or, of two such, the one further left or in the earlier face."
        )
