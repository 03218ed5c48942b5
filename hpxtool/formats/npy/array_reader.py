"""A bare array says nothing of itself, so its shape and the user's options must."""

from dataclasses import replace
from functools import partial
from typing import Literal

from hpxtool.errors import InputError
from hpxtool.fits.keywords import Keywords
from hpxtool.formats.arrays.arrangement import Arrangement
from hpxtool.formats.arrays.array_map import ArrayMap, sky_map
from hpxtool.formats.arrays.choosing import chosen_variables, given_ordering, ordering_for_faces
from hpxtool.formats.arrays.plane_sources import Decoding, PlaneArray, StoredPlane
from hpxtool.formats.npy.array_files import ArrayFile
from hpxtool.formats.request import Request
from hpxtool.geometry.facets import check_ordering, nside_of
from hpxtool.geometry.layouts import six_faces
from hpxtool.geometry.orientations import proper_name
from hpxtool.geometry.placement import Placement, Window
from hpxtool.headers.frames import described_frame
from hpxtool.sources.gridded import Copy, ImageSource
from hpxtool.sources.skymap import SkyMap
from hpxtool.sources.source import Source
from hpxtool.streams.input import InputFile

Content = Literal["cells", "twelve", "six"]


def read_array(file: InputFile, request: Request) -> SkyMap:
    array, name = ArrayFile.of(file), file.name
    holding, nside = _holding(array, request)
    if request.hdu is not None:
        raise InputError(f"{name} is a numpy array, which has no HDUs. Drop --hdu.")
    if request.orientation and holding != "twelve":
        raise InputError(f"{name} has shape {array.shape}, but --orientation is for twelve faces, (..., 12, N, N).")
    notes: list[str] = []
    if holding == "cells":
        ordering = given_ordering(f"{name} is a bare array", request)
        arrangement, form = Arrangement(nside, ordering), "numpy array"
    else:
        ordering = ordering_for_faces(request, None)
        arrangement, form = Arrangement(nside, proper_name(request.orientation)), f"numpy array of {holding} faces"
    check_ordering(name, nside, ordering)
    if holding == "twelve" and not request.orientation:
        notes.append(f"The faces of {name} are taken to lie {arrangement.order}. If not, see `ungrid --orientation`.")
    sky_dims = ("face", "y", "x") if holding == "twelve" else ("cell",)
    if holding == "six":
        if array.is_fortran:
            raise InputError(f"{name} holds six faces in Fortran order. Save numpy.ascontiguousarray of them.")
        array = replace(array, shape=(*array.shape[:-3], 6 * (2 * nside + 1) ** 2))
    count = len(array.shape) - len(sky_dims)
    leading = ("element",) if count == 1 else tuple(f"axis{number}" for number in range(count))
    values = chosen_variables(name, array.variables((*leading, *sky_dims)), request, notes)
    frame = described_frame(request.frame or request.default_frame, Keywords(name, []))
    maker = partial(_six_faces_source, nside) if holding == "six" else None
    held = ArrayMap(name, arrangement, sky_dims, values, is_bare=True)
    return sky_map(held, request, form=form, ordering=ordering, frame=frame, make_source=maker).noting(*notes)


def _holding(array: ArrayFile, request: Request) -> tuple[Content, int]:
    name, shape = array.file.name, array.shape
    nside = nside_of(shape[-1]) if shape else None
    faces, side = (shape[-3], shape[-1]) if len(shape) > 2 and shape[-1] == shape[-2] else (0, 0)
    if faces == 12 and side and nside:
        has_ordering = request.ordering or request.default_ordering
        if not (request.orientation or has_ordering):
            raise InputError(
                f"{name} has shape {shape}, which could be faces of nside {side} or maps of nside {nside}. "
                "Pass --orientation to ungrid for faces, or -n or -r for maps."
            )
        return ("twelve", side) if request.orientation else ("cells", nside)
    if nside:
        return "cells", nside
    if faces == 12 and side:
        return "twelve", side
    if faces == 6 and side > 1 and side % 2:
        return "six", side // 2
    advice = " Move the pixels to the last axis." if any(length > 12 and nside_of(length) for length in shape) else ""
    raise InputError(
        f"{name} has shape {shape}, but a map is (..., 12 N^2), and faces are (..., 12, N, N) or "
        f"(..., 6, 2N+1, 2N+1).{advice}"
    )


def _six_faces_source(nside: int, plane: StoredPlane, decoding: Decoding) -> Source:
    side, copies = 2 * nside + 1, []
    for number, panel in enumerate(six_faces(nside)):
        pixels = PlaneArray(plane, decoding, first=number * side**2)
        shift = Placement((-panel.window.xs.start, -panel.window.ys.start), (0, 1), (1, 0))
        pieces = (replace(piece, placement=piece.placement.then(shift)) for piece in panel.chart.pieces())
        copies += [Copy(piece, pixels, Window(range(side), range(side))) for piece in pieces]
    return ImageSource(nside, decoding.dtype, decoding.null, copies)
