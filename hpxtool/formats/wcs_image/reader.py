"""Reading ordinary FITS images as the columns of a `SkyMap`, and reading the grid that `--like` names."""

import re
from dataclasses import replace
from itertools import count
from math import prod
from typing import get_args

import numpy as np

from hpxtool.choices import Kind, PathLike
from hpxtool.errors import InputError
from hpxtool.fits.cards import CARD_SIZE, Card, make_card, parse_cards
from hpxtool.fits.hdus import Hdu, hdus_to_read, is_empty, scan_hdus
from hpxtool.fits.images import image_dtype, image_planes
from hpxtool.fits.keywords import Keywords
from hpxtool.formats.read_options import ReadOptions, choose_columns
from hpxtool.formats.registry import OpenInput, OrdinaryImage, read_map
from hpxtool.formats.wcs_image.keywords import CHANNEL_KEYWORD, KIND_KEYWORD, METHOD_KEYWORD, beside_map
from hpxtool.geometry.facets import Box
from hpxtool.geometry.ranges import range_to_array
from hpxtool.headers.axis_cards import AxisWcs, read_axis
from hpxtool.headers.axis_records import is_axis_table, read_axis_table
from hpxtool.headers.frames import described_frame
from hpxtool.headers.hpx_wcs import is_grid_image
from hpxtool.headers.image_cards import image_field
from hpxtool.headers.user_keywords import cards_from_image
from hpxtool.io.input import Spooler, open_input_file
from hpxtool.io.long_arrays import LongArray, TranslatedArray
from hpxtool.model.blanks import UNSEEN, values_to_nan
from hpxtool.model.skymap import NO_NSIDE, AuxiliaryTable, Axis, Column, Plane, SkyMap
from hpxtool.model.source import ImagePlane
from hpxtool.model.stokes import STOKES_PARAMETERS
from hpxtool.reprojection.wcs_grid import WcsGrid
from hpxtool.types import Array

_CELESTIAL = re.compile(r"(RA--|DEC-|.LON|.LAT|..LN|..LT)-[A-Z]{3}.*")
# The keywords that wcslib and astropy read for the first two axes, including SIP, IRAF and DSS distortions.
_WCS_KEYWORD = re.compile(
    r"(CTYPE|CUNIT|CRPIX|CRVAL|CDELT|CROTA)[12]|(PC|CD)[12]_[12]|PV[12]_\d+|(PC|CD)00[12]00[12]|PROJP\d+|LONPOLE|LATPOLE"
    r"|RADESYS|RADECSYS|EQUINOX|EPOCH|[AB]P?_(ORDER|\d+_\d+)|WAT[012]_\d+"
    r"|PLT(RA[HMS]|DEC([DMS]|SN))|[XY]PIXELSZ|CNPIX[12]|PPO\d|AMD[XY]\d+"
)
_MAX_TEXT_HEADER_BYTES = 1 << 20


def is_sky_image(hdu: Hdu) -> bool:
    types = (hdu.keywords.word(f"CTYPE{number}") for number in range(1, len(hdu.axes) + 1))
    return hdu.is_image and len(hdu.axes) > 1 and not is_empty(hdu) and any(map(_CELESTIAL.fullmatch, types))


def wcs_cards(cards: list[Card]) -> list[Card]:
    return [card for card in cards if _WCS_KEYWORD.fullmatch(card.keyword) and not card.is_hierarch]


def grid_of(hdu: Hdu) -> WcsGrid:
    return _grid(hdu.keywords, (hdu.axes[1], hdu.axes[0]))


def template_grid(path: PathLike, spooler: Spooler) -> WcsGrid:
    """Return the grid of the first image in a FITS file, or of a text header with one card per line.

    No pixels are read.
    """
    with open_input_file(path, spooler, lambda _name, _head: None, whole=False) as file:
        head = file.read(0, 2 * CARD_SIZE)
        if head.startswith(b"SIMPLE") and b"\n" not in head:
            if (hdu := next(filter(is_sky_image, scan_hdus(file).hdus), None)) is None:
                raise InputError(
                    f"--like {file.name} has no image with a celestial WCS. For a map, use --projection healpix."
                )
            return grid_of(hdu)
        text = file.read(0, _MAX_TEXT_HEADER_BYTES).removeprefix(b"\xef\xbb\xbf")
    lines = text.splitlines() if b"\n" in text.strip() else re.findall(b".{1,80}", text)
    keywords = Keywords(file.name, parse_cards(line[:CARD_SIZE] for line in lines if line.strip() != b"END")[0])
    shape = (keywords.integer("NAXIS2") or 0, keywords.integer("NAXIS1") or 0)
    if min(shape) < 1:
        raise InputError(f"--like {file.name} is neither a FITS image nor a text header with NAXIS1 and NAXIS2.")
    return _grid(keywords, shape)


def _grid(keywords: Keywords, shape: tuple[int, int]) -> WcsGrid:
    if not all(_CELESTIAL.fullmatch(keywords.word(f"CTYPE{number}")) for number in (1, 2)):
        found = " and ".join(repr(keywords.text(f"CTYPE{number}")) for number in (1, 2))
        raise InputError(f"{keywords.owner} has {found} as its first two axes, but these must be a celestial pair.")
    cards = wcs_cards(keywords.cards)
    for card in (card for card in cards if card.keyword.startswith(("CR", "CD", "PC", "PV"))):
        keywords.number(card.keyword)  # wcslib would silently ignore a value that is not a number
    if not any(card.keyword.startswith(("CD", "PC")) for card in cards):
        raise InputError(f"{keywords.owner} has no CDELT, PC or CD card, so the size of its pixels is unknown.")
    return WcsGrid(keywords.owner, cards, shape)


_USUAL_TABLES = ("EBOUNDS", "ENERGIES", "BANDS", "GTI", "BEAMS")


class _ImageArray(ImagePlane):
    def __init__(self, pixels: LongArray, shape: tuple[int, int], null: int | None) -> None:
        super().__init__(shape, pixels.dtype, null)
        is_float = self.dtype.kind == "f"
        self._pixels = TranslatedArray(pixels, values_to_nan(self.dtype, [UNSEEN])) if is_float else pixels

    def read_into(self, box: Box, out: Array) -> None:
        starts = range_to_array(box.rows) * len(self.whole.cols) + box.cols.start
        out[...] = self._pixels.read_runs(starts, len(box.cols))


def read_ordinary_image(opened: OpenInput, options: ReadOptions) -> OrdinaryImage | None:
    """Return the ordinary image in a FITS file, or None if there is none or the file holds an exact map."""
    hdu = first_sky_image(opened, options)
    if hdu is None or ("HPXVER" in hdu.keywords and is_grid_image(hdu)):
        return None
    note = ""
    if is_grid_image(hdu) and METHOD_KEYWORD not in hdu.keywords:
        # Another program's image in the HEALPix projection may hold an exact map, which only reading it can show.
        try:
            read_map(replace(opened, whole=False), replace(options, nside=None, frame=None), combines_pixels=True)
            return None
        except InputError as error:
            note = f"The input is read as an ordinary image, by its WCS alone, since it holds no exact map: {error}"
    sky, grid = read_sky_image(opened, options, hdu)
    return sky.with_notes(note), grid


def first_sky_image(opened: OpenInput, options: ReadOptions) -> Hdu | None:
    """Return the first image with a celestial WCS, or None if there is none or a HEALPix table comes before it."""
    for hdu in hdus_to_read(opened.fits, options.hdu) if opened.is_fits else []:
        if is_sky_image(hdu):
            return hdu
        if hdu.is_binary_table and any(keyword in hdu.keywords for keyword in ("PIXTYPE", "NSIDE", "ORDERING")):
            break
    return None


def read_sky_image(opened: OpenInput, options: ReadOptions, first: Hdu) -> tuple[SkyMap, WcsGrid]:
    """Read the image `first` and all other images that share its grid."""
    if opened.fits.damage and options.hdu is None:
        raise opened.fits.damage
    grid = grid_of(first)
    options.check_frame(opened.name, grid.frame.name)
    if (name := options.frame or grid.frame.name or options.default_frame) != grid.frame.name:
        grid.frame = described_frame(name, first.keywords)
    hdus = hdus_to_read(opened.fits, options.hdu)
    images = [hdu for hdu in hdus if is_sky_image(hdu) and _grid_identity(hdu) == _grid_identity(first)]
    tables = [hdu for hdu in hdus_to_read(opened.fits, None) if not hdu.is_image]
    table_axes = [read_axis_table(AuxiliaryTable.of(hdu))[1] for hdu in tables if is_axis_table(hdu.keywords)]
    tables = [hdu for hdu in tables if METHOD_KEYWORD in first.keywords or hdu.name.upper() in _USUAL_TABLES]
    axes: dict[object, Axis] = {}
    columns = [column for hdu in images for column in _columns(hdu, grid.shape, table_axes, axes)]
    variables = list(dict.fromkeys(column.field.name for column in columns))
    labels = [(variables.index(each.field.name) + 1, each.field.name, each.name) for each in columns]
    columns = [columns[at] for at in choose_columns(opened.name, labels, options.columns)]
    primary, table = _user_cards(opened.fits.hdus[0], first, has_stokes_axis=any(map(_stokes_axis, images)))
    auxiliary = [beside_map(AuxiliaryTable.of(hdu)) for hdu in tables if not is_axis_table(hdu.keywords)]
    sky = SkyMap(
        opened.name,
        "image",
        NO_NSIDE,
        options.ordering or options.default_ordering or "ring",
        grid.frame,
        columns,
    )
    sky = replace(sky, primary_cards=primary, table_cards=table, auxiliary_tables=auxiliary)
    if left := [hdu.title for hdu in hdus if hdu not in images and hdu not in tables]:
        sky = sky.with_notes(
            f"Left out HDU {', '.join(left)}: not on the grid of HDU {first.title}. Choose one with --hdu."
        )
    if any(keyword in first.keywords for keyword in ("CPDIS1", "CPDIS2", "D2IMDIS1", "D2IMDIS2")):
        sky = sky.with_notes("The lookup tables of distortion (CPDIS, D2IMDIS) are not applied.")
    return sky, grid


def _grid_identity(hdu: Hdu) -> object:
    return hdu.axes[:2], {card.keyword: card.value for card in wcs_cards(hdu.keywords.cards)}


def _stokes_axis(hdu: Hdu) -> int | None:
    numbered = range(3, len(hdu.axes) + 1)
    return next((number for number in numbered if hdu.keywords.word(f"CTYPE{number}") == "STOKES"), None)


def _columns(hdu: Hdu, shape: tuple[int, int], table_axes: list[Axis], shared: dict[object, Axis]) -> list[Column]:
    """Return a column for each plane. Each Stokes parameter is a variable. `shared` collects the axes of all images."""
    field, stokes = image_field(hdu.keywords, image_dtype(hdu), hdu.name), _stokes_axis(hdu)
    if (version := hdu.keywords.integer("EXTVER") or 1) > 1:
        field = replace(field, name=f"{field.name}_{version}")
    lengths = {number: hdu.axes[number - 1] for number in range(len(hdu.axes), 2, -1)}
    axes = {}
    for number in (number for number in lengths if number != stokes):
        axis = read_axis(hdu.keywords, number, lengths[number], table_axes)
        if axis.length > 1 or axis.values is not None or f"CNAME{number}" in hdu.keywords:
            key = (axis.name, axis.length, None if axis.values is None else axis.values.tobytes())
            axes[number] = shared.setdefault(key if axis.values is not None else (key, number), axis)
    kind = next((each for each in get_args(Kind) if each == hdu.keywords.text(KIND_KEYWORD)), None)
    field = replace(field, width=prod(axis.length for axis in axes.values()), kind=kind)
    variables: dict[str, list[Column]] = {}
    for index, pixels in zip(np.ndindex(*lengths.values()), image_planes(hdu, prod(shape)), strict=True):
        place = dict(zip(lengths, index, strict=True))
        name = field.name if stokes is None else _stokes_name(hdu, stokes, place[stokes], field.name)
        plane = Plane(name, tuple(axes.values()), tuple(place[number] for number in axes)) if axes else None
        own = variables.setdefault(name, [])
        declared = own[0].field if own else replace(field, name=name)
        own.append(Column(declared, _ImageArray(pixels, shape, field.null), field.scaling, len(own), plane))
    columns = [column for own in variables.values() for column in own]
    if channel := re.fullmatch(r"(\D+)(\d{1,9})", hdu.keywords.text(CHANNEL_KEYWORD)):
        fields = (replace(field, name=f"{channel[1]}{number}", width=1) for number in count(int(channel[2])))
        return [replace(column, field=own, element=0) for column, own in zip(columns, fields, strict=False)]
    return columns


def _stokes_name(hdu: Hdu, number: int, at: int, name: str) -> str:
    code = AxisWcs.read(hdu.keywords, number).values(at + 1)[at]
    if not (letter := STOKES_PARAMETERS.get(code)):
        raise InputError(f"{hdu.owner} has {code:g} on its STOKES axis, which names no Stokes parameter.")
    return f"{letter}_STOKES" if name == "VALUE" or hdu.number == 0 else f"{letter}_STOKES_{name}"


def _user_cards(primary: Hdu, first: Hdu, *, has_stokes_axis: bool) -> tuple[list[Card], list[Card]]:
    user_cards = cards_from_image([card for card in first.keywords.cards if not wcs_cards([card])])
    own = user_cards["TABLE"]
    primary_cards = user_cards["PRIMARY"] if first.number == 0 else cards_from_image(primary.keywords.cards)["TABLE"]
    if has_stokes_axis and "POLCCONV" not in Keywords(first.owner, own + primary_cards):
        own.append(make_card("POLCCONV", "IAU", "as a STOKES axis implies"))
    return primary_cards, own
