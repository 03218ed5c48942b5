"""HEALPix maps in FITS: tables of every indexing, 1-D images and healsparse files."""

from hpxtool.fits.tables import DTYPES
from hpxtool.formats.healpix_table.reader import find_map
from hpxtool.formats.read_options import ReadOptions
from hpxtool.formats.registry import OpenInput, WriteTarget
from hpxtool.geometry.facets import pixel_count
from hpxtool.model.skymap import SkyMap


def open_map(entry: OpenInput, request: ReadOptions) -> SkyMap:
    return find_map(entry.fits, request)


def write_map(sky: SkyMap, delivery: WriteTarget, *, partial: bool) -> int:
    from hpxtool.formats.healpix_table.writer import plan_tables
    from hpxtool.writing.partial_pixels import pixels_to_visit

    advice = f"For less, use {'--partial or ' * (sky.index is not None and not partial)}a lower --nside."
    # Refuse at once: planning reads the whole map.
    sources = [column.source for column in sky.columns]
    if not partial:
        delivery.output.check_size(
            pixel_count(sky.nside) * sum(DTYPES[each.field.code].itemsize for each in sky.columns), advice
        )
    elif (pixels := pixels_to_visit(sources)) > delivery.output.max_size:
        delivery.output.check_size(pixels * (8 + sum(source.dtype.itemsize for source in sources)), advice)
    plan, notes = plan_tables(sky, partial=partial)
    return delivery.write(plan, notes, advice)
