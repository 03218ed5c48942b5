"""Skies whose true values are known, and where the pixels of an image are, with no help from hpxtool."""

import healpy
import numpy as np
from astropy import coordinates
from astropy import units as u
from astropy.io import fits

import hpxtool
from tests import support

FRAMES = {
    "galactic": coordinates.Galactic(),
    "equatorial": coordinates.ICRS(),
    "ecliptic": coordinates.BarycentricMeanEcliptic(),
    "fk5": coordinates.FK5(),
    "fk4": coordinates.FK4(),
}
FRAME_CARDS = {
    "galactic": {"COORDSYS": "G"},
    "equatorial": {"COORDSYS": "C"},
    "ecliptic": {"COORDSYS": "E"},
    "fk5": {"COORDSYS": "C", "RADESYS": "FK5"},
    "fk4": {"COORDSYS": "C", "EQUINOX": 1950.0},
}


def reprojected(workspace, source=None, target=None, **options):
    target = target or (workspace.back if options.get("projection") == "healpix" else workspace.image)
    hpxtool.reproject(source or workspace.map, target, overwrite=True, **options)
    return target


def moved(lon, lat, start, end):
    if start == end:
        return lon, lat
    here = FRAMES[start].realize_frame(coordinates.UnitSphericalRepresentation(lon * u.deg, lat * u.deg))
    there = here.transform_to(FRAMES[end]).spherical
    return there.lon.deg, there.lat.deg


def positions(header):
    y, x = np.indices((header["NAXIS2"], header["NAXIS1"]))
    return support.celestial(header).all_pix2world(x, y, 0)


def centres(nside, nest=False):
    return healpy.pix2ang(nside, np.arange(12 * nside**2), nest=nest, lonlat=True)


def unit_vectors(lon, lat):
    lon, lat = np.radians(lon), np.radians(lat)
    return np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def smooth(lon, lat):
    x, y, z = unit_vectors(lon, lat)
    return 3 + x + 0.7 * y + 0.5 * z + x * y


def blob(lon, lat, centre, width):
    """A Gaussian of `width` degrees, whose integral over the sky is 1 if that is small."""
    chords = np.sqrt(((unit_vectors(lon, lat).T - unit_vectors(*centre)).T ** 2).sum(axis=0))
    return np.exp(-0.5 * (chords / np.radians(width)) ** 2) / (2 * np.pi * np.radians(width) ** 2)


def image_header(code, shape, step, centre=(0, 0), axes=("GLON", "GLAT"), **more):
    header = fits.Header({"NAXIS": 2, "NAXIS1": shape[1], "NAXIS2": shape[0]})
    for number, name, side, value, sign in zip((1, 2), axes, shape[::-1], centre, (-1, 1), strict=True):
        facts = {"CTYPE": f"{name}-{code}", "CRPIX": (side + 1) / 2, "CRVAL": float(value), "CDELT": sign * step}
        header.update({f"{stem}{number}": fact for stem, fact in facts.items()})
    header.update(more)
    return header


def write_image(path, values, header):
    fits.PrimaryHDU(values, header).writeto(path, overwrite=True)
    return path


def full_map(path, column=0):
    """In ring ordering, with NaN for blanks."""
    values = healpy.read_map(path, column, dtype=np.float64)
    return np.where(healpy.mask_bad(values), np.nan, values)
