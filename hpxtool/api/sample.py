"""`sample`: a map's values at the positions of a catalogue."""

import os
from typing import Unpack

from hpxtool.api.checks import check_arguments
from hpxtool.api.conversion import ConversionOptions, size_limit
from hpxtool.api.positions import CatalogueOptions, position_spec
from hpxtool.catalogues.catalogue import Catalogue, RowProcessor
from hpxtool.catalogues.files import check_output, open_catalogue, write_catalogue
from hpxtool.catalogues.sampler import Sampler
from hpxtool.choices import STANDARD_STREAM, FrameName, Interpolation, PathLike, check_choice
from hpxtool.errors import InputError, OptionError, emit_notes
from hpxtool.formats import registry
from hpxtool.formats.read_options import ReadOptions
from hpxtool.io.output import Output
from hpxtool.model.skymap import SkyFrame, SkyMap
from hpxtool.sky.frames import frame_named, frame_title
from hpxtool.sky.healpix_grid import HealpixGrid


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
    **options: Unpack[SampleOptions],
) -> int:
    """Add the values of a map or an image to each row of a catalogue.

    Parameters
    ----------
    catalogue : str or os.PathLike
        Delimited text, ECSV, IPAC, a FITS table, a VOTable or Parquet. ``"-"`` means stdin.
    target : str or os.PathLike
        The catalogue to write: .csv, .tsv, .txt, .ecsv, .vot or .fits. ``"-"`` means stdout.
    method : {"nearest", "bilinear"}, default "nearest"
        Take the exact value of the pixel, or interpolate between four pixels.
    to_frame : {"galactic", "equatorial", "ecliptic", "icrs", "fk5", "fk4"}, optional
        Rotate Q and U to this frame. By default, they stay in the frame of the map.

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
    check_choice("--method", method, Interpolation)
    check_choice("--to-frame", to_frame, FrameName)
    if os.fspath(source) == os.fspath(catalogue) == STANDARD_STREAM:
        raise OptionError("MAP and CATALOGUE cannot both come from stdin. Name a file for one.")
    read_options, spec, progress = ReadOptions.of(options), position_spec(options), options.get("progress", False)
    output = Output(target, options.get("overwrite", False), size_limit(options))
    check_output(output, source, catalogue)
    with registry.open_input(source, max_size=output.max_size, progress=progress, whole=False) as opened:
        sky, grid = registry.read_map_or_image(opened, read_options)
        with open_catalogue(catalogue, spec, output.max_size) as table:
            frame = _frame_of(table, sky, options.get("catalogue_frame"))
            sampler = Sampler(sky, grid or HealpixGrid(sky.nside), frame.geodetic, method, to_frame)
            emit_notes([*sky.notes, *table.notes, *sampler.notes])
            table.notes.clear()
            processor = RowProcessor(table, sampler.values)
            write_catalogue(
                table, sampler.new_columns, processor.results(sampler.batch_size), output, progress=progress
            )
    emit_notes([*processor.notes(), *sampler.closing_notes(processor.count)])
    return processor.count


def _frame_of(table: Catalogue, sky: SkyMap, named: FrameName | None) -> SkyFrame:
    choice = table.choice
    if choice.unsupported_frame:
        raise InputError(
            f"{table.name} has positions in the frame {choice.unsupported_frame}, which hpxtool does not support. "
            "Convert them to ICRS or galactic first."
        )
    if named in ("icrs", "fk5", "fk4"):
        return frame_named(named, sky.frame)
    if choice.frame is None:
        if sky.frame.name not in (None, "earth"):
            table.notes.append(
                f"{table.name} does not name its frame, so the map's was assumed: {frame_title(sky.frame)}. "
                "For another, pass --catalogue-frame."
            )
        return sky.frame
    # If a catalogue does not state its reference system, ICRS and FK5 J2000 count as the same frame.
    if choice.frame == sky.frame.name and not choice.system and frame_title(sky.frame) == "FK5 2000":
        return sky.frame
    return SkyFrame(choice.frame, choice.system, choice.equinox)
