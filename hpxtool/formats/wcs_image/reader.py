"""Reading ordinary FITS images as the columns of a `SkyMap`."""

import re
from dataclasses import replace
from math import prod
from typing import cast

from hpxtool.errors import InputError
from hpxtool.fits.cards import Card, make_card, with_card
from hpxtool.fits.hdus import Hdu, hdus_to_read, means_all_hdus
from hpxtool.fits.images import image_dtype, image_pixels
from hpxtool.formats.read_options import ReadOptions
from hpxtool.formats.registry import OpenInput, OrdinaryImage, open_map
from hpxtool.formats.wcs_image.grids import input_grid
from hpxtool.formats.wcs_image.keywords import CHANNEL_KEYWORD, METHOD_KEYWORD, beside_map
from hpxtool.formats.wcs_image.stamp_reader import as_stamps, stamp_centres
from hpxtool.geometry.facets import Box
from hpxtool.geometry.ranges import range_to_array, split, within
from hpxtool.headers.axis_records import is_axis_table
from hpxtool.headers.bands import Bands
from hpxtool.headers.frames import described_frame
from hpxtool.headers.hpx_wcs import is_grid_image
from hpxtool.headers.image_axes import describe_planes, stokes_axis
from hpxtool.headers.image_cards import image_field
from hpxtool.headers.image_wcs import cards_of_sky_axes, celestial_axes, is_sky_image, supports_wcs
from hpxtool.headers.meaning_cards import IMAGE_KEYWORDS, read_meaning
from hpxtool.headers.stokes import with_image_convention
from hpxtool.headers.user_keywords import cards_from_image, defines_positions, is_wcs_card
from hpxtool.io.long_arrays import LongArray, TranslatedArray
from hpxtool.model.axes import Axis
from hpxtool.model.blanks import UNSEEN, values_to_nan
from hpxtool.model.polarisation import named_letter, stated_convention
from hpxtool.model.skymap import NO_NSIDE, AuxiliaryTable, Column, SkyMap
from hpxtool.model.source import ImageShape, Source
from hpxtool.reprojection.wcs_grid import WcsGrid
from hpxtool.steps.columns import Candidate
from hpxtool.steps.selection import with_shared_axes
from hpxtool.types import Array

_USUAL_TABLES = ("EBOUNDS", "ENERGIES", "BANDS", "GTI", "BEAMS")
_VALUES_AT_ONCE = 1 << 22


class _ImageArray(Source):
    """One plane of an image. `strides` are the steps from one row to the next and from one column to the next."""

    reads_short_runs = True

    def __init__(
        self, pixels: LongArray, offset: int, strides: tuple[int, int], shape: tuple[int, int], null: int | None
    ) -> None:
        super().__init__(ImageShape(*shape), pixels.dtype, null)
        self._pixels, self._offset, self._strides = pixels, offset, strides

    def read_into(self, box: Box, out: Array) -> None:
        (slow, fast), (outer, inner) = self._strides, (box.rows, box.cols)
        if slow < fast:
            slow, fast, outer, inner, out = fast, slow, inner, outer, out.T
        length = (len(inner) - 1) * fast + 1
        for part in split(outer, max(_VALUES_AT_ONCE // length, 1), outer.start):
            starts = self._offset + range_to_array(part) * slow + inner.start * fast
            out[within(part, outer)] = self._pixels.read_runs(starts, length)[:, ::fast]


def read_ordinary_image(opened: OpenInput, options: ReadOptions) -> OrdinaryImage | None:
    """Return the ordinary image in a FITS file, or None if there is none or the file holds an exact map."""
    for hdu in hdus_to_read(opened.fits, options.hdu) if opened.is_fits else []:
        if is_sky_image(hdu):
            break
        if hdu.is_binary_table and any(keyword in hdu.keywords for keyword in ("PIXTYPE", "NSIDE", "ORDERING")):
            return None  # a HEALPix table comes before the first image
    else:
        return None
    if "HPXVER" in hdu.keywords and is_grid_image(hdu):
        return None
    note = ""
    if is_grid_image(hdu) and METHOD_KEYWORD not in hdu.keywords:
        # Another program's image in the HEALPix projection may hold an exact map, which only reading it can show.
        try:
            open_map(replace(opened, whole=False), replace(options, frame=None))
            return None
        except InputError as error:
            note = f"The input is read as an ordinary image, by its WCS alone, since it holds no exact map: {error}"
    sky, grid = read_sky_image(opened, options, hdu)
    return sky.with_notes(note), grid


def read_sky_image(opened: OpenInput, options: ReadOptions, first: Hdu) -> tuple[SkyMap, WcsGrid]:
    """Read the image `first` and all other images that share its grid."""
    if opened.fits.damage and (options.hdu is None or means_all_hdus(opened.fits, options.hdu)):
        raise opened.fits.damage
    all_hdus = opened.fits.hdus
    grid, sky_axes, notes = input_grid(first, all_hdus)
    options.check_frame(opened.name, grid.frame.name, first.keywords)
    if (name := options.frame or grid.frame.name or options.default_frame) != grid.frame.name:
        grid.frame = described_frame(name, first.keywords)
    hdus = [hdu for hdu in hdus_to_read(opened.fits, options.hdu) if not supports_wcs(hdu, first.keywords)]
    images = [hdu for hdu in hdus if is_sky_image(hdu) and _grid_identity(hdu) == _grid_identity(first)]
    is_by_hpxtool, bands_name = METHOD_KEYWORD in first.keywords, first.keywords.word("BANDSHDU") or None
    tables = [hdu for hdu in hdus_to_read(opened.fits, None) if not hdu.is_image]
    tables = [hdu for hdu in tables if is_by_hpxtool or hdu.name.upper() in (*_USUAL_TABLES, bands_name)]
    found = [(column, hdu.keywords) for hdu in images for column in _columns(hdu, sky_axes, grid.shape, all_hdus)]
    all_columns = [column for column, _ in found]
    variables = list(dict.fromkeys(column.field.name for column in all_columns))
    candidates = [
        Candidate(variables.index(each.field.name) + 1, each.field.name, each.name, each.field) for each in all_columns
    ]
    found = [
        (replace(all_columns[at], field=field), found[at][1])
        for at, field in options.choose_columns(opened.name, candidates)
    ]
    columns = [column for column, _ in found]
    primary, table = _user_cards(
        all_hdus[0], first, has_iau_signs=any(map(stokes_axis, images)) and any(map(named_letter, columns))
    )
    auxiliary = [beside_map(AuxiliaryTable.of(hdu)) for hdu in tables if not is_axis_table(hdu.keywords)]
    ordering = options.ordering or options.default_ordering or "ring"
    sky = SkyMap(opened.name, "image", NO_NSIDE, ordering, grid.frame, columns, notes=notes)
    sky = replace(sky, primary_cards=primary, table_cards=table, auxiliary_tables=auxiliary)
    other_bands = {hdu.keywords.word("BANDSHDU") or None for hdu in images}
    if left := [hdu.title for hdu in hdus if hdu not in (*images, *tables) and hdu.name.upper() not in other_bands]:
        sky = sky.with_notes(
            f"Left out HDU {', '.join(left)}: not on the grid of HDU {first.title}. Choose one with --hdu."
        )
    headers = [
        (column, keywords) for column, keywords in found if named_letter(column) and stated_convention(keywords.all)
    ]
    sky = _with_shared_unnamed_axes(with_shared_axes(with_image_convention(sky, headers)))
    if (centres := stamp_centres(first, all_hdus)) is not None:
        return as_stamps(sky, all_columns, grid, centres, options)
    return (sky if is_by_hpxtool else _with_channel_columns(sky)), grid


def _grid_identity(hdu: Hdu) -> object:
    """Return what two images share if their pixels lie at the same positions."""
    axes = celestial_axes(hdu.keywords)
    cards = (card for card in cards_of_sky_axes(hdu.keywords, axes) if defines_positions(card))
    frame = described_frame("equatorial", hdu.keywords)
    return [hdu.axes[number - 1 : number] for number in axes], {(card.keyword, card.value) for card in cards}, frame


def _columns(hdu: Hdu, sky_axes: tuple[int, int], shape: tuple[int, int], hdus: list[Hdu]) -> list[Column]:
    """Return a column for each plane. `sky_axes` are the numbers of the axes that are the grid's x and y."""
    field, pixels = image_field(hdu.keywords, image_dtype(hdu), hdu.name), cast(LongArray, image_pixels(hdu))
    if (version := hdu.keywords.integer("EXTVER") or 1) > 1:
        field = replace(field, name=f"{field.name}_{version}")
    if pixels.dtype.kind == "f":
        pixels = TranslatedArray(pixels, values_to_nan(pixels.dtype, [UNSEEN]))
    field = replace(field, record=read_meaning(hdu.keywords, IMAGE_KEYWORDS))
    bands = None
    if METHOD_KEYWORD not in hdu.keywords:
        names = (hdu.keywords.word("BANDSHDU") or None, *_USUAL_TABLES)
        tables = [AuxiliaryTable.of(each) for each in hdus if each.is_binary_table and each.name.upper() in names]
        bands = Bands.among(tables, hdu.keywords)
    numbers = [number for number in range(1, len(hdu.axes) + 1) if number not in sky_axes]
    strides = (prod(hdu.axes[: sky_axes[1] - 1]), prod(hdu.axes[: sky_axes[0] - 1]))
    columns = [
        Column(own, _ImageArray(pixels, offset, strides, shape, field.null), field.scaling, element, plane)
        for own, element, plane, offset in describe_planes(hdu, field, numbers, hdus, bands)
    ]
    return _as_channels(columns, hdu.keywords.text(CHANNEL_KEYWORD))


def _with_shared_unnamed_axes(sky: SkyMap) -> SkyMap:
    """Let cubes of the same shape share their axes, even those that have no values."""
    shared: dict[object, tuple[Axis, ...]] = {}
    columns = []
    for column in sky.columns:
        if plane := column.plane:
            key = tuple(axis if axis.values is not None else (axis.name, axis.length) for axis in plane.axes)
            column = replace(column, plane=replace(plane, axes=shared.setdefault(key, plane.axes)))
        columns.append(column)
    return replace(sky, columns=columns)


def _with_channel_columns(sky: SkyMap) -> SkyMap:
    """Give each plane of a gamma-ray cube a column of its own, as gammapy expects in a HEALPix map."""
    bands = Bands.of(sky)
    if bands is None or len(sky.variables()) > 1 or bands.rows_of(sky.columns) != list(range(bands.count)):
        return sky
    convention, first_name = bands.convention
    columns = _as_channels(sky.columns, first_name)
    if not columns[0].field.unit and first_name.startswith("CHANNEL"):  # it holds counts unless it gives a unit
        columns = [replace(column, field=replace(column.field, record={"kind": "counts"})) for column in columns]
    return replace(sky, columns=columns, table_cards=with_card(sky.table_cards, "HPX_CONV", convention))


def _as_channels(columns: list[Column], first_name: str) -> list[Column]:
    """Give the planes numbered names that begin with `first_name`, if that is a name such as CHANNEL1."""
    if (channel := re.fullmatch(r"(\D+)(\d{1,9})", first_name)) is None:
        return columns
    return [
        replace(column, field=replace(column.field, name=f"{channel[1]}{number}", width=1), element=0)
        for number, column in enumerate(columns, int(channel[2]))
    ]


def _user_cards(primary: Hdu, first: Hdu, *, has_iau_signs: bool) -> tuple[list[Card], list[Card]]:
    user_cards, in_primary = (
        cards_from_image([card for card in hdu.keywords.cards if not is_wcs_card(card)]) for hdu in (first, primary)
    )
    own, primary_cards = user_cards["TABLE"], user_cards["PRIMARY"] if first is primary else in_primary["TABLE"]
    if has_iau_signs and not stated_convention(own + primary_cards):
        own.append(make_card("POLCCONV", "IAU", "as a STOKES axis implies"))
    return primary_cards, own
