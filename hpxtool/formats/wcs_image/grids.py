"""The pixel grid of an ordinary FITS image, as an input or as the template that `--like` names."""

import re
from typing import Any

import numpy as np

from hpxtool.errors import InputError, emit_notes
from hpxtool.fits.cards import CARD_SIZE, parse_cards
from hpxtool.fits.hdus import Hdu, scan_hdus
from hpxtool.fits.keywords import Keywords
from hpxtool.formats.wcs_image.stamp_reader import stamp_centres
from hpxtool.headers.frames import ellipsoid_cards
from hpxtool.headers.image_wcs import (
    WCS_AXIS_NUMBERS,
    CelestialWcs,
    celestial_axes,
    frame_of_image,
    is_sky_image,
    parse_celestial_wcs,
    quiet_astropy,
    read_celestial_wcs,
)
from hpxtool.headers.user_keywords import defines_positions
from hpxtool.io.input import InputFile
from hpxtool.reprojection.wcs_grid import QUAD_CUBES, WcsGrid
from hpxtool.reprojection.wcs_transforms import CYLINDRICAL, WcslibTransform

_MAX_TEXT_HEADER_BYTES = 1 << 20
_SAMPLES = 32  # along each side
_MOST_OFF_SKY = 0.02


def input_grid(hdu: Hdu, hdus: list[Hdu]) -> tuple[WcsGrid, tuple[int, int], list[str]]:
    """Return an image's grid, the numbers of the FITS axes that are its x and its y, and any notes."""
    celestial = read_celestial_wcs(hdu.keywords, hdus)
    wcs, axes, notes = celestial.wcs, celestial.axes, list(celestial.notes)
    code = wcs.wcs.cel.prj.code
    if code in QUAD_CUBES and any(hdu.keywords.word(f"CTYPE{each}") == "CUBEFACE" for each in WCS_AXIS_NUMBERS):
        raise InputError(
            f"{hdu.owner} stacks the faces of a {code} cube along a CUBEFACE axis, which is not supported. "
            "Lay the faces out in one plane."
        )
    if code in CYLINDRICAL and wcs.wcs.lng == 1 and not wcs.has_distortion:
        # A grid can wrap around in longitude only along x.
        wcs, axes = wcs.sub([2, 1]), (axes[1], axes[0])
        wcs.wcs.set()
    shape = _shape(hdu.axes, axes, hdu.owner)
    if code == "CAR" and _is_linear_in_latitude(wcs, shape):
        notes.append(
            f"By the FITS standard, the CAR grid of {hdu.owner} is tilted by its reference latitude, and much of it is "
            "off the sky. It was read as a plain grid of longitudes and latitudes instead, as old surveys meant it."
        )
        wcs = wcs.deepcopy()  # with its reference point moved to the equator
        wcs.wcs.crpix[1] -= wcs.wcs.crval[1] / wcs.pixel_scale_matrix[1, 1]
        wcs.wcs.crval[1], wcs.wcs.lonpole, wcs.wcs.latpole = 0, 0, 90
        wcs.wcs.set()
    return WcsGrid(WcslibTransform(wcs, shape), shape, frame=frame_of_image(wcs, hdu.keywords)), axes, notes


def _shape(lengths: tuple[int, ...], axes: tuple[int, int], owner: str) -> tuple[int, int]:
    if max(axes) > len(lengths):
        raise InputError(
            f"{owner} has {len(lengths)} axes, but its WCS puts the sky on axes {min(axes)} and {max(axes)}."
        )
    return lengths[axes[1] - 1], lengths[axes[0] - 1]


def _is_linear_in_latitude(wcs: Any, shape: tuple[int, int]) -> bool:
    """Return whether a CAR header fits the sky only if latitude is CRVAL2 + CDELT2 * offset, against the standard."""
    steps, reference = wcs.pixel_scale_matrix, wcs.wcs.crval[1]
    if not reference or steps[0, 1] or steps[1, 0] or wcs.wcs.lng or wcs.has_distortion:
        return False
    ends = reference + steps[1, 1] * (np.array([1, shape[0]]) - wcs.wcs.crpix[1])
    fits_sphere = np.abs(ends).max() <= 90 + 1e-6 and abs(steps[0, 0]) * (shape[1] - 2) <= 360
    xs, ys = np.meshgrid(*(np.linspace(0, side - 1, _SAMPLES) for side in shape[::-1]))
    return bool(fits_sphere and np.isnan(wcs.wcs_pix2world(xs, ys, 0)[1]).mean() > _MOST_OFF_SKY)


def template_grid(file: InputFile) -> WcsGrid:
    """Return the grid of the first image in a FITS file, or of a text header with one card per line."""
    head = file.read(0, 2 * CARD_SIZE)
    if head.startswith(b"SIMPLE") and b"\n" not in head:
        hdus = scan_hdus(file).hdus
        if (hdu := next(filter(is_sky_image, hdus), None)) is None:
            raise InputError(
                f"--like {file.name} has no image with a celestial WCS. For a map, use --projection healpix."
            )
        if stamp_centres(hdu, hdus) is not None:
            raise InputError(f"--like {file.name} holds stamps, whose header has no position on the sky. Use --region.")
        return _output_grid(read_celestial_wcs(hdu.keywords, hdus), hdu.keywords, hdu.axes)
    text = file.read(0, _MAX_TEXT_HEADER_BYTES).removeprefix(b"\xef\xbb\xbf")
    lines = text.splitlines() if b"\n" in text.strip() else re.findall(b".{1,80}", text)
    keywords = Keywords(file.name, parse_cards(line[:CARD_SIZE] for line in lines if line.strip() != b"END")[0])
    count = max([2, *celestial_axes(keywords)])
    lengths = tuple(keywords.integer(f"NAXIS{number}") or 0 for number in range(1, count + 1))
    if min(lengths) < 1:
        raise InputError(
            f"--like {file.name} does not give the size of an image. It must be a FITS image, or a header with NAXIS1 "
            "and NAXIS2."
        )
    return _output_grid(read_celestial_wcs(keywords), keywords, lengths)


def _output_grid(celestial: CelestialWcs, keywords: Keywords, lengths: tuple[int, ...]) -> WcsGrid:
    """Return a template's grid as its cards describe it, since those cards are what the output's readers will see."""
    shape, frame = _shape(lengths, celestial.axes, keywords.owner), frame_of_image(celestial.wcs, keywords)
    cards = celestial.cards
    if celestial.axes != (1, 2):  # the output has the sky on its first two axes
        with quiet_astropy():
            header = celestial.wcs.to_header(relax=True)
        cards = parse_cards(card.image.encode() for card in header.cards)[0]
    cards = [card for card in cards if defines_positions(card)]
    wcs = parse_celestial_wcs(keywords.owner, cards, celestial.extensions)
    xs, ys = np.meshgrid(*(np.linspace(0, side - 1, 5) for side in shape[::-1]))
    if not np.allclose(wcs.all_pix2world(xs, ys, 0), celestial.wcs.all_pix2world(xs, ys, 0), 0, 1e-8, equal_nan=True):
        raise InputError(f"--like {keywords.owner} has a WCS that cannot be copied to the header of the output.")
    emit_notes(celestial.notes)
    cards += ellipsoid_cards(frame)
    return WcsGrid(WcslibTransform(wcs, shape), shape, frame=frame, cards=cards, extensions=celestial.extensions)
