"""Reading the images of a file back as a map."""

from collections.abc import Mapping
from dataclasses import replace
from math import prod

from hpxtool.choices import Ordering
from hpxtool.errors import InputError, counted, short_list, warn
from hpxtool.fits.cards import Card
from hpxtool.fits.hdus import FitsFile, Hdu, HduChoice, hdus_to_read, is_empty, means_all_hdus
from hpxtool.fits.images import image_planes
from hpxtool.formats.hpx_image.column_planes import ColumnPlanes, ImageHdu, PlaneLayout, collect_columns
from hpxtool.formats.hpx_image.image_grid import ImageGrid, read_image_grid
from hpxtool.formats.hpx_image.notes import note_on_compression
from hpxtool.headers.axis_records import AxisCollector, is_axis_table, read_axis_table
from hpxtool.headers.image_wcs import supports_wcs
from hpxtool.headers.stokes import with_image_convention
from hpxtool.headers.user_keywords import cards_from_image
from hpxtool.limits import MAX_IMAGE_PLANES
from hpxtool.model.axes import Axis
from hpxtool.model.image_source import ImageSource
from hpxtool.model.skymap import AuxiliaryTable, Field, ImageLayout, SkyMap
from hpxtool.steps.selection import with_shared_axes

_AUXILIARY_TABLE_NAMES = ("BANDS", "EBOUNDS", "ENERGIES", "GTI")


def read_images(
    file: FitsFile, choice: HduChoice, *, ordering: Ordering | None, trust_wcs: bool, whole: bool
) -> SkyMap:
    """Read a file's images as one map. If `whole` is set, all pixels will be read, so the checks may be thorough."""
    choice = None if means_all_hdus(file, choice) else choice
    if file.damage and choice is None:
        raise file.damage
    hdus = hdus_to_read(file, choice)
    is_by_hpxtool = bool(hdus) and "HPXVER" in hdus[0].keywords
    tables = {
        hdu.number: AuxiliaryTable.of(hdu) for hdu in file.hdus if _is_auxiliary_table(hdu, is_by_hpxtool=is_by_hpxtool)
    }
    if choice is None:
        hdus = [hdu for hdu in hdus if hdu.number not in tables and not supports_wcs(hdu, hdus[0].keywords)]
    grids, left_out = _grids(file, hdus, trust_wcs)
    images = [ImageHdu(grid, hdu.name, list(image_planes(hdu, prod(hdu.axes[:2])))) for hdu, grid in grids]
    primary, record = file.hdus[0].keywords, images[0].grid.record
    sky = assemble_map(
        images,
        [] if images[0].grid.keywords is primary else primary.cards,
        ordering,
        table_axes=dict(read_axis_table(table) for table in tables.values() if is_axis_table(table.keywords)),
        thorough=whole,
        expected=(record.column_count or 0) if choice is None else 0,
    )
    auxiliary = [table for table in tables.values() if not is_axis_table(table.keywords)]
    if left_out:
        sky = sky.with_notes(f"Left out HDU {short_list(left_out, 8)}: not part of this map.")
    if (missing := record.auxiliary_table_count - len(auxiliary)) > 0:
        sky = sky.with_notes(
            f"{file.name} has lost {missing} of the tables that came with its map, such as bands or GTI."
        )
    return replace(sky, auxiliary_tables=auxiliary).with_notes(note_on_compression([hdu for hdu, _ in grids]))


def assemble_map(
    images: list[ImageHdu],
    primary_cards: list[Card],
    ordering: Ordering | None,
    *,
    table_axes: Mapping[int, Axis] | None = None,
    thorough: bool = True,
    expected: int = 0,
) -> SkyMap:
    """Build a map from its images.

    `primary_cards` is the file's primary header, or is empty if the first image is the primary HDU. `table_axes` come
    from the file's axis tables, and `expected` is the number of columns that the map should have.
    """
    axes, grid = AxisCollector(table_axes or {}), images[0].grid
    entries, positions, notes = collect_columns(images, axes, thorough=thorough)
    if (found := max(len(positions), len(entries))) < expected:
        warn(f"{grid.keywords.owner} was written with {expected} columns but has {found}. It may be cut short.")
    is_by_hpxtool = all(image.grid.record.is_by_hpxtool for image in images)
    # An image that a user added, with a copy of another image's header, goes after the map's own columns.
    first_images = {entry.record.position: entry.order[0] for entry in reversed(entries)}
    entries.sort(
        key=lambda entry: (
            is_by_hpxtool and first_images[entry.record.position] != entry.order[0],
            entry.record.position * is_by_hpxtool,
            entry.order,
        ),
    )
    # Columns that have the same views share their geometry.
    shared_layouts: dict[object, PlaneLayout] = {}
    layouts = []
    for entry in entries:
        key = (entry.grid.facet4, *entry.views)
        if key not in shared_layouts:
            shared_layouts[key] = PlaneLayout(entry)
        layouts.append(shared_layouts[key])
    planes = axes.planes([entry.record.plane for entry in entries])
    is_whole, panels = all(layout.is_whole for layout in layouts), layouts[0].panels
    primary, table = grid.user_cards(primary_cards)
    sky = SkyMap(
        grid.keywords.owner,
        grid.form if len(panels) == len(grid.views) else f"{len(panels)} faces in extensions",
        grid.nside,
        ordering or grid.ordering or "ring",
        grid.frame,
        [layout.column(entry, plane) for layout, entry, plane in zip(layouts, entries, planes, strict=True)],
        grid.record.index or (None if is_whole else Field("PIXEL", "K")),
        grid.record.bad_data,
        primary,
        table,
        further_tables=_further_tables(entries, grid, primary_cards),
        lists_blanks=grid.record.index is not None,
        image_layout=ImageLayout(panels, is_whole, grid.record.fill),
    ).with_notes(*notes, *axes.notes)
    sky = sky if is_by_hpxtool else with_shared_axes(sky)
    if not (ordering or grid.ordering):
        sky = sky.with_notes("The image does not record the ordering of its map, so ring is used.")
    pairs = zip(sky.columns, entries, strict=True)
    firsts = {(entry.order[0], column.variable): (column, entry.grid.keywords) for column, entry in pairs}
    return with_image_convention(sky, firsts.values())


def _is_auxiliary_table(hdu: Hdu, *, is_by_hpxtool: bool) -> bool:
    """Return whether an HDU is a table that is preserved with the map."""
    keywords = hdu.keywords
    if not (hdu.is_binary_table or hdu.is_ascii_table) or "HPXVER" in keywords:
        return False
    return hdu.name.upper().endswith(_AUXILIARY_TABLE_NAMES) or (is_by_hpxtool and "ORDERING" not in keywords)


def _grids(file: FitsFile, hdus: list[Hdu], trust_wcs: bool) -> tuple[list[tuple[Hdu, ImageGrid]], list[str]]:
    """Return the images that belong to the map, each with its grid, and the titles of the other HDUs."""
    grids: list[tuple[Hdu, ImageGrid]] = []
    errors: dict[str, InputError] = {}
    for hdu in hdus:
        hdu.check_readable()
        try:
            grid = replace(_grid_of(hdu, trust_wcs), hdus=file.hdus)
            if grids and (grid.nside, grid.frame.name) != (grids[0][1].nside, grids[0][1].frame.name):
                raise InputError(f"{file.name} has another nside or frame in HDU {hdu.title}. Choose with --hdu.")
            grids.append((hdu, grid))
        except InputError as error:
            # An image that hpxtool wrote must not be dropped silently. Any other HDU is simply not part of the map.
            if "HPXVER" in hdu.keywords:
                raise
            errors[hdu.title] = error
    if not grids:
        raise next(iter(errors.values()), InputError(f"{file.name} holds no data."))
    return grids, list(errors)


def _grid_of(hdu: Hdu, trust_wcs: bool) -> ImageGrid:
    if not hdu.is_image or len(hdu.axes) < 2 or is_empty(hdu):
        found = "a table" if not hdu.is_image else "no data" if is_empty(hdu) else "a 1-D array"
        advice = " If it is a HEALPix map, `hpxtool grid` converts it to an image." if not is_empty(hdu) else ""
        raise InputError(f"{hdu.owner} holds {found} in HDU {hdu.title}, not an image.{advice}")
    if prod(hdu.axes[2:]) > MAX_IMAGE_PLANES:
        raise InputError(f"{hdu.owner} has more than {MAX_IMAGE_PLANES:,} planes, which is the limit.")
    return read_image_grid(hdu.keywords, hdu.axes, trust_wcs=trust_wcs)


def _further_tables(entries: list[ColumnPlanes], grid: ImageGrid, primary_cards: list[Card]) -> dict[str, list[Card]]:
    numbers = {entry.record.field.extension: entry.record.further_table for entry in entries}
    numbers.pop("", None)
    user_cards = cards_from_image(primary_cards) | grid.user_cards_by_origin if numbers else {}
    return {name: user_cards.get(f"FURTHER {number}", []) for name, number in numbers.items()}


def warn_of_disagreements(sky: SkyMap) -> None:
    """Warn if a pixel appears twice in the image with different values, as after an edit of only one copy."""
    found = [
        (column.name, count)
        for column in sky.columns
        if isinstance(column.source, ImageSource) and (count := column.source.count_disagreements())
    ]
    if found:
        name, count = found[0]
        others = f" The same is true of {counted(len(found) - 1, 'more column')}." if len(found) > 1 else ""
        warn(
            f"{counted(count, 'pixel')} of {name} had copies that disagree.{others} The copy at the true sky position "
            "was used. If both copies lie on a seam, the leftmost, or the one in the earlier face, was used."
        )
