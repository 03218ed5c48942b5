"""The array of a .npy file, as variables that are read a block at a time.

A bare array says nothing of itself, so its shape and the user's options must.
"""

import io
import mmap
import warnings
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from typing import Literal

import numpy as np

from hpxtool.errors import InputError
from hpxtool.fits.keywords import Keywords
from hpxtool.formats.arrays.arrangement import Arrangement
from hpxtool.formats.arrays.array_map import ArrayMap, chosen_variables, given_ordering, ordering_for_faces, sky_map
from hpxtool.formats.arrays.plane_sources import Decoding, PlaneArray, StoredPlane
from hpxtool.formats.arrays.variables import Shape, Spans, Variable, even_chunks, slices_of
from hpxtool.formats.read_options import ReadOptions
from hpxtool.geometry.face_arrays import canonical_orientation
from hpxtool.geometry.facets import check_ordering, nside_of
from hpxtool.geometry.layouts import six_faces
from hpxtool.geometry.placement import Placement, Window
from hpxtool.headers.frames import described_frame
from hpxtool.io.input import InputFile, read_errors
from hpxtool.io.sizes import format_size
from hpxtool.model.image_source import FacetCopy, ImageSource
from hpxtool.model.skymap import SkyMap
from hpxtool.model.source import Source
from hpxtool.types import Array, DType

_LONGEST_HEADER = 1 << 17


@dataclass(frozen=True)
class ArrayFile:
    file: InputFile
    offset: int
    shape: Shape
    dtype: DType
    is_fortran: bool

    @classmethod
    def of(cls, file: InputFile) -> "ArrayFile":
        head = io.BytesIO(file.read(0, _LONGEST_HEADER))
        try:
            version = np.lib.format.read_magic(head)
            read = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
            with warnings.catch_warnings(action="ignore"):  # about the headers of Python 2
                shape, is_fortran, dtype = read(head)
        except Exception as error:  # numpy lets those of Python's own parser through
            raise InputError(f"{file.name} begins as a numpy array, but its header is damaged.") from error
        if dtype.hasobject:
            raise InputError(
                f"{file.name} holds pickled Python objects, which hpxtool never loads. Save plain numbers."
            )
        size = head.tell() + prod(shape) * dtype.itemsize
        if size > file.size or min(shape, default=0) < 0:
            raise InputError(
                f"{file.name} declares an array of shape {shape}, which takes {format_size(size)}, but has "
                f"{format_size(file.size)}. The file may be cut short."
            )
        return cls(file, head.tell(), shape, dtype, is_fortran)

    def variables(self, dims: tuple[str, ...]) -> list[Variable]:
        """One, or one for each field of a record."""
        step = -1 if self.is_fortran else 1
        chunks = even_chunks(self.shape[::step], self.dtype.itemsize)[::step]
        dtypes = {name: self.dtype[name] for name in self.dtype.names or ()} or {"": self.dtype}
        return [
            Variable(
                name or "VALUE", dims, self.shape, dtype.newbyteorder("="), _Mapped(self, name), chunks, is_mapped=True
            )
            for name, dtype in dtypes.items()
        ]


@dataclass(frozen=True)
class _Mapped:
    array: ArrayFile
    field: str

    def read(self, spans: Spans) -> Array:
        """The file is mapped anew for each block, so that only the pages in use count as memory."""
        array = self.array
        with read_errors(array.file.name):
            memory = mmap.mmap(array.file.file.fileno(), 0, access=mmap.ACCESS_READ)
        if len(memory) < array.file.size:
            raise InputError(f"{array.file.name} became shorter while it was being read.")
        values: Array = np.ndarray(
            array.shape, array.dtype, memory, array.offset, order="F" if array.is_fortran else "C"
        )
        return (values[self.field] if self.field else values)[slices_of(spans)]


Content = Literal["cells", "twelve", "six"]


def read_array(file: InputFile, request: ReadOptions) -> SkyMap:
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
        arrangement, form = (
            Arrangement(nside, canonical_orientation(request.orientation)),
            f"numpy array of {holding} faces",
        )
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


def _holding(array: ArrayFile, request: ReadOptions) -> tuple[Content, int]:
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
        copies += [FacetCopy(piece, pixels, Window(range(side), range(side))) for piece in pieces]
    return ImageSource(nside, decoding.dtype, decoding.null, copies)
