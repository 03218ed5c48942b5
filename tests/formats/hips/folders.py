"""Reading a HiPS with no help from hpxtool, and asking Hipsgen."""

import io
import subprocess
from functools import cache
from pathlib import Path

import healpy
import numpy as np
from astropy.io import fits
from PIL import Image

from tests.support import need

_JAR = Path("/usr/share/java/aladin.jar")
# Hipsgen would call its publisher, so it gets a network with the loopback alone.
_ALONE = ["unshare", "-rn", "sh", "-c", 'PATH=$PATH:/usr/sbin:/sbin; ip link set lo up && exec "$@"', "sh"]
_JAVA = ["java", "-Djava.awt.headless=true", "-XX:TieredStopAtLevel=1"]


@cache
def _can_run_hipsgen():
    try:
        return _JAR.is_file() and subprocess.run([*_ALONE, "which", "java"], capture_output=True).returncode == 0
    except FileNotFoundError:
        return False


def hipsgen(*arguments):
    """Its text, since it exits 0 after a failure."""
    need(_can_run_hipsgen(), "Hipsgen with a network namespace of its own")
    command = [*_ALONE, *_JAVA, "-jar", _JAR, "-hipsgen", *arguments]
    return subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, check=True).stdout


def properties(folder):
    lines = (line.partition("=") for line in (folder / "properties").read_text(encoding="utf-8").split("\n"))
    return {key.strip(): value.strip() for key, _, value in lines if key and not key.startswith("#")}


def set_properties(folder, **changes):
    values = properties(folder) | changes
    (folder / "properties").write_text("".join(f"{key} = {value}\n" for key, value in values.items() if value))


def picture(path):
    """Red, green, blue and opacity, with row 0 at the bottom as in FITS."""
    with Image.open(path) as image:
        return np.asarray(image.convert("RGBA"))[::-1]


def tiles(folder, order=None, suffix="fits", **options):
    order = properties(folder)["hips_order"] if order is None else order
    paths = folder.glob(f"Norder{order}/Dir*/Npix*.{suffix}")
    read = picture if suffix == "png" else lambda path: fits.getdata(path, memmap=False, **options)
    return {int(path.stem[4:]): read(path) for path in paths}


def in_nested_order(tile):
    x, y, _ = healpy.pix2xyf(len(tile), np.arange(len(tile) ** 2), nest=True)
    return tile[len(tile) - 1 - x, y]


def nested_map(folder, order=None, suffix="fits", blank=np.nan):
    order = int(properties(folder)["hips_order"]) if order is None else order
    found = {index: in_nested_order(tile) for index, tile in tiles(folder, order, suffix).items()}
    some = next(iter(found.values()))
    return np.concatenate([found[at] if at in found else np.full_like(some, blank) for at in range(12 * 4**order)])


def decoded(content):
    """The pixels of a PNG, or any other file as it is. ISA-L now and then compresses equal data to other bytes."""
    return picture(io.BytesIO(content)).tobytes() if content and content.startswith(b"\x89PNG") else content


def contents(folder):
    return {path.relative_to(folder): decoded(path.read_bytes()) for path in folder.rglob("*") if path.is_file()}
