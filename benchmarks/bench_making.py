"""`bin`, `merge`, `--mask` and `moc`."""

import sys
from pathlib import Path

import agreement
import healpy
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.io import fits
from harness import random_sky
from processes import HPXTOOL, measure, released_hpxtool

PEER = [sys.executable, Path(__file__).with_name("peer_making.py")]
ROWS = 10_000_000
_CROP_TILES = """
import sys, hpxtool
for path in sys.argv[1:]:
    hpxtool.grid(path, path.replace("part", "image"), crop=True)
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
        file.writelines([header + b"\n", *[rows] * 5])
    commands = [*command, long, bench.image], [*command, text, bench.map]
    bench.compare("`bin`, 50 million rows of CSV", "10 million rows", *commands, 1 / 5, repeats=1)
    difference = np.abs(healpy.read_map(bench.image) - 5 * healpy.read_map(bench.map)).max()
    bench.check_agreement("`bin` of five copies", difference, 0)


def write_parts(folder, nside, ordering, pixel_lists, values_of):
    """Write a partial table for each list of pixels, and return their paths."""
    header = fits.BinTableHDU.from_columns([fits.Column("PIXEL", "K"), fits.Column("T", "E")]).header
    header.update(PIXTYPE="HEALPIX", ORDERING=ordering.upper(), NSIDE=nside, COORDSYS="G", INDXSCHM="EXPLICIT")
    primary, paths = fits.PrimaryHDU().header.tostring(), []
    for number, pixels in enumerate(pixel_lists):
        header["NAXIS2"] = len(pixels)
        rows = np.rec.fromarrays([pixels, values_of(pixels)], formats=">i8,>f4").tobytes()
        paths.append(folder / f"part{number:04}.fits")
        paths[-1].write_bytes((primary + header.tostring()).encode() + rows + bytes(-len(rows) % 2880))
    return paths


def merging(bench):
    bench.print_peer_heading()
    # Each table is a square of 256 x 256 pixels.
    squares = np.arange(12 * 1024**2).reshape(192, -1)
    for ordering, pixel_lists in (("ring", np.sort(healpy.nest2ring(1024, squares))), ("nested", squares)):
        paths = write_parts(bench.folder, 1024, ordering, pixel_lists, np.sin)
        commands = [*HPXTOOL, "merge", *paths, bench.map], [*PEER, "merge", *paths, bench.out]
        bench.compare(f"`merge`, 192 partial tables, nside 1024, {ordering}", "a loop over `getdata`", *commands, 2)
        bench.check_agreement(f"`merge` of {ordering} tables", agreement.of_maps(bench.map, bench.out), 0)

    measure([sys.executable, "-c", _CROP_TILES, *paths])
    merge = ["merge", *sorted(bench.folder.glob("image????.fits"))]
    commands = [*HPXTOOL, *merge, bench.map], [*released_hpxtool("0.3", bench.folder), *merge, bench.image]
    bench.compare("`merge`, 192 cut-outs, nside 1024", "hpxtool 0.3", *commands, 0.9)
    bench.check_agreement("`merge` of cut-outs, and of their tables", agreement.of_maps(bench.map, bench.out), 0)


def merging_scattered(bench):
    """Ten times as many maps, of about 2,000 pixels each, may take ten times as long."""
    bench.print_peer_heading()
    random, centres = np.random.default_rng(0), healpy.ang2vec(*random_sky(2000), lonlat=True)
    for nside in (1024, 32768):
        patches = [healpy.query_disc(nside, centre, 25 / nside) for centre in centres]
        spread = [np.unique(random.integers(0, 12 * nside**2, 2000)) for _ in centres]
        for name, pixel_lists in (("small patches", patches), ("maps of pixels all over the sky", spread)):
            paths = write_parts(bench.folder, nside, "ring", pixel_lists, lambda pixels: pixels % 1000)
            merge, case = [*HPXTOOL, "merge", "--overlap", "sum"], f"`merge`, 2,000 {name}, nside {nside}"
            commands = [*merge, *paths, bench.map], [*merge, *paths[:200], bench.out]
            bench.compare(case, "200 of them", *commands, 1 / 10)
            pixels, counts = np.unique(np.concatenate(pixel_lists), return_counts=True)
            table = fits.getdata(bench.map)
            difference = agreement.differences([table["PIXEL"], table["T"]], [pixels, pixels % 1000 * counts]).max()
            bench.check_agreement(f"{case}, and numpy's sums", difference, 0)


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


def ragged_regions(bench):
    """The time may grow as the number of pixels or cells does."""
    from mocpy import MOC

    bench.print_peer_heading()
    random, small = np.random.default_rng(0), bench.folder / "small.fits"
    for nside, path in ((1024, small), (2048, bench.map)):
        noise = random.random(12 * nside**2, np.float32)
        healpy.write_map(path, noise, nest=True, dtype=np.float32, coord="C")
    moc = [*HPXTOOL, "moc", "--credible", 50]
    commands = [*moc, bench.map, bench.out], [*moc, small, bench.image]
    bench.compare("`moc --credible 50` of noise, nside 2048", "nside 1024", *commands, 1 / 4, repeats=1)
    is_inside = np.zeros(len(noise), bool)
    is_inside[MOC.from_fits(bench.out).flatten()] = True
    is_highest = noise[is_inside].min() >= noise[~is_inside].max()
    surplus = noise[is_inside].sum(dtype=float) - noise.sum(dtype=float) / 2
    bench.check_agreement("`moc --credible`: the sum beyond one half", abs(surplus) if is_highest else np.inf, 1)

    # Half of the pixels have a cell at their centre, and the other cells are far too small to hold any centre.
    healpy.write_map(bench.map, np.ones(768), dtype=np.float32, coord="G", overwrite=True)
    is_kept, masks = random.random(768) < 0.5, {count: bench.folder / f"{count}.fits" for count in (10**5, 10**6)}
    centres = SkyCoord(*healpy.pix2ang(8, np.flatnonzero(is_kept), lonlat=True), unit="deg", frame="galactic").icrs
    around = healpy.ang2pix(1 << 29, centres.ra.deg, centres.dec.deg, nest=True, lonlat=True)
    for count, path in masks.items():
        cells = np.unique(np.r_[around, random.integers(0, 12 * 4**29, count - len(around))])
        MOC.from_healpix_cells(cells.astype(np.uint64), 29, 29).save(path)
    convert = [*HPXTOOL, "convert", "--full", bench.map, "--mask"]
    commands = [*convert, masks[10**6], bench.out], [*convert, masks[10**5], bench.image]
    bench.compare("`--mask` of a million level-29 cells, Galactic nside 8", "100,000 cells", *commands, 1 / 10)
    wrong = np.count_nonzero((healpy.read_map(bench.out) == 1) != is_kept)
    bench.check_agreement("`--mask` of level-29 cells: pixels that differ from astropy's and healpy's", wrong, 0)


def discs(bench):
    from mocpy import MOC

    bench.print_peer_heading()
    catalogue, radii = bench.folder / "stars.csv", np.random.default_rng(0).uniform(0.5, 3, 100_000)
    np.savetxt(
        catalogue, np.transpose([*random_sky(len(radii)), radii]), "%.6f", ",", header="ra,dec,r_arcmin", comments=""
    )
    commands = (
        [*HPXTOOL, "moc", "--radius", "r_arcmin", "--nside", 4096, catalogue, bench.image],
        [*PEER, "discs", catalogue, 12, bench.out],
    )
    bench.compare("`moc --radius`, 100,000 discs, nside 4096", "mocpy", *commands, 0.67)
    differing = MOC.from_fits(bench.image).symmetric_difference(MOC.from_fits(bench.out))
    bench.check_agreement("`moc --radius`: the sky that differs", differing.sky_fraction, 0)


SECTIONS = {
    "bin": binning,
    "merge": merging,
    "scattered": merging_scattered,
    "mask": masking,
    "ragged": ragged_regions,
    "discs": discs,
}
