"""Nothing of a map's file is left behind unsaid, and the program that wrote it can read what returns."""

import healpy
import healsparse
import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from astropy.time import Time
from astropy.wcs import WCS
from numpy.testing import assert_allclose, assert_array_equal

import hpxtool
from tests import support
from tests.support import fits_column, index_map, read, table_hdu, write_hdus, write_map, write_partial

DISK = "DISK(110,75,25)"


def cube(maps, path, *, nside=8, region=None, axes=1, **options):
    energy = maps.MapAxis.from_edges([1, 10, 100, 1000], unit="GeV", name="energy", interp="log")
    phase = maps.MapAxis.from_edges([0, 0.25, 1], name="phase")
    geometry = maps.HpxGeom.create(nside, frame="galactic", region=region, axes=[energy, phase][:axes])
    made = maps.HpxNDMap(geometry, unit="s-1")
    made.data[...] = np.random.default_rng(1).poisson(0.7, made.data.shape)
    made.write(path, overwrite=True, **options)
    return made


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("region", [None, DISK, "HPX_PIXEL(NESTED,2,7)"])
@pytest.mark.parametrize(("axes", "options"), [(1, {}), (2, {"cube": True})])
def test_gammapy_reads_what_returns(workspace, gammapy, sparse, region, axes, options):
    made = cube(gammapy, workspace.map, region=region, axes=axes, sparse=sparse)
    workspace.grid(**options)
    assert read(workspace.image)[1]["BUNIT"] == "s-1"
    back = gammapy.Map.read(workspace.ungrid())
    assert (back.geom, back.unit) == (made.geom, made.unit)
    assert_array_equal(back.data, made.data)


def test_the_bands_follow_a_choice_of_planes_and_of_nside(workspace, gammapy):
    made = cube(gammapy, workspace.map, axes=2)
    assert [(axis["name"], axis["length"]) for axis in hpxtool.info(workspace.map)["axes"]] == [
        ("phase", 2),
        ("energy", 3),
    ]
    workspace.grid(select=["energy=1:3"], nside=4, reduce="sum")
    back = gammapy.Map.read(workspace.ungrid())
    assert_allclose(back.geom.axes["energy"].edges.value, [10, 100, 1000])
    assert_array_equal(back.data, made.data[:, 1:].reshape(2, 2, -1, 4).sum(axis=3))
    made = cube(gammapy, workspace.map)
    back = gammapy.Map.read(workspace.ungrid(workspace.map, columns=[2, 3]))
    assert_allclose(back.geom.axes["energy"].edges.value, [10, 100, 1000])
    assert_array_equal(back.data, made.data[1:])
    workspace.refuses("has no axis time.*Its axes are energy", select="time=0")
    workspace.refuses("matches no plane of energy, whose planes are 0 to 2", select="energy=3")


def test_a_cut_out_for_gammapy_needs_the_full_sky_and_has_nan_in_its_gaps(workspace, gammapy):
    made = cube(gammapy, workspace.map)
    workspace.grid(region=(0, 0, 20))
    with pytest.warns(hpxtool.HpxNotice, match="For gammapy, pass partial=False"):
        pixels = read(workspace.ungrid(), 1)[0]["PIX"]
    back = gammapy.Map.read(workspace.ungrid(partial=False)).data
    assert_array_equal(back[:, pixels], made.data[:, pixels])
    assert np.isnan(back).sum() == 3 * (768 - len(pixels))


def bands(nsides):
    edges = 10.0 ** np.arange(len(nsides) + 1)
    columns = [fits_column("NSIDE", nsides), fits_column("E_MIN", edges[:-1]), fits_column("E_MAX", edges[1:])]
    return fits.BinTableHDU.from_columns(columns, name="BANDS")


@pytest.mark.parametrize("scheme", ["SPARSE", "LOCAL", "IMPLICIT"])
@pytest.mark.parametrize("nsides", [[8, 8], [4, 8]])
def test_bands_of_any_indexing_and_nside(workspace, scheme, nsides):
    centre = healpy.ang2vec(110, 75, lonlat=True)
    regions = [
        healpy.query_disc(nside, centre, np.radians(180 if scheme == "IMPLICIT" else 25), nest=True) for nside in nsides
    ]
    values = [np.arange(len(region)) % 3 * 1.0 for region in regions]
    if scheme == "SPARSE":
        listed = np.concatenate(values) > 0
        channels = np.repeat([0, 1], list(map(len, regions)))
        columns = {
            "PIX": np.concatenate(regions)[listed],
            "CHANNEL": channels[listed],
            "VALUE": np.concatenate(values)[listed],
        }
    else:
        columns = {"PIX": np.arange(len(values[1]))} if scheme == "LOCAL" else {}
        columns |= {f"CHANNEL{at}": np.pad(each, (0, len(values[1]) - len(each))) for at, each in enumerate(values)}
    keywords = {"ORDERING": "NESTED", "NSIDE": None, "INDXSCHM": scheme, "BANDSHDU": "BANDS"}
    write_hdus(
        workspace.map, table_hdu(columns, HPX_REG=None if scheme == "IMPLICIT" else DISK, **keywords), bands(nsides)
    )
    if nsides[0] != 8:
        workspace.refuses(r"bands of different nside \(4, 8\).*`nside`")
    workspace.grid(nside=8, reduce="sum")
    data = read(workspace.ungrid(partial=False), 1)[0]
    for at, (nside, region, own) in enumerate(zip(nsides, regions, values, strict=True)):
        full = np.full(12 * nside**2, np.nan)
        full[region] = own
        assert_array_equal(data[f"CHANNEL{at}"], np.repeat(full, 64 // nside**2) * nside**2 / 64)
    assert read(workspace.back, 2)[0]["NSIDE"].tolist() == [8, 8]


def test_sparse_pixels_without_a_region_lie_on_a_sky_of_zeros(workspace):
    columns = {"PIX": np.array([1, 2, 1]), "CHANNEL": np.array([0, 0, 1]), "VALUE": np.array([5.0, 6, 7])}
    write_map(workspace.map, columns, NSIDE=1, INDXSCHM="SPARSE")
    data = read(workspace.ungrid(workspace.grid()), 1)[0]
    assert_array_equal([data["CHANNEL0"], data["CHANNEL1"]], [[0, 5, 6] + [0] * 9, [0, 7] + [0] * 10])
    with pytest.warns(hpxtool.HpxNotice, match="may be counts"):
        workspace.grid(nside=2)
    workspace.refuses(
        "outside its region DISK",
        source=write_map(workspace.map, columns, NSIDE=1, INDXSCHM="SPARSE", HPX_REG="DISK(45,42,5)"),
    )
    workspace.refuses(
        "not a valid DISK", source=write_map(workspace.map, columns, NSIDE=1, INDXSCHM="SPARSE", HPX_REG="BOX(1,2)")
    )


@pytest.mark.parametrize("names", [["TEMPERATURE", "Q_POLARISATION", "U_POLARISATION"], ["CUT SKY DATA"] * 3])
def test_t_q_and_u_in_three_extensions_return_in_three(workspace, names):
    keywords = {"NSIDE": 4, "INDXSCHM": "EXPLICIT", "POLAR": True, "POLCCONV": "COSMO", "OBJECT": "PARTIAL"}
    tables = [
        table_hdu(
            {
                "PIXEL": np.arange(at, 50, dtype="i4"),
                "SIGNAL": np.arange(at, 50.0) + at,
                "N_OBS": np.full(50 - at, at, "i4"),
            },
            EXTNAME=name,
            **keywords,
        )
        for at, name in enumerate(names)
    ]
    write_hdus(workspace.map, *tables)
    assert [each["kind"] for each in hpxtool.info(workspace.map)["columns"]][::2] == ["other", "Q", "U"]
    workspace.grid()
    for number, original in enumerate(tables, 1):
        data, header = read(workspace.ungrid(), number)
        assert (data.names, data.tolist(), header["EXTNAME"]) == (
            original.data.names,
            original.data.tolist(),
            names[number - 1],
        )
        assert_array_equal(healpy.read_map(workspace.back, hdu=number), healpy.read_map(workspace.map, hdu=number))
    assert read(workspace.ungrid(workspace.map, columns="SIGNAL"), 1)[1]["POLAR"] is False


def test_auxiliary_tables_are_copied_and_omitted_hdus_are_named_once(workspace):
    times = fits.BinTableHDU.from_columns([fits_column("START", [1.0, 2.0])], name="GTI")
    notes = fits.TableHDU.from_columns([fits.Column("WHAT", "A4", array=["dust"])], name="LOG")
    other = table_hdu(index_map(2), EXTNAME="EXPOSURE")
    write_hdus(workspace.map, table_hdu(index_map(1)), times, other, fits.ImageHDU(np.ones((3, 3)), name="PSF"), notes)
    with pytest.warns(hpxtool.HpxNotice, match=r"more maps in HDU 3 \(EXPOSURE\).*Left out HDU 4 \(PSF\)") as caught:
        workspace.grid()
    assert len(caught) == 1
    with fits.open(workspace.ungrid()) as hdus:
        assert [(hdu.name, hdu.data.tolist()) for hdu in hdus[2:]] == [("GTI", [[1], [2]]), ("LOG", [["dust"]])]
    support.assert_verifies(workspace.back)


@pytest.mark.parametrize("partial", [False, True])
def test_integer_gaps_get_a_bad_data_that_healsparse_and_healpy_users_can_use(workspace, partial):
    write_partial(workspace.map, 4, np.arange(20, 70), np.arange(50, dtype="i4"))
    workspace.grid()
    with pytest.warns(hpxtool.HpxNotice, match="marked by -2147483648"):
        workspace.ungrid(partial=partial)
    bad = read(workspace.back, 1)[1]["BAD_DATA"]
    if partial:
        assert healsparse.HealSparseMap.read(str(workspace.back), nside_coverage=1).n_valid == 50
    else:
        assert (healpy.read_map(workspace.back) != bad).sum() == 50


def test_small_quirks_of_real_headers(workspace):
    write_map(workspace.map, index_map(1, "f4"), COORDSYS=None, HIER_CRD="EQU")
    support.replace_card(workspace.map, "TFORM1", "TFORM1  = 'E15.7'")
    assert read(workspace.grid())[1]["CTYPE1"] == "RA---HPX"
    assert_array_equal(read(workspace.ungrid(), 1)[0]["T"], index_map(1))
    workspace.map.write_bytes(workspace.map.read_bytes()[:240] + b"COMMENT".ljust(80) * 110_000 + b"END".ljust(2880))
    workspace.refuses("above the limit of 8 MiB")


@pytest.mark.parametrize(
    "name", ["fermi_ccube_galdiffuse.fits", "gadf_cube_explicit.fits", "gadf_sparse_multi_nside.fits"]
)
def test_real_cubes_keep_their_totals_for_gammapy(workspace, gammapy, name):
    source = support.corpus(name)
    workspace.grid(source, nside=32, reduce="sum")
    back = gammapy.Map.read(workspace.ungrid(partial=False))
    data = read(source, 1)[0]
    channels = [data[name].sum() for name in data.names if name.startswith("CHANNEL")]
    totals = np.bincount(data["CHANNEL"], data["VALUE"]) if "VALUE" in data.names else channels
    assert_allclose(np.nansum(back.data, axis=1), totals, rtol=1e-5)


def test_times_keep_their_epoch_and_labels_do_not_hide_the_energy(workspace, gammapy):
    energy = gammapy.MapAxis.from_edges([1, 10, 100], unit="GeV", name="energy", interp="log")
    time = gammapy.TimeMapAxis([0, 1] * units.d, [1, 2] * units.d, Time(58849, format="mjd"))
    gammapy.Map.create(map_type="hpx", nside=2, axes=[energy, time]).write(workspace.map)
    wcs = WCS(read(workspace.grid(cube=True))[1])
    assert wcs.temporal.pixel_to_world(0).mjd == pytest.approx(58849.5, abs=1e-3)
    labels = gammapy.LabelMapAxis(["front", "back", "both"], name="kind")
    gammapy.Map.create(map_type="hpx", nside=2, axes=[energy, labels]).write(workspace.map, overwrite=True)
    back = gammapy.Map.read(workspace.ungrid(workspace.map, select=["energy=1", "kind=1:3"]))
    assert (back.geom.axes["energy"].edges.value.round().tolist(), list(back.geom.axes["kind"].center)) == (
        [10, 100],
        ["back", "both"],
    )


def test_bands_that_no_longer_fit_are_not_passed_off(workspace, gammapy):
    cube(gammapy, workspace.map)
    with pytest.warns(hpxtool.HpxNotice, match="do not follow each other"):
        workspace.ungrid(workspace.map, columns=[1, 3])
    with fits.open(workspace.grid(cube=True), "update") as hdus:
        hdus[0].header["CRVAL3"] *= 2
    with pytest.warns(hpxtool.HpxNotice, match="Left out the table .*BANDS"):
        workspace.ungrid()
    with fits.open(workspace.grid(cube=True), "update") as hdus:
        hdus[0].data = hdus[0].data.sum(axis=0)
    with pytest.warns(hpxtool.HpxNotice, match="3 bands are not the columns"):
        workspace.ungrid()


def test_gammapy_reads_later_planes_of_a_fermi_cube(workspace, gammapy):
    source = support.corpus("fermi_ccube_galdiffuse.fits")
    assert_array_equal(
        gammapy.Map.read(workspace.ungrid(source, select="energy=1:3")).data, gammapy.Map.read(source).data[1:3]
    )
