"""Nothing is lost on the way to an image and back."""

import healpy
import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from tests import support
from tests.support import UNSEEN, assert_verifies, fits_column, index_map, read, table_bytes, write_map

FORMS = [
    {},
    {"facet4": "split", "center": 90},
    {"facet4": "join-upper-right", "center": 270},
    {"layout": "north", "center": 180},
    {"layout": "south"},
    {"layout": "upright", "center": 90},
    {"layout": "upright", "fill": "blank"},
    {"cube": True},
    {"cube": True, "center": 180},
    {"faces": 6},
    {"faces": 6, "fill": "blank", "extensions": True},
    {"faces": 12},
    {"faces": 12, "extensions": True},
]


def awkward_columns(nside):
    """Random bits of every type, and the values that careless code changes."""
    random, count = np.random.default_rng(1), 12 * nside**2
    columns = {"FLAG": random.random(count) < 0.5}
    for kind in ("u1", "i1", "i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8", "c8", "c16"):
        values = np.frombuffer(random.bytes(count * np.dtype(kind).itemsize), kind).copy()
        if kind[0] == "f":
            tiny = np.finfo(kind).smallest_subnormal
            values[:9] = [UNSEEN, np.float32(UNSEEN), np.nan, -np.nan, np.inf, -np.inf, -0.0, tiny, np.finfo(kind).max]
            values[9:10].view(np.uint8)[:] = 255
        elif kind[0] != "c":
            values[:2] = np.iinfo(kind).min, np.iinfo(kind).max
        if kind in ("u1", "i1"):
            values[:256] = np.arange(256).astype(kind)
        columns[kind.upper()] = values
    return columns


def column_descriptions(path):
    header = read(path, 1)[1]
    described = {key: value for key, value in header.items() if key[:5] in ("TTYPE", "TUNIT", "TNULL", "TZERO")}
    return described, [header[key][-1] for key in header if key.startswith("TFORM")], header["ORDERING"]


@pytest.mark.parametrize("options", FORMS, ids=str)
def test_every_type_returns_bit_for_bit(workspace, options):
    # Forms of one kind stand together, so each kind gets both orderings.
    nside, ordering = [(5, "RING"), (8, "NESTED")][FORMS.index(options) % 2]
    write_map(workspace.map, awkward_columns(nside), 4, ORDERING=ordering)
    workspace.draw(**options)
    assert table_bytes(workspace.ungrid()) == table_bytes(workspace.map)
    assert column_descriptions(workspace.back) == column_descriptions(workspace.map)
    assert_verifies(workspace.image)
    assert_verifies(workspace.back)


@settings(max_examples=40)
@given(st.sampled_from(FORMS), st.integers(1, 40), st.booleans(), st.sampled_from(["f4", "f8", "i2", "i8"]))
def test_any_nside_returns_in_either_ordering(workspace, options, nside, to_nested, dtype):
    nside = 1 << nside % 8 if to_nested else nside
    values = (support.noise(nside, seed=nside) * 999).astype(dtype)
    write_map(workspace.map, values)
    workspace.draw(**options)
    workspace.ungrid(ordering="nested" if to_nested else None)
    assert_array_equal(healpy.read_map(workspace.back), values)
    assert read(workspace.back, 1)[1]["ORDERING"] == ("NESTED" if to_nested else "RING")


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_every_mark_for_no_data_is_nan_in_the_image(workspace, dtype):
    values = index_map(1, dtype)
    values[:5] = UNSEEN, np.float32(UNSEEN), np.nan, -999.9, np.float32(-999.9)
    write_map(workspace.map, values, BAD_DATA=-999.9)
    image, header = read(workspace.grid(facet4="join"))
    assert (image.dtype.type, sorted(image[~np.isnan(image)])) == (dtype, list(range(5, 12)))
    assert "BAD_DATA" not in header
    assert table_bytes(workspace.ungrid()) == table_bytes(workspace.map)
    assert read(workspace.back, 1)[1]["BAD_DATA"] == -999.9


@pytest.mark.parametrize(
    ("column", "keywords", "bitpix", "blank"),
    [
        (fits_column("T", index_map(8, np.int32), null=5), {}, 32, 5),
        (fits_column("T", index_map(8, np.int32)), {"BAD_DATA": 7}, 32, 7),
        (fits_column("T", index_map(8, np.int16)), {"BAD_DATA": UNSEEN}, 16, -32768),
        (fits_column("T", (index_map(8, int) - 32768).astype(np.int16)), {}, 16, -32000),
        (fits_column("T", (index_map(8, int) % 2).astype(np.uint8)), {}, 8, 255),
        (fits_column("T", (index_map(8, int) % 255 + 1).astype(np.uint8)), {}, 8, 0),
        (fits_column("T", (index_map(8, int) % 256).astype(np.uint8)), {}, 16, -32768),
    ],
)
def test_blank_is_the_null_or_an_unused_value_or_in_a_wider_type(workspace, column, keywords, bitpix, blank):
    write_map(workspace.map, [column], **keywords)
    image, header = read(workspace.grid(), raw=True)
    assert (header["BITPIX"], header["BLANK"], image[-1, 0]) == (bitpix, blank, blank)
    assert table_bytes(workspace.ungrid()) == table_bytes(workspace.map)


def test_int64_finds_a_blank_beyond_a_crowd_of_its_lowest_values(workspace):
    write_map(workspace.map, index_map(128, np.int64) + np.iinfo(np.int64).min)
    assert read(workspace.grid(), raw=True)[1]["BLANK"] == np.iinfo(np.int64).min + 12 * 128**2


@pytest.mark.parametrize("options", [{}, {"layout": "upright", "fill": "mean"}, {"faces": 6, "fill": "mean"}], ids=str)
def test_scaled_unsigned_and_null_values_keep_their_meaning(workspace, options):
    stored = index_map(2, np.int16)
    columns = [
        fits_column("S", stored, null=3),
        fits_column("U", index_map(2, np.uint64)),
        fits_column("L", stored > 9),
    ]
    write_map(workspace.map, columns)
    with fits.open(workspace.map, "update") as hdus:
        hdus[1].header["LATER1"], hdus[1].header["LATER2"] = 0, 0
    support.replace_card(workspace.map, "LATER1", "TSCAL1  = 0.1")
    support.replace_card(workspace.map, "LATER2", "TZERO1  = -2.5")
    image, header = read(workspace.draw(**options))
    plane = image[1] if "faces" in options else image
    true = np.where(stored == 3, np.nan, stored * 0.1 - 2.5)
    support.assert_shows_map(plane.astype(float).round(4), header, true.round(4))
    assert table_bytes(workspace.ungrid()) == table_bytes(workspace.map)
    assert column_descriptions(workspace.back) == column_descriptions(workspace.map)
    assert read(workspace.back, 1)[1]["TSCAL1"] == 0.1


def test_a_logical_null_is_blank_and_returns(workspace):
    write_map(workspace.map, np.frombuffer(b"TF\0" * 4, np.uint8))
    support.replace_card(workspace.map, "TFORM1", "TFORM1  = 'L'")
    image, header = read(workspace.grid())
    assert len(support.assert_shows_map(image, header, np.tile([1, 0, np.nan], 4))) == 8
    assert workspace.ungrid().read_bytes()[5760:5772] == b"TF\0" * 4


@pytest.mark.parametrize("options", [{}, {"cube": True}, {"faces": 12, "extensions": True}], ids=str)
def test_several_values_per_pixel_become_images_and_one_column_again(workspace, options):
    values = index_map(2, np.float32)[:, None] + np.float32([0, 100, 200, 300])
    write_map(workspace.map, [fits_column("BINS", values, dim="(2,2)", unit="s"), fits_column("N", index_map(2))])
    workspace.draw(**options)
    if not options:
        image, header = read(workspace.image, 2)
        assert (header["EXTNAME"], header["BUNIT"]) == ("BINS_3", "s")
        support.assert_shows_map(image, header, values[:, 2])
    assert table_bytes(workspace.ungrid()) == table_bytes(workspace.map)
    assert read(workspace.back, 1)[0]["BINS"].shape == (48, 2, 2)


def test_one_element_of_a_column_returns_under_its_own_name(workspace):
    write_map(workspace.map, {"BINS": np.arange(36.0).reshape(12, 3)})
    workspace.grid(columns=["BINS_2"])
    assert_array_equal(read(workspace.ungrid(), 1)[0]["BINS_2"], np.arange(1, 36, 3))
