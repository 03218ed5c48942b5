"""Redraw the pictures of the manual from the synthetic samples."""

import re
import tempfile
from contextlib import chdir
from pathlib import Path

import healpy
import numpy as np
from astropy.io import fits
from matplotlib.figure import Figure
from PIL import Image

import hpxtool

DOCS = Path(__file__).parent.parent
SKY = DOCS.parent / "sample_data" / "dust_nested.fits"
RECIPES = SKY.with_name("recipes")
WIDTH = 1400


def save(name, pictures, per_row, width=WIDTH):
    """Save the pictures side by side as one figure, small enough to keep in the repository."""
    images = [Image.open(path).convert("RGB") for path in pictures]
    widths = [max(image.width for image in images[column::per_row]) for column in range(per_row)]
    rows = [images[start : start + per_row] for start in range(0, len(images), per_row)]
    heights = [max(image.height for image in row) for row in rows]
    page = Image.new("RGB", (sum(widths), sum(heights)), "white")
    for number, image in enumerate(images):
        row, column = divmod(number, per_row)
        page.paste(image, (sum(widths[:column]) + (widths[column] - image.width) // 2, sum(heights[:row])))
    page.thumbnail((width, width), Image.Resampling.LANCZOS)
    page.quantize(255, Image.Quantize.FASTOCTREE, dither=Image.Dither.NONE).save(DOCS / "figures" / name, optimize=True)


def draw_graticules(path):
    figure = Figure((11, 8.5), layout="constrained")
    panels = figure.subplot_mosaic("ab;ac;ad", width_ratios=[1, 1.25], height_ratios=[1 / 2, 1 / 3, 1 / 4])
    for h, axes in enumerate(panels.values(), 1):
        projection, lat = hpxtool.Projection(h), np.linspace(-90, 90, 721)
        for west in np.linspace(-180, 180, h, endpoint=False):
            # Each facet's longitudes are drawn separately, so that no line crosses a gap.
            edges = np.array([west + 1e-9, west + 360 / h - 1e-9])
            for lon in np.arange(np.ceil(west / 15) * 15, edges[1], 15):
                axes.plot(*projection.sky_to_plane(lon, lat), color="#3b6ea5", linewidth=0.5)
            for parallel in range(-75, 76, 15):
                axes.plot(*projection.sky_to_plane(edges, parallel), color="#3b6ea5", linewidth=0.5)
            for edge, caps_only in zip(edges, (west > -180, edges[1] < 179), strict=True):
                shown = np.where(caps_only & (np.abs(lat) < projection.transition_latitude), np.nan, lat)
                axes.plot(*projection.sky_to_plane(edge, shown), color="black", linewidth=1.2)
        axes.set(title=f"H = {h}", aspect="equal")
        axes.axis("off")
    figure.savefig(path, dpi=130)
    return path


def write_probability_map(path):
    """Write a probability map with a short arc, as two gravitational-wave detectors would give."""
    directions = np.transpose(healpy.pix2vec(256, np.arange(12 * 256**2)))
    axis, peak = healpy.ang2vec([150, 172], [10, 24], lonlat=True)
    off_arc = np.arccos(directions @ axis) - np.arccos(peak @ axis)
    weights = np.exp(-0.5 * (off_arc / 0.015) ** 2 + (directions @ peak - 1) / 0.08**2)
    healpy.write_map(path, weights / weights.sum(), coord="C", column_names=["PROB"], column_units="pix-1", dtype="f8")
    return path


def draw_tutorial_figures(folder, paths):
    """Draw the files that docs/tutorial.md makes."""

    def plot(source, title, **options):
        hpxtool.plot(source, target := next(paths), title=title, **options)
        return target

    image, cutout, field = (folder / name for name in ("image.fits", "cutout.fits", "field.fits"))
    cloud = (280.5, -32.9, 15)
    hpxtool.grid(SKY, image)
    hpxtool.grid(SKY, cutout, region=cloud)
    hpxtool.reproject(SKY, field, region=cloud, region_frame="galactic", to_frame="equatorial")
    save("tutorial-map.png", [plot(SKY, SKY.name, projection="MOL")], 1, width=900)
    save("tutorial-image.png", [plot(image, image.name, facets=True)], 1, width=760)
    save("tutorial-fields.png", [plot(cutout, "cutout.fits (grid)"), plot(field, "field.fits (reproject)")], 2, 1100)


def draw_making_figures(folder, paths):
    """Draw the results of the how-to pages on bin, merge, moc and stamps."""

    def plot(source, title, **options):
        hpxtool.plot(source, target := next(paths), title=title, **options)
        return target

    def made(function, *inputs, **options):
        function(*inputs, target := next(paths).with_suffix(".fits"), **options)
        return target

    galaxies, event = RECIPES / "galaxies.csv", RECIPES / "event.multiorder.fits"
    counts = made(hpxtool.bin, galaxies, nside=16, to_frame="galactic")
    save("density-map.png", [plot(counts, "masked.fits", projection="MOL", mask=SKY.with_name("mask.fits"))], 1, 900)

    rows, parts = np.loadtxt(galaxies, delimiter=",", skiprows=1), {}
    for number in range(3):
        np.savetxt(
            part := folder / "part.csv", rows[rows[:, 0] // 120 == number], "%g", ",", header="ra,dec,z", comments=""
        )
        parts[f"counts/{number}.fits"] = made(hpxtool.bin, part, nside=16, partial=True)
    parts["total.fits"] = made(hpxtool.merge, list(parts.values()), overlap="sum")
    save("job-array.png", [plot(path, name, projection="MOL", vmin=0, vmax=15) for name, path in parts.items()], 2)

    patch = made(hpxtool.grid, SKY, region=(280.5, -32.9, 12))
    with fits.open(patch, mode="update") as hdus:
        hdus[0].data[:] = np.minimum(hdus[0].data, np.nanpercentile(hdus[0].data, 60))
    maps = {SKY.name: SKY, "cleaned.fits": made(hpxtool.merge, [SKY, patch], overlap="last")}
    view = {"region": (280.5, -32.9, 20), "projection": "TAN", "vmin": 0, "vmax": 8, "scale": "linear"}
    save("paste-back.png", [plot(path, name, **view) for name, path in maps.items()], 2, 1100)

    field, view = made(hpxtool.moc, event, box="192,200,-16,-8"), {"region": (197, -15, 16), "projection": "TAN"}
    save(
        "footprint.png",
        [plot(event, event.name, contours=(50, 90), **view), plot(event, "--mask field.moc.fits", mask=field, **view)],
        2,
        1100,
    )

    counts, options = made(hpxtool.bin, galaxies, nside=64), {"size": 21, "pixel_size": 0.5}
    one, stack = (
        made(hpxtool.stamps, counts, RECIPES / "clusters.csv", stack=each, **options) for each in (False, True)
    )
    save("stack.png", [plot(one, "one stamp"), plot(stack, "stack.fits")], 2, 1100)


def draw_python_panels(folder):
    """Run the last recipe of the Python page."""
    *_, recipe = re.findall(r"```python\n(.*?)```", (DOCS / "how-to" / "python.md").read_text(), re.DOTALL)
    (folder / "sample_data").symlink_to(SKY.parent.resolve())
    with chdir(folder):
        exec(recipe, {})
    save("panels.png", [folder / "panels.png"], 1, width=1100)


def main(folder):
    paths = (folder / f"{number}.png" for number in range(99))

    def plot(title, convert=None, *, facets=True, **options):
        source, target = SKY, next(paths)
        if convert:
            source = target.with_suffix(".fits")
            convert(SKY, source, **options)
        hpxtool.plot(source, target, title=title, facets=facets)
        return target

    def grid(option, *values):
        return [plot(f"--{option} {value}", hpxtool.grid, **{option: value}) for value in values]

    save("sky.png", [plot("A synthetic sky", facets=False)], 1, width=640)
    draw_tutorial_figures(folder, paths)
    sky, field = next(paths), next(paths)
    hpxtool.plot(SKY, sky, projection="MOL", cmap="magma", scale="log", title="--projection MOL")
    title = "--projection TAN --contours 50,90"
    event = write_probability_map(folder / "event.fits")
    hpxtool.plot(event, field, projection="TAN", contours=[50, 90], title=title)
    save("plots.png", [sky, field], 2)
    overlays = {"points": RECIPES / "clusters.csv", "outline": SKY.with_name("mask.fits"), "label": "Dust [MJy/sr]"}
    hpxtool.plot(SKY, sky, projection="AIT", to_frame="equatorial", title="", overwrite=True, **overlays)
    save("overlays.png", [sky], 1, width=1000)
    save("facet4.png", grid("facet4", "duplicate", "split", "join", "join-upper-right"), 2)
    save("polar.png", grid("layout", "north", "south"), 2)
    save("upright.png", grid("layout", "upright"), 1)
    save("faces.png", [plot(f"--faces {count}", hpxtool.cubeface, faces=count) for count in (6, 12)], 2)
    cells = [
        plot(f"--scheme {scheme} --resolution {n}", hpxtool.resample, facets=False, scheme=scheme, resolution=n)
        for scheme, n in (("triangular", 5), ("hexagonal", 16))
    ]
    save("cells.png", cells, 1)
    hpxtool.plot(RECIPES / "weather.nc", earth := next(paths), at="time=2020-01-01T12:00", projection="MOL")
    save("earth.png", [earth], 1, width=900)
    draw_making_figures(folder, paths)
    draw_python_panels(folder)
    save("projections.png", [draw_graticules(next(paths))], 1)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary))
