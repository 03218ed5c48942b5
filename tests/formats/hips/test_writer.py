import os
import re
import subprocess
import sys
import warnings

import healpy
import healsparse
import matplotlib
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st

import hpxtool
from hpxtool.formats.hips import pyramid
from hpxtool.formats.hips.footprint import moc_file
from hpxtool.sky.range_set import RangeSet
from tests.formats.hips.folders import contents, in_nested_order, nested_map, picture, properties, tiles
from tests.support import UNSEEN, assert_verifies, fits_column, index_map, noise, read, run, write_map, write_partial


def refused(workspace, message, error=hpxtool.InputError, **options):
    with pytest.raises(error, match=message):
        hpxtool.hips(workspace.map, workspace.folder / "refused", **options)
    assert list(workspace.folder.iterdir()) == [workspace.map]


def holed(nside, dtype=np.float32):
    values = noise(nside, dtype)
    values[np.random.default_rng(1).random(len(values)) < 0.3] = np.nan
    values[: len(values) // 5] = np.nan
    return values


def means_of_children(values):
    with warnings.catch_warnings(action="ignore"):
        return np.nanmean(values.reshape(-1, 4).astype(np.float64), axis=1)


def moc_cells(uniq, order):
    cells = []
    for each in uniq.tolist():
        level = (each.bit_length() - 3) // 2
        size = 4 ** (order - level)
        cells += range((each - 4 * 4**level) * size, (each - 4 * 4**level + 1) * size)
    return sorted(cells)


@pytest.mark.parametrize(
    ("nside", "width", "block"), [(1, None, 1024), (4, None, 1), (16, None, 1024), (32, 8, 16), (32, 32, 16)]
)
@pytest.mark.parametrize("ordering", ["RING", "NESTED"])
def test_the_deepest_tiles_are_exact_and_the_others_means(workspace, tiled, monkeypatch, nside, width, block, ordering):
    monkeypatch.setattr(pyramid, "BLOCK_SIDE", block)
    values = holed(nside)
    write_map(workspace.map, healpy.reorder(values, n2r=True) if ordering == "RING" else values, ORDERING=ordering)
    folder = tiled(tile_width=width)
    order, width = (int(properties(folder)[key]) for key in ("hips_order", "hips_tile_width"))
    assert width << order == nside
    np.testing.assert_array_equal(nested_map(folder), values)
    for lower in reversed(range(order + 1)):
        np.testing.assert_allclose(nested_map(folder, lower), values, atol=1e-6)
        assert not any(np.isnan(tile).all() for tile in tiles(folder, lower).values())
        values = means_of_children(values)


@pytest.mark.parametrize(("nside", "width"), [(2, 1), (16, 8), (256, 128)])
def test_allsky_is_the_mosaic_of_order_3(workspace, tiled, nside, width):
    values = holed(nside, np.float64)
    write_map(workspace.map, values, ORDERING="NESTED")
    folder, side = tiled(tile_width=width, format="both"), min(width, 64)
    values = values.repeat(768 * side**2 // len(values)).reshape(768, -1)
    mosaic, header = read(folder / "Norder3/Allsky.fits")
    assert (mosaic.shape, header["BITPIX"]) == ((29 * side, 27 * side), -32)
    for index in (0, 200, 201, 430, 767):
        row, col = divmod(index, 27)
        cell = mosaic[(28 - row) * side : (29 - row) * side, col * side : (col + 1) * side]
        np.testing.assert_array_equal(in_nested_order(cell), values[index].astype(np.float32))
    np.testing.assert_array_equal(picture(folder / "Norder3/Allsky.png")[..., 3] == 0, np.isnan(mosaic))


def test_means_of_integers_are_rounded_once_and_never_pass_for_blank(workspace, tiled):
    values = np.resize(np.array([1, 1, 1, 2] * 2 + [2, 2, 2, 3] * 2 + [-1, 1, 0, 0] * 4, np.int16), 12 * 16)
    write_map(workspace.map, [fits_column("T", values, null=0)], ORDERING="NESTED")
    folder = tiled()
    assert [tile.item() for _, tile in sorted(tiles(folder, 1, ignore_blank=True).items())][:5] == [1, 1, 2, 2, 1]
    assert tiles(folder, 0, ignore_blank=True)[0].item() == 2


def test_means_survive_the_largest_values(workspace, tiled):
    for value in (np.finfo(np.float32).max, np.finfo(np.float64).max, np.uint64(5), np.int64(2**62)):
        write_map(workspace.map, np.full(48, value))
        assert tiles(tiled(), 0)[7].item() == value


@pytest.mark.parametrize(("scale", "share"), [("linear", lambda x: (x - 1) / 99), ("log", lambda x: np.log10(x) / 2)])
def test_png_tiles_have_the_colours_asked_for(workspace, tiled, scale, share):
    values = np.abs(holed(16)) * 60
    write_map(workspace.map, values, ORDERING="NESTED")
    folder = tiled(format="png", cmap="magma", vmin=1, vmax=100, scale=scale)
    colours, has_data = nested_map(folder, suffix="png", blank=0), ~np.isnan(values)
    np.testing.assert_array_equal(colours[:, 3], has_data * 255)
    expected = matplotlib.colormaps["magma"](share(values[has_data].clip(1, 100)), bytes=True)
    assert np.abs(colours[has_data].astype(int) - expected).max() <= 4
    assert not list(folder.rglob("Npix*.fits"))
    assert (properties(folder)["hips_tile_format"], properties(folder)["hips_pixel_cut"]) == ("png", "1.0 100.0")


def test_the_usual_limits_are_those_of_plot(workspace, tiled):
    write_map(workspace.map, noise(16))
    cuts = [float(each) for each in properties(tiled())["hips_pixel_cut"].split()]
    np.testing.assert_allclose(cuts, np.percentile(noise(16), [0.2, 99.8]))


def test_the_moc_holds_the_pixels_with_data_in_the_map_s_frame(workspace, tiled):
    values = holed(32)
    write_map(workspace.map, values, ORDERING="NESTED")
    folder = tiled()
    table, header = read(folder / "Moc.fits", 1)
    assert (header["COORDSYS"], header["MOCORDER"]) == ("G", 5)
    assert moc_cells(table["UNIQ"], 5) == np.flatnonzero(~np.isnan(values)).tolist()
    for name in ("Moc.fits", "Norder2/Dir0/Npix100.fits", "Norder3/Allsky.fits"):
        assert_verifies(folder / name)


@settings(max_examples=40)
@given(st.lists(st.tuples(st.integers(0, 767), st.integers(1, 200)), min_size=1, max_size=6))
def test_a_moc_has_the_fewest_cells(runs):
    cells = sorted({cell for start, count in runs for cell in range(start, min(start + count, 768))})
    uniq = fits.HDUList.fromstring(moc_file(RangeSet.from_cells(3, np.array(cells)), 0, None))[1].data["UNIQ"]
    assert moc_cells(uniq, 3) == cells
    assert np.bincount(uniq[uniq >= 16] // 4).max(initial=0) < 4


def test_a_speck_at_the_highest_nside_costs_one_tile_an_order(workspace, tiled):
    nside = 2**29
    pixel = healpy.ang2pix(nside, 120, 40, nest=True, lonlat=True)
    write_partial(workspace.map, nside, [pixel], np.array([7], np.int32), ORDERING="NESTED")
    folder = tiled(tile_width=16)
    assert len(list(folder.rglob("Npix*"))) == 26
    assert (folder / f"Norder25/Dir{pixel // 256 // 10000 * 10000}/Npix{pixel // 256}.fits").is_file()
    start = SkyCoord(*(float(properties(folder)[f"hips_initial_{axis}"]) for axis in ("ra", "dec")), unit="deg")
    assert start.separation(SkyCoord(120, 40, unit="deg", frame="galactic")).arcsec < 0.01
    assert read(workspace.ungrid(folder), 1)[0].tolist() == [[pixel, 7]]


def test_scattered_pixels_get_narrow_tiles(workspace, tiled):
    pixels = np.arange(20) * (12 * 4**18 // 20)
    write_partial(workspace.map, 2**18, pixels, np.ones(20, np.float32), ORDERING="NESTED")
    folder = tiled()
    assert properties(folder)["hips_tile_width"] == "64"
    assert read(workspace.ungrid(folder), 1)[0]["PIXEL"].tolist() == pixels.tolist()


def test_a_healsparse_mask_fades_with_the_fraction_covered(workspace, tiled):
    mask = healsparse.HealSparseMap.make_empty(1, 2, bool)
    mask[np.array([0, 1, 2, 3, 4])] = True
    mask.write(workspace.map)
    folder = tiled(format="both", frame="equatorial", cmap="gray")
    assert {at: int(tile[0, 0, 0]) for at, tile in tiles(folder, 0, "png").items()} == {
        0: 255,
        1: pytest.approx(64, abs=5),
    }


@pytest.mark.parametrize(
    ("low", "high", "ticks"),
    [(-0.3, 0.3, "-0.3 -0.2 -0.1 0 0.1 0.2 0.3"), (-1e308, 1.2e308, "-1e+308 -5e+307 0 5e+307 1e+308")],
)
def test_the_bar_has_round_ticks(workspace, tiled, low, high, ticks):
    found = properties(tiled(write_map(workspace.map, noise(1)), vmin=np.float64(low), vmax=high))
    assert re.sub(r"@\S+", "", found["hpxtool_ticks"]) == ticks
    assert found["hips_pixel_cut"] == f"{low} {high}"


def test_the_first_view_is_of_the_probability(workspace, tiled):
    distance = healpy.rotator.angdist(healpy.pix2vec(32, np.arange(12288)), healpy.ang2vec(200, -20, lonlat=True))
    write_map(workspace.map, {"PROB": np.exp(-((distance / 0.05) ** 2))}, COORDSYS="C")
    with pytest.warns(hpxtool.HpxNotice, match="lower orders hold means of PROB"):
        found = properties(tiled())
    np.testing.assert_allclose([float(found[f"hips_initial_{key}"]) for key in ("ra", "dec")], [200, -20], atol=2)
    assert 10 < float(found["hips_initial_fov"]) < 30


def multi_order(path, finest):
    """The whole sky, with the first cell of each level split."""
    uniq = [
        *range(5, 16),
        *(4 * 4**level + cell for level in range(1, finest + 1) for cell in (1, 2, 3)),
        4 * 4**finest,
    ]
    columns = {"UNIQ": np.array(uniq), "PROBDENSITY": np.arange(len(uniq), dtype=np.float64)}
    return write_map(path, columns, ORDERING="NUNIQ", NSIDE=None, COORDSYS="C")


def test_a_huge_multi_order_map_is_refused_with_an_nside_that_fits(workspace, tiled):
    multi_order(workspace.map, 29)
    refused(workspace, r"nside 536870912.*Pass nside=2048 for \d+.* MiB", hpxtool.OutputError)
    assert nested_map(tiled(nside=8))[-1] == 10
    multi_order(workspace.map, 3)
    assert nested_map(tiled())[:5].tolist() == [20, 17, 18, 19, 14]


def test_the_size_limit_s_advice_works(workspace, tiled):
    write_map(workspace.map, noise(64))
    with pytest.raises(hpxtool.OutputError, match="`max_size`") as refusal:
        tiled(max_size=500_000)
    tiled(max_size=500_000, nside=int(re.search(r"nside=(\d+)", str(refusal.value))[1]))


def test_it_says_which_column_it_took(workspace, tiled):
    write_map(workspace.map, {"I": noise(2), "Q": index_map(2)}, ORDERING="NESTED")
    with pytest.warns(hpxtool.HpxNotice, match=r"Used the column I. For another \(Q\)"):
        tiled()
    with warnings.catch_warnings(action="error"):
        np.testing.assert_array_equal(nested_map(tiled(column="q")), index_map(2))


def test_it_says_which_plane_it_took(workspace, tiled):
    np.save(workspace.folder / "stack.npy", [index_map(2), -index_map(2)])
    options = {"source": workspace.folder / "stack.npy", "ordering": "nested", "frame": "galactic"}
    with pytest.warns(hpxtool.HpxNotice, match="the first of 2 planes") as notes:
        np.testing.assert_array_equal(nested_map(tiled(**options)), index_map(2))
    axis = re.search(r'select=\{"(\w+)": INDEX', " ".join(str(note.message) for note in notes))[1]
    folder = tiled(select={axis: 1}, **options)
    np.testing.assert_array_equal(nested_map(folder), -index_map(2))
    assert properties(folder)["hpxtool_plane"] == f"{axis} 1"


@pytest.mark.parametrize(
    ("values", "keywords", "message"),
    [
        (noise(3), {}, "nside 3.*power of two.*reproject.*healpix.*nside=4"),
        (noise(2), {"COORDSYS": None}, "Pass frame="),
        (noise(2), {"COORDSYS": "C", "EQUINOX": 1950}, 'FK4 1950.*to_frame="equatorial"'),
        (np.full(48, UNSEEN), {}, "no pixel with data"),
    ],
)
def test_maps_that_make_no_hips_are_refused(workspace, values, keywords, message):
    write_map(workspace.map, values, **keywords)
    refused(workspace, message)


@pytest.mark.parametrize(
    "options",
    [
        {"tile_width": 12},
        {"tile_width": 0},
        {"format": "jpeg"},
        {"id": "a b"},
        {"cmap": "none"},
        {"format": "fits", "scale": "log"},
    ],
)
def test_bad_options_are_refused(workspace, options):
    write_map(workspace.map, noise(1))
    refused(workspace, f"{list(options)[-1]}[`=]", hpxtool.OptionError, **options)


def test_a_name_that_promises_a_file_is_refused(workspace, tiled):
    with pytest.raises(hpxtool.OptionError, match="a HiPS is a folder"):
        tiled(write_map(workspace.map, noise(1)), "sky.png")


def test_overwrite_replaces_only_a_hips_and_only_by_a_whole_one(workspace, tiled):
    write_map(workspace.map, -np.ones(48))
    folder = tiled()
    before = contents(folder)
    with pytest.raises(hpxtool.OutputError, match="overwrite=True"):
        tiled(overwrite=False)
    with pytest.raises(hpxtool.InputError, match="no value above 0"):
        tiled(format="both", scale="log")
    assert contents(folder) == before
    assert sorted(os.listdir(workspace.folder)) == ["map.fits", "tiles"]  # noqa: PTH208
    (folder / "properties").write_text("colour = blue\n")
    with pytest.raises(hpxtool.OutputError, match="is not a HiPS"):
        tiled()


def test_the_same_call_gives_the_same_bytes(workspace, tiled, monkeypatch):
    monkeypatch.setattr(pyramid, "BLOCK_SIDE", 8)
    write_map(workspace.map, holed(16))
    os.utime(workspace.map, (0, 1_700_000_000))
    first = tiled(format="both")
    assert contents(first) == contents(tiled(name="again", format="both"))
    assert properties(first)["hips_release_date"] == "2023-11-14T22:13Z"


def test_text_cannot_add_a_property(workspace, tiled):
    write_map(workspace.map, [fits_column("a b", noise(1), unit="<b>K")])
    found = properties(tiled(title="µ\nhips_order = 9\u2028", id="my.place/P/x"))
    assert (found["obs_title"], found["hips_order"]) == ("µ\\nhips_order = 9\\u2028", "0")
    assert (found["hips_bunit"], found["creator_did"]) == ("<b>K", "ivo://my.place/P/x")


def test_the_command_reads_a_pipe(workspace):
    write_map(workspace.map, index_map(2), ORDERING="NESTED", COORDSYS=None)
    result = run(
        "hips", "--frame", "earth", "--format", "FITS", "-", workspace.folder / "t", stdin=workspace.map.read_bytes()
    )
    assert (result.returncode, result.stderr) == (0, b"")
    assert properties(workspace.folder / "t")["hips_body"] == "earth"
    np.testing.assert_array_equal(nested_map(workspace.folder / "t"), index_map(2))


def test_only_png_files_need_matplotlib(workspace):
    write_map(workspace.map, noise(1))
    script = """if True:
        import sys; sys.modules["matplotlib"] = sys.modules["PIL"] = None
        import hpxtool; from hpxtool.api.view import viewing
        hpxtool.hips(sys.argv[1], sys.argv[2], format="fits")
        with viewing(sys.argv[2]) as server:
            print(server.content("Norder0/Dir0/Npix3.png")[1:4])
        hpxtool.hips(sys.argv[1], sys.argv[2], overwrite=True)
    """
    result = subprocess.run(
        [sys.executable, "-c", script, workspace.map, workspace.folder / "t"], capture_output=True, text=True
    )
    assert result.stdout == "b'PNG'\n"
    assert re.search(r'format="fits".*hpxtool\[plot\]', result.stderr)
