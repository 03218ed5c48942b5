"""HEALPix maps in FITS files: binary tables with any indexing, 1-D images, healsparse files and MOCs.

`reader.py` finds the map and calls the reader for its form: `implicit.py`, `explicit.py`, `gamma_ray.py`,
`healsparse.py` or `moc.py`. `writer.py` writes full-sky and partial tables.
"""

from hpxtool.formats.healpix_table.reader import read_fits_map
from hpxtool.formats.read_options import ReadOptions
from hpxtool.formats.registry import OpenInput, WriteTarget
from hpxtool.model.skymap import SkyMap


def open_map(opened: OpenInput, options: ReadOptions) -> SkyMap:
    return read_fits_map(opened.fits, options)


def write_map(sky: SkyMap, target: WriteTarget, *, partial: bool) -> int:
    from hpxtool.formats.healpix_table.writer import write_tables  # a command that only reads need not import it

    return write_tables(sky, target, partial=partial)
