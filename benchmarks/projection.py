"""Time the projection beside astropy.wcs, the pixelisations, and the two text filters.

python benchmarks/projection.py [--points N] [--lines SHORT LONG]
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
from astropy.wcs import WCS
from processes import HPXTOOL, measure

from hpxtool.geometry.pixelisations import pixelisation
from hpxtool.geometry.projection import Projection

SCHEMES = ["healpix", "double", "triangular", "hexagonal"]
RESOLUTION = 2048
BLOCK_LINES = 50_000


def random_sky(count):
    random = np.random.default_rng(1)
    return random.uniform(0, 360, count), np.degrees(np.arcsin(random.uniform(-1, 1, count)))


def best_seconds(function, *arguments):
    def seconds():
        start = time.perf_counter()
        function(*arguments)
        return time.perf_counter() - start

    return min(seconds() for _ in range(3))


def time_arrays(count):
    lon, lat = random_sky(count)
    projection = Projection()
    x, y = projection.sky_to_plane(lon, lat)
    wcs = WCS(naxis=2)
    wcs.wcs.ctype = ["RA---HPX", "DEC--HPX"]
    print(f"| {count:,} points | hpxtool (s) | astropy.wcs (s) |\n|---|---|---|")
    for name, ours, theirs, points in [
        ("sky to plane", projection.sky_to_plane, wcs.wcs_world2pix, (lon, lat)),
        ("plane to sky", projection.plane_to_sky, wcs.wcs_pix2world, (x, y)),
    ]:
        print(f"| {name} | {best_seconds(ours, *points):.2f} | {best_seconds(theirs, *points, 1):.2f} |")
    for scheme in SCHEMES:
        seconds = best_seconds(pixelisation(scheme, RESOLUTION).sky_to_index, lon, lat)
        print(f"| sky to index, {scheme} | {seconds:.2f} | |")


def filter_cases():
    """Yield each command, with a block of its input at full precision."""
    sky = random_sky(BLOCK_LINES)
    yield "project", sky
    yield "project --inverse", Projection().sky_to_plane(*sky)
    for scheme in SCHEMES:
        command = f"locate --scheme {scheme} --resolution {RESOLUTION}"
        yield command, sky
        yield f"{command} --inverse", [pixelisation(scheme, RESOLUTION).sky_to_index(*sky)]


def time_filters(lengths):
    print("| command, start-up included | lines | lines a second | peak memory (MB) |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "input.txt")
        for command, columns in filter_cases():
            block = "".join(" ".join(map(repr, row)) + "\n" for row in np.transpose(columns).tolist())
            for length in lengths:
                repeats = max(length // BLOCK_LINES, 1)
                with source.open("w") as file:
                    file.writelines([block] * repeats)
                seconds, megabytes = measure([*HPXTOOL, *command.split(), source])
                lines = repeats * BLOCK_LINES
                rate = round(lines / seconds, -3)
                print(f"| `{command}` | {lines:,} | {rate:,.0f} | {megabytes:.0f} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--points", type=int, default=10_000_000)
    parser.add_argument("--lines", type=int, nargs=2, default=[1_000_000, 4_000_000], metavar=("SHORT", "LONG"))
    arguments = parser.parse_args()
    time_arrays(arguments.points)
    print()
    time_filters(arguments.lines)


if __name__ == "__main__":
    main()
