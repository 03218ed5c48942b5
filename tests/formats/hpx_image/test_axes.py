"""Axes beside the sky: their WCS, and their way back."""

import warnings
from dataclasses import replace
from importlib.util import find_spec
from itertools import product

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from numpy.testing import assert_allclose, assert_array_equal

import hpxtool
from hpxtool.model.axes import Axis, planes_of
from tests import support
from tests.formats.hpx_image.maps import FORMS, opened, redrawn
from tests.support import index_map, read, write_map

EDGES = np.geomspace(1, 1000, 6)
ENERGY = Axis("energy", 5, np.sqrt(EDGES[1:] * EDGES[:-1]), "GeV", np.c_[EDGES[:-1], EDGES[1:]])
FREQUENCY = Axis("frequency", 4, np.linspace(1.4, 1.43, 4, dtype="f4"), "GHz", attributes={"RESTFRQ": 1.42e9})
TIME = Axis("time", 3, np.array([10, 12, 14]), "days since 2000-1-1 12:00", attributes={"calendar": "standard"})
LEVEL = Axis("level", 4, np.array([1000.0, 850, 500, 10]), "hPa", attributes={"positive": "down", "why": "it's " * 20})


def axis(name, values, unit, **attributes):
    return Axis(name, len(values), np.array(values), unit, attributes=attributes)


def cube(workspace, *axes, keywords=(), **options):
    """Plane k holds the pixel's number plus 1000 k."""
    planes = planes_of("FLUX", axes)
    write_map(
        workspace.map,
        {"FLUX": index_map(2, "f4")[:, None] + np.arange(len(planes), dtype="f4") * 1000},
        **dict(keywords),
    )
    with opened(workspace.map) as (sky, _):
        columns = [replace(column, plane=plane) for column, plane in zip(sky.columns, planes, strict=True)]
        with redrawn(replace(sky, columns=columns), workspace.image, **options):
            return workspace.image


def planes_in(path, **options):
    """The values on each axis of each plane, by the k of its pixels."""
    with opened(path, **options) as (sky, _):
        ks = [int(next(column.source.valid_values())[0][0] // 1000) for column in sky.columns]
        planes = [column.plane for column in sky.columns]
        values = [[each.values[at] for each, at in zip(plane.axes, plane.index, strict=True)] for plane in planes]
        return dict(zip(ks, values, strict=True)), sky


def facts(each):
    arrays = [None if array is None else (array.dtype, array.tolist()) for array in (each.values, each.bounds)]
    return each.name, each.length, each.unit, dict(each.attributes), arrays


@pytest.mark.parametrize(
    ("given", "ctype", "unit"),
    [
        (ENERGY, "ENER-LOG", "GeV"),
        (FREQUENCY, "FREQ", "GHz"),
        (TIME, "TIME", "d"),
        (axis("energy", [3.0], "KEV"), "ENER", "keV"),
        (axis("energy", [1, 2, 3], ""), "ENERGY", ""),
        (axis("wavelength", [9, 8, 7], "Angstrom"), "WAVE", "Angstrom"),
        (axis("velocity", [-1, 0, 1], "km/s", CTYPE="VRAD", SPECSYS="LSRK"), "VRAD", "km/s"),
        (axis("height", [2, 4, 6], "metres"), "HEIGHT", "m"),
        (axis("plev", [1000, 100, 10], "hPa"), "PLEV-LOG", "hPa"),
        (axis("frequency", [1, 10, 100], "furlongs"), "FRE--LOG", ""),
        (axis("time", [0, 30], "days since 1850-01-01", calendar="360_day"), "ELAPSED", "d"),
        (axis("time", [0, 1], "months since 1850-01-01"), "TIME_", ""),
        (axis("glon", [0, 1], "degrees_east"), "GLON_", ""),
    ],
)
def test_wcslib_gives_each_planes_value(workspace, given, ctype, unit):
    header = read(cube(workspace, given, cube=True))[1]
    wcs = WCS(header)
    values = wcs.wcs_pix2world(4, 4, np.arange(given.length), 0)[2] * wcs.wcs.cunit[2]
    assert (header["CTYPE3"], header["EXTNAME"]) == (ctype, "FLUX")
    assert_allclose(values.to_value(unit), given.values, rtol=1e-6)
    assert facts(planes_in(workspace.image)[1].axes[0]) == facts(given)


def test_astropy_gives_true_dates(workspace):
    dates = WCS(read(cube(workspace, TIME, cube=True))[1]).pixel_to_world(4, 4, [0, 2])[1]
    assert dates.isot.tolist() == ["2000-01-11T12:00:00.000", "2000-01-15T12:00:00.000"]


def test_uneven_values_stand_in_a_table(workspace):
    data, header = read(cube(workspace, TIME, LEVEL, cube=True))
    assert (data.shape, header["CTYPE3"], header["CNAME3"], header["CTYPE4"]) == (
        (3, 4, 10, 10),
        "INDEX3",
        "level",
        "TIME",
    )
    rows = WCS(header).wcs_pix2world(4, 4, np.arange(4), 0, 0)[2].astype(int)
    assert_array_equal(read(workspace.image, "AXIS2")[0]["VALUE"][rows], LEVEL.values)
    support.assert_shows_map(data[1, 2], header, index_map(2) + 6000)
    support.assert_verifies(workspace.image)


@pytest.mark.parametrize(
    ("axes", "options"),
    [
        *product([(TIME, LEVEL), (FREQUENCY, ENERGY), (Axis("member", 2), TIME), (Axis("element", 3),)], FORMS[:2]),
        *product([(TIME,)], FORMS[2:]),
    ],
)
def test_axes_return_from_every_form(workspace, options, axes):
    with opened(cube(workspace, *axes, **options)) as (sky, _):
        assert list(map(facts, sky.axes)) == list(map(facts, axes))
        assert [column.plane.index for column in sky.columns] == list(np.ndindex(*(each.length for each in axes)))
        assert ({column.variable for column in sky.columns}, sky.notes, sky.auxiliary_tables) == ({"FLUX"}, [], [])
        assert [card.keyword for card in sky.table_cards] == ["COORDSYS"]
    WCS(read(workspace.image, -1 if "extensions" in options else 0)[1])


def test_each_image_says_its_planes_value(workspace):
    header = read(cube(workspace, ENERGY), 2)[1]
    assert [header[key] for key in ("HPXA1", "HPXAV1", "HPXAU1")] == ["energy", ENERGY.values[2], "GeV"]
    assert planes_in(workspace.image, hdu=2)[0] == {2: [ENERGY.values[2]]}


def test_chosen_planes_make_a_shorter_axis(workspace):
    cube(workspace, ENERGY)
    hpxtool.grid(workspace.image, workspace.back, cube=True, columns=["FLUX_5", "FLUX_3", "FLUX_1"])
    assert read(workspace.back)[1]["CTYPE3"] == "ENER-LOG"
    assert planes_in(workspace.back)[0] == {k: [ENERGY.values[k]] for k in (4, 0, 2)}


@pytest.mark.parametrize("given", [ENERGY, FREQUENCY, TIME, LEVEL], ids=lambda each: each.name)
@pytest.mark.parametrize("keeps_table", [True, False])
def test_planes_keep_their_values_when_reversed_or_sliced(workspace, given, keeps_table):
    with fits.open(cube(workspace, given, cube=True), memmap=False) as hdus:
        data, header, table = hdus[0].data, hdus[0].header, hdus[1].copy()
    sliced, flipped = header.copy(), header.copy()
    sliced.update(WCS(header)[1:].to_header())  # which also turns the unit into SI
    flipped.update(CRPIX3=given.length, CDELT3=-header["CDELT3"])
    for ks, edited in ((range(1, given.length), sliced), (range(given.length)[::-1], flipped)):
        fits.HDUList([fits.PrimaryHDU(data[ks], edited), *[table] * keeps_table]).writeto(
            workspace.back, overwrite=True
        )
        if given is LEVEL and not keeps_table:
            with opened(workspace.back) as (sky, _):
                assert (sky.axes[0].values, "AXIS1, which is missing" in sky.notes[0]) == (None, True)
        else:
            assert planes_in(workspace.back)[0] == {k: [pytest.approx(given.values[k], rel=1e-6)] for k in ks}
    fits.PrimaryHDU(data[::-1], header).writeto(workspace.back, overwrite=True)
    workspace.refuses("planes reordered", hpxtool.ungrid, workspace.back)


def test_an_unmended_header_serves_only_the_first_planes_of_a_slow_axis(workspace):
    data, header = read(cube(workspace, TIME, ENERGY, cube=True))
    fits.PrimaryHDU(data[:2], header).writeto(workspace.back)
    assert [time for time, _ in planes_in(workspace.back)[0].values()] == [10] * 5 + [12] * 5
    fits.PrimaryHDU(data[::2], header).writeto(workspace.back, overwrite=True)
    workspace.refuses("written with 15 planes and has 10", hpxtool.ungrid, workspace.back)


def test_two_axes_may_change_places(workspace):
    data, header = read(cube(workspace, TIME, FREQUENCY, cube=True))
    expected = planes_in(workspace.image)[0]
    header.update(WCS(header).swapaxes(2, 3).to_header())
    fits.PrimaryHDU(data.swapaxes(0, 1), header).writeto(workspace.back)
    assert_allclose(list(planes_in(workspace.back)[0].values()), list(expected.values()), rtol=1e-6)


@pytest.mark.parametrize(
    "cards",
    [
        {"CTYPE3": "FREQ", "CUNIT3": "MHz", "CRVAL3": 1400, "CDELT3": -2, "CRPIX3": 2},
        {"CTYPE3": "WAVE-F2W", "CUNIT3": "cm", "CRVAL3": 21, "CDELT3": 1, "CRPIX3": 1},
        {"CTYPE3": "FELO-HEL", "CRVAL3": 9e6, "CDELT3": 1e5, "CRPIX3": 1, "RESTFRQ": 1.42e9},
    ],
    ids=lambda cards: cards["CTYPE3"],
)
def test_a_foreign_cube_has_the_axes_of_its_wcs(workspace, cards):
    data, header = read(cube(workspace, Axis("a", 2), Axis("b", 3), cube=True))
    header = support.celestial(header).to_header()
    header.update(cards, WCSAXES=4, CTYPE4="STOKES", CRVAL4=2, CRPIX4=1)
    fits.PrimaryHDU(data.reshape(2, 3, 10, 10), header).writeto(workspace.back)
    with warnings.catch_warnings(action="ignore"):
        wcs = WCS(header)
    found, sky = planes_in(workspace.back)
    values = np.ravel([found[k] for k in range(6)]) * u.Unit(sky.axes[0].unit)
    assert_allclose(values.si.value, np.tile(wcs.wcs_pix2world(4, 4, range(3), 0, 0)[2], 2))
    assert [variable[0].variable for variable in sky.variables()] == ["Q_STOKES", "U_STOKES"]
    assert read(workspace.ungrid(workspace.back.rename(workspace.map)), 1)[1]["POLCCONV"] == "IAU"


def test_spectral_cube_opens_a_frequency_axis(workspace):
    support.need(find_spec("spectral_cube"), "spectral-cube")
    with warnings.catch_warnings(action="ignore"):
        import spectral_cube

        opened_cube = spectral_cube.SpectralCube.read(cube(workspace, FREQUENCY, cube=True), memmap=False)
        assert_allclose(opened_cube.spectral_axis.to_value("GHz"), FREQUENCY.values, rtol=1e-6)


def test_a_header_does_not_grow_with_the_planes_of_a_column(workspace):
    sizes = [len(read(cube(workspace, axis("frequency", np.arange(1, n), "Hz"), cube=True))[1]) for n in (20, 60)]
    assert sizes[0] == sizes[1]


def test_the_fermi_cube_has_an_energy_axis_within_its_bands(workspace):
    source = support.corpus("fermi_ccube_galdiffuse.fits")
    header, bands = read(workspace.grid(source, cube=True))[1], read(source, "EBOUNDS")[0]
    energies = WCS(header).pixel_to_world(80, 80, np.arange(len(bands)))[1].to_value("keV")
    assert ((bands["E_MIN"] < energies) & (energies < bands["E_MAX"])).all()
    assert support.table_bytes(workspace.ungrid()) == support.table_bytes(source)


@pytest.mark.parametrize("given", [FREQUENCY, TIME], ids=lambda each: each.name)
def test_the_maps_own_dates_neither_upset_wcslib_nor_change(workspace, given):
    dates = {"DATE-OBS": "2008-08-04T15:43:36.4", "MJD-END": 55000.25, "MJDREFI": 51910, "MJDREFF": 7.4287e-4}
    wcs = WCS(read(cube(workspace, given, keywords=dates, cube=True))[1])
    assert sum(wcs.wcs.mjdref) == pytest.approx(51544.5 if given is TIME else 51910.00074, abs=1e-5)
    assert {key: value for key, value in read(workspace.ungrid(), 1)[1].items() if key[:3] in ("DAT", "MJD")} == dates
