"""The usual Python scripts for binning a catalogue and for cutting stamps.

python benchmarks/peer_making.py bin CATALOGUE NSIDE MAP
python benchmarks/peer_making.py stamps MAP CATALOGUE OUTPUT.npy
"""

import sys
from functools import partial

import healpy
import numpy as np


def bin_catalogue(path, nside, target):
    import pandas

    names, nside = ["ra", "dec"], int(nside)
    table = pandas.read_csv(path, usecols=names) if path.endswith(".csv") else pandas.read_parquet(path, columns=names)
    pixels = healpy.ang2pix(nside, table.ra.to_numpy(), table.dec.to_numpy(), lonlat=True)
    healpy.write_map(target, np.bincount(pixels, minlength=12 * nside**2), dtype=np.int64)


def cut_stamps(path, catalogue, target):
    values = healpy.read_map(path)
    nside, stamps = healpy.get_nside(values), []
    for lon, lat in np.loadtxt(catalogue, delimiter=",", skiprows=1):
        projection = healpy.projector.GnomonicProj(rot=(lon, lat), xsize=65, reso=3600 / nside)
        stamps.append(projection.projmap(values, partial(healpy.vec2pix, nside)).astype(np.float32))
    np.save(target, stamps)


if __name__ == "__main__":
    {"bin": bin_catalogue, "stamps": cut_stamps}[sys.argv[1]](*sys.argv[2:])
