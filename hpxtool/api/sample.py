"""`sample`: a map's values at the positions of a catalogue."""

import os
from typing import Unpack

from hpxtool.api.checks import check_arguments
from hpxtool.api.conversion import ConversionOptions, size_limit
from hpxtool.api.positions import CatalogueOptions, position_spec
from hpxtool.catalogues.catalogue import RowProcessor
from hpxtool.catalogues.files import check_output, open_catalogue, write_catalogue
from hpxtool.catalogues.sampler import Sampler
from hpxtool.choices import STANDARD_STREAM, FrameName, Interpolation, PathLike
from hpxtool.errors import OptionError, emit_notes
from hpxtool.formats import registry
from hpxtool.formats.option_steps import check_unused_options, in_region, with_probability
from hpxtool.formats.read_options import ReadOptions, mask_paths
from hpxtool.io.output import Output
from hpxtool.model.planes import every_plane
from hpxtool.sky.frames import frame_named
from hpxtool.sky.healpix_grid import HealpixGrid
from hpxtool.steps.columns import Need


class SampleOptions(CatalogueOptions, ConversionOptions, total=False):
    pass


@check_arguments
def sample(
    source: PathLike,
    catalogue: PathLike,
    target: PathLike,
    *,
    method: Interpolation = "nearest",
    to_frame: FrameName | None = None,
    credible_level: bool = False,
    **options: Unpack[SampleOptions],
) -> int:
    """Add the values of a map or an image to each row of a catalogue.

    Parameters
    ----------
    target : str or os.PathLike
        The catalogue to write: .csv, .tsv, .txt, .ecsv, .vot or .fits. ``"-"`` means stdout.
    method : {"nearest", "bilinear"}, default "nearest"
        Take the exact value of the pixel, or interpolate between four pixels.
    to_frame : {"galactic", "equatorial", "ecliptic", "icrs", "fk5", "fk4"}, optional
        Rotate Q and U to this frame. By default, they stay in the frame of the map.
    credible_level : bool, default False
        Add the column CREDIBLE_LEVEL: the percentage of the probability in all pixels that are at least as probable as
        the position's own.

    Returns
    -------
    int
        The number of rows.

    Examples
    --------
    >>> _ = Path("sources.txt").write_text("83.63 22.01")
    >>> hpxtool.sample("map.fits", "sources.txt", "values.txt", catalogue_frame="icrs")
    1
    """
    check_one_stdin(source, catalogue)
    needs: list[Need] = ["partner"] if to_frame else []
    needs += ["probability"] if credible_level else []
    read_options = ReadOptions.of(options, *needs)
    spec, progress = position_spec(options), options.get("progress", False)
    output = Output(target, options.get("overwrite", False), size_limit(options))
    check_output(output, source, catalogue, *mask_paths(options))
    with registry.open_input(source, max_size=output.max_size, progress=progress, whole=False) as opened:
        sky, grid = registry.open_map_or_image(opened, read_options)
        check_unused_options(sky, read_options)
        sky = with_probability(every_plane(sky), "--credible-level") if credible_level else every_plane(sky)
        sky = registry.masked_at_nside(opened, sky, read_options)
        sky = in_region(sky, read_options, frame_named(to_frame, sky.frame))
        with open_catalogue(catalogue, spec, output.max_size) as table:
            frame = table.frame(options.get("catalogue_frame"), sky.frame)
            sampler = Sampler(sky, grid or HealpixGrid(sky.nside), frame.geodetic, method, to_frame)
            emit_notes([*sky.notes, *table.notes, *sampler.notes])
            table.notes.clear()
            processor = RowProcessor(table, sampler.values)
            write_catalogue(
                table, sampler.new_columns, processor.results(sampler.batch_size), output, progress=progress
            )
    emit_notes([*processor.notes(), *sampler.closing_notes(processor.count)])
    return processor.count


def check_one_stdin(source: PathLike, catalogue: PathLike) -> None:
    """Raise OptionError if both the map and the catalogue are stdin."""
    if os.fspath(source) == os.fspath(catalogue) == STANDARD_STREAM:
        raise OptionError("MAP and CATALOGUE cannot both come from stdin. Name a file for one.")
