"""Filters that give each row of a catalogue its place on the plane, or its cell."""

import sys
from collections.abc import Callable, Sequence
from typing import TypedDict, Unpack

import numpy as np

from hpxtool.api.checks import check_arguments
from hpxtool.catalogues.catalogue import NewColumn, NewValues, RowProcessor
from hpxtool.catalogues.files import check_output, is_text, open_catalogue, write_catalogue, write_numbers
from hpxtool.catalogues.position_columns import Kind, PositionSpec
from hpxtool.catalogues.text_reader import TextCatalogue
from hpxtool.choices import DEFAULT_MAX_SIZE, Centers, FrameName, Ordering, PathLike, Scheme, check_choice
from hpxtool.errors import emit_notes
from hpxtool.geometry.pixelisations import pixelisation
from hpxtool.geometry.projection import Floats, Projection
from hpxtool.io.output import Output
from hpxtool.types import Array

_PLANE, _SKY = ([NewColumn(name, np.dtype(np.float64), "deg") for name in pair] for pair in ("xy", ("lon", "lat")))


class CatalogueOptions(TypedDict, total=False):
    """The keywords of every public function that reads a catalogue."""

    lon: str | int | None
    lat: str | int | None
    catalogue_frame: FrameName | None
    catalogue_hdu: str | int | None


class FilterOptions(CatalogueOptions, total=False):
    overwrite: bool
    progress: bool


@check_arguments
def project(
    source: PathLike, target: PathLike, *, h: int = 4, inverse: bool = False, **options: Unpack[FilterOptions]
) -> int:
    """Add `x` and `y` to each row of a catalogue, or `lon` and `lat` if `inverse`; return the number of rows.

    All are in degrees. Two bare columns give the results alone. A path of `-` is stdin or stdout.
    """
    projection = Projection(h)
    off_map = 0

    def to_sky(x: Floats, y: Floats) -> tuple[Floats, Floats]:
        nonlocal off_map
        lon, lat = projection.plane_to_sky(x, y)
        off_map += int(np.count_nonzero(np.isnan(lon)))
        return lon, lat

    if not inverse:
        return _filter(source, target, position_spec(options), _PLANE, projection.sky_to_plane, options)
    count = _filter(source, target, position_spec(options, "plane"), _SKY, to_sky, options)
    if off_map:
        emit_notes([f"Points off the map for H = {h} were written as empty or nan: {off_map:,} of {count:,}."])
    return count


@check_arguments
def locate(
    source: PathLike,
    target: PathLike,
    *,
    scheme: Scheme,
    resolution: int,
    ordering: Ordering | None = None,
    centers: Centers | None = None,
    inverse: bool = False,
    **options: Unpack[FilterOptions],
) -> int:
    """Add `cell` to each row of a catalogue, or its centre's `lon` and `lat` if `inverse`; return the number of rows.

    The cells are those of `pixelisation`. Bare columns give the results alone. A path of `-` is stdin or stdout.
    """
    cells = pixelisation(scheme, resolution, ordering=ordering, centers=centers)
    wanted = position_spec(options, "cells" if inverse else "sky", cells.cell_count)
    if inverse:
        return _filter(source, target, wanted, _SKY, cells.index_to_sky, options)
    added = NewColumn("cell", np.dtype(np.int64), comment=f"{scheme} {resolution} {ordering or ''}".strip())
    return _filter(source, target, wanted, [added], lambda lon, lat: [cells.sky_to_index(lon, lat)], options)


def position_spec(options: CatalogueOptions, kind: Kind = "sky", cell_count: int | None = None) -> PositionSpec:
    name = options.get("catalogue_frame")
    check_choice("--catalogue-frame", name, FrameName)
    frame = "equatorial" if name in ("icrs", "fk5", "fk4") else name
    return PositionSpec(kind, options.get("lon"), options.get("lat"), frame, options.get("catalogue_hdu"), cell_count)


def _filter(
    source: PathLike,
    target: PathLike,
    wanted: PositionSpec,
    additions: Sequence[NewColumn],
    convert: Callable[..., Sequence[Array]],
    options: FilterOptions,
) -> int:
    output, progress = Output(target, options.get("overwrite", False), sys.maxsize), options.get("progress", False)
    check_output(output, source)
    with open_catalogue(source, wanted, DEFAULT_MAX_SIZE) as catalogue:
        answers = RowProcessor(
            catalogue, lambda *position: [NewValues(each, np.isnan(each)) for each in convert(*position)]
        )
        if isinstance(catalogue, TextCatalogue) and catalogue.preamble.is_bare and is_text(catalogue, output):
            catalogue.skip_header()
            write_numbers(answers.results(), output, progress=progress)
        else:
            write_catalogue(catalogue, additions, answers.results(), output, progress=progress)
    emit_notes(answers.notes())
    return answers.count
