"""Reproject a map with the `reproject` package, as its manual does, onto the grid of an image.

python benchmarks/peer_reproject.py MAP LIKE nearest|bilinear OUTPUT
"""

import sys

from astropy.io import fits
from reproject import reproject_from_healpix


def main(path, like, method, target):
    header = fits.getheader(like)
    values, _ = reproject_from_healpix(path, header, order="nearest-neighbor" if method == "nearest" else method)
    fits.writeto(target, values.astype("float32"), header)


if __name__ == "__main__":
    main(*sys.argv[1:])
