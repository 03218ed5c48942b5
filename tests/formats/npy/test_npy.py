"""Bare arrays, in and out."""

import gzip

import healpy
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import hpxtool
from tests import support
from tests.arrays import any_bits, assert_same_bits, notes_of, reordered, through_fits, true_faces
from tests.support import UNSEEN, index_map, messages_of, noise, read, table_bytes, write_map, write_partial


@pytest.fixture
def saved(tmp_path):
    def save(values):
        np.save(tmp_path / "in.npy", values)
        return tmp_path / "in.npy"

    return save


@pytest.mark.parametrize("dtype", ["?", "u1", "i1", "u2", ">i2", "u4", "i8", "u8", "f2", "f4", ">f8"])
def test_every_type_reaches_fits_and_returns(saved, workspace, dtype):
    values = (index_map(2) % 101 - 50 * (np.dtype(dtype).kind == "i")).astype(dtype)
    hpxtool.ungrid(saved(values), workspace.map, default_ordering="ring")
    assert_array_equal(read(workspace.map, 1)[0]["VALUE"], values)
    hpxtool.ungrid(workspace.map, workspace.folder / "back.npy", ordering="nested")
    back = np.load(workspace.folder / "back.npy")
    assert back.dtype.name == np.dtype(dtype.replace("f2", "f4")).name
    assert_array_equal(back, reordered(values, "ring", "nested"))


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("as_faces", [False, True])
def test_planes_in_either_memory_order_are_selected_and_drawn(saved, workspace, order, as_faces):
    values = noise(4)[None, None] + np.arange(6).reshape(2, 3, 1)
    stored = true_faces(values, "ring", "south-cw") if as_faces else values
    options = {"orientation": "south-cw"} if as_faces else {"default_ordering": "ring"}
    path = saved(np.asarray(stored, order=order))
    image, header = read(workspace.grid(path, select={"axis0": 1, "axis1": 2}, frame="galactic", **options))
    assert len(support.assert_shows_map(image, header, values[1, 2])) == 192
    assert_array_equal(
        through_fits(path, workspace.folder, **options), reordered(values, "ring", "nested").reshape(6, -1)
    )


@pytest.mark.parametrize(("nside", "ordering"), [(1, "ring"), (3, "ring"), (8, "nested")])
@pytest.mark.parametrize("faces", [6, 12])
def test_faces_return_as_the_table_that_they_were(workspace, nside, ordering, faces):
    values = noise(nside, np.float32)
    values[[1, 5]] = UNSEEN, np.nan
    write_map(workspace.map, {"VALUE": values}, ORDERING=ordering.upper())
    assert "Left out: keywords" in notes_of(
        hpxtool.cubeface, workspace.map, workspace.folder / "faces.npy", faces=faces
    )
    assert table_bytes(workspace.ungrid(workspace.folder / "faces.npy", ordering=ordering)) == table_bytes(
        workspace.map
    )


def test_six_faces_keep_leading_axes(saved, tmp_path):
    values = any_bits((2, 3, 48), "i4")
    hpxtool.cubeface(saved(values), tmp_path / "six.npy", default_ordering="nested")
    assert np.load(tmp_path / "six.npy").shape == (2, 3, 6, 5, 5)
    hpxtool.ungrid(tmp_path / "six.npy", tmp_path / "back.npy", ordering="nested")
    assert_same_bits(np.load(tmp_path / "back.npy"), values)


def test_records_and_complex_numbers_become_columns(saved, tmp_path):
    records = np.rec.fromarrays([noise(1), noise(1) + 1j * noise(1, seed=1), ["a"] * 12], names="T,Z,NAME")
    planes = through_fits(saved(records), tmp_path, default_ordering="nested")
    assert_array_equal(planes, [records["T"], records["Z"].real, records["Z"].imag])


def test_unseen_is_a_blank_to_every_command(saved, tmp_path):
    path = saved(np.where(index_map(2) < 5, UNSEEN, 1.0))
    assert hpxtool.info(path, stats=True, default_ordering="nested")["columns"][0]["valid_pixels"] == 43
    hpxtool.ungrid(path, tmp_path / "low.npy", default_ordering="nested", nside=1)
    assert_array_equal(np.load(tmp_path / "low.npy"), [np.nan] + [1] * 11)


def test_gzip_and_pipes_go_both_ways(saved, tmp_path):
    values = noise(2)
    result = support.run("ungrid", "-r", "-", tmp_path / "out.npy.gz", stdin=gzip.compress(saved(values).read_bytes()))
    assert b"ring ordering" in result.stderr
    with gzip.open(tmp_path / "out.npy.gz") as file:
        assert_same_bits(np.load(file), values)


def test_a_partial_map_fills_the_sky_and_says_with_what(workspace):
    write_partial(workspace.map, 2, [3, 7], np.array([5, 6], np.int16))
    assert "-32768 marks" in notes_of(hpxtool.ungrid, workspace.map, workspace.folder / "map.npy")
    back = workspace.ungrid(workspace.folder / "map.npy", default_ordering="ring", blank=-32768, partial=True)
    assert read(back, 1)[0].tolist() == [[3, 5], [7, 6]]


def test_the_columns_of_a_table_go_to_faces_together(workspace, monkeypatch):
    monkeypatch.setattr("hpxtool.model.source.GROUP_BYTES", 1000)
    columns = {name: noise(16, np.float32, seed) for seed, name in enumerate("IQU")}
    hpxtool.cubeface(write_map(workspace.map, columns), workspace.folder / "faces.npy", orientation="dlwp")
    expected = true_faces(healpy.read_map(workspace.map, None).astype("f4"), "ring", "north-cw")
    assert_same_bits(np.load(workspace.folder / "faces.npy"), expected)


def test_a_shape_that_could_be_either_needs_an_option(saved, workspace):
    path = saved(np.zeros((12, 12, 12)))
    workspace.refuses("could be faces of nside 12 or maps of nside 1", source=path)
    assert hpxtool.info(path, orientation="dlwp")["nside"] == 12
    assert hpxtool.info(path, default_ordering="ring")["nside"] == 1


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (np.zeros(48), {}, 'default_ordering="ring" or default_ordering="nested"'),
        (np.zeros(108), {"default_ordering": "nested"}, "power of two"),
        (np.zeros((48, 3)), {}, "Move the pixels to the last axis"),
        (np.zeros(()), {}, "has shape"),
        (np.zeros((0, 48)), {"ordering": "ring"}, "length 0"),
        (np.zeros(48), {"orientation": "dlwp"}, "is for twelve faces"),
        (np.zeros(48, "U1"), {"ordering": "ring"}, "holds only VALUE"),
        (np.zeros(48, object), {"ordering": "ring"}, "pickled"),
    ],
)
def test_other_arrays_are_refused(saved, workspace, values, options, message):
    workspace.refuses(message, source=saved(values), **options)


@pytest.mark.parametrize(("kept", "message"), [(20, "header is damaged"), (-1, "cut short")])
def test_a_file_that_is_cut_short_is_refused(saved, workspace, kept, message):
    path = saved(np.zeros(48))
    path.write_bytes(path.read_bytes()[:kept])
    workspace.refuses(message, source=path, ordering="ring")


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("a.npy", {"faces": 6, "orientation": "dlwp"}, "applies only to faces=12"),
        ("a.nc", {"faces": 6}, "only faces=12"),
        ("a.fits", {"orientation": "dlwp"}, "always have the orientation west-cw"),
    ],
)
def test_faces_that_a_format_cannot_hold_are_refused(saved, tmp_path, name, options, message):
    with pytest.raises(hpxtool.OptionError, match=message):
        hpxtool.cubeface(saved(np.zeros(48)), tmp_path / name, ordering="ring", **options)


@pytest.mark.parametrize("pad", [0, 2])
def test_faces_that_may_have_a_halo_get_a_note(tmp_path, pad):
    faces = np.pad(np.ones((12, 16, 16)), [(0, 0), (pad, pad), (pad, pad)], "edge")
    np.save(tmp_path / "faces.npy", faces)
    xr.Dataset({"tas": (("face", "height", "width"), faces)}).to_netcdf(tmp_path / "faces.nc")
    messages = [
        messages_of(hpxtool.ungrid, tmp_path / name, tmp_path / f"{name}.fits", orientation="dlwp", frame="earth")
        for name in ("faces.npy", "faces.nc")
    ]
    for message in [*messages, messages_of(hpxtool.faces_to_map, faces, ordering="ring")]:
        assert "nside 20, which is no power of two. If they have a halo" in message if pad else not message
    assert not messages_of(hpxtool.faces_to_map, faces, ordering="ring", pad=pad)
