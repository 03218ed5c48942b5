"""Write the synthetic sample maps beside this script. They look like a sky, but are no observation."""

from pathlib import Path

import healpy
import numpy as np

FOLDER = Path(__file__).parent
CARDS = [("ORIGIN", "hpxtool sample_data/make.py"), ("COMMENT", "Synthetic data: not an observation.")]


def random_field(nside, slope):
    """A Gaussian field of unit variance, whose power falls with multipole as `slope`."""
    field = healpy.synfast((np.arange(3 * nside) + 3.0) ** slope, nside)
    return (field - field.mean()) / field.std()


def galaxy(nside):
    """A clumpy disc with a bulge, and the Magellanic Clouds to break the symmetry."""
    pixels = np.arange(healpy.nside2npix(nside))
    lon, lat = healpy.pix2ang(nside, pixels, lonlat=True)
    lon = (lon + 180) % 360 - 180
    disc = np.exp(-np.abs(lat + 1.2 * random_field(nside, -3)) / 3.5) * (0.25 + np.exp(-((lon / 55) ** 2)))
    glow = disc + 0.03 * np.exp(-np.abs(lat) / 22)
    for place, width, brightness in [((0, 0), 5, 0.8), ((280.5, -32.9), 2.5, 0.25), ((302.8, -44.3), 1.5, 0.12)]:
        cosine = healpy.ang2vec(*place, lonlat=True) @ healpy.pix2vec(nside, pixels)
        glow += brightness * np.exp((cosine - 1) / np.radians(width) ** 2)
    return glow * np.exp(0.5 * random_field(nside, -2.3))


def write(name, maps, **options):
    healpy.write_map(FOLDER / name, maps, coord="G", extra_header=CARDS, overwrite=True, **options)


def main():
    np.random.seed(2004)  # healpy draws from numpy's global generator
    dust = galaxy(64)
    angle = 0.7 * random_field(64, -3.5)
    stokes = [4 * dust + 0.03 * random_field(64, -1.6), 0.3 * dust * np.cos(2 * angle), 0.3 * dust * np.sin(2 * angle)]
    write(
        "iqu_ring.fits", stokes, dtype=np.float32, column_names=["I_STOKES", "Q_STOKES", "U_STOKES"], column_units="mK"
    )
    fine = healpy.reorder(100 * galaxy(128), r2n=True)
    write("dust_nested.fits", fine, dtype=np.float32, nest=True, column_names=["INTENSITY"], column_units="MJy/sr")
    write("mask.fits", dust < np.percentile(dust, 75), dtype=np.uint8, column_names=["MASK"])


if __name__ == "__main__":
    main()
