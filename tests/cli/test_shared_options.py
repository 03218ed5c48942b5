"""Each shared option that a command lists changes its result, and the others are still accepted."""

import inspect
import re
import warnings
from contextlib import chdir
from functools import cache
from pathlib import Path

import click
import numpy as np
import pytest
import xarray
from astropy.io import fits

import hpxtool
from hpxtool.cli.main import main
from hpxtool.plotting import figure, scenes
from hpxtool.shared_options import DECLARATIONS, RegionOptions
from tests.support import messages_of, table_hdu, write_hdus, write_map

NEEDED = {
    "cubeface": {"faces": 12},
    "hips": {"format": "fits"},
    "info": {"stats": True},
    "stamps": {"size": 1, "method": "nearest"},
}
# resample is slow, and reads its map by the same call as cubeface.
COMMANDS = ["convert", "grid", "merge", "moc", "plot", "reproject", "sample", "ungrid", *NEEDED]

# For each keyword: a value, an input, and the other options beside which it has an effect.
CASES = {
    "columns": ("W", "map.fits", {}),
    "select": ("time=1", "cube.nc", {"frame": "icrs"}),
    "at": ("time=20", "cube.nc", {"frame": "icrs"}),
    "collapse": ("time=min", "cube.nc", {"frame": "icrs"}),
    "hdu": (2, "map.fits", {}),
    "ordering": ("nested", "map.fits", {}),
    "default_ordering": ("ring", "unordered.fits", {}),
    "frame": ("galactic", "map.fits", {}),
    "default_frame": ("galactic", "frameless.fits", {}),
    "orientation": ("north-cw", "faces.npy", {"frame": "icrs"}),
    "trust_wcs": (True, "flipped.fits", {}),
    "blank": (1, "map.fits", {}),
    "stokes": ("QU", "map.fits", {}),
    "mask": ("mask.fits", "map.fits", {}),
    "invert_mask": (True, "map.fits", {"mask": "mask.fits"}),
    "exclude": ("mask.fits", "map.fits", {}),
    "region": ("10,10,40", "map.fits", {}),
    "box": ("10,90,0,40", "map.fits", {}),
    "region_frame": ("galactic", "map.fits", {"region": "10,10,40"}),
    "credible": (20, "probability.fits", {}),
    "nside": (1, "map.fits", {}),
    "reduce": ("min", "mask.fits", {"nside": 1}),
    "coverage": (True, "map.fits", {"nside": 1}),
    "weight": ("W", "map.fits", {"nside": 1}),
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    generator = np.random.default_rng(0)

    def scattered(*shape):
        return generator.choice([np.nan, np.nan, 1, 2, 3, 4], shape)

    with chdir(tmp_path_factory.mktemp("inputs")):
        values, mask = scattered(48), {"MASK": generator.integers(2, size=48).astype("f4")}
        columns = {"T": values, "W": scattered(48)}
        write_hdus("map.fits", table_hdu(columns, COORDSYS="C"), table_hdu(mask, COORDSYS="C"))
        write_map("mask.fits", mask, COORDSYS="C")
        write_map("unordered.fits", values, ORDERING=None)
        write_map("frameless.fits", values, COORDSYS=None)
        write_map("probability.fits", {"PROB": 0.1 * 0.9 ** np.arange(48)}, COORDSYS="C")
        np.save("faces.npy", scattered(12, 2, 2))
        attributes = {"grid_name": "healpix", "level": 1, "indexing_scheme": "nested"}
        coordinates = {"time": [10.0, 20.0], "cell_ids": ("cell", np.arange(48), attributes)}
        xarray.Dataset({"MASK": (("time", "cell"), scattered(2, 48) - 1)}, coordinates).to_netcdf("cube.nc")
        with fits.open(hpxtool.grid("map.fits", "flipped.fits", columns=1, layout="north").name, "update") as hdus:
            hdus[0].data = hdus[0].data[::-1]
        np.savetxt("rows.csv", generator.uniform([0, -80], [360, 80], (20, 2)), delimiter=",", header="ra,dec")
        return Path.cwd()


@pytest.fixture(autouse=True)
def _in_folder_and_without_drawing(folder, monkeypatch):
    def undrawn(scene, *_, **__):
        return repr((scene.frame, scene.quantity.name)).encode() + scene.panels[0].values.tobytes()

    monkeypatch.chdir(folder)
    monkeypatch.setattr(figure, "render", undrawn)
    monkeypatch.setattr(scenes, "MAX_SIDE", 32)


def result(command, source, **options):
    """Return what a function writes, without the HISTORY that would record even an option that did nothing."""
    function, options = getattr(hpxtool, command), NEEDED.get(command, {}) | options
    if command == "info":
        return function(source, **options)
    target = Path(command + {"plot": ".png", "hips": "", "sample": ".csv"}.get(command, ".fits"))
    inputs = {"merge": [[source]], "sample": [source, "rows.csv"], "stamps": [source, "rows.csv"]}
    if command == "merge":  # which replaces no map that it does not recognise
        target.unlink(missing_ok=True)
    function(*inputs.get(command, [source]), target, overwrite=True, **options)
    files = [target / "properties", *sorted(target.rglob("*.fits"))] if target.is_dir() else [target]
    return re.sub(rb"HISTORY .{72}| ", b"", b"".join(file.read_bytes() for file in files))


def listed_keywords(name):
    command = main.get_command(None, name)
    context = click.Context(command)
    records = [record for section in command.help_sections(context).values() for record in section]
    return {each.name for each in command.params if each.get_help_record(context) in records}


def test_every_option_for_reading_has_a_case():
    assert CASES.keys() == RegionOptions.__annotations__.keys() - {"max_size", "progress"}


@pytest.mark.parametrize("command", COMMANDS)
def test_each_option_for_reading_that_is_described_has_an_effect(command):
    described = set(re.findall(r"^(\w+) : ", inspect.getdoc(getattr(hpxtool, command)), re.MULTILINE))
    assert listed_keywords(command) & DECLARATIONS.keys() <= described
    if command in ("cubeface", "ungrid"):  # each gives one keyword a meaning of its own
        described.remove("orientation" if command == "cubeface" else "ordering")

    @cache
    def without_option(source, **options):
        try:
            return result(command, source, **options)
        except hpxtool.InputError:
            return None

    idle = []
    for keyword in described & CASES.keys():
        value, source, others = CASES[keyword]
        with warnings.catch_warnings(action="ignore"):
            if result(command, source, **others, **{keyword: value}) == without_option(source, **others):
                idle.append(keyword)
    assert idle == []


@pytest.mark.parametrize(
    ("command", "keyword", "warning"),
    [
        ("hips", "coverage", "coverage=True has no effect"),
        ("plot", "coverage", "coverage=True has no effect"),
        ("moc", "coverage", "coverage=True has no effect"),
        ("moc", "stokes", "`stokes` has no effect"),
        ("moc", "weight", "`weight` has no effect"),
        ("plot", "weight", None),
        ("reproject", "weight", None),
        ("stamps", "weight", None),
    ],
)
def test_an_unlisted_option_is_accepted_and_warns_unless_it_has_an_effect(command, keyword, warning):
    assert keyword not in listed_keywords(command)
    assert f"\n{keyword} : " not in inspect.getdoc(getattr(hpxtool, command))
    value, source, others = CASES[keyword]
    if warning:
        assert f"Warning: {warning}" in messages_of(result, command, source, **others, **{keyword: value})
    else:
        assert result(command, source, **others, **{keyword: value}) != result(command, source, **others)


@pytest.mark.filterwarnings("ignore:.*has no effect")
@pytest.mark.parametrize("option", [{"coverage": True}, {"stokes": "I"}, {"weight": "W"}], ids=str)
def test_options_for_values_leave_a_moc_alone(option):
    is_kept = np.arange(192) % 48 < 20
    columns = {"MASK": is_kept} | ({"W": np.where(np.arange(192) < 8, 0.0, np.nan)} if "weight" in option else {})
    sky = hpxtool.Map.from_array(columns, ordering="nested", frame="icrs")
    assert hpxtool.moc(sky, nside=2, **option).sky_fraction == pytest.approx(is_kept.mean())


def test_a_command_takes_a_flag_that_its_help_leaves_out(call):
    assert b"--weight" not in call("moc", "--help").stdout
    done = call("moc", "--quiet", "--overwrite", "--nside", 1, "--weight", "W", "map.fits", "moc.fits")
    assert (done.returncode, done.stderr[:31]) == (0, b"Warning: --weight has no effect")
