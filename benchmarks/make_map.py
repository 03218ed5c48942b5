"""Write a float32 map of noise for the benchmarks.

python benchmarks/make_map.py PATH NSIDE ring|nested cells|three|field|pattern

`cells` is one column with 1024 pixels per row, `three` is three columns with one pixel per row, and `field`
is a partial map of a small disc across longitude 180. `pattern` is like `cells`, with broad features above the noise.
"""

import sys
from itertools import count, islice
from pathlib import Path

import healpy
import numpy as np
from astropy.io import fits


def write(path, nside, ordering, columns, rows, blocks):
    header = fits.BinTableHDU.from_columns([fits.Column(name, form) for name, form in columns.items()]).header
    header.update(NAXIS2=rows, PIXTYPE="HEALPIX", ORDERING=ordering.upper(), NSIDE=nside, COORDSYS="G")
    header["INDXSCHM"] = "EXPLICIT" if "PIXEL" in columns else "IMPLICIT"
    with Path(path).open("wb") as file:
        file.write((fits.PrimaryHDU().header.tostring() + header.tostring()).encode())
        file.writelines(blocks)
        file.write(bytes(-file.tell() % 2880))


def main(path, nside, ordering, form):
    nside, random = int(nside), np.random.default_rng(1)
    if form == "field":
        pixels = healpy.query_disc(
            nside, healpy.ang2vec(180, 10, lonlat=True), np.radians(0.2035), nest=ordering == "nested"
        )
        table = np.rec.fromarrays([pixels, random.normal(size=len(pixels))], formats=">i8,>f4")
        write(path, nside, ordering, {"PIXEL": "K", "T": "E"}, len(table), [table.tobytes()])
        return
    noise = random.normal(size=nside**2 // 4).astype("f4")
    # Each block has a scale of its own, or compression would find the repeats.
    blocks = ((noise * np.float32(random.uniform(1, 2))).astype(">f4").tobytes() for _ in count())
    if form == "pattern":
        parts = np.arange(12 * nside**2).reshape(48, -1)
        vectors = (healpy.pix2vec(nside, pixels, nest=ordering == "nested") for pixels in parts)
        blocks = ((np.sin(5 * x + 2 * y) + z + noise / 20).astype(">f4").tobytes() for x, y, z in vectors)
    if form == "three":
        write(path, nside, ordering, dict.fromkeys("IQU", "E"), 12 * nside**2, islice(blocks, 144))
    else:
        write(path, nside, ordering, {"T": "1024E"}, 12 * nside**2 // 1024, islice(blocks, 48))


if __name__ == "__main__":
    main(*sys.argv[1:])
