"""What people do by habit in a notebook gives the right values, or a message that names the cause."""

import inspect
import warnings

import healpy
import matplotlib
import matplotlib.figure
import numpy as np
import pandas
import pytest
import xarray
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal

import hpxtool
from hpxtool import HpxNotice, HpxWarning, InputError, Map
from tests.support import SAMPLES

LON, LAT = healpy.pix2ang(8, np.arange(768), nest=True, lonlat=True)
CRS = xarray.DataArray(0, attrs={"grid_mapping_name": "healpix", "healpix_nside": 8, "healpix_order": "nest"})
TAS = xarray.DataArray(
    270 + LAT / 3 + np.arange(4)[:, None],
    {"time": pandas.date_range("2020", periods=4), "crs": CRS},
    ("time", "cell"),
    "tas",
    {"units": "K"},
)
LATS, LONS = np.arange(-89, 90, 2.0), np.arange(0, 360, 2.0)
REANALYSIS = xarray.DataArray(270 + LATS[:, None] / 3 + 0 * LONS, {"lat": LATS, "lon": LONS}, name="t2m")


def quietly():
    return warnings.catch_warnings(action="error")


@pytest.mark.parametrize("dtype", ["i8", "u1", "bool"])
def test_healpy_sees_the_blanks_of_integers(dtype):
    values = np.ma.array(np.ones(48, dtype), mask=np.arange(48) % 4 == 0)
    found = Map.from_array(values, ordering="nested").to_numpy(blank=healpy.UNSEEN)
    assert_array_equal(np.asarray(found), np.where(values.mask, healpy.UNSEEN, 1))
    assert_array_equal(healpy.ud_grade(found, 1, order_in="NESTED"), 1)


def test_a_float_blank_is_refused_if_floats_would_change_the_integers():
    values = np.ma.array(np.full(12, 2**60 + 1), mask=np.arange(12) == 0)
    with pytest.raises(InputError, match="no float can hold"):
        Map.from_array(values, ordering="ring").to_numpy(blank=healpy.UNSEEN)


def test_a_map_is_not_taken_for_an_array():
    with pytest.raises(TypeError, match="call to_numpy"):
        np.asarray(hpxtool.open(TAS[0]))
    with pytest.raises(InputError, match=r"has shape \(768, 3\)"):
        Map.from_array(np.ones((768, 3)), ordering="ring")


def test_the_counts_of_a_cube_without_its_bands_get_the_note_on_totals():
    hdu = fits.BinTableHDU.from_columns([fits.Column(f"CHANNEL{at}", "D", array=np.ones(48)) for at in (1, 2)])
    with pytest.warns(HpxNotice, match="the total is not kept"):
        hpxtool.open(hdu, ordering="ring", frame="galactic").to_nside(1)


def test_a_ratio_of_counts_is_not_summed_in_silence():
    counts = hpxtool.bin(SAMPLES / "recipes/galaxies.csv", nside=4)
    dataset, table = counts.to_xarray(), counts.to_table()
    with quietly():
        assert hpxtool.open(dataset).to_nside(1).to_numpy().sum() == 7000
        assert hpxtool.open(table).to_nside(1).to_numpy().sum() == 7000
    with xarray.set_options(keep_attrs=True):
        ratio = hpxtool.open((dataset.COUNT / 2).rename("ratio"))
    with pytest.warns(HpxNotice, match="ratio is not averaged, because of attributes"):
        ratio.to_nside(1)
    table["COUNT"] = table["COUNT"] / 2
    table.rename_column("COUNT", "ratio")
    assert_allclose(hpxtool.open(table).to_nside(1).to_numpy().sum(), 7000 / 2 / 16)


@pytest.mark.parametrize("attributes", [{"flag_values": [1, 2]}, {"standard_name": "cell_area"}])
@pytest.mark.parametrize("chunks", [None, {"time": 2}])
def test_a_rule_from_attributes_that_may_be_inherited_gets_a_note(attributes, chunks):
    given = TAS.assign_attrs(attributes)
    with pytest.warns(HpxNotice, match="tas is not averaged"):
        hpxtool.open(given.chunk(chunks) if chunks else given, nside=2)


def test_the_sign_convention_of_u_outlives_the_attributes_of_a_dataset(tmp_path):
    with fits.open(SAMPLES / "iqu_ring.fits") as hdus:
        hdus[1].header["POLCCONV"] = "IAU"
        sky = hpxtool.open(hdus, columns=["Q_STOKES", "U_STOKES"], nside=4)
        expected = hpxtool.reproject(sky, projection="healpix", to_frame="icrs").to_numpy()
        bare = xarray.Dataset(dict(sky.to_xarray().load().data_vars))
    hpxtool.convert(bare, tmp_path / "bare.nc")
    for given in (hpxtool.open(bare), tmp_path / "bare.nc"):
        assert_array_equal(hpxtool.reproject(given, projection="healpix", to_frame="icrs").to_numpy(), expected)


@pytest.mark.parametrize("like", [TAS, TAS.chunk(time=1), hpxtool.open(TAS)], ids=["array", "dask", "map"])
def test_a_map_as_the_template_gives_its_grid(like):
    assert abs(TAS[0] - hpxtool.reproject(REANALYSIS, like=like).t2m).max() < 0.2
    with pytest.raises(hpxtool.OptionError, match="is a map"):
        hpxtool.reproject(REANALYSIS, like=like, nside=4)


def test_a_map_as_the_template_gives_its_frame():
    like, path = Map.from_array(np.zeros(192), ordering="nested", frame="fk4"), SAMPLES / "iqu_ring.fits"
    expected = hpxtool.reproject(path, projection="healpix", nside=4, to_frame="fk4", to_ordering="nested")
    found = hpxtool.reproject(path, like=like)
    assert repr(found) == repr(expected)
    assert_array_equal(found.to_numpy(), expected.to_numpy())


def test_mixing_two_orderings_is_noticed():
    with pytest.warns(HpxNotice, match="The result is in ring ordering"):
        ring = hpxtool.reproject(REANALYSIS, nside=8).t2m
    with pytest.warns(HpxWarning, match="match the other ordering"):
        hpxtool.open((TAS[0] - ring).assign_coords(crs=CRS).rename("bias"))


def test_values_outlive_the_map_that_gave_their_centres():
    with hpxtool.open(TAS) as sky:
        doubled = sky.to_xarray().tas * 2
    assert_array_equal(hpxtool.open(doubled).to_numpy(), TAS * 2)


def test_a_variable_that_has_lost_its_grid_mapping_is_refused_as_a_map_and_as_a_mask():
    lost = TAS[0].drop_vars("crs").assign_attrs(grid_mapping="crs")
    for source, options in ((lost, {}), (TAS, {"mask": lost})):
        with pytest.raises(InputError, match=r"set_coords\('crs'\)"):
            hpxtool.open(source, **options)


def test_an_array_of_the_shape_of_the_map_masks_each_plane():
    with quietly():
        found = hpxtool.open(TAS, mask=(TAS > 275).values).to_numpy()
    assert_array_equal(found, TAS.where(TAS > 275))


def test_an_array_of_another_nside_as_a_mask_gets_a_note():
    with pytest.warns(HpxNotice, match="read as a map of nside 2, in nested ordering"):
        hpxtool.open(TAS).mask(np.arange(100, 148))


def test_cells_that_count_from_one_get_a_note():
    with pytest.warns(HpxNotice, match="counts from 1"):
        hpxtool.open(TAS.assign_coords(cell=np.arange(1, 769)))


def test_one_time_step_needs_no_note():
    with quietly():
        assert hpxtool.open(TAS[2]).to_xarray().time == TAS.time[2]


def test_an_axis_of_intervals_is_read():
    means = TAS.groupby_bins("time.day", [0, 2, 4]).mean()
    assert_array_equal(hpxtool.open(means).to_xarray().tas, means)
    assert_array_equal(hpxtool.open(means).to_numpy(), means)


def test_faces_are_read_in_the_orientation_that_they_state():
    faces = hpxtool.map_to_faces(TAS.to_dataset(), ordering="nested", orientation="dlwp")
    assert_array_equal(hpxtool.faces_to_map(faces, ordering="nested").tas, TAS)


def test_a_plot_takes_a_colormap():
    colormap = matplotlib.colormaps["RdBu"].resampled(5)
    drawn = hpxtool.plot(TAS[0], ax=matplotlib.figure.Figure().add_subplot(), cmap=colormap)
    assert_array_equal(drawn.image.cmap(np.linspace(0, 1, 50)), colormap(np.linspace(0, 1, 50)))


def test_help_shows_a_signature_without_the_long_annotations():
    signature = inspect.signature(hpxtool.sample)
    assert str(signature).startswith("(source, catalogue, target=None, *, method='nearest'")
    assert "Table" in str(signature.parameters["catalogue"].annotation)


@pytest.mark.parametrize("form", ["map", "dataset", "dask", "fits", "nc", "zarr"])
@pytest.mark.parametrize(
    "options",
    [
        {"method": "nearest", "select": {"time": slice(1, 3)}},
        {"method": "area", "reduce": "max", "mask": LAT > 0},
        {"collapse": {"time": "mean"}, "coverage": True},
        {"mask": (TAS > 275).values, "invert_mask": True, "partial": True},
    ],
    ids=["select", "reduce", "collapse", "mask of planes"],
)
def test_a_map_as_the_template_equals_naming_its_grid_with_any_other_option(tmp_path, form, options):
    given = TAS.to_dataset().assign(count=TAS.astype("i2").drop_attrs(deep=False))
    like = Map.from_array(np.zeros(192), ordering="ring", frame="earth")
    expected = hpxtool.reproject(hpxtool.open(given), projection="healpix", nside=4, to_ordering="ring", **options)
    if form in ("map", "dataset", "dask"):
        source = {"map": hpxtool.open(given), "dataset": given, "dask": given.chunk(time=2)}[form]
        found = hpxtool.reproject(source, like=like, **options)
    else:
        hpxtool.reproject(given, found := tmp_path / f"out.{form}", like=like, **options)
    found = hpxtool.open(found)
    assert (found.nside, found.ordering, found.names) == (4, "ring", expected.names)
    for name in expected.names:
        assert_array_equal(*(np.ma.filled(each.select(name).to_numpy() * 1.0, np.nan) for each in (found, expected)))
