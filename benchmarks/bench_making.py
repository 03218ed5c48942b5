"""`bin`, `merge`, `--mask` and `moc --radius`."""

import sys
from pathlib import Path

import agreement
import healpy
import numpy as np
from processes import HPXTOOL, measure
from projection import random_sky

PEER = [sys.executable, Path(__file__).with_name("peer_making.py")]
ROWS = 10_000_000
# Each tile is an aligned square of 256 x 256 pixels, as a cut-out or as a partial table.
_MAKE_TILES = """
import sys, healpy, hpxtool, numpy as np
from astropy.io import fits
path, folder = sys.argv[1:]
values, cards = healpy.read_map(path, nest=True).reshape(768, -1), {"ORDERING": "NESTED", "NSIDE": 2048}
for tile, own in enumerate(values):
    table = np.rec.fromarrays([tile * len(own) + np.arange(len(own)), own], names="PIXEL,T")
    header = fits.Header(cards | {"PIXTYPE": "HEALPIX", "INDXSCHM": "EXPLICIT", "COORDSYS": "G"})
    fits.BinTableHDU(table, header).writeto(name := f"{folder}/table{tile:03}.fits")
    hpxtool.grid(name, f"{folder}/image{tile:03}.fits", crop=True)
"""


def binning(bench):
    import pyarrow
    from pyarrow import csv, parquet

    bench.print_peer_heading()
    lon, lat = random_sky(ROWS)
    table = pyarrow.table({"ra": lon.round(7), "dec": lat.round(7), "z": (lon % 1).round(4)})
    text, columns = bench.folder / "rows.csv", bench.folder / "rows.parquet"
    csv.write_csv(table, text, csv.WriteOptions(quoting_style="none"))
    parquet.write_table(table, columns)
    command = [*HPXTOOL, "bin", "--nside", 1024]
    for name, path, target in (("CSV", text, 1.5), ("Parquet", columns, 2)):
        peer = [*PEER, "bin", path, 1024, bench.out]
        bench.compare(f"`bin`, 10 million rows of {name}", "pandas + healpy", [*command, path, bench.map], peer, target)
        bench.check_agreement(f"`bin` of {name}", agreement.of_maps(bench.map, bench.out), 0)
    header, _, rows = text.read_bytes().partition(b"\n")
    with (long := bench.folder / "long.csv").open("wb") as file:
        file.writelines([header + b"\n", *[rows] * 10])
    commands = [*command, long, bench.image], [*command, text, bench.map]
    bench.compare("`bin`, 100 million rows of CSV", "10 million rows", *commands, 0.1)
    difference = np.abs(healpy.read_map(bench.image) - 10 * healpy.read_map(bench.map)).max()
    bench.check_agreement("`bin` of ten copies", difference, 0)


def merging(bench):
    bench.print_peer_heading()
    bench.make_map(2048, "nested")
    measure([sys.executable, "-c", _MAKE_TILES, bench.map, bench.folder])
    for name, stem in (("cut-outs", "image"), ("partial tables", "table")):
        merge = [*HPXTOOL, "merge", *sorted(bench.folder.glob(f"{stem}???.fits")), bench.out]
        bench.compare(
            f"`merge` of 768 {name}, nside 2048", "`grid`", merge, [*HPXTOOL, "grid", bench.map, bench.image], 0.33
        )
        bench.check_agreement(f"`merge` of {name}, and the map", agreement.of_maps(bench.out, bench.map), 0)


def masking(bench):
    bench.print_peer_heading()
    mask = bench.folder / "mask.fits"
    for ordering in ("ring", "nested"):
        bench.make_map(2048, ordering)
        is_kept = np.abs(healpy.pix2vec(2048, np.arange(12 * 2048**2), nest=ordering == "nested")[2]) > 0.2
        healpy.write_map(mask, is_kept, ordering == "nested", np.uint8, coord="G", overwrite=True)
        commands = [*HPXTOOL, "grid", "--mask", mask, bench.map, bench.out], [*HPXTOOL, "grid", bench.map, bench.image]
        bench.compare(f"`grid --mask`, nside 2048, {ordering}", "`grid`", *commands, 0.66)
        measure([*HPXTOOL, "ungrid", "--overwrite", bench.out, bench.image])
        masked, whole = (healpy.read_map(path, nest=None) for path in (bench.image, bench.map))
        wrong = np.count_nonzero(masked != np.where(is_kept, whole, np.float32(healpy.UNSEEN)))
        bench.check_agreement(f"`grid --mask`, {ordering}: values that differ from numpy's", wrong, 0)


def discs(bench):
    from mocpy import MOC

    bench.print_peer_heading()
    catalogue, radii = bench.folder / "stars.csv", np.random.default_rng(0).uniform(0.5, 3, 100_000)
    np.savetxt(
        catalogue, np.transpose([*random_sky(len(radii)), radii]), "%.6f", ",", header="ra,dec,r_arcmin", comments=""
    )
    for level in (12, 14):
        commands = (
            [*HPXTOOL, "moc", "--radius", "r_arcmin", "--nside", 1 << level, catalogue, bench.image],
            [*PEER, "discs", catalogue, level, bench.out],
        )
        bench.compare(f"`moc --radius`, 100,000 discs, nside {1 << level}", "mocpy", *commands, 0.67)
        differing = MOC.from_fits(bench.image).symmetric_difference(MOC.from_fits(bench.out))
        bench.check_agreement(f"`moc --radius` at nside {1 << level}: the sky that differs", differing.sky_fraction, 0)


SECTIONS = {"bin": binning, "merge": merging, "mask": masking, "discs": discs}
