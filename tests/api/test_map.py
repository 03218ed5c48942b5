"""`hpxtool.open` and `Map`, with every kind of object as the source."""

import copy
import gc
import os
import pickle
import subprocess
import sys
import typing

import astropy.units as u
import healpy
import healsparse
import mocpy
import numpy as np
import pytest
import regions
import xarray
from astropy.coordinates import FK5, SkyCoord
from astropy.io import fits
from astropy.table import MaskedColumn, QTable, Table
from astropy.wcs import WCS, Sip
from numpy.testing import assert_allclose, assert_array_equal

import hpxtool
from hpxtool import InputError, Map, OptionError, OutputError
from hpxtool.io.input import InputFile
from tests.support import SAMPLES, UNSEEN, messages_of, noise, write_map

IQU, WEATHER = SAMPLES / "iqu_ring.fits", SAMPLES / "recipes" / "weather.nc"
NAMES = ["I_STOKES", "Q_STOKES", "U_STOKES"]


def tangent_wcs(shape=None):
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval = ["RA---TAN", "DEC--TAN"], [83.6, 22]
    wcs.wcs.cdelt, wcs.wcs.crpix, wcs.array_shape = [-0.5, 0.5], [8, 6], shape
    return wcs


def centres(nside, frame="icrs", nest=False):
    return SkyCoord(*healpy.pix2ang(nside, np.arange(12 * nside**2), nest, lonlat=True), unit="deg", frame=frame)


def test_a_map_describes_itself_as_info_does():
    for path, names in ((IQU, NAMES), (WEATHER, ["tas"])):
        sky, facts = hpxtool.open(path), hpxtool.info(path)
        assert [getattr(sky, key) for key in ("nside", "ordering", "frame", "axes")] == [
            facts[key] for key in ("nside", "ordering", "frame", "axes")
        ]
        assert sky.names == names
    assert repr(sky) == "<hpxtool.Map of nside 16, nested, earth, time 4: tas>"
    with pytest.raises(AttributeError):
        sky.nside = 4


def test_the_public_names_are_those_of_the_contract():
    public = "axes close collapse frame from_array mask names nside ordering select"
    public += " to_nside to_numpy to_table to_xarray write"
    assert [name for name in dir(Map) if not name.startswith("_")] == public.split()
    names = {}
    exec("from hpxtool import *", names)
    assert "open" not in names
    assert typing.get_type_hints(hpxtool.grid)["return"].__args__[1].__name__ == "HDUList"


def test_opening_and_the_steps_read_no_pixels(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(InputFile, "read_pieces", None)
        small = hpxtool.open(IQU).select("Q_STOKES").mask(np.ones(12 * 64**2, bool)).to_nside(8)
        dataset = small.to_xarray()
    expected = healpy.ud_grade(healpy.read_map(IQU, field=1).astype(float), 8)
    assert_allclose([small.to_numpy(), dataset.Q_STOKES], [expected, expected], rtol=1e-5, atol=1e-9)


def test_a_hidden_column_still_serves_later_steps():
    sky = hpxtool.open(IQU)
    options = {"projection": "healpix", "to_frame": "icrs", "nside": 8}
    alone = hpxtool.reproject(sky.select("Q_STOKES").to_nside(8), **options)
    assert_array_equal(alone.to_numpy(), hpxtool.reproject(sky.to_nside(8), **options).to_numpy()[1])
    with pytest.raises(InputError, match=r"no value column U_STOKES. Its value columns are 1 \(Q_STOKES\)"):
        sky.select("Q_STOKES").select("U_STOKES")

    values = np.where(noise(8) > 0, noise(8, seed=1), np.nan)
    halfway = Map.from_array({"T": values}, ordering="nested").to_nside(4, coverage=True)
    assert_allclose(halfway.select("T").to_nside(1).to_numpy(), np.nanmean(values.reshape(12, -1), axis=1), rtol=1e-6)


def test_steps_on_a_dataset_keep_its_times_right():
    with xarray.open_dataset(WEATHER) as dataset:
        expected = dataset.tas[1:3].coarsen(cell=16).mean()
    sky = hpxtool.open(WEATHER).to_nside(4).select(at={"time": ("2020-01-01T06:00", "2020-01-01T12:00")})
    assert_array_equal(sky.to_xarray().time, expected.time)
    assert_allclose(sky.to_numpy(), expected, rtol=1e-6)
    mean = sky.collapse({"time": "mean"})
    assert mean.to_xarray().tas.attrs["cell_methods"].endswith("time: mean")
    assert_allclose(mean.to_numpy(), expected.mean("time"), rtol=1e-6)


# Arrays


@pytest.mark.parametrize("dtype", ["f4", ">f8", "i1", "u1", ">i2", "u2", "u4", "i8", "u8", "?"])
def test_an_array_comes_back_with_its_type_and_its_blanks(dtype, tmp_path):
    values, is_blank = np.arange(192).astype(dtype), np.arange(192) % 7 == 0
    if values.dtype.kind in "iu":  # the ends of the range are data, so neither can mark the blanks
        values[1:3] = np.iinfo(values.dtype).min, np.iinfo(values.dtype).max
    whole = Map.from_array(values, ordering="ring").to_numpy("nested")
    assert (type(whole), whole.dtype, whole.flags.writeable) == (np.ndarray, values.dtype.newbyteorder("="), True)
    assert_array_equal(whole, values[healpy.nest2ring(4, np.arange(192))])

    sky = Map.from_array(np.ma.array(values, mask=is_blank), ordering="ring")
    sky.write(tmp_path / "map.fits")
    table = Table({"VALUE": MaskedColumn(values, mask=is_blank)}, meta={"ORDERING": "RING"})
    for source in (sky, tmp_path / "map.fits", sky.to_table(), table):
        found = hpxtool.open(source).to_numpy()
        assert_array_equal(np.isnan(found) if values.dtype.kind == "f" else found.mask, is_blank)
        assert found[~is_blank].tolist() == values[~is_blank].tolist()


def test_blanks_are_nan_or_the_value_that_is_asked_for():
    values = np.array([UNSEEN, np.nan, *range(10)], "f4")
    for sky in (Map.from_array(values, ordering="ring"), Map.from_array(healpy.ma(values), ordering="ring")):
        assert sky.to_numpy()[:3].tobytes() == np.array([np.nan, np.nan, 0], "f4").tobytes()
        assert_array_equal(sky.to_numpy(blank=healpy.UNSEEN)[:3], np.array([UNSEEN, UNSEEN, 0], "f4"))
    counts = Map.from_array([3], pixels=[1], nside=1, ordering="ring").to_numpy(blank=0)
    assert (counts.data[:3].tolist(), counts.mask[:3].tolist()) == ([0, 3, 0], [True, False, True])


def test_rows_become_columns_that_healpy_reads(tmp_path):
    rows = healpy.read_map(IQU, field=None)
    for given in (rows, list(rows), dict(zip(NAMES, rows, strict=True))):
        Map.from_array(given, ordering="ring", frame="galactic").write(tmp_path / "map.fits", overwrite=True)
        assert_array_equal(healpy.read_map(tmp_path / "map.fits", field=None), rows)


def test_a_unit_decides_the_rule():
    sky = Map.from_array({"A": np.ones(48) * u.Jy / u.pix, "B": np.ones(48) * u.K}, ordering="ring")
    assert sky.to_nside(1).to_numpy()[:, 0].tolist() == [4, 1]
    assert [sky.to_table()[name].unit for name in "AB"] == [u.Jy / u.pix, u.K]


def test_a_partial_map_at_a_high_nside_stays_small():
    pixels = healpy.ang2pix(1 << 24, [200.0, 10.0], [-30.0, 5.0], nest=True, lonlat=True)
    sky = Map.from_array({"N": [7, 9]}, ordering="nested", pixels=pixels, nside=1 << 24, frame="icrs")
    table = sky.to_table()
    assert (table["PIXEL"].tolist(), table["N"].tolist()) == (pixels[::-1].tolist(), [9, 7])
    assert_allclose([table["lon"], table["lat"]], [[10, 200], [5, -30]], atol=1e-5)
    assert sky.to_xarray().N.sel(cell=pixels).values.tolist() == [7, 9]
    with pytest.raises(OutputError, match="The array would take"):
        sky.to_numpy()


def test_a_table_keeps_the_rule_of_its_columns():
    table = Map.from_array(np.ones(192), ordering="ring").to_nside(2, reduce="sum").to_table()
    for source in (table, QTable(table), table[::-1]):
        assert hpxtool.open(source).to_nside(1).to_numpy().tolist() == [16] * 12


# Other libraries' objects


def test_hdus_and_tables_give_the_values_of_their_file():
    expected = healpy.read_map(IQU, field=None)
    with fits.open(IQU) as hdus:
        for source in (hdus, hdus[1], Table.read(IQU), fits.BinTableHDU(hdus[1].data, hdus[1].header), hdus):
            sky = hpxtool.open(source)
            assert (sky.names, sky.frame) == (NAMES, "galactic")
            assert_array_equal(sky.to_numpy(), expected)


def test_edits_of_an_hdu_count_and_the_hdu_is_not_changed():
    hdus = hpxtool.grid(Map.from_array(np.arange(192, dtype="u2"), ordering="ring", frame="icrs"))
    header = hdus[0].header.copy()
    assert hpxtool.ungrid(hdus).to_numpy().dtype == np.uint16
    assert hdus[0].header == header

    hdus = hpxtool.grid(IQU, columns=1)
    hdus[0].data = hdus[0].data.astype("<f4") * 2
    data, header = hdus[0].data.copy(), hdus[0].header.copy()
    assert_array_equal(hpxtool.ungrid(hdus).to_numpy(), 2 * healpy.read_map(IQU))
    assert (hdus[0].data.tobytes(), hdus[0].header) == (data.tobytes(), header)


def test_a_compressed_image_is_read(tmp_path):
    hpxtool.grid(IQU, tmp_path / "image.fits.fz")
    with fits.open(tmp_path / "image.fits.fz") as hdus:
        assert_array_equal(hpxtool.ungrid(hdus).to_numpy(), healpy.read_map(IQU, field=None))


def test_an_image_whose_two_copies_of_a_facet_differ_warns_when_it_is_read():
    hdus = hpxtool.grid(Map.from_array(np.zeros(192), ordering="ring", frame="icrs"))
    hdus[0].data[1, 1] = 5
    with pytest.warns(hpxtool.HpxWarning):
        hpxtool.ungrid(hdus, trust_wcs=True)
    sky = hpxtool.open(hdus, trust_wcs=True)
    with pytest.warns(hpxtool.HpxWarning):
        sky.to_numpy()


@pytest.mark.parametrize("kind", ["f4", "i2", "i8", "bool", "packed", "wide", "records"])
def test_a_healsparse_map_equals_its_file(kind, tmp_path):
    pixels, make = np.arange(40, 200, 3), healsparse.HealSparseMap.make_empty
    if kind == "wide":
        (sparse := make(2, 16, healsparse.WIDE_MASK, wide_mask_maxbits=12)).set_bits_pix(pixels, [1, 10])
    elif kind == "records":
        sparse = make(2, 16, np.dtype([("a", "f8"), ("b", "i4")]), primary="a")
        sparse[pixels] = np.rec.fromarrays([pixels / 2, pixels], dtype=sparse.dtype)
    else:
        sparse = make(2, 16, np.dtype("?" if kind == "packed" else kind), bit_packed=kind == "packed")
        sparse[pixels] = pixels.astype(sparse.dtype)
    sparse.write(tmp_path / "map.hsp")
    for source in (sparse, healsparse.HealSparseMap.read(tmp_path / "map.hsp")):
        found, expected = (hpxtool.open(each).to_table() for each in (source, tmp_path / "map.hsp"))
        assert found["PIXEL"].tolist() == pixels.tolist()
        assert (found.dtype, found.as_array().tobytes()) == (expected.dtype, expected.as_array().tobytes())


def test_a_moc_is_a_map_and_a_mask():
    moc = mocpy.MOC.from_string("1/3 3/100-130")
    is_inside = moc.contains_skycoords(centres(8, nest=True))
    assert_array_equal(hpxtool.open(moc).to_numpy(), is_inside)
    assert hpxtool.moc(moc) == moc
    sky = Map.from_array(np.ones(768), ordering="nested", frame="icrs")
    assert_array_equal(np.isnan(sky.mask(moc, invert=True).to_numpy()), is_inside)
    assert hpxtool.moc(sky.mask(np.zeros(12, bool))).empty()


def test_a_mask_without_coordinates_follows_planes_that_were_reordered():
    grid = {"grid_mapping_name": "healpix", "refinement_level": 0, "indexing_scheme": "ring"}
    cube = xarray.DataArray(np.ones((3, 12)), {"level": [850, 500, 200], "crs": ((), 0, grid)}, ("level", "cell"))
    mask = xarray.DataArray(np.eye(3, 12, dtype=bool), {"crs": cube.crs}, ("level", "cell"))
    values = hpxtool.open(cube, at={"level": [200, 850, 500]}, mask=mask).to_numpy()
    assert np.nanargmax(values, axis=1).tolist() == [2, 0, 1]


def test_sky_regions_are_masks():
    first, second = SkyCoord(40, 10, unit="deg", frame=FK5(equinox="J1900")), SkyCoord(55, 15, unit="deg")
    a, b = (regions.CircleSkyRegion(centre, 20 * u.deg) for centre in (first, second))
    hole = regions.CircleSkyRegion(second, 20 * u.deg, meta=regions.RegionMeta(include=False))
    to_a, to_b = (centres(64, "galactic").separation(centre).deg for centre in (first, second))
    is_clear, in_a, in_b = (abs(to_a - 20) > 0.7) & (abs(to_b - 20) > 0.7), to_a < 20, to_b < 20
    cases = [(a, in_a), (a | b, in_a | in_b), (a & b, in_a & in_b), (a ^ b, in_a ^ in_b), ([a, b], in_a & in_b)]
    cases += [
        (regions.Regions([a, b]), in_a | in_b),
        (regions.Regions([a, hole]), in_a & ~in_b),
        (hole & a, in_a & ~in_b),
    ]
    sky = hpxtool.open(IQU, columns=1)
    for shape, expected in cases:
        assert_array_equal(np.isfinite(sky.mask(shape).to_numpy())[is_clear], expected[is_clear])


def test_like_takes_a_header_a_wcs_and_an_image():
    wcs, sky = tangent_wcs((11, 15)), hpxtool.open(IQU, columns=1)
    wcs.wcs.ctype = ["RA---TAN-SIP", "DEC--TAN-SIP"]
    wcs.sip = Sip(np.diag([0, 0.01, 0]), np.zeros((3, 3)), None, None, wcs.wcs.crpix)
    hdu = fits.PrimaryHDU(np.zeros((11, 15)), wcs.to_header(relax=True))
    places = wcs.array_index_to_world(*np.indices((11, 15))).galactic
    expected = healpy.read_map(IQU)[healpy.ang2pix(64, places.l.deg, places.b.deg, lonlat=True)]
    for like in (wcs, hdu.header, hdu, fits.HDUList([hdu]), (hdu.data, wcs)):
        assert_array_equal(hpxtool.reproject(sky, like=like, method="nearest")[0].data, expected)


@pytest.mark.parametrize("dtype", ["f4", "u2", "i2"])
def test_an_array_with_a_wcs_is_an_image(dtype):
    wcs, values = tangent_wcs(), np.ma.array(np.arange(165).reshape(11, 15), dtype=dtype)
    values[4, 6] = np.ma.masked
    positions = wcs.array_index_to_world([2, 4], [3, 6])
    for image in ((values, wcs), (values, wcs.to_header())):
        found = hpxtool.sample(image, positions).columns[-1]
        assert np.ma.filled(np.ma.array(found, dtype=float), np.nan).tolist() == pytest.approx(
            [33, np.nan], nan_ok=True
        )
    assert hpxtool.info((values.data * u.K, wcs))["columns"][0]["unit"] == "K"


def test_nothing_that_is_passed_in_is_modified(tmp_path):
    values = np.ma.array(np.r_[UNSEEN, noise(4)[1:]], mask=np.arange(192) == 3)
    table = Table({"N": MaskedColumn(np.arange(192, dtype="u1"), mask=values.mask)}, meta={"ORDERING": "RING"})
    dataset = hpxtool.open(values, ordering="ring", frame="icrs").to_xarray().load()
    for source in (values, values.data, table, dataset, dataset.VALUE):
        before = pickle.dumps(copy.deepcopy(source))
        options = {"default_ordering": "ring", "default_frame": "icrs", "blank": 5}
        sky = hpxtool.open(source, **options)
        sky.to_numpy()[:] = 0
        sky.to_xarray()[sky.names[0]].values[:] = 0
        sky.mask(values.mask).to_nside(1).to_table()
        hpxtool.grid(source, **options)
        hpxtool.convert(source, tmp_path / "map.nc", overwrite=True, **options)
        assert pickle.dumps(copy.deepcopy(source)) == before


# The life of a Map


def open_files():
    return len(os.listdir("/proc/self/fd" if sys.platform == "linux" else "/dev/fd"))  # noqa: PTH208


def test_files_are_closed_by_with_and_when_the_map_is_dropped():
    gc.collect()
    before = open_files()
    with hpxtool.open(IQU) as sky:
        small, dataset = sky.to_nside(2), sky.to_xarray()
        with sky.select(1):
            pass
        assert small.to_numpy().shape == (3, 48)
    assert open_files() == before
    for use in (sky.to_numpy, small.to_table, dataset.load, lambda: sky.select(1), lambda: hpxtool.grid(small)):
        with pytest.raises(InputError, match="is closed"):
            use()
    assert "closed" in repr(small)

    masked = hpxtool.open(IQU).mask(IQU).to_nside(2)
    assert (masked.to_numpy().shape, open_files()) == ((3, 48), before + 2)
    del masked
    assert open_files() == before


def test_a_map_outlives_its_working_directory_and_can_be_pickled(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_map(tmp_path / "mask.fits", {"MASK": noise(4) > 0}, COORDSYS="G")
    hpxtool.convert(IQU, "map.zarr", nside=4)
    maps = [hpxtool.open("map.zarr").mask("mask.fits"), hpxtool.merge(["map.zarr"]), hpxtool.ungrid(hpxtool.grid(IQU))]
    expected = [each.to_nside(2).to_numpy() for each in maps]
    monkeypatch.chdir("/")
    for sky, values in zip(maps, expected, strict=True):
        assert_array_equal(sky.to_nside(2).to_numpy(), values)
        assert_array_equal(pickle.loads(pickle.dumps(sky)).to_nside(2).to_numpy(), values)
    with pytest.raises(OutputError, match="is the input"):
        maps[0].to_nside(1).write(tmp_path / "map.zarr", overwrite=True)


def test_a_note_is_issued_once_by_the_step_that_causes_it():
    sky = Map.from_array(np.arange(48), ordering="ring")
    assert messages_of(sky.to_nside, 1).count("Note: ") == 1
    small = sky.to_nside(1)
    assert messages_of(lambda: small.select(1).to_numpy()) == ""


def closed_hdus():
    with fits.open(IQU, memmap=False, lazy_load_hdus=False) as hdus:
        return hdus


RING = {"ordering": "ring"}
BAD_CALLS = {
    r"shape \(50,\)": lambda: hpxtool.open(np.zeros(50), **RING),
    r"shape \(13,\)": lambda: Map.from_array([0.0] * 13, **RING),
    'Pass ordering="ring" or ordering="nested"': lambda: hpxtool.open(np.zeros(48)),
    "no HEALPix metadata": lambda: hpxtool.open(xarray.Dataset({"a": ("x", np.zeros(5))})),
    "declares no ordering": lambda: hpxtool.open(xarray.DataArray(np.zeros(48), dims="cell")),
    "<WCS> has no shape": lambda: hpxtool.reproject(IQU, like=tangent_wcs()),
    "NAXIS1 and NAXIS2": lambda: hpxtool.reproject(IQU, like=tangent_wcs().to_header()),
    r"but its WCS is for \(3, 4\)": lambda: hpxtool.reproject((np.ones((4, 3)), tangent_wcs((3, 4)))),
    "arrays of one shape": lambda: Map.from_array({"a": np.zeros(12), "b": np.zeros(48)}, **RING),
    "one shape, but has none": lambda: Map.from_array({}, **RING),
    "For more axes": lambda: Map.from_array(np.zeros((2, 2, 12)), **RING),
    "must have one axis": lambda: Map.from_array({"T": np.zeros((2, 12))}, **RING),
    "a map needs booleans": lambda: Map.from_array(["a"] * 12, **RING),
    "needs `nside`": lambda: Map.from_array([1], pixels=[1], **RING),
    "nside 2 has 48 pixels": lambda: Map.from_array(np.zeros(12), nside=2, **RING),
    "one integer for each": lambda: Map.from_array([1, 2], pixels=[0.0, 1.5], nside=1, **RING),
    "more than once": lambda: Map.from_array([1, 2], pixels=[3, 3], nside=1, **RING),
    "lists cell 12": lambda: Map.from_array([1], pixels=[12], nside=1, **RING),
    "power of two": lambda: Map.from_array(np.zeros(108), **RING).to_numpy("nested"),
    "is a Map in ring ordering": lambda: hpxtool.grid(hpxtool.open(IQU), ordering="nested"),
    "may be closed": lambda: hpxtool.open(closed_hdus()),
    "holds no data": lambda: hpxtool.open(fits.HDUList()),
    "no columns of values": lambda: hpxtool.open(Table()),
    "image coordinates": lambda: hpxtool.open(IQU).mask(regions.CirclePixelRegion(regions.PixCoord(1, 1), 1)),
    "^mask is None": lambda: hpxtool.open(IQU).mask(None),
    "^nside is 2.5": lambda: hpxtool.open(IQU).to_nside(2.5),
    "^source is 3": lambda: hpxtool.open(3),
    "needs `radius`": lambda: hpxtool.moc(SkyCoord([1], [1], unit="deg")),
    "cannot hold a TAN grid": lambda: hpxtool.reproject(hpxtool.open(IQU).to_xarray(), like=tangent_wcs((3, 3))),
}


@pytest.mark.parametrize("message", BAD_CALLS)
def test_bad_input_gets_an_error_that_names_the_cause(message):
    with pytest.raises((InputError, OptionError), match=message):
        BAD_CALLS[message]()


BARE_INSTALL = """
import importlib.machinery, sys

class OnlyBare(importlib.machinery.PathFinder):
    @classmethod
    def find_spec(cls, name, path=None, target=None):
        extras = "xarray dask mocpy regions matplotlib pandas pyarrow netCDF4 zarr healsparse scipy".split()
        return None if name in extras else super().find_spec(name, path, target)

sys.meta_path[sys.meta_path.index(importlib.machinery.PathFinder)] = OnlyBare
import numpy as np, hpxtool

sky = hpxtool.open(np.ones((2, 48)), ordering="ring", frame="icrs").to_nside(1).collapse("element=sum")
assert "astropy" not in sys.modules
assert hpxtool.ungrid(hpxtool.grid(sky)).to_numpy().tolist() == [2] * 12
assert len(hpxtool.sample(sky, sky.to_table())) == 12
for call in (sky.to_xarray, lambda: hpxtool.moc(sky), lambda: hpxtool.plot(sky)):
    try:
        call()
    except hpxtool.HpxError as error:
        print(str(error).rpartition(" ")[2])
"""


def test_a_bare_install_works_and_names_the_extra_that_a_call_needs():
    result = subprocess.run([sys.executable, "-c", BARE_INSTALL], capture_output=True, text=True)
    assert result.stdout.split() == ["'hpxtool[xarray]'", "'hpxtool[regions]'", "'hpxtool[plot]'"], result.stderr
