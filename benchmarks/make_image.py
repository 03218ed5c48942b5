"""Write a 4096 x 4096 float32 TAN image in ICRS, and the header of a Galactic TAN image of the same field.

python benchmarks/make_image.py IMAGE HEADER
"""

import sys
from pathlib import Path

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.io import fits

SIDE, PIXEL_SIZE = 4096, 2 / 3600


def header(axes, centre):
    cards = {"NAXIS": 2, "NAXIS1": SIDE, "NAXIS2": SIDE}
    for number, axis, value, sign in zip((1, 2), axes, centre, (-1, 1), strict=True):
        cards |= {f"CTYPE{number}": f"{axis}-TAN", f"CUNIT{number}": "deg", f"CRVAL{number}": value}
        cards |= {f"CRPIX{number}": (SIDE + 1) / 2, f"CDELT{number}": sign * PIXEL_SIZE}
    return fits.Header(cards)


def main(image, template):
    ys, xs = np.ogrid[:SIDE, :SIDE]
    values = np.sin(xs / 37) * np.cos(ys / 53) + 0.01 * np.random.default_rng(0).random((SIDE, SIDE))
    cards = header(("RA--", "DEC-"), (83.6, 22))
    cards.update(RADESYS="ICRS", BUNIT="MJy/sr")
    fits.writeto(image, values.astype(np.float32), cards)
    centre = SkyCoord(83.6, 22, unit="deg").galactic
    Path(template).write_text(
        header(("GLON", "GLAT"), (centre.l.deg, centre.b.deg)).tostring("\n", padding=False) + "\n"
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
