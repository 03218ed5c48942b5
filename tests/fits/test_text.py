"""Names and units beyond ASCII pass through FITS, and other programs' backslashes are left alone."""

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import example, given
from hypothesis import strategies as st

import hpxtool
from hpxtool.fits.cards import CARD_SIZE, cards_of, format_header, parse_cards
from tests import arrays
from tests.support import assert_verifies, fits_column, noise, replace_card, write_map

VALUES = noise(4, "f4")
ROUTES = {
    "table": lambda source, folder: hpxtool.convert(source, folder / "a.fits"),
    "image": lambda source, folder: hpxtool.grid(source, folder / "a.fits"),
    "cube": lambda source, folder: hpxtool.grid(source, folder / "a.fits", cube=True),
    "compressed": lambda source, folder: hpxtool.grid(source, folder / "a.fits.fz"),
    "faces": lambda source, folder: hpxtool.cubeface(source, folder / "a.fits", extensions=True),
}


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("has_axis", [False, True])
def test_names_and_units_return_from_fits(tmp_path, route, has_axis):
    dims, values = (("Höhe", "cell"), np.stack([VALUES, -VALUES])) if has_axis else (("cell",), VALUES)
    variables = {
        "Größe": (dims, values, {"units": "µm", "long_name": "Maß"}),
        "温度" * 12: (dims, values + 1, {"units": "°C"}),
    }
    axes = {"Höhe": ("Höhe", [1.0, 2.0], {"units": "Å"})} if has_axis else {}
    source = arrays.save(arrays.dataset(variables, **axes), tmp_path / "in.zarr")
    ROUTES[route](source, tmp_path)
    (middle,) = tmp_path.glob("a.fits*")
    assert middle.read_bytes()[:2880].isascii()
    hpxtool.convert(middle, tmp_path / "table.fits")
    hpxtool.convert(tmp_path / "table.fits", tmp_path / "out.zarr")
    found = arrays.load(tmp_path / "out.zarr")
    for name, (_, expected, attributes) in variables.items():
        assert (found[name].dims, found[name].units) == (dims, attributes["units"])
        np.testing.assert_array_equal(found[name], expected)
    assert found["Größe"].long_name == "Maß"
    assert not has_axis or found["Höhe"].units == "Å"
    assert hpxtool.info(middle, columns="Größe")["columns"][0]["unit"] == "µm"


def test_an_image_with_such_a_name_is_legal(tmp_path):
    source = arrays.save(arrays.dataset({"温度" * 12: ("cell", VALUES, {"units": "°C"})}), tmp_path / "in.zarr")
    hpxtool.grid(source, tmp_path / "image.fits")
    assert_verifies(tmp_path / "image.fits")


def test_a_name_returns_from_an_ordinary_image_and_a_hips(tmp_path):
    source = arrays.save(arrays.dataset({"Größe": ("cell", VALUES, {"units": "µm"})}), tmp_path / "in.zarr")
    hpxtool.reproject(source, tmp_path / "image.fits", projection="CAR")
    hpxtool.reproject(tmp_path / "image.fits", tmp_path / "a.zarr", nside=4)
    hpxtool.hips(source, tmp_path / "hips", format="fits")
    hpxtool.convert(tmp_path / "hips", tmp_path / "b.zarr")
    assert [arrays.load(tmp_path / name)["Größe"].units for name in ("a.zarr", "b.zarr")] == ["µm", "µm"]


def test_the_text_of_other_programs_is_read_as_it_stands(tmp_path):
    columns = [fits_column("A", VALUES, unit=r"$\xbar$"), fits_column("B", VALUES, unit="K")]
    replace_card(source := write_map(tmp_path / "in.fits", columns), "TUNIT2", "TUNIT2  = 'µK'")
    hpxtool.convert(source, tmp_path / "out.fits")
    assert [column["unit"] for column in hpxtool.info(tmp_path / "out.fits")["columns"]] == [r"$\xbar$", "µK"]
    header = fits.getheader(tmp_path / "out.fits", 1)
    assert (header["TUNIT1"], header["TUNIT2"], header["HPXESC"]) == (r"$\xbar$", r"\xb5K", "TUNIT2")


@given(st.text(st.characters(categories=["L", "N", "S"]) | st.sampled_from("\\xuU05cf'"), min_size=1, max_size=20))
@example("ö\\xf6\\\\u1234\\ö")
def test_any_text_returns_from_a_header(text):
    header = format_header(cards_of({"SIMPLE": True, "OBJECT": text}))
    images = [header[at : at + CARD_SIZE] for at in range(0, header.index(b"END" + b" " * 77), CARD_SIZE)]
    assert parse_cards(images)[0][-1].value == text
