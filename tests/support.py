"""Make input files and check outputs with other programs, never with hpxtool itself."""

import os
import shutil
import subprocess
import sys
import warnings
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path

import healpy
import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS, FITSFixedWarning
from click.testing import CliRunner

import hpxtool
from hpxtool.cli.main import main

ROOT = Path(__file__).parent.parent
SAMPLES = ROOT / "sample_data"
CORPUS = Path(os.environ.get("HPXTOOL_CORPUS", ROOT.parent / "shared" / "corpus"))
HPXTOOL = [sys.executable, "-m", "hpxtool"]
UNSEEN = -1.6375e30

FORMS = {"u1": "B", "i2": "I", "i4": "J", "i8": "K", "f4": "E", "f8": "D", "b1": "L", "c8": "C", "c16": "M"}
OFFSET_FORMS = {"i1": ("B", -128), "u2": ("I", 2**15), "u4": ("J", 2**31), "u8": ("K", 2**63)}


def need(is_present, what):
    """Skip the test if an oracle is missing, or fail it if HPXTOOL_NO_SKIPS is set."""
    if not is_present:
        (pytest.fail if os.environ.get("HPXTOOL_NO_SKIPS") else pytest.skip)(f"{what} is not available")


def corpus(name):
    need((CORPUS / name).exists(), "the corpus of public files")
    return CORPUS / name


def run(*arguments, stdin=b"", **options):
    return subprocess.run([*HPXTOOL, *map(str, arguments)], input=stdin, capture_output=True, **options)


def run_here(*arguments):
    """Like `run`, but without the time that a new process takes. The command may use no pipe for its data."""
    result = CliRunner().invoke(main, list(map(str, arguments)), prog_name="hpxtool", catch_exceptions=False)
    return subprocess.CompletedProcess(arguments, result.exit_code, result.stdout_bytes, result.stderr_bytes)


def hpxcvt(source, target, *flags):
    need(shutil.which("HPXcvt"), "HPXcvt")
    Path(target).unlink(missing_ok=True)
    # HPXcvt crashes on a long path.
    subprocess.run(["HPXcvt", *flags, source.name, target.name], cwd=source.parent, check=True, capture_output=True)


def assert_verifies(path):
    """Assert that neither fitsverify nor astropy reports a fault. Warnings are errors in these tests."""
    with fits.open(path, memmap=False) as hdus:
        hdus.verify("exception")
        for hdu in hdus:
            assert (hdu.data is None) == (hdu.header["NAXIS"] == 0)
            if "CTYPE1" in hdu.header:
                WCS(hdu.header)
    need(shutil.which("fitsverify"), "fitsverify")
    report = subprocess.run(["fitsverify", path], capture_output=True, text=True)
    assert "0 warning(s) and 0 error(s)" in report.stdout, report.stdout + report.stderr


def fits_column(name, values, per_row=1, **options):
    values = np.asarray(values)
    kind = values.dtype.str[1:]
    form, zero = OFFSET_FORMS.get(kind) or (FORMS[kind], None)
    values = values.reshape(-1, per_row) if per_row > 1 else values
    return fits.Column(name, f"{int(np.prod(values.shape[1:]))}{form}", array=values, bzero=zero, **options)


def table_hdu(columns, per_row=1, **keywords):
    """`columns` is one array, a dict of them, or a list of astropy columns. A keyword of None is left out."""
    if not isinstance(columns, dict | list):
        columns = {"T": columns}
    if isinstance(columns, dict):
        columns = [fits_column(name, values, per_row) for name, values in columns.items()]
    hdu = fits.BinTableHDU.from_columns(columns)
    nside = round((len(hdu.data) * per_row / 12) ** 0.5)
    keywords = {"PIXTYPE": "HEALPIX", "ORDERING": "RING", "NSIDE": nside, "COORDSYS": "G"} | keywords
    hdu.header.update({keyword: value for keyword, value in keywords.items() if value is not None})
    return hdu


def write_hdus(path, *hdus, primary=()):
    first = fits.PrimaryHDU()
    first.header.update(primary)
    fits.HDUList([first, *hdus]).writeto(path, overwrite=True)
    return path


def write_map(path, columns, per_row=1, primary=(), **keywords):
    return write_hdus(path, table_hdu(columns, per_row, **keywords), primary=primary)


def write_partial(path, nside, pixels, values, **keywords):
    values = values if isinstance(values, dict) else {"T": values}
    return write_map(
        path, {"PIXEL": np.asarray(pixels, np.int64)} | values, **{"NSIDE": nside, "INDXSCHM": "EXPLICIT"} | keywords
    )


def replace_card(path, keyword, image):
    """Overwrite the last card of that keyword with raw text or bytes."""
    content = bytearray(Path(path).read_bytes())
    at = max(at for at in range(0, len(content), 80) if content[at : at + 9] == f"{keyword:8}=".encode())
    content[at : at + 80] = (image if isinstance(image, bytes) else image.encode()).ljust(80)
    Path(path).write_bytes(content)


def index_map(nside, dtype=np.float64):
    return np.arange(12 * nside**2).astype(dtype)


def noise(nside, dtype=np.float64, seed=0):
    return np.random.default_rng(seed).normal(size=12 * nside**2).astype(dtype)


def read(path, number=0, *, raw=False):
    with fits.open(path, memmap=False, do_not_scale_image_data=raw) as hdus:
        return hdus[number].data, hdus[number].header


def table_bytes(path):
    """Return the stored bytes of each column, for comparisons that are exact to the bit."""
    with fits.open(path, memmap=False) as hdus:
        stored = hdus[1].data.view(np.ndarray)
        return {name: stored[name].tobytes() for name in stored.dtype.names}


def celestial(header, key=" "):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FITSFixedWarning)  # about dates in the user's own keywords
        return WCS(header, key=key, naxis=2)


def wcslib(h):
    wcs = WCS(naxis=2)
    wcs.wcs.ctype = ["RA---HPX", "DEC--HPX"]
    wcs.wcs.set_pv([(2, 1, h), (2, 2, 3)])
    return wcs


def pixel_positions(header, shape, key=" "):
    y, x = np.indices(shape)
    return celestial(header, key).wcs_pix2world(x, y, 0)


def assert_shows_map(image, header, values, *, nest=False, key=" "):
    """Assert that each image pixel with data holds the map's value at its position, and return the HEALPix indices.

    In the double pixelisation, only the image pixels at the centres of HEALPix pixels are checked.
    """
    nside = healpy.npix2nside(len(values))
    lon, lat = pixel_positions(header, image.shape, key)
    placed = np.isfinite(lat) & ~np.isnan(image)
    pixels = healpy.ang2pix(nside, lon[placed], lat[placed], nest=nest, lonlat=True)
    offsets = healpy.ang2vec(lon[placed], lat[placed], lonlat=True) - np.transpose(
        healpy.pix2vec(nside, pixels, nest=nest)
    )
    centred = np.linalg.norm(offsets, axis=1) < 1e-4 / nside
    assert centred.all() or "HPXFILL" in header
    np.testing.assert_array_equal(image[placed][centred], values[pixels[centred]])
    return np.unique(pixels[centred])


def look_up(image, header, lon, lat):
    # Some centres lie exactly on a cut, where healpy and wcslib can round to either side.
    x, y = celestial(header).wcs_world2pix(lon + (-1e-11 if header["CRVAL2"] < 0 else 1e-11), lat, 0)
    np.testing.assert_allclose([x, y], np.rint([x, y]), atol=1e-3)
    x, y = np.rint([x, y]).astype(int)
    assert min(x.min(), y.min()) >= 0
    return image[y, x]


def messages_of(function, *arguments, **options):
    """Call a function, and return its notes and warnings as the command line prints them."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", hpxtool.HpxNotice)
        warnings.simplefilter("always", hpxtool.HpxWarning)
        function(*arguments, **options)
    return "\n".join(
        f"{'Note' if each.category is hpxtool.HpxNotice else 'Warning'}: {each.message}" for each in caught
    )


@contextmanager
def gammapy_maps():
    """Yield the module gammapy.maps, and hide its warnings."""
    need(find_spec("gammapy"), "gammapy")
    with warnings.catch_warnings(action="ignore"):
        from gammapy import maps

        yield maps
