import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_array_equal

import hpxtool
from tests import support
from tests.support import UNSEEN, index_map, read, write_map


@pytest.mark.parametrize("dtype", ["f4", ">f8", "u1", "i1", "i2", "u2", "i8", "u8", "?"])
@pytest.mark.parametrize("options", [{}, {"layout": "south", "center": 90}, {"layout": "upright"}], ids=str)
def test_arrays_return_unchanged_and_save_as_valid_files(workspace, dtype, options):
    values = (index_map(8, int) % 256).astype(dtype)
    image, header = hpxtool.map_to_image(values, ordering="nested", frame="galactic", **options)
    back = hpxtool.image_to_map(image, header, ordering="nested")
    assert (type(back), back.dtype, image.dtype.isnative) == (np.ndarray, values.dtype.newbyteorder("="), True)
    assert_array_equal(back, values)
    fits.PrimaryHDU(image, header).writeto(workspace.image)
    assert_array_equal(read(workspace.ungrid(), 1)[0]["VALUE"], values)


def test_the_image_is_the_one_that_grid_writes(workspace):
    values = np.where(index_map(3) == 5, UNSEEN, index_map(3))
    image, header = hpxtool.map_to_image(values, ordering="ring", facet4="split")
    assert len(support.assert_shows_map(image, header, index_map(3))) == 107
    assert_array_equal(image, read(workspace.grid(write_map(workspace.map, values), facet4="split"))[0])


@pytest.mark.parametrize("dtype", ["f8", "i4", "u2"])
def test_masked_values_are_blanks(dtype):
    values = np.ma.masked_equal(index_map(2, dtype), 7)
    back = hpxtool.image_to_map(*hpxtool.map_to_image(values, ordering="ring"), ordering="ring")
    assert back.tolist() == (values.filled(UNSEEN) if dtype == "f8" else values).tolist()


@pytest.mark.parametrize("dtype", ["f4", "i2", "u2"])
@pytest.mark.parametrize("options", [{"cube": True}, {"faces": 6}], ids=str)
def test_images_are_taken_as_astropy_reads_them(workspace, dtype, options):
    columns = {"A": index_map(2, dtype), "B": index_map(2, dtype)[::-1]}
    write_map(workspace.map, columns)
    back = hpxtool.image_to_map(*read(workspace.draw(**options)), ordering="ring")
    assert back.dtype == dtype
    assert_array_equal(back, list(columns.values()) if "cube" in options else columns["A"])


@pytest.mark.parametrize("values", [np.ones(13), np.ones((2, 12)), np.ones(108), np.ones(12, complex), ["a"] * 12])
def test_what_is_no_nested_map_is_refused(values):
    with pytest.raises(hpxtool.InputError):
        hpxtool.map_to_image(values, ordering="nested")


def test_every_public_name_exists():
    assert all(callable(getattr(hpxtool, name)) for name in hpxtool.__all__)
