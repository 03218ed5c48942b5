"""netCDF and Zarr as outputs, and the round trips through all three array formats."""

import warnings
from importlib.util import find_spec

import healpy
import healsparse
import netCDF4
import numpy as np
import pytest
import xarray as xr
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import hpxtool
from hpxtool.formats.arrays import output_blocks
from tests import support
from tests.arrays import (
    PLACES,
    any_bits,
    assert_same_bits,
    dataset,
    load,
    notes_of,
    reordered,
    save,
    through_fits,
    true_faces,
)
from tests.support import UNSEEN, corpus, index_map, noise, read, table_bytes, write_map, write_partial

PACKING = {"scale_factor": 0.25, "add_offset": 200.0, "_FillValue": np.int16(-7)}
SUFFIXES = pytest.mark.parametrize("suffix", [".nc", ".zarr"])


@pytest.fixture(scope="module")
def packed(tmp_path_factory):
    """Two leading axes, with floats of any bits and packed integers."""
    floats, integers = any_bits((2, 3, 192), "f4"), any_bits((2, 3, 192), "i2")
    integers[..., 5] = -7
    dims, folder = ("time", "level", "cell"), tmp_path_factory.mktemp("packed")
    made = {"tas": (dims, floats), "pr": (dims, integers, PACKING)}
    return floats, integers, {each: save(dataset(made, each), folder / f"{each}.nc") for each in ("ring", "nested")}


@SUFFIXES
@pytest.mark.parametrize("ordering", ["ring", "nested"])
@pytest.mark.parametrize("orientation", PLACES)
def test_faces_and_back_are_bit_for_bit(tmp_path, packed, suffix, ordering, orientation):
    faces, back = tmp_path / f"faces{suffix}", tmp_path / "back.nc"
    hpxtool.cubeface(packed[2][ordering], faces, faces=12, orientation=orientation)
    hpxtool.ungrid(faces, back)
    found, returned = load(faces, raw=True), load(back, raw=True)
    assert (found.attrs["healpix_orientation"], returned["crs"].indexing_scheme) == (orientation, ordering)
    for name, values in zip(("tas", "pr"), packed, strict=False):
        assert found[name].dims == ("time", "level", "face", "y", "x")
        assert_same_bits(found[name], true_faces(values, ordering, orientation))
        assert_same_bits(returned[name], values)
    assert returned["pr"].attrs.items() >= PACKING.items()


@pytest.mark.parametrize("ordering", ["ring", "nested"])
@pytest.mark.parametrize("orientation", PLACES)
def test_so_they_are_through_npy_which_has_true_values(tmp_path, packed, ordering, orientation):
    floats, integers, paths = packed
    for name, values in (("tas", floats), ("pr", np.where(integers == -7, np.nan, integers * 0.25 + 200))):
        faces, back = tmp_path / f"{name}.npy", tmp_path / f"{name}_back.npy"
        hpxtool.cubeface(paths[ordering], faces, columns=name, orientation=orientation)
        hpxtool.ungrid(faces, back, orientation=orientation, ordering=ordering)
        assert_same_bits(np.load(faces), true_faces(values, ordering, orientation))
        assert_same_bits(np.load(back), values)


@settings(max_examples=16)
@given(
    orderings=st.tuples(*[st.sampled_from(["ring", "nested"])] * 2),
    orientation=st.sampled_from(list(PLACES)),
    suffixes=st.tuples(*[st.sampled_from([".npy", ".nc", ".zarr"])] * 2),
    chunks=st.tuples(st.integers(1, 3), st.sampled_from([16, 100, 64, 256, 768])),
    dtype=st.sampled_from(["f8", "u2", "i1", "?"]),
    first=st.integers(0, 1),
)
def test_large_maps_in_any_chunks_take_the_same_places(
    tmp_path_factory, orderings, orientation, suffixes, chunks, dtype, first
):
    folder, values = tmp_path_factory.mktemp("chunks"), any_bits((3, 768), dtype)
    if values.dtype.kind in "iu" and values.itemsize > 1:
        values[values == netCDF4.default_fillvals[values.dtype.str[1:]]] = 0
    encoding = {"tas": {"chunksizes": chunks, "zlib": True}}
    source = save(dataset(values, orderings[0]), folder / "a.nc", encoding=encoding)
    faces, back = folder / f"faces{suffixes[0]}", folder / f"back{suffixes[1]}"
    with pytest.MonkeyPatch.context() as patch:
        for module in (output_blocks, output_blocks):
            patch.setattr(module, "SMALL_SKY", 200 if ".zarr" in suffixes else 40)
        patch.setattr(output_blocks, "_MAX_BLOCK_BYTES", 500)
        patch.setattr(output_blocks, "_MIN_BLOCK_PIXELS", 16)
        hpxtool.cubeface(source, faces, orientation=orientation, select=f"level={first}:")
        hpxtool.ungrid(faces, back, ordering=orderings[1], orientation=orientation)
    written = [
        np.load(path) if path.suffix == ".npy" else load(path)["tas" if "tas" in load(path) else "VALUE"]
        for path in (faces, back)
    ]
    assert_array_equal(written[0], true_faces(values[first:], orderings[0], orientation), strict=True)
    assert_array_equal(written[1], reordered(values[first:], *orderings), strict=True)


@pytest.mark.parametrize("version", [2, 3])
def test_a_store_goes_chunk_to_chunk_and_keeps_its_version(tmp_path, version):
    values = np.where(index_map(16) < 64, -0.0, noise(16)) * np.ones((3, 1))
    encoding = {"tas": {"chunks": (2, 64), "_FillValue": -999.0}}
    source = save(dataset(values), tmp_path / "a.zarr", zarr_format=version, encoding=encoding)
    hpxtool.cubeface(source, tmp_path / "faces.zarr")
    hpxtool.ungrid(tmp_path / "faces.zarr", tmp_path / "back.zarr")
    old, faces, back = (zarr.open_array(tmp_path / f"{name}.zarr/tas") for name in ("a", "faces", "back"))
    assert (faces.chunks, back.chunks, back.metadata.zarr_format) == ((2, 1, 8, 8), (2, 64), version)
    assert back.compressors == old.compressors
    assert_same_bits(back[:], values)
    assert load(tmp_path / "back.zarr")["tas"].encoding["_FillValue"] == -999


def described():
    lon = healpy.pix2ang(4, np.arange(192), nest=True, lonlat=True)[0]
    attributes = {"units": "K", "long_name": "Température", "valid_range": [-9.0, 9.0]}
    made = dataset(
        {"tas": (("time", "member", "cell"), noise(4) + np.arange(6).reshape(3, 2, 1) / 9, attributes)},
        time=("time", [0, 30, 60], {"units": "days since 2000-01-01", "calendar": "360_day", "bounds": "time_bounds"}),
        time_bounds=(("time", "edge"), [[0, 30], [30, 60], [60, 90]]),
        member=["control", "warm"],
        height=((), 2.0, {"units": "m"}),
        lon=("cell", lon, {"bounds": "lon_bounds"}),
        lon_bounds=(("cell", "corner"), lon[:, None] + np.arange(4)),
    )
    return made.assign(mean=("time", [1.0, 2, 3]), land=("cell", noise(4) > 0)).assign_attrs(title="A run", run=7)


@pytest.mark.parametrize("suffixes", [(".nc", ".zarr"), (".zarr", ".nc")])
def test_attributes_and_coordinates_go_along(tmp_path, suffixes):
    source, faces, back = (tmp_path / f"{name}{suffixes[at % 2]}" for at, name in enumerate(("a", "faces", "back")))
    hpxtool.cubeface(save(described(), source), faces, select="time=1:")
    hpxtool.ungrid(faces, back)
    expected, found = load(source).isel(time=slice(1, None)), load(back)
    assert_array_equal(load(faces)["lon"], true_faces(expected["lon"].values, "nested"))
    assert found.attrs == {"title": "A run", "run": 7, "Conventions": "CF-1.13"}
    assert found["tas"].attrs.pop("grid_mapping") == found["land"].attrs.pop("grid_mapping") == "crs"
    assert found["tas"].attrs.pop("healpix_masks_invalid", 0) == (back.suffix == ".zarr")
    xr.testing.assert_identical(
        found.drop_vars("cell").assign_attrs(Conventions=0), expected.assign_attrs(Conventions=0)
    )


@SUFFIXES
def test_after_nside_they_stay_as_far_as_they_are_true(tmp_path, suffix):
    source, low = save(described(), tmp_path / "a.nc"), tmp_path / f"low{suffix}"
    assert "Left out the old cells' lon" in notes_of(hpxtool.ungrid, source, low, nside=2)
    old, new = load(source), load(low)
    assert_allclose(new["tas"], old["tas"].values.reshape(3, 2, 48, 4).mean(axis=-1))
    assert new["tas"].attrs == {"units": "K", "long_name": "Température", "grid_mapping": "crs"}
    assert set(new.coords) == {"time", "time_bounds", "member", "height", "crs", "cell"}
    xr.testing.assert_identical(new["time"].variable, old["time"].variable)
    assert (new["crs"].refinement_level, "merged by mean" in new.attrs["history"]) == (1, True)


@SUFFIXES
@pytest.mark.parametrize("small_sky", [10, 1 << 20])
def test_a_regional_map_keeps_its_cells(tmp_path, suffix, small_sky, monkeypatch):
    monkeypatch.setattr(output_blocks, "SMALL_SKY", small_sky)
    cells, values = np.r_[100, 3, 77, 191, 20:40], np.arange(48, dtype=np.uint8).reshape(2, 24)
    source = save(dataset(values, nside=4, cell=cells), tmp_path / "a.nc")
    ring, faces, back = (tmp_path / f"{name}{suffix}" for name in ("ring", "faces", "back"))
    hpxtool.ungrid(source, ring, ordering="ring")
    assert_same_bits(load(ring)["tas"].sel(cell=healpy.nest2ring(4, cells)), values)
    hpxtool.cubeface(ring, faces)
    assert load(faces)["tas"].count() == 48
    hpxtool.ungrid(faces, back, ordering="nested")
    assert_array_equal(load(back)["cell"], np.sort(cells))
    assert_same_bits(load(back, raw=True)["tas"].sel(cell=cells), values)


@SUFFIXES
def test_a_fits_table_returns_with_its_types_frame_and_keywords(workspace, suffix):
    floats = np.where(index_map(3) == 2, UNSEEN, noise(3)).astype("f4")
    columns = [
        support.fits_column("Q", floats, unit="K_CMB"),
        support.fits_column("HITS", index_map(3, "u2")),
        support.fits_column("FLAG", index_map(3, "i2"), null=4),
        support.fits_column("GOOD", noise(3) > 0),
    ]
    write_map(workspace.map, columns, COORDSYS="C", EQUINOX=1950.0, POLCCONV="IAU", primary={"OBSERVER": "Me"})
    hpxtool.ungrid(workspace.map, workspace.folder / f"map{suffix}")
    found = load(workspace.folder / f"map{suffix}")
    assert (found["Q"].units, found["HITS"].dtype, found["GOOD"].dtype) == ("K_CMB", np.uint16, bool)
    assert_array_equal(found["FLAG"], np.where(index_map(3) == 4, np.nan, index_map(3)))
    back = workspace.ungrid(workspace.folder / f"map{suffix}")
    assert table_bytes(back) == table_bytes(workspace.map)
    assert [read(back, 1)[1][key] for key in ("COORDSYS", "EQUINOX", "POLCCONV")] == ["C", 1950, "IAU"]
    assert read(back)[1]["OBSERVER"] == "Me"


def test_a_map_without_a_frame_does_not_become_the_earth(workspace):
    hpxtool.ungrid(write_map(workspace.map, noise(1), COORDSYS=None), workspace.folder / "a.nc")
    assert hpxtool.info(workspace.folder / "a.nc")["frame"] is None


@pytest.mark.parametrize("ordering", ["ring", "nested"])
def test_a_few_pixels_of_a_huge_sky_stay_a_few(workspace, ordering):
    pixels = np.array([5, 6, 11 * 4**20 + 12345])
    write_partial(workspace.map, 2**20, pixels, np.array([1, 2, 3], "i4"), ORDERING=ordering.upper())
    hpxtool.ungrid(workspace.map, workspace.folder / "a.nc")
    assert load(workspace.folder / "a.nc")["T"].to_series().to_dict() == dict(zip(pixels, (1, 2, 3), strict=True))
    assert read(workspace.ungrid(workspace.folder / "a.nc"), 1)[0].tolist() == read(workspace.map, 1)[0].tolist()
    with pytest.raises(hpxtool.OutputError, match="above the limit"):
        hpxtool.cubeface(workspace.folder / "a.nc", workspace.folder / "faces.zarr")


@pytest.mark.parametrize("name", ["a.nc", "a.npy"])
def test_a_healsparse_mask_is_false_where_it_has_no_pixel(workspace, name):
    mask = healsparse.HealSparseMap.make_empty(2, 8, bool)
    mask[np.array([3, 500])] = True
    mask.write(str(workspace.map), format="fits")
    hpxtool.ungrid(workspace.map, workspace.folder / name, partial=False)
    found = np.load(workspace.folder / name) if name == "a.npy" else load(workspace.folder / name)["SPARSE"]
    assert_same_bits(found, np.isin(np.arange(768), [3, 500]))


def test_a_partial_map_that_would_list_too_much_is_refused_at_once(workspace):
    write_partial(workspace.map, 1, [3], np.ones(1), ORDERING="NESTED")
    with pytest.raises(hpxtool.OutputError, match="above the limit"):
        hpxtool.ungrid(workspace.map, workspace.folder / "a.nc", nside=2**24)


def test_names_that_a_format_cannot_take_are_changed_and_said(workspace):
    write_map(workspace.map, {name: noise(1, seed=at) for at, name in enumerate(("x", "Ra", "crs"))})
    support.replace_card(workspace.map, "TTYPE2", "TTYPE2  = '../a'")
    notes = notes_of(hpxtool.cubeface, workspace.map, workspace.folder / "a.zarr")
    assert "x to x_, ../a to _._a, crs to crs_" in notes
    assert_array_equal(load(workspace.folder / "a.zarr")["x_"].values.ravel(), noise(1))


def test_a_gamma_ray_cube_gets_its_energy_axis(tmp_path):
    source = corpus("fermi_ccube_galdiffuse.fits")
    hpxtool.ungrid(source, tmp_path / "a.nc", partial=False, ordering="nested")
    found = load(tmp_path / "a.nc")
    assert ((found["energy_bounds"][:, 0] < found["energy"]) & (found["energy"] < found["energy_bounds"][:, 1])).all()
    (cube,) = (each for each in found.data_vars.values() if "cell" in each.dims)
    assert_array_equal(cube, through_fits(source, tmp_path))


@SUFFIXES
def test_xdggs_and_easygems_open_it(workspace, suffix):
    support.need(find_spec("xdggs") and find_spec("easygems"), "xdggs or easygems")
    with warnings.catch_warnings(action="ignore"):
        import easygems.healpix
        import xdggs

    lat = healpy.pix2ang(4, np.arange(192), lonlat=True)[1]
    hpxtool.ungrid(write_map(workspace.map, lat), workspace.folder / f"a{suffix}", ordering="nested")
    found = load(workspace.folder / f"a{suffix}")
    assert_allclose(xdggs.decode(found, convention="cf").dggs.cell_centers()["latitude"], found["T"], atol=1e-9)
    assert_allclose(easygems.healpix.attach_coords(found)["lat"], found["T"], atol=1e-9)


def test_a_store_appears_whole_or_not_at_all_and_replaces_only_a_store(tmp_path):
    source, target = save(dataset(noise(2)), tmp_path / "a.zarr", zarr_format=2), tmp_path / "out.zarr"
    target.mkdir()
    (target / "thesis.tex").touch()
    with pytest.raises(hpxtool.OutputError, match="not even overwrite=True"):
        hpxtool.cubeface(source, target, overwrite=True)
    (target / "thesis.tex").unlink()
    hpxtool.ungrid(source, target)
    with pytest.raises(hpxtool.OutputError, match="Pass overwrite=True"):
        hpxtool.cubeface(source, target)
    (source / "tas" / "0").write_bytes(b"nonsense")
    for name in ("out.zarr", "out.nc"):
        with pytest.raises(hpxtool.InputError, match="damaged"):
            hpxtool.cubeface(source, tmp_path / name, overwrite=True)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.zarr", "out.zarr"]
    assert_array_equal(load(target)["tas"], noise(2))


@pytest.mark.parametrize("write", [hpxtool.ungrid, hpxtool.cubeface])
def test_a_store_keeps_the_order_of_the_columns(workspace, write):
    support.write_map(workspace.map, {"T": np.full(48, 1.0), "Q": np.full(48, 2.0), "U": np.full(48, 3.0)})
    write(workspace.map, workspace.folder / "map.zarr")
    assert healpy.read_map(workspace.ungrid(workspace.folder / "map.zarr"), field=None)[:, 0].tolist() == [1, 2, 3]


@pytest.mark.parametrize("name", ["mask.nc", "mask.zarr"])
@pytest.mark.parametrize("write", [hpxtool.ungrid, hpxtool.cubeface])
def test_a_healsparse_mask_stays_false_where_it_is_absent(workspace, name, write):
    sparse = healsparse.HealSparseMap.make_empty(1, 4, bool)
    sparse[np.arange(4)] = True
    sparse.write(str(workspace.map), format="fits")
    write(workspace.map, workspace.folder / name)
    table = support.read(workspace.ungrid(workspace.folder / name, nside=1, partial=True), 1)[0]
    assert table.tolist() == [[0, 0.25]]


def test_leading_axes_return_through_a_cube(workspace):
    values = np.arange(6 * 48.0).reshape(2, 3, 48)
    np.save(workspace.folder / "maps.npy", values)
    hpxtool.ungrid(
        workspace.grid(workspace.folder / "maps.npy", cube=True, default_ordering="ring"), workspace.folder / "back.npy"
    )
    assert_array_equal(np.load(workspace.folder / "back.npy"), values, strict=True)
