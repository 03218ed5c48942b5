"""Write the small synthetic inputs of docs/recipes.md, from a fixed seed."""

from pathlib import Path

import healpy
import numpy as np
import xarray
from astropy.io import fits

FOLDER = Path(__file__).parent
RANDOM = np.random.default_rng(7)


def distance(nside, pixels, lon, lat):
    """In degrees, from nested pixels."""
    cosines = healpy.ang2vec(lon, lat, lonlat=True) @ healpy.pix2vec(nside, pixels, nest=True)
    return np.degrees(np.arccos(np.clip(cosines, -1, 1)))


def write_table(name, columns, *others, **keywords):
    table = fits.BinTableHDU.from_columns(columns)
    table.header.update(PIXTYPE="HEALPIX", **keywords)
    fits.HDUList([fits.PrimaryHDU(), table, *others]).writeto(FOLDER / name, overwrite=True)


def event():
    """An arc, as two detectors give, in cells that are finest where it is likeliest."""
    cells, uniq, density, total = np.arange(768), [], [], 0
    for level in range(3, 8):
        nside = 1 << level
        across, along = distance(nside, cells, 170, 10) - 35, distance(nside, cells, 197.4, -14)
        values = np.exp(-0.5 * (across / 1.2) ** 2 - 0.5 * (along / 7) ** 2)
        is_split = (np.abs(across) < 3 + 60 / nside) & (along < 18 + 60 / nside) & (level < 7)
        uniq += list(4 * nside**2 + cells[~is_split])
        density += list(values[~is_split])
        total += values[~is_split].sum() * healpy.nside2pixarea(nside)
        cells = (4 * cells[is_split, None] + np.arange(4)).ravel()
    columns = [fits.Column("UNIQ", "K", array=uniq), fits.Column("PROBDENSITY", "D", "sr-1", array=density / total)]
    write_table("event.multiorder.fits", columns, ORDERING="NUNIQ", INDXSCHM="EXPLICIT", COORDSYS="C", MOCORDER=7)


def counts():
    pixels, edges = np.arange(3072), 10.0 ** np.arange(5)
    lat = healpy.pix2ang(16, pixels, nest=True, lonlat=True)[1]
    rate = 20 + 400 * np.exp(-np.abs(lat) / 6) + 900 * np.exp(-0.5 * (distance(16, pixels, 184.6, -5.8) / 3) ** 2)
    channels = [fits.Column(f"CHANNEL{at}", "E", array=RANDOM.poisson(rate / 4**at)) for at in range(4)]
    limits = [fits.Column("E_MIN", "D", "GeV", array=edges[:-1]), fits.Column("E_MAX", "D", "GeV", array=edges[1:])]
    bands = fits.BinTableHDU.from_columns([fits.Column("CHANNEL", "K", array=range(4)), *limits], name="BANDS")
    bands.header.update(AXCOLS1="E_MIN,E_MAX", INTERP1="log")
    keywords = {"ORDERING": "NESTED", "NSIDE": 16, "COORDSYS": "GAL", "INDXSCHM": "IMPLICIT"}
    write_table("counts.fits", channels, bands, EXTNAME="SKYMAP", HPX_CONV="GADF", BANDSHDU="BANDS", **keywords)


def weather():
    lon, lat = np.radians(healpy.pix2ang(16, np.arange(3072), nest=True, lonlat=True))
    hours = np.arange(0.0, 24, 6)
    tas = 250 + 50 * np.cos(lat) ** 2 + 8 * np.cos(lat) * np.cos(lon + np.radians(15 * hours[:, None]))
    grid = {"grid_mapping_name": "healpix", "refinement_level": 4, "indexing_scheme": "nested"}
    variables = {
        "tas": (("time", "cell"), tas.astype("f4"), {"units": "K", "grid_mapping": "crs"}),
        "crs": ((), 0, grid),
    }
    time = ("time", hours, {"units": "hours since 2020-01-01"})
    xarray.Dataset(variables, {"time": time}).to_netcdf(FOLDER / "weather.nc")


def galaxies_and_clusters():
    """Write 5,000 galaxies that are spread evenly, and 20 more around each of 100 clusters."""
    random = np.random.default_rng(8)
    clusters = random.normal(size=(100, 3))
    clusters /= np.linalg.norm(clusters, axis=1, keepdims=True)
    members = clusters.repeat(20, axis=0) + random.normal(scale=0.025, size=(2000, 3))
    lon, lat = healpy.vec2ang(np.r_[random.normal(size=(5000, 3)), members], lonlat=True)
    rows = np.c_[lon, lat, random.gamma(4, 0.1, len(lon))][np.argsort(lon)]
    np.savetxt(FOLDER / "galaxies.csv", rows, "%.2f", ",", header="ra,dec,z", comments="")
    positions = np.transpose(healpy.vec2ang(clusters, lonlat=True))
    np.savetxt(FOLDER / "clusters.csv", positions, "%.2f", ",", header="ra,dec", comments="")


if __name__ == "__main__":
    event()
    counts()
    weather()
    galaxies_and_clusters()
