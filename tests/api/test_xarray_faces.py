"""`map_to_faces` and `faces_to_map` find the dimensions of xarray objects by name."""

import dask.array as da
import healpy
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import hpxtool
from hpxtool import faces_to_map, map_to_faces
from tests import arrays
from tests.arrays import true_faces

VALUES = np.random.default_rng(0).normal(size=(12, 48))


def weather(ordering="nested"):
    made = arrays.dataset(
        {
            "tas": (("cell", "time"), VALUES.T, {"units": "K"}),
            "land": ("cell", np.arange(48) % 3 == 0),
            "gain": ("sample", np.arange(192)),
        },
        ordering,
        time=xr.date_range("2020", periods=12, freq="MS"),
        cell=np.arange(48),
        height=("cell", np.arange(48.0)),
    )
    return made.assign_attrs(title="weather")


@pytest.mark.parametrize("dims", [("cell", "time"), ("ncells", "member"), ("npix", "month"), ("pixel", "x")])
def test_the_cells_of_a_data_array_need_not_be_last(dims):
    faces = map_to_faces(xr.DataArray(VALUES.T, dims=dims), ordering="ring")
    assert type(faces) is np.ndarray
    assert_array_equal(faces, true_faces(VALUES, "ring"))


@pytest.mark.parametrize(
    ("dims", "shape"), [(None, (48, 192)), (None, (5, 12)), (("sky",), (12,)), (("batch", "sky"), (12, 48))]
)
def test_without_a_known_name_the_last_dimension_still_holds_the_cells(dims, shape):
    values = np.random.default_rng(1).normal(size=shape)
    assert_array_equal(map_to_faces(xr.DataArray(values, dims=dims), ordering="ring"), true_faces(values, "ring"))


@pytest.mark.parametrize("shape", [(48, 192), (5, 12)])
def test_a_doubtful_last_dimension_of_a_data_array_is_used_with_a_warning(shape):
    values = np.random.default_rng(2).normal(size=shape)
    with pytest.warns(hpxtool.HpxWarning, match="The last is used"):
        faces = map_to_faces(xr.DataArray(values, dims=("batch", "sky")), ordering="ring")
    assert_array_equal(faces, true_faces(values, "ring"))


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        (xr.DataArray(np.zeros((48, 192, 5)), dims=("a", "b", "c")), "along a or b"),
        (xr.DataArray(np.zeros((48, 192)), dims=("a", "b")).to_dataset(name="v"), "along a or b"),
        (xr.DataArray(np.zeros((48, 48)), dims=("cell", "pixel")), "along cell or pixel"),
        (xr.DataArray(np.zeros((40, 12)), dims=("cell", "month")), "none is known"),
        (xr.Dataset(), "none is known"),
        (weather().isel(cell=slice(None, None, -1)), "every cell in sequence"),
        (weather().tas.isel(cell=slice(12)), "every cell in sequence"),
        (weather().rename(sample="x"), "already has the name x"),
    ],
)
def test_doubtful_cells_are_refused(given, cause):
    with pytest.raises(hpxtool.InputError, match=cause):
        map_to_faces(given, ordering="nested")


@pytest.mark.parametrize("is_lazy", [False, True])
@pytest.mark.parametrize("pad", [0, 1])
def test_a_dataset_gives_faces_for_each_variable_and_returns(is_lazy, pad):
    given = weather().chunk(time=5) if is_lazy else weather()
    before, options = given.copy(deep=True), {"ordering": "nested", "orientation": "north-cw", "pad": pad}
    faces = map_to_faces(given, **options)
    assert faces.tas.dims == ("time", "face", "y", "x")
    assert isinstance(faces.tas.data, da.Array) == is_lazy
    for name, values in (("tas", VALUES), ("land", given.land.values), ("height", given.height.values)):
        assert_array_equal(faces[name][..., pad : pad + 2, pad : pad + 2], true_faces(values, "nested", "north-cw"))
    back = faces_to_map(faces.transpose("x", "face", ...), **options)
    assert isinstance(back.tas.data, da.Array) == is_lazy
    xr.testing.assert_identical(back, before.drop_vars("cell").transpose(..., "cell"))
    xr.testing.assert_identical(given, before)


def test_the_dimensions_of_faces_are_found_in_a_data_array():
    faces = true_faces(VALUES, "ring")
    for dims, order in ((("t", "face", "y", "x"), (3, 1, 0, 2)), (("t", "face", "height", "width"), (1, 0, 2, 3))):
        given = xr.DataArray(faces, dims=dims).transpose(*(dims[at] for at in order))
        assert_array_equal(faces_to_map(given, ordering="ring"), VALUES)
    assert_array_equal(faces_to_map(xr.DataArray(faces), ordering="ring"), VALUES)
    with pytest.raises(hpxtool.InputError, match="needs the dimensions face, y and x"):
        faces_to_map(weather(), ordering="ring")


def test_the_results_describe_themselves_truly(tmp_path):
    faces = map_to_faces(weather().drop_vars("gain"), ordering="nested", orientation="dlwp")
    ring = faces_to_map(faces, ordering="ring", orientation="dlwp")
    assert_array_equal(ring.tas, [healpy.reorder(each, n2r=True) for each in VALUES])
    for made in (faces, ring):
        source = arrays.save(made, tmp_path / "made.nc")
        hpxtool.convert(source, tmp_path / "back.nc", to_ordering="nested", columns="tas", overwrite=True)
        assert_array_equal(arrays.load(tmp_path / "back.nc").tas, VALUES)


def test_a_contradicted_ordering_or_orientation_gives_a_warning():
    for given in (weather("ring"), weather("ring").tas):
        with pytest.warns(hpxtool.HpxWarning, match='says ring. ordering="nested" overrides'):
            map_to_faces(given, ordering="nested")
    faces = map_to_faces(weather(), ordering="nested", orientation="dlwp")
    with pytest.warns(hpxtool.HpxWarning, match="states the orientation north-cw"):
        faces_to_map(faces, ordering="nested", orientation="west-cw")
