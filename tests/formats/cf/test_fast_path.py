"""The array writers copy the input's arrays only while the map's columns are those that the reader made."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import hpxtool
from hpxtool.formats import npy
from hpxtool.model import planes
from hpxtool.model.source import Source
from hpxtool.steps import step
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

    apply = step(lambda sky: replace(sky, columns=transform(sky.columns)))
    monkeypatch.setattr(npy, "open_map", lambda *arguments: apply(open_map(*arguments)))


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
def test_a_map_of_many_planes_is_copied_or_transformed_whole(tmp_path, monkeypatch, name):
    monkeypatch.setattr(planes, "MANY_PLANES", 1)
    monkeypatch.setattr(planes, "PLANES_PER_BATCH", 2)
    assert_array_equal(convert(tmp_path, name), VALUES)
    (tmp_path / name).unlink()
    transform_after_reading(monkeypatch, lambda columns: [double(column) for column in columns])
    assert_array_equal(convert(tmp_path, name), 2 * VALUES)
