"""A table is read once, however many columns it has, and they come out as if each had been read alone."""

import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_array_equal

import hpxtool
from hpxtool.formats.hpx_image.check_pixels import CheckPixelFinder
from hpxtool.io.input import InputFile
from hpxtool.model import source
from tests import support
from tests.support import UNSEEN, index_map, noise, read, write_map, write_partial


@pytest.fixture(params=[24 << 20, 3000], ids=["one band", "many bands"])
def any_bundle_size(request, monkeypatch):
    monkeypatch.setattr(source, "GROUP_BYTES", request.param)


@pytest.fixture
def bytes_read(monkeypatch):
    counts, read_pieces = [], InputFile.read_pieces

    def counting(self, out, positions, offsets, sizes):
        counts.append(int(sizes.sum()))
        read_pieces(self, out, positions, offsets, sizes)

    monkeypatch.setattr(InputFile, "read_pieces", counting)
    return counts


@pytest.mark.parametrize("ordering", ["RING", "NESTED"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"layout": "north"},
        {"layout": "upright"},
        {"faces": 6},
        {"region": (0, 40, 30)},
        {"nside": 4},
        {"nside": 32},
    ],
    ids=str,
)
def test_columns_read_together_equal_those_read_alone(workspace, monkeypatch, ordering, options):
    columns = {"A": np.where(noise(16) > 1, UNSEEN, noise(16)), "B": noise(16, "f4", 1), "C": noise(16, "f4", 2)}
    write_map(workspace.map, columns | {"N": index_map(16, "u1"), "L": noise(16) > 0}, ORDERING=ordering)
    alone = [read(workspace.draw(columns=[number], **options), raw=True)[0].tobytes() for number in range(1, 6)]
    for size in (source.GROUP_BYTES, 3000):
        monkeypatch.setattr(source, "GROUP_BYTES", size)
        workspace.draw(**options)
        assert [read(workspace.image, number, raw=True)[0].tobytes() for number in range(5)] == alone


@pytest.mark.parametrize("ordering", ["RING", "NESTED"])
@pytest.mark.parametrize(
    "call",
    [
        lambda workspace: workspace.grid(cube=True),
        lambda workspace: workspace.grid(nside=16),
        lambda workspace: hpxtool.grid(workspace.map, workspace.folder / "cube.fits.gz", cube=True),
        lambda workspace: workspace.cubeface(faces=12),
        lambda workspace: workspace.ungrid(workspace.map, ordering="nested"),
        lambda workspace: hpxtool.info(workspace.map, stats=True),
    ],
    ids=["cube", "nside", "stream", "faces", "reorder", "stats"],
)
def test_forty_planes_cost_no_more_reading_than_one(workspace, bytes_read, monkeypatch, ordering, call):
    # These read a fixed sample, which here would be much of the map.
    monkeypatch.setattr(CheckPixelFinder, "find", lambda *_: [])
    monkeypatch.setattr("hpxtool.api.info.is_smoother_in_other_ordering", lambda *_: False)
    values = np.random.default_rng(1).normal(size=(49152, 40)).astype("f4")
    write_map(workspace.map, {"V": values}, ORDERING=ordering)
    call(workspace)
    # The runs of a ring table overhang a facet, which doubles what a small one reads.
    assert sum(bytes_read) < values.nbytes * (3.5 if ordering == "RING" else 1.5)


def test_a_partial_table_is_read_once_beside_its_index(workspace, bytes_read):
    write_partial(workspace.map, 16, np.arange(2000), {"V": np.ones((2000, 40), "f4")})
    workspace.grid(cube=True)
    assert sum(bytes_read) < 2.5 * 2000 * 168


@pytest.mark.usefixtures("any_bundle_size")
def test_a_stream_gets_the_same_bytes_with_or_without_room_to_wait(workspace, monkeypatch):
    write_map(workspace.map, {"V": np.random.default_rng(1).normal(size=(768, 3)), "N": index_map(8, "i2")})
    packed = workspace.folder / "faces.fits.gz"
    hpxtool.cubeface(workspace.map, packed)
    assert fits.FITSDiff(packed, workspace.cubeface()).identical
    waited = packed.read_bytes()
    monkeypatch.setenv("TMPDIR", str(workspace.folder / "missing"))
    with pytest.warns(hpxtool.HpxNotice, match="once for each column"):
        hpxtool.cubeface(workspace.map, packed, overwrite=True)
    assert packed.read_bytes() == waited


@pytest.mark.parametrize("ordering", ["ring", "nested"])
@pytest.mark.usefixtures("any_bundle_size")
def test_ungrid_reorders_a_map(workspace, ordering):
    columns = {"A": noise(8), "N": index_map(8, "i2")}
    write_map(workspace.map, columns, ORDERING="NESTED")
    data = read(workspace.ungrid(workspace.map, ordering=ordering), 1)[0]
    for name, values in columns.items():
        assert_array_equal(data[name], support.healpy.reorder(values, inp="NESTED", out=ordering.upper()))
