"""Filters from lines of numbers to lines of numbers."""

import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpxtool.errors import HpxNotice
from hpxtool.geometry.pixelisations import pixelisation
from hpxtool.geometry.projection import Floats, Projection
from hpxtool.streams.output import Output
from hpxtool.streams.progress import byte_progress
from hpxtool.text.digits import format_rows
from hpxtool.text.fields import Field
from hpxtool.text.rows import open_rows
from hpxtool.vocabulary import Centers, Ordering, PathLike, Scheme

_SKY = (
    Field("longitude", aliases=("lon", "long", "lng", "glon", "elon", "l", "ra", "phi")),
    Field("latitude", -90, 90, aliases=("lat", "glat", "elat", "b", "dec", "de", "theta")),
)
_PLANE = (Field("x"), Field("y"))


def project(
    source: PathLike,
    target: PathLike,
    *,
    h: int = 4,
    inverse: bool = False,
    overwrite: bool = False,
    progress: bool = False,
) -> int:
    """Turn lines of `lon lat` into lines of `x y`, or back if `inverse`, and return their number.

    All are in degrees. A point off the map gives `nan nan`. A path of `-` is stdin or stdout.
    """
    projection = Projection(h)
    off_map = 0

    def to_sky(x: Floats, y: Floats) -> tuple[Floats, Floats]:
        nonlocal off_map
        lon, lat = projection.plane_to_sky(x, y)
        off_map += int(np.count_nonzero(np.isnan(lon) & ~np.isnan(x) & ~np.isnan(y)))
        return lon, lat

    fields = [replace(field, may_be_nan=True) for field in (_PLANE if inverse else _SKY)]
    convert = to_sky if inverse else projection.sky_to_plane
    count = _filter(source, Output(target, overwrite), fields, convert, progress)
    if off_map:
        notice = f"Points off the map for H = {h} were written as nan: {off_map:,} of {count:,}."
        warnings.warn(notice, HpxNotice, stacklevel=2)
    return count


def locate(
    source: PathLike,
    target: PathLike,
    *,
    scheme: Scheme,
    resolution: int,
    ordering: Ordering | None = None,
    centers: Centers | None = None,
    inverse: bool = False,
    overwrite: bool = False,
    progress: bool = False,
) -> int:
    """Turn lines of `lon lat` into cell indices, or indices into centres if `inverse`; return their number.

    The cells are those of `pixelisation`. A path of `-` is stdin or stdout.
    """
    cells = pixelisation(scheme, resolution, ordering=ordering, centers=centers)
    output = Output(target, overwrite)
    if inverse:
        index = Field("index", 0, cells.cell_count - 1, whole=True)
        return _filter(source, output, [index], cells.index_to_sky, progress)
    return _filter(source, output, _SKY, lambda lon, lat: [cells.sky_to_index(lon, lat)], progress)


def _filter(
    source: PathLike,
    output: Output,
    fields: Sequence[Field],
    convert: Callable[..., Sequence[NDArray[Any]]],
    progress: bool,
) -> int:
    output.check(source, binary=False)
    count = 0
    # Lines that go to the terminal are their own progress, and a bar would break them up.
    bar = byte_progress("Writing", None, shown=progress and not (output.is_stdout and os.isatty(1)))
    with open_rows(source, fields) as blocks, output.open() as sink, bar as advance:
        for rows in blocks:
            lines = format_rows(convert(*rows.T))
            sink.write([lines])
            advance(len(lines))
            count += len(rows)
    return count
