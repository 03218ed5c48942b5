"""`project` and `locate`: adding plane coordinates or cell indices to each row of a catalogue."""

import sys
from collections.abc import Callable, Sequence
from typing import Unpack, overload

import numpy as np

from hpxtool.api.checks import check_arguments
from hpxtool.catalogues.catalogue import Catalogue, MaskedValues, NewColumn, RowProcessor
from hpxtool.catalogues.files import (
    catalogue_output,
    open_catalogue,
    output_format,
    returned_table,
    write_catalogue,
    write_numbers,
)
from hpxtool.catalogues.position_columns import PositionSpec, Space
from hpxtool.catalogues.text_reader import TextCatalogue
from hpxtool.choices import Centers, Ordering, PathLike, Scheme
from hpxtool.errors import emit_notes
from hpxtool.geometry.pixelisations import pixelisation
from hpxtool.geometry.projection import Floats, Projection
from hpxtool.limits import DEFAULT_MAX_SIZE
from hpxtool.objects import CatalogueSource, DataFrame, Table
from hpxtool.shared_options import CatalogueOptions
from hpxtool.types import Array

_Converter = Callable[..., Sequence[Array]]

_PLANE, _SKY = ([NewColumn(name, np.dtype(np.float64), "deg") for name in pair] for pair in ("xy", ("lon", "lat")))


class FilterOptions(CatalogueOptions, total=False):
    """The keywords of the public functions that read a catalogue and no map."""

    overwrite: bool
    progress: bool


class _ProjectOptions(FilterOptions, total=False):
    inverse: bool


class _LocateOptions(FilterOptions, total=False):
    ordering: Ordering | None
    centers: Centers | None
    inverse: bool


@overload
def project(source: CatalogueSource, target: PathLike, *, h: int = ..., **options: Unpack[_ProjectOptions]) -> int: ...
@overload
def project(
    source: DataFrame, target: None = None, *, h: int = ..., **options: Unpack[_ProjectOptions]
) -> DataFrame: ...
@overload
def project(  # type: ignore[overload-cannot-match]  # without stubs for pandas, DataFrame is Any
    source: CatalogueSource, target: None = None, *, h: int = ..., **options: Unpack[_ProjectOptions]
) -> Table: ...
@check_arguments
def project(
    source: CatalogueSource, target: PathLike | None = None, *, h: int = 4, **options: Unpack[_ProjectOptions]
) -> int | Table | DataFrame:
    """Project the positions of a catalogue onto the HEALPix plane, or back.

    The columns ``x`` and ``y`` are added, in degrees. If the input has just two numbers per line, a text output has
    only the results.

    Parameters
    ----------
    source : str or os.PathLike or Table or DataFrame or SkyCoord
        The catalogue: delimited text, ECSV, IPAC, a FITS table, a VOTable or Parquet. ``"-"`` means stdin. It may also
        be a table of astropy, pandas or pyarrow, a SkyCoord, an HDUList or a table HDU.
    target : str or os.PathLike, optional
        The catalogue to write. ``"-"`` means stdout.
    h : int, default 4
        The number of facets around each pole.
    inverse : bool, default False
        Read ``x`` and ``y``, and add ``lon`` and ``lat``.

    Returns
    -------
    astropy.table.Table or pandas.DataFrame or int
        A copy of the catalogue with the new columns, which is a DataFrame if the catalogue is one. With a `target`,
        the number of rows that were written.

    Examples
    --------
    >>> _ = Path("crab.csv").write_text("83.63,22.01")
    >>> hpxtool.project("crab.csv", "plane.csv")
    1
    >>> hpxtool.project("crab.csv").colnames
    ['col_1', 'col_2', 'x', 'y']
    """
    projection = Projection(h)
    off_map = 0

    def to_sky(x: Floats, y: Floats) -> tuple[Floats, Floats]:
        nonlocal off_map
        lon, lat = projection.plane_to_sky(x, y)
        off_map += int(np.count_nonzero(np.isnan(lon)))
        return lon, lat

    if not options.get("inverse"):
        return _filter(source, target, position_spec(options), _PLANE, lambda _: projection.sky_to_plane, options)
    result = _filter(source, target, position_spec(options, "plane"), _SKY, lambda _: to_sky, options)
    if off_map:
        count = result if isinstance(result, int) else len(result)
        emit_notes([f"Points off the map for H = {h} were written as empty or nan: {off_map:,} of {count:,}."])
    return result


@overload
def locate(
    source: CatalogueSource, target: PathLike, *, scheme: Scheme, resolution: int, **options: Unpack[_LocateOptions]
) -> int: ...
@overload
def locate(
    source: DataFrame, target: None = None, *, scheme: Scheme, resolution: int, **options: Unpack[_LocateOptions]
) -> DataFrame: ...
@overload
def locate(  # type: ignore[overload-cannot-match]  # without stubs for pandas, DataFrame is Any
    source: CatalogueSource, target: None = None, *, scheme: Scheme, resolution: int, **options: Unpack[_LocateOptions]
) -> Table: ...
@check_arguments
def locate(
    source: CatalogueSource,
    target: PathLike | None = None,
    *,
    scheme: Scheme,
    resolution: int,
    **options: Unpack[_LocateOptions],
) -> int | Table | DataFrame:
    """Find the cell that holds each position of a catalogue, or the centre of each cell.

    The column ``cell`` is added. If the input has just two numbers per line, a text output has only the results.

    Parameters
    ----------
    source : str or os.PathLike or Table or DataFrame or SkyCoord
        The catalogue: delimited text, ECSV, IPAC, a FITS table, a VOTable or Parquet. ``"-"`` means stdin. It may also
        be a table of astropy, pandas or pyarrow, a SkyCoord, an HDUList or a table HDU.
    target : str or os.PathLike, optional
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
    astropy.table.Table or pandas.DataFrame or int
        A copy of the catalogue with the new columns, which is a DataFrame if the catalogue is one. With a `target`,
        the number of rows that were written.

    Examples
    --------
    >>> _ = Path("positions.txt").write_text("83.63 22.01")
    >>> hpxtool.locate("positions.txt", "cells.txt", scheme="healpix", resolution=512)
    1
    >>> from astropy.table import Table
    >>> hpxtool.locate(Table({"ra": [83.63], "dec": [22.01]}), scheme="healpix", resolution=1)["cell"].tolist()
    [5]
    """
    ordering, centers, inverse = options.get("ordering"), options.get("centers"), options.get("inverse", False)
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
    source: CatalogueSource,
    target: PathLike | None,
    spec: PositionSpec,
    new_columns: Sequence[NewColumn],
    converter_for: Callable[[Catalogue], _Converter],
    options: FilterOptions,
) -> int | Table | DataFrame:
    output = catalogue_output(target, options.get("overwrite", False), sys.maxsize, source)
    progress, rows = options.get("progress", False), None
    with open_catalogue(source, spec, DEFAULT_MAX_SIZE) as catalogue:
        convert = converter_for(catalogue)
        processor = RowProcessor(
            catalogue, lambda *position: [MaskedValues(each, np.isnan(each)) for each in convert(*position)]
        )
        if target is None:
            rows = returned_table(catalogue, new_columns, processor.results(), output, progress=progress)
        elif (
            isinstance(catalogue, TextCatalogue)
            and catalogue.preamble.is_bare
            and output_format(catalogue, output) == "text"
        ):
            catalogue.skip_header()
            write_numbers(processor.results(), output, progress=progress)
        else:
            write_catalogue(catalogue, new_columns, processor.results(), output, progress=progress)
    emit_notes(processor.notes())
    return processor.count if rows is None else rows
