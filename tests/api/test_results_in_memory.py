"""Without a target, every function returns an object that equals the file that it would write."""

import io
import tempfile

import healpy
import mocpy
import numpy as np
import pytest
import xarray
from astropy.io import fits
from astropy.table import Table
from numpy.testing import assert_array_equal

import hpxtool
from tests.laws.forms import Folder, assert_same, read
from tests.laws.model import random_map
from tests.laws.test_laws import joined, positions, random_steps

pytestmark = [pytest.mark.parametrize("seed", range(3)), pytest.mark.filterwarnings("ignore::hpxtool.HpxWarning")]


@pytest.fixture
def folder(tmp_path, seed, request):
    return Folder(tmp_path, np.random.default_rng([seed, *request.node.name.encode()]))


def random_input(folder):
    """Return a map in any form, and options for reading it."""
    columns = random_map(folder.random, 4, planes=folder.pick((1, 3)))
    steps = [step for step in random_steps(folder, columns)[0] if "region_frame" not in step]
    options = joined(steps)
    rules = {name: rule for name, rule in options.pop("reduce", {}).items() if rule not in ("mode", "median")}
    return folder.write(columns), options | ({"reduce": rules} if rules else {})


def catalogue(folder, count=40):
    lon, lat = positions(folder, count)
    return Table({"ra": lon, "dec": lat, "z": folder.random.random(count)})


def without_temporary_files(monkeypatch, function, *arguments, **options):
    with monkeypatch.context() as patch:
        patch.setattr(tempfile, "tempdir", "/no/such/folder")
        patch.setenv("TMPDIR", "/no/such/folder")
        return function(*arguments, **options)


IMAGE_OPTIONS = {
    "grid": [{}, {"cube": True}, {"layout": "upright"}, {"region": (10, 20, 40)}],
    "cubeface": [{}, {"faces": 12}, {"extensions": True}],
    "resample": [{"scheme": "triangular"}, {"scheme": "hexagonal", "resolution": 2}],
    "stamps": [{"size": 3}, {"size": 5, "stack": True, "pixel_size": 20}],
    "reproject": [{"pixel_size": 20}, {"to_frame": "galactic", "region": (10, 20, 40), "method": "nearest"}],
}


@pytest.mark.parametrize("name", IMAGE_OPTIONS)
@pytest.mark.usefixtures("thick_strips")
def test_an_hdu_list_has_the_bytes_of_the_file(folder, name, monkeypatch):
    source, options = random_input(folder)
    options |= folder.pick(IMAGE_OPTIONS[name])
    inputs = [hpxtool.open(source) if isinstance(source, xarray.Dataset) else source]
    inputs += [catalogue(folder, 3)] if name == "stamps" else []
    function, path, content = getattr(hpxtool, name), folder.new("fits"), io.BytesIO()
    function(*inputs, path, **options)
    hdus = without_temporary_files(monkeypatch, function, *inputs, **options)
    assert isinstance(hdus, fits.HDUList)
    # astropy turns integers with blanks into floats, so both go through astropy.
    hdus.writeto(content)
    fits.open(io.BytesIO(path.read_bytes())).writeto(expected := io.BytesIO())
    assert content.getvalue() == expected.getvalue()
    assert hdus[0].data is None or hdus[0].data.flags.writeable


def map_call(folder, name):
    """Return the input and the options of a call that gives a map."""
    source, options = random_input(folder)
    options |= folder.pick([{}, {"partial": False}, {"partial": True}, {"to_ordering": "nested"}])
    if name == "ungrid":
        return hpxtool.grid(source), options
    if name == "merge":
        return [source, source], options | {"overlap": "max"}
    if name == "reproject":
        return hpxtool.open(source), options | {"projection": "healpix", "to_frame": "galactic"}
    if name == "bin":
        return catalogue(folder), {"nside": 2, "reduce": ["z=mean", "z=max"], "partial": options.get("partial")}
    return source, options


@pytest.mark.parametrize("name", ["convert", "ungrid", "merge", "bin", "reproject"])
def test_a_map_equals_the_file(folder, name, monkeypatch):
    (source, options), function = map_call(folder, name), getattr(hpxtool, name)
    sky = without_temporary_files(monkeypatch, function, source, **options)
    for suffix in ("fits", "nc"):
        path, again = folder.run(function, source, suffix, **options), folder.new(suffix)
        sky.write(again)
        facts, own = hpxtool.info(path), hpxtool.info(again)
        assert own | {"file": ""} == facts | {"file": ""}
        assert (sky.nside, sky.ordering, sky.frame) == (facts["nside"], facts["ordering"], facts["frame"])
        assert_same(read(again), read(path), rtol=0, atol=0)
        # The meaning of each column is the same too, so that a later step gives the same values.
        assert_same(folder.result(sky, nside=1), folder.result(path, nside=1))


def test_a_moc_equals_the_file(folder):
    source, options = folder.pick([random_input(folder), (catalogue(folder), {"radius": 5, "nside": 32})])
    expected = mocpy.MOC.from_fits(folder.run(hpxtool.moc, source, "fits", **options))
    found = hpxtool.moc(source, **options)
    assert (found, found.max_order) == (expected, expected.max_order)


def saved_dataset(folder, function, source, **options):
    with xarray.open_dataset(folder.run(function, source, "nc", **options)) as dataset:
        return dataset.load()


def test_a_dataset_equals_the_netcdf_file(folder):
    source, options = random_input(folder)
    sky = hpxtool.open(source, **options)
    found, expected = sky.to_xarray(), saved_dataset(folder, hpxtool.convert, sky)
    lon, lat = healpy.pix2ang(sky.nside, found.cell.values, nest=sky.ordering == "nested", lonlat=True)
    np.testing.assert_allclose([found.lon, found.lat], [lon, lat], atol=1e-10)
    assert found.crs.attrs == expected.crs.attrs | {"healpix_frame": "equatorial", "healpix_frame_system": "ICRS"}
    found = found.drop_vars(["lon", "lat"]).assign_coords(crs=expected.crs).compute()
    if not source_has_dask(source):  # with Dask, a partial map also lists cells that turn out to be blank
        xarray.testing.assert_identical(found, expected)
    xarray.testing.assert_allclose(found.sel(cell=expected.cell), expected)


def source_has_dask(source):
    return (isinstance(source, xarray.Dataset) and bool(source.chunks)) or isinstance(source, hpxtool.Map)


def test_a_reprojected_dataset_equals_the_netcdf_file(folder):
    source, options = random_input(folder)
    dataset = hpxtool.open(source).to_xarray()
    dataset = folder.chunked(dataset) if folder.random.random() < 0.6 else dataset
    options |= folder.pick([{"pixel_size": 20}, {"pixel_size": 10, "to_frame": "galactic"}])
    found, expected = (
        hpxtool.reproject(dataset, **options),
        saved_dataset(folder, hpxtool.reproject, dataset, **options),
    )
    xarray.testing.assert_allclose(found.compute(), expected)
    assert {name: each.attrs for name, each in found.items()} == {name: each.attrs for name, each in expected.items()}

    image = folder.chunked(expected) if folder.random.random() < 0.6 else expected
    back = hpxtool.reproject(image, nside=2).drop_vars(["lon", "lat"])
    xarray.testing.assert_allclose(back.compute(), saved_dataset(folder, hpxtool.reproject, expected, nside=2))


def test_an_array_equals_the_npy_file(folder):
    columns = random_map(folder.random, 4, ["TEMP", "FLUX"], planes=folder.pick((1, 3)))
    sky, ordering = hpxtool.open(folder.write(columns, "nc")), folder.pick(("ring", "nested"))
    assert_array_equal(sky.to_numpy(ordering), np.load(folder.run(hpxtool.convert, sky, "npy", to_ordering=ordering)))
