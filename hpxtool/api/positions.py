"""`project` and `locate`: adding plane coordinates or cell indices to each row of a catalogue."""

import sys
from collections.abc import Callable, Sequence
from typing import TypedDict, Unpack

import numpy as np

from hpxtool.api.checks import check_arguments
from hpxtool.catalogues.catalogue import Catalogue, MaskedValues, NewColumn, RowProcessor
from hpxtool.catalogues.files import check_output, open_catalogue, output_format, write_catalogue, write_numbers
from hpxtool.catalogues.position_columns import PositionSpec, Space
from hpxtool.catalogues.text_reader import TextCatalogue
from hpxtool.choices import Centers, FrameName, Ordering, PathLike, Scheme
from hpxtool.errors import emit_notes
from hpxtool.geometry.pixelisations import pixelisation
from hpxtool.geometry.projection import Floats, Projection
from hpxtool.io.output import Output
from hpxtool.limits import DEFAULT_MAX_SIZE
from hpxtool.types import Array

_Converter = Callable[..., Sequence[Array]]

_PLANE, _SKY = ([NewColumn(name, np.dtype(np.float64), "deg") for name in pair] for pair in ("xy", ("lon", "lat")))


class CatalogueOptions(TypedDict, total=False):
    """The keywords of every public function that reads a catalogue."""

    lon: str | int | None
    lat: str | int | None
    catalogue_frame: FrameName | None
    catalogue_hdu: str | int | None


class FilterOptions(CatalogueOptions, total=False):
    """The keywords of the public functions that read a catalogue and no map."""

    overwrite: bool
    progress: bool


@check_arguments
def project(
    source: PathLike, target: PathLike, *, h: int = 4, inverse: bool = False, **options: Unpack[FilterOptions]
) -> int:
    """Project the positions of a catalogue onto the HEALPix plane, or back.

    The columns ``x`` and ``y`` are added, in degrees. An input of just two numbers per line gives only the results.

    Parameters
    ----------
    source : str or os.PathLike
        The catalogue: delimited text, ECSV, IPAC, a FITS table, a VOTable or Parquet. ``"-"`` means stdin.
    target : str or os.PathLike
        The catalogue to write. ``"-"`` means stdout.
    h : int, default 4
        The number of facets around each pole.
    inverse : bool, default False
        Read ``x`` and ``y``, and add ``lon`` and ``lat``.

    Returns
    -------
    int
        The number of rows.

    Examples
    --------
    >>> _ = Path("crab.csv").write_text("83.63,22.01")
    >>> hpxtool.project("crab.csv", "plane.csv")
    1
    """
    projection = Projection(h)
    off_map = 0

    def to_sky(x: Floats, y: Floats) -> tuple[Floats, Floats]:
        nonlocal off_map
        lon, lat = projection.plane_to_sky(x, y)
        off_map += int(np.count_nonzero(np.isnan(lon)))
        return lon, lat

    if not inverse:
        return _filter(source, target, position_spec(options), _PLANE, lambda _: projection.sky_to_plane, options)
    count = _filter(source, target, position_spec(options, "plane"), _SKY, lambda _: to_sky, options)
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
    """Find the cell that holds each position of a catalogue, or the centre of each cell.

    The column ``cell`` is added. An input of just two numbers per line gives only the results.

    Parameters
    ----------
    source : str or os.PathLike
        The catalogue: delimited text, ECSV, IPAC, a FITS table, a VOTable or Parquet. ``"-"`` means stdin.
    target : str or os.PathLike
        The catalogue to write. ``"-"`` means stdout.
    scheme : {"healpix", "double", "triangular", "hexagonal"}
        The shape of the cells, as in `pixelisation`.
    resolution : int
        The nside, or the resolution of another scheme.
    ordering : {"ring", "nested"}, optional
        The numbering of HEALPix cells. The default is ring or, with `inverse`, the ordering that the input states.
    centers : {"centroid", "halfway"}, optional
        The centres of triangular cells, as in `pixelisation`.
    inverse : bool, default False
        Read cell indices, and add the ``lon`` and ``lat`` of their centres.

    Returns
    -------
    int
        The number of rows.

    Examples
    --------
    >>> _ = Path("positions.txt").write_text("83.63 22.01")
    >>> hpxtool.locate("positions.txt", "cells.txt", scheme="healpix", resolution=512)
    1
    """
    cells = pixelisation(scheme, resolution, ordering=ordering, centers=centers)
    spec = position_spec(options, "cells" if inverse else "sky", cells.cell_count)

    def to_centres(table: Catalogue) -> _Converter:
        stated = table.declared.cell_ordering(table.name, table.choice.indices[0], scheme, resolution, ordering)
        return pixelisation(scheme, resolution, ordering=stated, centers=centers).index_to_sky

    if inverse:
        return _filter(source, target, spec, _SKY, to_centres, options)
    added = NewColumn("cell", np.dtype(np.int64), comment=f"{scheme} {resolution} {ordering or ''}".strip())
    return _filter(source, target, spec, [added], lambda _: lambda lon, lat: [cells.sky_to_index(lon, lat)], options)


def position_spec(options: CatalogueOptions, space: Space = "sky", cell_count: int | None = None) -> PositionSpec:
    name = options.get("catalogue_frame")
    frame = "equatorial" if name in ("icrs", "fk5", "fk4") else name
    return PositionSpec(space, options.get("lon"), options.get("lat"), frame, options.get("catalogue_hdu"), cell_count)


def _filter(
    source: PathLike,
    target: PathLike,
    spec: PositionSpec,
    new_columns: Sequence[NewColumn],
    converter_for: Callable[[Catalogue], _Converter],
    options: FilterOptions,
) -> int:
    output, progress = Output(target, options.get("overwrite", False), sys.maxsize), options.get("progress", False)
    check_output(output, source)
    with open_catalogue(source, spec, DEFAULT_MAX_SIZE) as catalogue:
        convert = converter_for(catalogue)
        processor = RowProcessor(
            catalogue, lambda *position: [MaskedValues(each, np.isnan(each)) for each in convert(*position)]
        )
        if (
            isinstance(catalogue, TextCatalogue)
            and catalogue.preamble.is_bare
            and output_format(catalogue, output) == "text"
        ):
            catalogue.skip_header()
            write_numbers(processor.results(), output, progress=progress)
        else:
            write_catalogue(catalogue, new_columns, processor.results(), output, progress=progress)
    emit_notes(processor.notes())
    return processor.count
