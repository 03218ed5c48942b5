"""`reproject`, `--nside` and `plot`, beside CDO, SWarp, `healpy.mollview` and release 0.3."""

import sys
from pathlib import Path

import agreement
import numpy as np
from harness import CDO, remove, require_cdo, require_program
from processes import HPXTOOL, measure, released_hpxtool

HERE = Path(__file__).parent
QUARTER_DEGREE_GRID = "gridtype=lonlat\nxsize=1440\nysize=720\nxfirst=-179.875\nxinc=0.25\nyfirst=-89.875\nyinc=0.25\n"
# The arguments of make_planes.py, and the least speed-up of each task. CDO cannot open Zarr, so it reads the same
# values from netCDF. A task with no target shows where CDO is faster, or that the speed is general.
CDO_INPUTS = {
    "48 planes": (("nc", 48, "nested"), {"nearest": 2, "bilinear": 1.5, "`--nside 32`": 0.6}),
    "48 planes, with blanks": (("nc", 48, "nested", "blanks"), {"bilinear": 5}),
    "48 planes, ring": (("nc", 48, "ring"), {"`--nside 32`": None}),
    "48 planes, Zarr": (("zarr", 48, "nested"), {"bilinear": None, "`--nside 32`": None}),
    "480 planes": (("nc", 480, "nested"), {"bilinear": 1, "`--nside 32`": 1}),
}


def against_cdo(bench):
    """The values vary by 1 K from pixel to pixel, so a tolerance of 0.001 K shows any wrong pixel or weight."""
    require_cdo()
    bench.print_peer_heading()
    grid, ours, theirs = (bench.folder / name for name in ("grid.txt", "ours.nc", "theirs.nc"))
    grid.write_text(QUARTER_DEGREE_GRID)
    to_grid = ["reproject", "--pixel-size", 0.25, "--method"]
    tasks = {
        "nearest": ([*to_grid, "nearest"], f"remapnn,{grid}"),
        "bilinear": ([*to_grid, "bilinear"], f"remapbil,{grid}"),
        "`--nside 32`": (["convert", "--nside", 32], "hpdegrade,nside=32"),
    }
    for name, ((suffix, *description), targets) in CDO_INPUTS.items():
        has_blanks = "blanks" in description
        paths = {each: bench.folder / f"planes.{each}" for each in (suffix, "nc")}
        for path in paths.values():
            measure([sys.executable, HERE / "make_planes.py", path, *description])
        for task, target in targets.items():
            arguments, operator = tasks[task]
            label, peer = f"{name}, {task}", f"CDO `{operator.partition(',')[0]}`"
            commands = [*HPXTOOL, *arguments, paths[suffix], ours], [CDO, "-s", operator, paths["nc"], theirs]
            bench.compare(label, peer, *commands, target, 1 if has_blanks else None)  # CDO then takes about a minute
            # Beside a blank, CDO gives a blank where hpxtool takes the mean of the values that remain.
            # Its `remapnn` takes the pixel with the nearest centre, which near a corner does not hold the position.
            percent = 85 if task == "nearest" else 99
            difference = agreement.of_planes(ours, theirs, percent=percent, where_both_have_data=has_blanks)
            bench.check_agreement(f"{label}: {percent}% of the values", difference, 0.001)
        for path in (*paths.values(), ours, theirs):
            remove(path)


def to_map_against_cdo(bench):
    import xarray

    require_cdo()
    bench.print_peer_heading()
    source, ours, theirs = (bench.folder / name for name in ("grid.nc", "ours.nc", "theirs.nc"))
    for count, target in ((24, 1), (240, None)):
        coordinates = {
            "time": ("time", np.arange(float(count)), {"units": "hours since 2020-01-01"}),
            "lat": ("lat", np.linspace(90, -90, 721), {"units": "degrees_north"}),
            "lon": ("lon", np.arange(1440) / 4, {"units": "degrees_east"}),
        }
        values = 280 + np.random.default_rng(0).random((count, 721, 1440), np.float32)
        xarray.Dataset({"tas": (tuple(coordinates), values, {"units": "K"})}, coordinates).to_netcdf(source)
        commands = (
            [*HPXTOOL, "reproject", "--nside", 256, "--to-ordering", "nested", "--method", "bilinear", source, ours],
            [CDO, "-s", "remapbil,hp256_nested", source, theirs],
        )
        label = f"{count} planes of 721 x 1440 to nside 256, bilinear"
        bench.compare(label, "CDO `remapbil`", *commands, target)
        bench.check_agreement(label, agreement.of_planes(ours, theirs), 0.001)


def against_swarp(bench):
    require_program("SWarp", "swarp")
    bench.print_peer_heading()
    template = bench.out.with_suffix(".head")  # SWarp looks for it under this name
    measure([sys.executable, HERE / "make_image.py", bench.map, template])
    options = {"RESAMPLING_TYPE": "BILINEAR", "SUBTRACT_BACK": "N", "FSCALASTRO_TYPE": "NONE", "WRITE_XML": "N"}
    options |= {"RESAMPLE_DIR": bench.folder, "WEIGHTOUT_NAME": bench.folder / "w.fits", "IMAGEOUT_NAME": bench.out}
    swarp = ["SWarp", bench.map, *(word for key, value in options.items() for word in (f"-{key}", value))]
    ours = [*HPXTOOL, "reproject", "--like", template, "--method", "bilinear", bench.map, bench.image]
    bench.compare("4096 x 4096 TAN image to Galactic, bilinear", "SWarp", ours, swarp, 1)
    # The corners are outside the input, and SWarp writes 0 there. The values are sine waves of amplitude 1.
    bench.check_agreement("SWarp: the middle", agreement.of_images(bench.image, bench.out, border=700), 0.01)


def against_mollview(bench):
    bench.print_peer_heading()
    ours, theirs = bench.folder / "ours.png", bench.folder / "theirs.png"
    for ordering in ("ring", "nested"):
        bench.make_map(2048, ordering, "pattern")
        commands = (
            [*HPXTOOL, "plot", "--projection", "MOL", bench.map, ours],
            [sys.executable, HERE / "peer_mollview.py", bench.map, theirs],
        )
        bench.compare(f"Mollweide plot, nside 2048, {ordering}", "`mollview`", *commands, 1.3)
        brightness = np.array([_brightness_of_sky(ours), _brightness_of_sky(theirs)])
        correlation = np.corrcoef(brightness[:, np.isfinite(brightness).all(axis=0)])[0, 1]
        bench.check_agreement(f"Mollweide plots, {ordering}: 1 - the correlation", 1 - correlation, 0.05)


def area(bench):
    released = released_hpxtool("0.3", bench.folder)
    bench.print_peer_heading()
    bench.make_map(2048, "ring")
    for frame, target in (("galactic", 0.8), ("icrs", 2)):
        arguments = ["reproject", "--pixel-size", 0.5, "--to-frame", frame, bench.map]
        label = f"area, nside 2048 to 0.5 degrees{', in another frame' if frame == 'icrs' else ''}"
        commands = [*HPXTOOL, *arguments, bench.image], [*released, *arguments, bench.out]
        bench.compare(label, "hpxtool 0.3", *commands, target)
        # The map is noise of about 1.5, and an output pixel at a pole holds only a few of its pixels.
        bench.check_agreement(label, agreement.of_images(bench.image, bench.out), 0.02)


def _brightness_of_sky(path):
    """Return the brightness at a lattice of points inside the coloured ellipse of a plot, or NaN on a label."""
    import matplotlib.image

    picture = matplotlib.image.imread(path)[..., :3]
    is_coloured = np.ptp(picture, axis=2) > 0.2
    rows = np.flatnonzero(is_coloured.any(axis=1))
    rows = rows[: np.argmax(np.diff(rows) > 5) + 1]  # the colour bar follows after a gap
    cols = np.flatnonzero(is_coloured[rows].any(axis=0))
    ys, xs = np.mgrid[-1:1:60j, -1:1:120j]
    ys, xs = (each[np.hypot(ys, xs) < 0.95] for each in (ys, xs))
    places = (np.interp(each, (-1, 1), span[[0, -1]]).astype(int) for each, span in ((ys, rows), (xs, cols)))
    return np.where(is_coloured, picture.sum(axis=2), np.nan)[tuple(places)]


SECTIONS = {
    "cdo": against_cdo,
    "cdo-to-map": to_map_against_cdo,
    "swarp": against_swarp,
    "mollview": against_mollview,
    "area": area,
}
