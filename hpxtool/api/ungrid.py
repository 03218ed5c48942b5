"""Images to maps."""

import warnings

from hpxtool.api.jobs import Written, conversion
from hpxtool.errors import HpxWarning, OptionError
from hpxtool.formats.fits_images.image_reader import read_images
from hpxtool.formats.fits_maps.table_writer import TableWriter
from hpxtool.sources.gridded import ImageSource
from hpxtool.sources.skymap import SkyMap
from hpxtool.streams.output import Output
from hpxtool.vocabulary import DEFAULT_MAX_SIZE, Ordering, PathLike, check_choice


def ungrid(
    source: PathLike,
    target: PathLike,
    *,
    ordering: Ordering | None = None,
    partial: bool | None = None,
    hdu: str | int | None = None,
    trust_wcs: bool = False,
    overwrite: bool = False,
    max_size: int = DEFAULT_MAX_SIZE,
    progress: bool = False,
) -> Written:
    """Write the images in `source` to `target` as a HEALPix table, with the options of `hpxtool ungrid`.

    `partial` is True for `--partial` and False for `--full`.
    """
    check_choice("The ordering", ordering, Ordering)
    output = Output(target, overwrite, max_size)
    if output.suffix == ".npy":
        raise OptionError("ungrid writes FITS tables, not .npy arrays.")
    with conversion(source, output, progress=progress) as job:
        gridded = read_images(job.file, hdu, ordering=ordering, trust_wcs=trust_wcs)
        sky = gridded.sky
        if partial is None:
            partial = sky.index is not None
        writer = TableWriter(sky, partial=partial, keeps_listed_blanks=gridded.record.index is not None)
        what = f"{'partial' if partial else 'full-sky'} {sky.ordering} table"
        advice = "For less, use --partial, or grid again with --crop, --region or a lower --nside."
        written = job.finish(writer.plan(), sky, what, advice, writer.notes)
        warn_of_disagreements(sky)
        return written


def warn_of_disagreements(sky: SkyMap) -> None:
    for column in sky.columns:
        if isinstance(column.source, ImageSource) and (count := column.source.count_disagreements()):
            warnings.warn(
                f"{count} pixel{'s' * (count > 1)} of {column.name} had copies that disagree. The copy at the true "
                "sky position was kept or, of two such, the one further left or in the earlier face.",
                HpxWarning,
                stacklevel=3,
            )
