import healpy
import numpy as np
import pytest
from numpy.testing import assert_allclose

from hpxtool.formats import masked_input, registry
from hpxtool.formats.read_options import ReadOptions
from hpxtool.geometry.facets import whole_facets
from hpxtool.model import whole_map
from tests import support


@pytest.mark.parametrize(("nside", "factor"), [(64, 2), (64, 8), (48, 4)])
def test_a_loaded_map_has_the_means_of_its_children(workspace, monkeypatch, nside, factor):
    monkeypatch.setattr(whole_map, "BLOCK_SIDE", 5)
    values, low = support.noise(nside), nside // factor
    support.write_map(workspace.map, {"T": values})
    with registry.open_input(workspace.map, max_size=1 << 30, progress=False) as opened:
        loaded = whole_map.read_whole_map(masked_input.read_map(opened, ReadOptions(nside=low)).columns[0].source)
    facets, rows, cols = np.indices((12, nside, nside))
    children = values[healpy.xyf2pix(nside, nside - 1 - cols, rows, facets)].reshape(12, low, factor, low, factor)
    assert_allclose([loaded.read(facet) for facet in whole_facets(low)], children.mean(axis=(2, 4)), atol=1e-12)
