"""`--collapse` and `--hdu all` equal xarray, gammapy and numpy."""

import warnings

import healpy
import numpy as np
import pytest
import xarray as xr
from astropy import units
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal

import hpxtool
from tests import arrays, support
from tests.support import messages_of, noise, table_hdu, write_hdus, write_map

RULES = ["sum", "mean", "min", "max"]


def with_gaps(shape):
    random = np.random.default_rng(0)
    values = (280 + random.normal(size=shape)).astype("f4")
    values[random.random(shape) < 0.3] = np.nan
    values[..., 5] = np.nan
    return values


def reduced(array, dim, rule):
    with warnings.catch_warnings(action="ignore"):
        return getattr(array, rule)(dim, keepdims=True, **({"min_count": 1} if rule == "sum" else {})).values


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("name", ["plain.nc", "packed.nc", "chunked.zarr", "table.fits", "cube.fits"])
def test_collapse_equals_xarray(tmp_path, name, rule):
    times = xr.date_range("2020-02-20", periods=20, calendar="360_day", use_cftime=True)
    made = arrays.dataset(with_gaps((20, 3, 192)), time=times, level=("level", [1000.0, 850, 500], {"units": "hPa"}))
    encoding = {
        "packed.nc": {"dtype": "i2", "scale_factor": 0.01, "add_offset": 280.0, "_FillValue": -999},
        "chunked.zarr": {"chunks": (7, 2, 64)},
    }
    source = arrays.save(made, tmp_path / name.replace(".fits", ".nc"), encoding={"tas": encoding.get(name, {})})
    whole = arrays.load(source).tas
    if name.endswith(".fits"):
        convert = hpxtool.ungrid if name == "table.fits" else lambda *paths: hpxtool.grid(*paths, cube=True)
        convert(source, source := tmp_path / name)
    cases = [
        ("time", "time=2020-02-23..2020-03-06", {"time": slice("2020-02-23", "2020-03-06")}),
        ("level", "level=500..850", {"level": slice(850, 500)}),
    ]
    for dim, at, selection in cases:
        expected = reduced(whole.sel(selection), dim, rule)
        hpxtool.ungrid(source, tmp_path / "out.nc", at=at, collapse={dim: rule}, overwrite=True)
        assert_allclose(arrays.load(tmp_path / "out.nc").tas, expected, rtol=1e-6)
        planes = arrays.through_fits(source, tmp_path, at=at, collapse=f"{dim}={rule}")
        assert_allclose(planes, expected.reshape(-1, 192), rtol=1e-6)


def test_the_result_says_what_it_covers(tmp_path):
    source = support.SAMPLES / "recipes/weather.nc"
    whole = arrays.load(source)
    for convert, name, options in (
        (hpxtool.ungrid, "a.zarr", {}),
        (hpxtool.ungrid, "b.nc", {"nside": 4}),
        (hpxtool.reproject, "c.nc", {}),
    ):
        convert(source, tmp_path / name, collapse="time=max", **options)
        found = arrays.load(tmp_path / name)
        assert found.tas.cell_methods.endswith("time: maximum")
        assert found.tas.dtype == whole.tas.dtype
        assert_array_equal(found[found.time.bounds], [whole.time.values[[0, -1]]])
        assert "took the max of 4 planes along time" in found.history
    hpxtool.reproject(source, tmp_path / "latlon.nc")
    hpxtool.reproject(tmp_path / "latlon.nc", tmp_path / "d.nc", like=tmp_path / "latlon.nc", collapse="time=min")
    assert_allclose(arrays.load(tmp_path / "d.nc").tas[0], arrays.load(tmp_path / "latlon.nc").tas.min("time"), 1e-6)


@pytest.mark.parametrize("suffix", [".nc", ".fits"])
def test_integers_stay_exact_and_blanks_are_left_out(tmp_path, suffix):
    def collapsed(values, rule, **options):
        source = tmp_path / f"in{suffix}"
        write_map(source, values.T, ORDERING="NESTED") if suffix == ".fits" else arrays.save(
            arrays.dataset({"T": (("element", "cell"), values)}), source
        )
        hpxtool.ungrid(source, tmp_path / "out.nc", collapse=f"element={rule}", overwrite=True, **options)
        return arrays.load(tmp_path / "out.nc", raw=True)["T"][0]

    large = np.arange(36).reshape(3, 12) + 2**60
    assert collapsed(large, "sum").values.tolist() == large.sum(axis=0).tolist()
    with pytest.raises(hpxtool.InputError, match="too large for 64-bit integers"):
        collapsed(large * 4, "sum")
    small = np.array([[30000, 30000, -9, -5] * 3, [30000, -9, -9, -4] * 3], "i2")
    found = collapsed(small, "sum", blank=-9)
    assert found.values[:4].tolist() == [60000, 30000, found.attrs["_FillValue"], -9]
    assert_array_equal(collapsed(small, "mean", blank=-9)[:4], [30000, 30000, np.nan, -4.5])
    assert_array_equal(collapsed(small.astype("f4"), "sum", blank=-9)[:4], [60000, 30000, np.nan, -9])


@pytest.mark.parametrize("options", [{}, {"region": "DISK(10,20,30)"}])
def test_a_sum_over_energy_equals_gammapy(tmp_path, gammapy, options):
    axes = [
        gammapy.MapAxis.from_energy_bounds("100 MeV", "100 GeV", nbin=6),
        gammapy.MapAxis.from_edges([0, 0.5, 1], name="phase"),
    ]
    cube = gammapy.HpxNDMap.create(nside=4, axes=axes, frame="galactic", **options)
    cube.data = np.random.default_rng(0).poisson(5, cube.data.shape).astype("f4")
    cube.write(source := tmp_path / "cube.fits")
    for name, at, part in (("energy", "energy=0.3..10GeV", {"energy": slice(1, 4)}), ("phase", None, {})):
        hpxtool.ungrid(source, tmp_path / "out.fits", at=at, collapse={name: "sum"}, overwrite=True)
        found, expected = gammapy.Map.read(tmp_path / "out.fits"), cube.slice_by_idx(part).sum_over_axes([name])
        assert_array_equal(found.data, expected.data)
        for ours, theirs in zip(found.geom.axes, expected.geom.axes, strict=True):
            assert units.allclose(ours.edges, theirs.edges)


def test_notes_say_that_the_planes_are_not_weighted(tmp_path):
    variables = {"flux": (("energy", "cell"), np.ones((3, 12)), {"units": "cm-2 s-1 MeV-1 sr-1"})}
    source = arrays.save(
        arrays.dataset(variables, energy=("energy", [1.0, 10, 100], {"units": "MeV"})), tmp_path / "a.nc"
    )
    assert "is not an integral" in hpxtool.info(source, collapse="energy=sum")["assumptions"][0]
    assert "same weight" in hpxtool.info(source, collapse="energy=mean")["assumptions"][0]
    for collapse, message in (
        ("energy=median", "must be one of"),
        ("time=sum", "no axis time for `collapse`"),
        ("sum", "not AXIS=RULE"),
    ):
        with pytest.raises(hpxtool.HpxError, match=message):
            hpxtool.info(source, collapse=collapse)


def test_maps_in_several_hdus_are_a_cube(workspace):
    maps = np.array([[noise(4, "f4", seed), noise(4, "f4", seed + 9)] for seed in range(3)])
    hdus = [table_hdu({"T": t, "E": e}, EXTNAME=f"F{at}", FREQ=at, TELESCOP="x") for at, (t, e) in enumerate(maps)]
    hdus[1] = table_hdu(
        {
            "E": arrays.reordered(maps[1, 1], "ring", "nested"),
            "T": arrays.reordered(maps[1, 0], "ring", "nested").astype("f8"),
        },
        EXTNAME="F1",
        ORDERING="NESTED",
        TELESCOP="x",
    )
    times = fits.BinTableHDU.from_columns([support.fits_column("START", [1.0])], name="GTI")
    write_hdus(workspace.map, hdus[0], times, *hdus[1:])
    assert "differ between the HDUs: FREQ" in messages_of(workspace.grid, hdu="all", cube=True, columns="T")
    support.assert_verifies(workspace.image)
    cube, header = support.read(workspace.image)
    assert (header["TELESCOP"], "FREQ" in header) == ("x", False)
    for image, values in zip(cube, maps[:, 0], strict=True):
        support.assert_shows_map(image, header, values)
    assert_array_equal(fits.getdata(workspace.ungrid(at="hdu=F2"), 1)["T"].ravel(), maps[2, 0])
    assert fits.getdata(workspace.back, "GTI")["START"] == [1]
    workspace.ungrid(workspace.map, hdu=["F2", 1], collapse="hdu=mean")
    assert_allclose(healpy.read_map(workspace.back, field=None), maps[[0, 2]].mean(axis=0), 1e-6)
    hpxtool.ungrid(workspace.map, workspace.folder / "cube.nc", hdu=["F2", 1])
    found = arrays.load(workspace.folder / "cube.nc")
    assert found.hdu.values.tolist() == ["F2", "F0"]
    assert_array_equal(found["E"], maps[[2, 0], 1])


def test_partial_maps_with_different_pixels(workspace):
    parts = [{"PIXEL": np.array(pixels), "N": np.array([1, 2], "i4")} for pixels in ([5, 10**9], [7, 10**9])]
    write_hdus(workspace.map, *(table_hdu(part, NSIDE=2**14, INDXSCHM="EXPLICIT") for part in parts))
    table = fits.getdata(workspace.ungrid(workspace.map, hdu="all", collapse="hdu=sum"), 1)
    assert (table["PIXEL"].tolist(), table["N"].tolist()) == ([5, 7, 10**9], [1, 1, 4])
    (workspace.folder / "stars.txt").write_text("{} {}\n".format(*healpy.pix2ang(2**14, 10**9, lonlat=True)))
    hpxtool.sample(
        workspace.map, workspace.folder / "stars.txt", workspace.folder / "found.txt", hdu="all", collapse="hdu=sum"
    )
    assert (workspace.folder / "found.txt").read_text().split()[-1] == "4"


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (table_hdu(noise(4)), "HDU 2 of .* has nside 4 in the galactic frame, but HDU 1"),
        (table_hdu(noise(2), COORDSYS="E"), "ecliptic"),
        (table_hdu({"Q": noise(2)}), "has the columns Q, but"),
        (table_hdu(noise(2), TUNIT1="K"), "in the unit 'K'"),
        (table_hdu(noise(2), NSIDE=8), "NSIDE"),
    ],
)
def test_hdus_that_disagree_are_refused(workspace, second, message):
    write_hdus(workspace.map, table_hdu(noise(2)), second)
    workspace.refuses(message, hdu="all")


def test_an_hdu_named_all_is_still_read_alone(workspace):
    write_hdus(workspace.map, table_hdu(noise(2)), table_hdu(noise(4), EXTNAME="ALL"))
    assert hpxtool.info(workspace.map, hdu="all")["nside"] == 4


def test_nodes_and_labels_of_gammapy(tmp_path, gammapy):
    nodes = gammapy.MapAxis.from_nodes([1, 10, 100], unit="GeV", name="energy_true", interp="log")
    cube = gammapy.HpxNDMap.create(nside=1, axes=[nodes, gammapy.LabelMapAxis(["PSF0", "PSF1"], name="psf")])
    cube.data = np.arange(72, dtype="f4").reshape(2, 3, 12)
    cube.write(source := tmp_path / "cube.fits")
    hpxtool.ungrid(source, tmp_path / "a.fits", at="psf=PSF1", collapse="energy_true=max")
    assert_array_equal(gammapy.Map.read(tmp_path / "a.fits").data.ravel(), cube.data[1, 2])
    bands = fits.getdata(tmp_path / "a.fits", 2)
    assert_allclose([bands["ENERGY_TRUE_MIN"][0], bands["ENERGY_TRUE_MAX"][0]], nodes.edges.value[[0, -1]])
    hpxtool.ungrid(source, tmp_path / "b.fits", collapse="psf=sum")
    assert gammapy.Map.read(tmp_path / "b.fits").geom.axes["psf"].center.tolist() == ["sum"]


def test_a_label_shows_the_rule_and_the_range(tmp_path):
    hpxtool.hips(support.SAMPLES / "recipes/weather.nc", tmp_path / "tiles", format="fits", collapse="time=mean")
    assert "mean over time (2020-01-01 to 2020-01-01T18:00:00)" in (tmp_path / "tiles/properties").read_text()
