"""The usual Python scripts that add the values of a Galactic map to a catalogue.

python benchmarks/peer_catalogues.py MAP CATALOGUE LON LAT OUTPUT

Columns named ra and dec are rotated. pyarrow reads and writes CSV, which it does much faster than pandas.
"""

import sys

import healpy
import numpy as np


def values_at(path, lon, lat, *, is_equatorial):
    values = healpy.read_map(path, memmap=True)
    nside = healpy.get_nside(values)
    if is_equatorial:
        pixels = healpy.vec2pix(nside, *healpy.Rotator(coord="CG").mat @ healpy.ang2vec(lon, lat, lonlat=True).T)
    else:
        pixels = healpy.ang2pix(nside, lon, lat, lonlat=True)
    return values[pixels].astype(np.float32)


def main(path, catalogue, lon, lat, target):
    if catalogue.endswith(".csv"):
        from pyarrow import csv

        table = csv.read_csv(catalogue)
        values = values_at(path, table[lon].to_numpy(), table[lat].to_numpy(), is_equatorial=lon == "ra")
        csv.write_csv(table.append_column("T", [values]), target)
    else:
        import pandas

        table = pandas.read_parquet(catalogue)
        table["T"] = values_at(path, table[lon].to_numpy(), table[lat].to_numpy(), is_equatorial=lon == "ra")
        table.to_parquet(target)


if __name__ == "__main__":
    main(*sys.argv[1:])
