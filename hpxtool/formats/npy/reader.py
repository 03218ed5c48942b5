"""Reading a .npy file or an array. It has no metadata, so its shape and the user's options decide what it holds."""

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
from hpxtool.formats.arrays.arrangement import FACE_DIMS, Arrangement
from hpxtool.formats.arrays.array_map import (
    ArrayMap,
    arrays_to_map,
    chosen_variables,
    ordering_for_faces,
    ordering_from_options,
)
from hpxtool.formats.arrays.plane_sources import PlaneArray, StoredPlane
from hpxtool.formats.arrays.variables import CHUNK_BYTES, Shape, Spans, Variable, spans_to_slices
from hpxtool.formats.cf.cell_coordinates import listed_arrangement
from hpxtool.formats.npy.memory import NamedArrays
from hpxtool.formats.read_options import ReadOptions
from hpxtool.geometry.face_arrays import canonical_orientation
from hpxtool.geometry.facets import check_ordering, is_power_of_two, nside_of
from hpxtool.geometry.layouts import six_faces
from hpxtool.geometry.placement import Placement, Window
from hpxtool.geometry.ranges import contiguous_chunks
from hpxtool.headers.frames import described_frame
from hpxtool.io.input import InputFile, read_errors
from hpxtool.io.sizes import format_size
from hpxtool.model.image_source import FacetCopy, ImageSource
from hpxtool.model.skymap import SkyMap
from hpxtool.model.source import Source
from hpxtool.types import Array, DType

_MAX_HEADER_BYTES = 1 << 17


@dataclass(frozen=True)
class ArrayFile:
    """The header of a .npy file."""

    file: InputFile
    offset: int
    shape: Shape
    dtype: DType
    is_fortran: bool

    @classmethod
    def of(cls, file: InputFile) -> "ArrayFile":
        head = io.BytesIO(file.read(0, _MAX_HEADER_BYTES))
        try:
            version = np.lib.format.read_magic(head)
            read = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
            with warnings.catch_warnings(action="ignore"):  # numpy warns about headers that Python 2 wrote
                shape, is_fortran, dtype = read(head)
        except Exception as error:  # numpy passes on the errors of Python's own parser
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

    def reshaped(self, shape: Shape) -> "ArrayFile":
        return replace(self, shape=shape)

    def variables(self, dims: tuple[str, ...]) -> list[Variable]:
        """Return one variable, or one for each field of a structured array."""
        step = -1 if self.is_fortran else 1
        chunks = contiguous_chunks(self.shape[::step], self.dtype.itemsize, CHUNK_BYTES)[::step]
        variables = []
        for field in self.dtype.names or [""]:
            dtype, read = (self.dtype[field] if field else self.dtype).newbyteorder("="), partial(self._read, field)
            variables.append(Variable(field or "VALUE", dims, self.shape, dtype, read, chunks, is_memory_mapped=True))
        return variables

    def _read(self, field: str, spans: Spans) -> Array:
        """Return a block. The file is mapped anew for each block, so that only the pages in use count as memory."""
        file, itemsize = self.file, self.dtype.itemsize
        order: Literal["F", "C"] = "F" if self.is_fortran else "C"
        if all(spans):
            # Fetch the bytes from the first value of the block to its last.
            corners = [(span[0], span[-1]) for span in spans]
            first, last = np.ravel_multi_index(corners, self.shape, order=order).tolist()
            file.fetch(range(self.offset + first * itemsize, self.offset + (last + 1) * itemsize))
        with read_errors(file.name):
            memory = mmap.mmap(file.file.fileno(), 0, access=mmap.ACCESS_READ)
        if len(memory) < file.size:
            raise InputError(f"{file.name} became shorter while it was being read.")
        values: Array = np.ndarray(self.shape, self.dtype, memory, self.offset, order=order)
        return (values[field] if field else values)[spans_to_slices(spans)]


Content = Literal["cells", "twelve", "six"]


def read_array(name: str, array: ArrayFile | NamedArrays, options: ReadOptions) -> SkyMap:
    listed = options.listed_pixels
    content, nside = ("cells", listed[0]) if listed else _identify_content(name, array.shape, options)
    if options.hdu is not None:
        raise InputError(f"{name} is a numpy array, which has no HDUs. Remove --hdu.")
    if options.orientation and content != "twelve":
        raise InputError(f"{name} has shape {array.shape}, but --orientation is for twelve faces, (..., 12, N, N).")
    notes: list[str] = []
    if content == "cells":
        if isinstance(array, NamedArrays) and not (options.ordering or options.default_ordering):
            raise InputError(f"{name} has no metadata, so it could be ring or nested. Pass {options.ordering_advice}.")
        ordering = ordering_from_options(f"{name} is a numpy array without metadata", options)
        check_ordering(name, nside, ordering)
        arrangement = listed_arrangement(name, nside, ordering, listed[1]) if listed else Arrangement(nside, ordering)
        form = "numpy array"
    else:
        ordering = ordering_for_faces(options, None)
        arrangement, form = (
            Arrangement(nside, canonical_orientation(options.orientation)),
            f"numpy array of {content} faces",
        )
    check_ordering(name, nside, ordering)
    if content == "twelve" and not options.orientation:
        notes.append(
            f"The faces of {name} are assumed to have the orientation {arrangement.pixel_order}. For another, see "
            "`ungrid --orientation`."
        )
    if content == "twelve" and not is_power_of_two(nside):
        notes.append(
            f"The faces of {name} are read as nside {nside}, which is no power of two. If they have a halo, remove it "
            "first, as with faces[..., 2:-2, 2:-2] for a halo of 2."
        )
    sky_dims = FACE_DIMS if content == "twelve" else ("cell",)
    if content == "six":
        if isinstance(array, ArrayFile) and array.is_fortran:
            raise InputError(f"{name} holds six faces in Fortran order. Save numpy.ascontiguousarray of them.")
        array = array.reshaped((*array.shape[:-3], 6 * (2 * nside + 1) ** 2))
    count = len(array.shape) - len(sky_dims)
    leading = ("element",) if count == 1 else tuple(f"axis{number}" for number in range(count))
    values = chosen_variables(name, dict.fromkeys(array.variables((*leading, *sky_dims)), sky_dims), options, notes)
    frame = described_frame(options.frame or options.default_frame, Keywords(name, []))
    maker = partial(_six_faces_source, nside) if content == "six" else None
    arrays = ArrayMap(name, arrangement, sky_dims, values, is_bare=True)
    return arrays_to_map(arrays, options, form=form, ordering=ordering, frame=frame, make_source=maker).with_notes(
        *notes
    )


def _identify_content(name: str, shape: Shape, options: ReadOptions) -> tuple[Content, int]:
    """Return what the array holds, judged by its shape, and the nside."""
    nside = nside_of(shape[-1]) if shape else None
    faces, side = (shape[-3], shape[-1]) if len(shape) > 2 and shape[-1] == shape[-2] else (0, 0)
    if faces == 12 and side and nside:
        has_ordering = options.ordering or options.default_ordering
        if not (options.orientation or has_ordering):
            raise InputError(
                f"{name} has shape {shape}, which could be faces of nside {side} or maps of nside {nside}. "
                "Pass --orientation to ungrid for faces, or -n or -r for maps."
            )
        return ("twelve", side) if options.orientation else ("cells", nside)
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


def _six_faces_source(nside: int, plane: StoredPlane) -> Source:
    side, copies = 2 * nside + 1, []
    for number, panel in enumerate(six_faces(nside)):
        pixels = PlaneArray(plane, first=number * side**2)
        shift = Placement((-panel.window.xs.start, -panel.window.ys.start), (0, 1), (1, 0))
        pieces = (replace(piece, placement=piece.placement.then(shift)) for piece in panel.chart.pieces())
        copies += [FacetCopy(piece, pixels, Window(range(side), range(side))) for piece in pieces]
    return ImageSource(nside, plane.dtype, plane.null, copies)
