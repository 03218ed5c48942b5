"""The array writers copy the input's arrays only while the map's columns are those that the reader made."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import hpxtool
from hpxtool.formats import npy
from hpxtool.formats.arrays import array_map
from hpxtool.model.source import Source
from tests.arrays import load

VALUES = np.arange(3 * 48.0).reshape(3, 48)


class Doubled(Source):
    def __init__(self, source):
        super().__init__(source.nside, source.dtype, source.null)
        self.source = source

    def read_into(self, box, out):
        out[...] = 2 * self.source.read(box)


def double(column):
    return replace(column, source=Doubled(column.source))


def rescale(column):
    return replace(column, scaling=replace(column.scaling, scale=2.0))


def transform_after_reading(monkeypatch, transform):
    """Make the .npy reader pass its list of columns through `transform`, which adds no HISTORY."""
    open_map = npy.open_map

    def open_and_transform(*arguments, **options):
        sky = open_map(*arguments, **options)
        return replace(sky, columns=transform(sky.columns))

    monkeypatch.setattr(npy, "open_map", open_and_transform)


def convert(folder, name):
    np.save(folder / "in.npy", VALUES)
    hpxtool.ungrid(folder / "in.npy", folder / name, default_ordering="nested")
    return np.load(folder / name) if name.endswith(".npy") else load(folder / name)["VALUE"]


@pytest.mark.parametrize("name", ["out.npy", "out.nc"])
@pytest.mark.parametrize("change", [double, rescale])
def test_a_transform_that_adds_no_history_is_written(tmp_path, monkeypatch, name, change):
    transform_after_reading(monkeypatch, lambda columns: [change(column) for column in columns])
    assert_array_equal(convert(tmp_path, name), 2 * VALUES)


def test_a_renamed_column_is_written_under_its_new_name(tmp_path, monkeypatch):
    transform_after_reading(
        monkeypatch, lambda columns: [replace(columns[0], field=replace(columns[0].field, name="T"))]
    )
    np.save(tmp_path / "in.npy", VALUES[0])
    hpxtool.ungrid(tmp_path / "in.npy", tmp_path / "out.nc", default_ordering="nested")
    assert_array_equal(load(tmp_path / "out.nc")["T"], VALUES[0])


@pytest.mark.parametrize("name", ["out.npy", "out.nc"])
def test_a_map_with_only_its_first_planes_is_copied_whole_or_refused(tmp_path, monkeypatch, name):
    monkeypatch.setattr(array_map, "_MANY_PLANES", 1)
    assert_array_equal(convert(tmp_path, name), VALUES)
    (tmp_path / name).unlink()
    transform_after_reading(monkeypatch, lambda columns: [double(column) for column in columns])
    with pytest.raises(RuntimeError, match="Only the first planes"):
        convert(tmp_path, name)
    assert not (tmp_path / name).exists()
