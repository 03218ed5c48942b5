"""netCDF and Zarr as inputs, held to xarray and healpy."""

import gzip
import sys
from collections import Counter
from importlib.util import find_spec

import healpy
import netCDF4
import numpy as np
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal

import hpxtool
from hpxtool.formats.arrays import chunk_cache
from hpxtool.formats.cf import zarr_reader
from tests import support
from tests.arrays import dataset, load, notes_of, reordered, save, through_fits, true_faces
from tests.support import corpus, index_map, noise, read

CORPUS = {
    "cdo_hpz3.nc": (8, "nested"),
    "cdo_classic.nc": (8, "nested"),
    "cdo_hp8_ring.nc": (8, "ring"),
    "cdo_degrade_ring.nc": (4, "ring"),
    "cdo_levels.nc": (8, "nested"),
    "cdo_time_missing.nc": (8, "nested"),
    "cdo_packed.nc": (8, "nested"),
    "cdo_cells.nc": (8, "nested"),
    "easygems.zarr": (8, "nested"),
    "xdggs_cf.zarr": (8, "nested"),
    "xdggs_xdggs.zarr": (8, "nested"),
    "xdggs_zarr.zarr": (8, "nested"),
    "uxarray_outCSne30_data.nc": (32, "nested"),
}


@pytest.mark.parametrize("name", CORPUS)
def test_public_files_hold_what_xarray_reads(workspace, name):
    path, (nside, ordering) = corpus(f"arrays/{name}"), CORPUS[name]
    options = {"default_ordering": "nested"} if name.startswith("uxarray") else {}
    theirs = load(path)
    stored = np.vstack([each.values.reshape(-1, each.shape[-1]) for each in theirs.data_vars.values() if each.ndim])
    expected = np.full((len(stored), 12 * nside**2), np.nan)
    expected[:, theirs.get("cell_ids", theirs.get("cell", slice(None)))] = stored
    # xarray unpacks in float32.
    tolerance = 1e-3 if "packed" in name else 0
    found = through_fits(path, workspace.folder, **options)
    assert_allclose(found, reordered(expected, ordering, "nested"), rtol=0, atol=tolerance)
    image, header = read(workspace.grid(path, **options), raw=True)
    image = np.where(image == header.get("BLANK"), np.nan, image * header.get("BSCALE", 1) + header.get("BZERO", 0))
    assert header["CTYPE1"] == "TLON-HPX"
    assert len(support.assert_shows_map(image, header, found[0], nest=True)) == np.isfinite(found[0]).sum()


def test_public_files_are_partial_refused_or_alike_as_listed(workspace):
    nested, ring = (read(workspace.grid(corpus(f"arrays/cdo_{name}.nc")))[0] for name in ("hpz3", "hp8_ring"))
    assert_array_equal(nested, ring)
    for name, count in (("cdo_cells.nc", 100), ("xdggs_zarr.zarr", 260)):
        assert len(read(workspace.ungrid(corpus(f"arrays/{name}")), 1)[0]) == count
    workspace.refuses("463 cells .* no HEALPix metadata", source=corpus("arrays/cdo_region.nc"))
    workspace.refuses(
        'default_ordering="ring" or default_ordering="nested"', source=corpus("arrays/uxarray_outCSne30_data.nc")
    )
    workspace.refuses(".npz archive", source=corpus("arrays/earth2grid_pad_ref.npz"))


def declared(dialect, values, cells):
    """In ring ordering at nside 4, with the cells as the first dimension."""
    made = xr.Dataset({"tas": (("pix", "time"), values.T)})
    grids = {
        "cf": {"grid_mapping_name": "healpix", "refinement_level": 2, "indexing_scheme": "ring"},
        "nextgems": {"grid_mapping_name": "healpix", "healpix_nside": 4, "healpix_order": "ring"},
    }
    if dialect in grids:
        made["tas"].attrs["grid_mapping"] = "absent"
        made["healpix"] = ("one", [0], grids[dialect])
        name, attributes = ("number", {"standard_name": "healpix_index"}) if dialect == "cf" else ("pix", {})
    elif dialect == "xdggs":
        name, attributes = "cell_ids", {"grid_name": "healpix", "level": 2, "indexing_scheme": "ring"}
        cells = np.arange(192) if cells is None else cells
    else:
        name, attributes = "ids", {}
        made.attrs["dggs"] = {"name": "healpix", "refinement_level": 2, "indexing_scheme": "ring"}
        made.attrs["dggs"] |= {"spatial_dimension": "pix"} | ({} if cells is None else {"coordinate": name})
    return made if cells is None else made.assign_coords({name: ("pix", cells, attributes)})


@pytest.mark.parametrize("dialect", ["cf", "nextgems", "xdggs", "dggs"])
@pytest.mark.parametrize("count", [None, 192, 50], ids=["global", "shuffled", "regional"])
def test_each_dialect_places_its_cells(tmp_path, dialect, count):
    cells = count and np.random.default_rng(0).permutation(192)[:count]
    values, expected = np.stack([noise(4), noise(4, seed=1)])[:, :count], np.full((2, 192), np.nan)
    expected[:, cells if count else slice(None)] = values
    path = save(declared(dialect, values, cells), tmp_path / ("a.zarr" if dialect == "dggs" else "a.nc"))
    assert_array_equal(through_fits(path, tmp_path), reordered(expected, "ring", "nested"))


@pytest.mark.parametrize("scheme", ["nuniq", "zuniq"])
def test_cells_of_several_sizes_are_spread(tmp_path, scheme):
    levels, nested = np.array([0, 1, 2, 2]), np.array([11, 1, 0, 17])
    cells = 4 * 4**levels + nested if scheme == "nuniq" else (2 * nested + 1) * 4 ** (29 - levels)
    made = dataset(np.array([1.0, 2, 3, 4]), scheme, 4, cell=("cell", cells, {"standard_name": "healpix_index"}))
    expected = np.full(192, np.nan)
    expected[176:], expected[4:8], expected[[0, 17]] = 1, 2, (3, 4)
    assert_array_equal(through_fits(save(made, tmp_path / "a.nc"), tmp_path)[0], expected)
    with pytest.raises(hpxtool.InputError, match="overlap"):
        hpxtool.info(save(made.isel(cell=[0, 1, 1]), tmp_path / "b.nc"))


@pytest.mark.parametrize("ordering", ["ring", "nested"])
def test_positions_prove_an_ordering_and_contradict_a_false_one(workspace, ordering):
    lon, lat = np.radians(healpy.pix2ang(4, np.arange(192), nest=ordering == "nested", lonlat=True)).astype("f4")
    positions = {"lon": ("cell", lon - 2 * np.pi, {"units": "radian"}), "lat": ("cell", lat, {"units": "radian"})}
    made = dataset(noise(4), "ring" if ordering == "nested" else "nested", **positions)
    with pytest.warns(hpxtool.HpxWarning, match=f'Try `hpxtool.convert.*ordering="{ordering}"'):
        hpxtool.info(save(made, workspace.folder / "false.nc"))
    silent = made.drop_vars("crs")
    assert hpxtool.info(save(silent, workspace.folder / "silent.nc"))["ordering"] == ordering
    silent["lat"][-1] = 0
    with pytest.warns(hpxtool.HpxWarning, match="not the centres of the cells that it declares"):
        hpxtool.info(save(silent.assign_coords(crs=made["crs"].variable), workspace.folder / "moved.nc"))
    workspace.refuses("not the centres", source=save(silent, workspace.folder / "other.nc"), default_ordering=ordering)


def test_every_kind_of_blank_and_the_unsigned_mark_are_heeded(tmp_path):
    with netCDF4.Dataset(save(dataset(np.zeros(48)), tmp_path / "a.nc", format="NETCDF3_CLASSIC"), "a") as file:
        file.createVariable("unwritten", "f4", ("cell",))[:40] = 1
        marked = file.createVariable("marked", "i1", ("cell",), fill_value=-1)
        marked[:] = np.arange(48) - 24
        marked.setncatts({"_Unsigned": "true", "missing_value": np.array([3, 4], "i1"), "scale_factor": 0.5})
    stored = (np.arange(48) - 24) % 256
    expected = [np.where(np.arange(48) < 40, 1, np.nan), np.where(np.isin(stored, (3, 4, 255)), np.nan, stored / 2)]
    assert_array_equal(through_fits(tmp_path / "a.nc", tmp_path, columns=["unwritten", "marked"]), expected)


@pytest.mark.parametrize("ordering", ["ring", "nested"])
@pytest.mark.parametrize("chunk", [50, 192])
def test_values_at_positions_are_those_of_healpy(tmp_path, ordering, chunk):
    path = save(
        dataset(noise(4), ordering), tmp_path / "a.nc", encoding={"tas": {"chunksizes": (chunk,), "zlib": True}}
    )
    hpxtool.reproject(path, tmp_path / "car.fits", method="nearest", pixel_size=7.1)
    image, header = read(tmp_path / "car.fits")
    lon, lat = support.pixel_positions(header, image.shape)
    pixels = healpy.ang2pix(4, lon, lat, nest=ordering == "nested", lonlat=True)
    assert (image == noise(4)[pixels]).mean() > 0.98  # a few centres lie on an edge


def test_wind_and_humidity_are_not_polarisation(tmp_path):
    path = save(dataset({"u": ("cell", noise(1)), "q": ("cell", noise(1))}), tmp_path / "a.nc")
    assert [column["kind"] for column in hpxtool.info(path)["columns"]] == ["other", "other"]


def test_groups_are_found_or_chosen(workspace):
    path = save(dataset(noise(1)), workspace.folder / "a.nc", group="low")
    assert hpxtool.info(path)["nside"] == 1
    save(dataset(noise(2)), path, group="high", mode="a")
    workspace.refuses("groups low, high. Choose one with `hdu`", source=path)
    assert hpxtool.info(path, hdu="high")["nside"] == 2


def test_a_bare_zarr_array_is_a_map_whose_zeros_count(tmp_path):
    zarr.create_array(tmp_path / "a.zarr", data=index_map(2, np.int32), zarr_format=2)
    assert_array_equal(through_fits(tmp_path / "a.zarr", tmp_path, default_ordering="nested"), [index_map(2)])


def test_a_bare_zarr_array_holds_faces_if_they_have_an_orientation(tmp_path):
    zarr.create_array(tmp_path / "a.zarr", data=true_faces(noise(4), "nested", "south-ccw"), chunks=(5, 3, 2))
    assert_array_equal(through_fits(tmp_path / "a.zarr", tmp_path, orientation="south-ccw"), [noise(4)])


def test_faces_of_another_program_need_their_orientation_and_edited_ones_are_refused(workspace):
    faces = xr.Dataset({"z": (("face", "height", "width"), true_faces(noise(4), "nested", "north-cw"))})
    path = save(faces, workspace.folder / "theirs.nc")
    workspace.refuses("does not state their orientation", source=path)
    assert_array_equal(through_fits(path, workspace.folder, orientation="dlwp"), [noise(4)])
    hpxtool.cubeface(
        save(dataset(noise(4)), workspace.folder / "map.nc"), workspace.folder / "ours.nc", orientation="east-cw"
    )
    ours = load(workspace.folder / "ours.nc")
    doubled = (2 * ours["tas"]).transpose("x", "face", "y").to_dataset()
    assert_array_equal(through_fits(save(doubled, path), workspace.folder), [2 * noise(4)])
    workspace.refuses("flipped or moved", source=save(ours.isel(y=slice(None, None, -1)), path))
    workspace.refuses(r"must be \(12, 4, 4\)", source=save(ours.isel(x=slice(2), y=slice(2)), path))


def test_netcdf_comes_through_gzip_and_a_pipe(tmp_path):
    content = save(dataset(noise(2)), tmp_path / "a.nc").read_bytes()
    assert support.run("ungrid", "-", tmp_path / "a.npy", stdin=gzip.compress(content)).returncode == 0
    assert_array_equal(np.load(tmp_path / "a.npy"), noise(2))


@pytest.fixture
def reads(monkeypatch):
    """How often each block of `tas` was decoded."""
    counts, original = Counter(), zarr_reader._ZarrReader.read

    def counting(self, spans):
        counts.update([spans] * (self.stored.path == "tas"))
        return original(self, spans)

    monkeypatch.setattr(zarr_reader._ZarrReader, "read", counting)
    return counts


@pytest.mark.parametrize("ordering", ["ring", "nested"])
def test_no_chunk_is_decoded_again_and_again_even_without_room_in_memory(workspace, reads, monkeypatch, ordering):
    monkeypatch.setattr(chunk_cache, "MEMORY_BYTES", 3000)
    values = noise(8, np.float32) + np.arange(10, dtype=np.float32)[:, None]
    path = save(dataset(values, ordering), workspace.folder / "a.zarr", encoding={"tas": {"chunks": (10, 100)}})
    cube, header = read(workspace.grid(path, cube=True))
    assert (len(reads), max(reads.values())) == (8, 2)
    assert len(support.assert_shows_map(cube[7], header, values[7], nest=ordering == "nested")) == 768


def test_only_the_needed_part_of_a_huge_store_is_read(workspace, reads):
    group = zarr.open_group(save(dataset({}, nside=1024), workspace.folder / "a.zarr"), use_consolidated=False)
    shape, dims = (100_000, 90, 12 * 4**10), ("time", "level", "cell")
    stored = group.create_array("tas", shape=shape, dtype="f4", chunks=(2, 1, 4**8), dimension_names=dims)
    stored[77_777, 5, 4**8 : 2 * 4**8] = 3
    assert hpxtool.info(workspace.folder / "a.zarr")["nside"] == 1024
    assert not reads
    workspace.refuses("9,000,000 planes .* `select`", source=workspace.folder / "a.zarr")
    lon, lat = healpy.pix2ang(4, 1, nest=True, lonlat=True)
    image, _ = read(workspace.grid(workspace.folder / "a.zarr", select=["time=77777", "level=5"], region=(lon, lat, 1)))
    assert (image == 3).all()
    assert reads == {(range(77_777, 77_778), range(5, 6), range(4**8, 2 * 4**8)): 1}


def test_an_ellipsoid_and_what_is_left_out_are_mentioned(tmp_path):
    made = dataset(noise(2)).assign(low=("ncells", noise(1)), co2=("year", [1, 2]))
    made["crs"].attrs["reference_ellipsoid_name"] = "WGS84"
    notes = notes_of(hpxtool.grid, save(made, tmp_path / "a.nc"), tmp_path / "a.fits")
    assert "authalic" in notes
    assert "keeps them: co2" in notes
    assert "Left out low" in notes


def with_grid(**attributes):
    made = dataset(noise(2))
    made["crs"].attrs |= attributes
    return made


@pytest.mark.parametrize(
    ("made", "message"),
    [
        (with_grid(refinement_level=2), "declares nside 4 .* but has 48"),
        (with_grid(healpix_nside=4), "contradict"),
        (with_grid(refinement_level=1.5), "whole number"),
        (with_grid(indexing_scheme="spiral"), "none of ring"),
        (dataset(noise(1)[:2], nside=1, cell=[3, 12]), "lists cell 12"),
        (dataset(noise(1)[:2], nside=1, cell=[3, 3]), "more than once"),
        (dataset(noise(1)[:2], nside=1, cell=[3, 3.5]), "not exact integers"),
        (dataset({"t": ("cell", noise(1), {"scale_factor": "big"})}), "invalid scale_factor"),
        (xr.Dataset({"t": (("lat", "lon"), np.ones((96, 192)))}, {"lat": range(96), "lon": range(192)}), "latitude-"),
        (xr.Dataset({"t": ("month", np.ones(12))}), "no dimension of 12 nside"),
        (xr.Dataset({"t": ("c", [1])}, {"cell_ids": ("c", [5], {"grid_name": "h3"})}), "grid h3"),
    ],
)
def test_what_is_no_map_is_refused(workspace, made, message):
    workspace.refuses(message, source=save(made, workspace.folder / "a.nc"), default_ordering="nested")


@pytest.mark.parametrize("version", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA", "NETCDF4"])
def test_a_file_that_is_cut_short_is_refused(workspace, version):
    path = save(dataset(noise(2)), workspace.folder / "a.nc", format=version, engine="netcdf4")
    assert hpxtool.info(path)["nside"] == 2
    path.write_bytes(path.read_bytes()[:-4])
    workspace.refuses("cut short", source=path)


def test_a_damaged_store_is_refused(workspace):
    path = save(dataset(noise(2)), workspace.folder / "a.zarr", zarr_format=2)
    (path / "tas" / "0").write_bytes(b"nonsense")
    workspace.refuses("Cannot read tas in", source=path)
    (path / "tas" / ".zarray").write_text("{")
    workspace.refuses("may be damaged", source=path)


def test_other_hdf5_is_named(workspace):
    support.need(find_spec("h5py"), "h5py")
    import h5py

    with h5py.File(workspace.folder / "a.h5", "w") as file:
        file["maps/kappa"] = noise(2)
    workspace.refuses("HDF5 file but not netCDF.*maps/kappa", source=workspace.folder / "a.h5")


def test_without_the_extra_the_message_says_how_to_install_it(workspace, monkeypatch):
    path = save(dataset(noise(1)), workspace.folder / "a.nc")
    monkeypatch.setitem(sys.modules, "netCDF4", None)
    workspace.refuses(r"pip install 'hpxtool\[xarray\]'", source=path)


@pytest.mark.parametrize("name", ["large.nc", "large.zarr"])
def test_a_chunk_that_cannot_fit_in_memory_is_refused(workspace, monkeypatch, name):
    encoding = (
        {"chunks": (3, 1, 12 * 512**2)}
        if name.endswith("zarr")
        else {"chunksizes": (3, 1, 12 * 512**2), "zlib": True, "complevel": 1}
    )
    path = save(dataset(np.zeros((3, 1, 12 * 512**2), "f4")), workspace.folder / name, encoding={"tas": encoding})
    monkeypatch.setattr("hpxtool.io.memory.available_memory", lambda: 90 << 20)
    workspace.refuses("chunks of 36 MiB.* The limit is 30 MiB", source=path, select="time=0")
    assert hpxtool.info(path)["nside"] == 512
