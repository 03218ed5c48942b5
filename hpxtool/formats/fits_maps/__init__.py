"""HEALPix maps in FITS: tables of every indexing, 1-D images and healsparse files."""

from hpxtool.formats.delivery import Delivery
from hpxtool.formats.entry import Entry
from hpxtool.formats.fits_maps.finding import find_map
from hpxtool.formats.request import Request
from hpxtool.sources.skymap import SkyMap


def open_map(entry: Entry, request: Request) -> SkyMap:
    return find_map(entry.fits, request)


def write_map(sky: SkyMap, delivery: Delivery, *, partial: bool) -> int:
    from hpxtool.formats.fits_maps.table_writer import TableWriter

    writer = TableWriter(sky, partial=partial, keeps_listed_blanks=sky.lists_blanks)
    advice = f"For less, use {'--partial or ' * (sky.index is not None and not partial)}a lower --nside."
    return delivery.write(writer.plan(), [*sky.notes, *writer.notes], advice)
