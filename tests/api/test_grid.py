"""Where `grid` puts each pixel, against HPXcvt, astropy.wcs and healpy."""

import healpy
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import hpxtool
from tests import support
from tests.support import assert_shows_map, assert_verifies, index_map, look_up, read, write_map

CENTERS = [0, 90, 180, 270]
MODES = ["duplicate", "split", "join", "join-upper-right"]
LAYOUTS = [{"facet4": mode} for mode in MODES] + [{"layout": name} for name in ("north", "south", "upright")]


@pytest.mark.parametrize(
    ("nside", "ordering"),
    [(nside, "RING") for nside in (1, 2, 3, 16, 300, 512)] + [(nside, "NESTED") for nside in (1, 2, 16, 512)],
)
@pytest.mark.parametrize(
    ("layout", "flags", "chosen"), [("diagonal", [], [0, 3]), ("north", ["-xn"], [1]), ("south", ["-xs"], [2])]
)
def test_pixels_equal_those_of_hpxcvt(workspace, nside, ordering, layout, flags, chosen):
    """Small maps have every layout with every centre. Large maps have every layout, and every centre."""
    write_map(workspace.map, index_map(nside, np.float32), ORDERING=ordering)
    for quadrant in range(4) if nside <= 16 else chosen:
        support.hpxcvt(workspace.map, workspace.back, f"-q{quadrant}", *flags)
        assert_array_equal(read(workspace.grid(layout=layout, center=90 * quadrant))[0], read(workspace.back)[0])


def test_the_diagonal_layout_at_nside_2(workspace):
    write_map(workspace.map, index_map(2))
    image = np.nan_to_num(read(workspace.grid())[0], nan=-1)[::-1]
    assert image[0].tolist() == [-1] * 6 + [2, 8, 16, 23]
    assert image[4].tolist() == [-1, -1, 0, 4, 12, 27, 35, 42, -1, -1]
    assert image[9].tolist() == [24, 32, 39, 45] + [-1] * 6


@pytest.mark.parametrize(("nside", "nest"), [(1, False), (3, False), (15, False), (8, True)])
@pytest.mark.parametrize("options", LAYOUTS, ids=str)
def test_every_pixel_is_at_its_true_position(workspace, nside, nest, options):
    values = index_map(nside)
    write_map(workspace.map, values, ORDERING="NESTED" if nest else "RING")
    lon, lat = healpy.pix2ang(nside, np.arange(len(values)), nest=nest, lonlat=True)
    for center in CENTERS:
        image, header = read(workspace.grid(center=center, **options))
        seen = assert_shows_map(image, header, values, nest=nest)
        found = look_up(image, header, lon, lat)
        if options.get("facet4", "").startswith("join"):
            # Half of the cut facet has left its true position, and nothing else stands there.
            assert_array_equal(found[~np.isnan(found)], values[~np.isnan(found)])
            assert np.count_nonzero(np.isnan(found)) <= nside * (nside + 1) // 2
        else:
            assert len(seen) == len(values)
            assert_array_equal(found, values)


@pytest.mark.parametrize(
    ("options", "shape", "filled"),
    [
        ({}, (25, 25), 13 * 25),
        ({"facet4": "split"}, (25, 25), 12 * 25 + 5),
        ({"facet4": "join-lower-left"}, (25, 25), 12 * 25),
        ({"facet4": "join-upper-right"}, (25, 25), 12 * 25),
        ({"layout": "north"}, (20, 20), 12 * 25),
        ({"layout": "upright"}, (21, 41), 11 * 41 + 8 * 25),
    ],
)
def test_each_layout_fills_the_expected_pixels_and_is_valid_fits(workspace, options, shape, filled):
    write_map(workspace.map, {"A": index_map(5), "B": index_map(5, np.int16)})
    image, _ = read(workspace.grid(**options))
    assert (image.shape, np.count_nonzero(~np.isnan(image))) == (shape, filled)
    assert_verifies(workspace.image)
    assert_verifies(workspace.ungrid())


@pytest.mark.parametrize(("mode", "corner"), [("join", 0), ("join-upper-right", -1)])
def test_a_joined_facet_lies_in_the_named_corner(workspace, mode, corner):
    write_map(workspace.map, index_map(1))
    image, _ = read(workspace.grid(facet4=mode))
    assert image[corner, corner] == 6
    assert np.isnan(image[~corner, ~corner])


@pytest.mark.parametrize("nest", [False, True])
@pytest.mark.parametrize("options", [{}, {"layout": "south"}, {"layout": "upright"}], ids=str)
def test_the_band_size_changes_nothing(workspace, any_band_size, nest, options):
    values = index_map(16 if any_band_size > 100 else 8)
    write_map(workspace.map, values, ORDERING="NESTED" if nest else "RING")
    assert len(assert_shows_map(*read(workspace.grid(**options)), values, nest=nest)) == len(values)
    assert_array_equal(read(workspace.ungrid(), 1)[0]["T"], values)


@pytest.mark.parametrize("per_row", [1, 4, 48, 1024, 12 * 32**2])
@pytest.mark.parametrize("ordering", ["RING", "NESTED"])
def test_columns_are_picked_from_rows_of_any_width(workspace, per_row, ordering):
    columns = {"A": index_map(32, np.float32), "B": index_map(32, np.int16) + np.int16(1), "C": -index_map(32)}
    write_map(workspace.map, columns, per_row, ORDERING=ordering)
    workspace.grid()
    for number, (name, values) in enumerate(columns.items()):
        image, header = read(workspace.image, number)
        assert header["EXTNAME"] == name
        assert len(assert_shows_map(image, header, values, nest=ordering == "NESTED")) == len(values)


def test_columns_are_chosen_by_name_or_number_in_the_order_given(workspace):
    write_map(workspace.map, {name: index_map(1) + 100 * at for at, name in enumerate(["A", "B", "C"])})
    workspace.grid(columns=["c", 1, "A"])
    assert [np.nanmin(read(workspace.image, number)[0]) for number in (0, 1)] == [200, 0]
    assert read(workspace.ungrid(), 1)[0].names == ["C", "A"]
    workspace.refuses(r"no value column D\. .* 1 \(A\), 2 \(B\), 3 \(C\)", columns=["D"])


def test_cube_has_a_stokes_axis_and_gives_its_planes_back(workspace):
    columns = [
        support.fits_column(name, index_map(2, np.float32) + at, unit=unit)
        for at, (name, unit) in enumerate([("TEMPERATURE", "K"), ("Q_POLARISATION", "mK"), ("U_POLARISATION", "mK")])
    ]
    columns.insert(1, support.fits_column("MASK", index_map(2, np.uint8)))
    write_map(workspace.map, columns)
    with pytest.warns(hpxtool.HpxNotice, match="each type has a cube"):
        cube, header = read(workspace.grid(cube=True))
    assert (cube.shape, header["CTYPE3"], header["CRVAL3"], "BUNIT" in header) == ((3, 10, 10), "STOKES", 1, False)
    for plane in range(3):
        assert_shows_map(cube[plane], header, index_map(2) + plane)
    assert support.table_bytes(workspace.ungrid()) == support.table_bytes(workspace.map)
    table = read(workspace.back, 1)[0]
    assert (table.names, table.columns.units) == ([each.name for each in columns], ["K", "", "mK", "mK"])
    assert_verifies(workspace.image)


@pytest.mark.parametrize("names", ["AB", "IU", "QI"])
def test_other_cubes_have_no_stokes_axis(workspace, names):
    write_map(workspace.map, dict.fromkeys(names, index_map(1)))
    assert read(workspace.grid(cube=True))[1]["CTYPE3"] == "COLUMN"


def test_integer_columns_with_different_nulls_share_a_cube(workspace):
    columns = [support.fits_column(name, index_map(2, np.int16), null=null) for name, null in [("A", 3), ("B", 7)]]
    write_map(workspace.map, columns)
    cube, _ = read(workspace.grid(cube=True, facet4="join"))
    assert [set(range(48)) - set(plane.ravel()) for plane in cube] == [{3}, {7}]
    assert support.table_bytes(workspace.ungrid()) == support.table_bytes(workspace.map)
    assert read(workspace.back, 1)[0].columns.nulls == [3, 7]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"layout": "north", "facet4": "split"}, "diagonal layout"),
        ({"layout": "upright", "facet4": "join"}, "diagonal layout"),
        ({"fill": "mean"}, "upright"),
        ({"crop": True, "region": (0, 0, 1)}, "only one"),
        ({"region": (0, 91, 1)}, "latitude"),
        ({"region": (0, 0, 0)}, "radius"),
        ({"region": (np.nan, 0, 1)}, "finite"),
        ({"center": 45}, "one of 0, 90"),
        ({"ordering": "spiral"}, "ring, nested"),
        ({"reduce": "sum"}, "needs `nside`"),
        ({"nside": 0}, "from 1"),
    ],
)
def test_options_that_cannot_work_say_why(workspace, options, message):
    write_map(workspace.map, index_map(1))
    workspace.refuses(message, error=hpxtool.OptionError, **options)
