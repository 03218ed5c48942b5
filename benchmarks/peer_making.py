"""The usual Python scripts for binning a catalogue, cutting stamps, making a mask of discs and joining partial maps.

python benchmarks/peer_making.py bin CATALOGUE NSIDE MAP
python benchmarks/peer_making.py stamps MAP CATALOGUE OUTPUT.npy
python benchmarks/peer_making.py discs CATALOGUE LEVEL MOC
python benchmarks/peer_making.py merge TABLE... MAP
"""

import sys
from functools import partial

import numpy as np


def bin_catalogue(path, nside, target):
    import healpy
    import pandas

    names, nside = ["ra", "dec"], int(nside)
    table = pandas.read_csv(path, usecols=names) if path.endswith(".csv") else pandas.read_parquet(path, columns=names)
    pixels = healpy.ang2pix(nside, table.ra.to_numpy(), table.dec.to_numpy(), lonlat=True)
    healpy.write_map(target, np.bincount(pixels, minlength=12 * nside**2), dtype=np.int64)


def cut_stamps(path, catalogue, target):
    import healpy

    values = healpy.read_map(path)
    nside, stamps = healpy.get_nside(values), []
    for lon, lat in np.loadtxt(catalogue, delimiter=",", skiprows=1):
        projection = healpy.projector.GnomonicProj(rot=(lon, lat), xsize=65, reso=3600 / nside)
        stamps.append(projection.projmap(values, partial(healpy.vec2pix, nside)).astype(np.float32))
    np.save(target, stamps)


def join_discs(path, level, target):
    from astropy.units import arcmin, deg
    from mocpy import MOC

    lon, lat, radii = np.loadtxt(path, delimiter=",", skiprows=1).T
    moc = MOC.from_cones(
        lon * deg, lat * deg, radius=radii * arcmin, max_depth=int(level), union_strategy="small_cones"
    )
    moc.save(target)


def join_tables(*paths):
    from astropy.io import fits

    header = fits.getheader(paths[0], 1)
    values = np.full(12 * header["NSIDE"] ** 2, -1.6375e30, np.float32)
    for path in paths[:-1]:
        table = fits.getdata(path)
        values[table["PIXEL"]] = table["T"]
    cards = {key: header[key] for key in ("PIXTYPE", "ORDERING", "NSIDE", "COORDSYS")}
    fits.BinTableHDU.from_columns([fits.Column("T", "E", array=values)], fits.Header(cards)).writeto(paths[-1])


if __name__ == "__main__":
    {"bin": bin_catalogue, "stamps": cut_stamps, "discs": join_discs, "merge": join_tables}[sys.argv[1]](*sys.argv[2:])
