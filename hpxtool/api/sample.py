"""`sample`: a map's values at the positions of a catalogue."""

from contextlib import closing
from typing import Unpack, overload

from hpxtool.api.checks import check_arguments
from hpxtool.api.conversion import size_limit
from hpxtool.api.positions import position_spec
from hpxtool.catalogues.catalogue import RowProcessor
from hpxtool.catalogues.files import catalogue_output, open_catalogue, returned_table, write_catalogue
from hpxtool.catalogues.sampler import Sampler
from hpxtool.choices import FrameName, Interpolation, PathLike
from hpxtool.errors import OptionError, emit_notes
from hpxtool.formats import masked_input, registry
from hpxtool.formats.option_steps import check_unused_options, in_region, with_probability
from hpxtool.formats.read_options import ReadOptions, mask_paths
from hpxtool.io.input import is_stdin
from hpxtool.model.planes import every_plane
from hpxtool.objects import CatalogueSource, DataFrame, MapSource, Table
from hpxtool.shared_options import CatalogueOptions, ConversionOptions
from hpxtool.sky.frames import frame_named
from hpxtool.sky.healpix_grid import HealpixGrid
from hpxtool.steps.columns import Need


class SampleOptions(CatalogueOptions, ConversionOptions, total=False):
    pass


class _OwnSampleOptions(SampleOptions, total=False):
    to_frame: FrameName | None
    credible_level: bool


@overload
def sample(
    source: MapSource,
    catalogue: CatalogueSource,
    target: PathLike,
    *,
    method: Interpolation = ...,
    **options: Unpack[_OwnSampleOptions],
) -> int: ...
@overload
def sample(
    source: MapSource,
    catalogue: DataFrame,
    target: None = None,
    *,
    method: Interpolation = ...,
    **options: Unpack[_OwnSampleOptions],
) -> DataFrame: ...
@overload
def sample(  # type: ignore[overload-cannot-match]  # without stubs for pandas, DataFrame is Any
    source: MapSource,
    catalogue: CatalogueSource,
    target: None = None,
    *,
    method: Interpolation = ...,
    **options: Unpack[_OwnSampleOptions],
) -> Table: ...
@check_arguments
def sample(
    source: MapSource,
    catalogue: CatalogueSource,
    target: PathLike | None = None,
    *,
    method: Interpolation = "nearest",
    **options: Unpack[_OwnSampleOptions],
) -> int | Table | DataFrame:
    """Add the values of a map or an image to each row of a catalogue.

    Parameters
    ----------
    target : str or os.PathLike, optional
        The catalogue to write: .csv, .tsv, .txt, .ecsv, .vot, .fits or .parquet. ``"-"`` means stdout.
    method : {"nearest", "bilinear"}, default "nearest"
        Take the exact value of the pixel, or interpolate between four pixels.
    to_frame : {"galactic", "equatorial", "ecliptic", "icrs", "fk5", "fk4"}, optional
        Rotate Q and U to this frame. By default, they stay in the frame of the map.
    credible_level : bool, default False
        Add the column CREDIBLE_LEVEL: the percentage of the probability in all pixels that are at least as probable as
        the position's own.

    Returns
    -------
    astropy.table.Table or pandas.DataFrame or int
        A copy of the catalogue with the new columns, which is a DataFrame if the catalogue is one. With a `target`,
        the number of rows that were written.

    Examples
    --------
    >>> _ = Path("sources.txt").write_text("83.63 22.01")
    >>> hpxtool.sample("map.fits", "sources.txt", "values.txt", catalogue_frame="icrs")
    1
    >>> from astropy.coordinates import SkyCoord
    >>> hpxtool.sample("map.fits", SkyCoord(83.63, 22.01, unit="deg")).colnames[:2]
    ['ra', 'dec']
    """
    check_one_stdin(source, catalogue)
    to_frame, credible_level = options.get("to_frame"), options.get("credible_level", False)
    needs: list[Need] = ["partner"] if to_frame else []
    needs += ["probability"] if credible_level else []
    read_options = ReadOptions.of(options, *needs)
    spec, progress = position_spec(options), options.get("progress", False)
    inputs = (source, catalogue, *mask_paths(options))
    output = catalogue_output(target, options.get("overwrite", False), size_limit(options), *inputs)
    with registry.open_input(source, max_size=output.max_size, progress=progress, whole=False) as opened:
        sky, grid = registry.open_map_or_image(opened, read_options)
        check_unused_options(sky, read_options)
        sky = with_probability(every_plane(sky), "--credible-level") if credible_level else every_plane(sky)
        sky = masked_input.masked_at_nside(opened, sky, read_options)
        sky = in_region(sky, read_options, frame_named(to_frame, sky.frame))
        with open_catalogue(catalogue, spec, output.max_size) as table:
            frame = table.frame(options.get("catalogue_frame"), sky.frame)
            sampler = Sampler(sky, grid or HealpixGrid(sky.nside), frame.geodetic, method, to_frame)
            emit_notes([*sky.notes, *table.notes, *sampler.notes])
            table.notes.clear()
            processor = RowProcessor(table, sampler.values)
            rows = None
            with closing(processor.results(sampler.batch_size)) as results:
                if target is None:
                    rows = returned_table(table, sampler.new_columns, results, output, progress=progress)
                else:
                    write_catalogue(table, sampler.new_columns, results, output, progress=progress)
    emit_notes([*processor.notes(), *sampler.closing_notes(processor.count)])
    return processor.count if rows is None else rows


def check_one_stdin(source: MapSource, catalogue: CatalogueSource) -> None:
    """Raise OptionError if both the map and the catalogue are stdin."""
    if is_stdin(source) and is_stdin(catalogue):
        raise OptionError("MAP and CATALOGUE cannot both come from stdin. Name a file for one.")
