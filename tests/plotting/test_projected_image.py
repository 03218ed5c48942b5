"""The array that a projected plot shows."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from hpxtool.formats import masked_input, registry
from hpxtool.formats.read_options import ReadOptions
from hpxtool.model.skymap import SkyFrame
from hpxtool.plotting import projected, scenes
from hpxtool.sky.pixel_grid import pixel_centres
from tests.reprojection.skies import centres, moved, smooth
from tests.support import write_map


@pytest.mark.parametrize(("projection", "disc", "width"), [("MOL", None, 100), (None, (10, 80, 5), 50)])
def test_a_view_shows_the_values_of_the_maps_own_pixels(workspace, monkeypatch, projection, disc, width):
    monkeypatch.setattr(scenes, "MAX_SIDE", width / (projected._FIELD_FRACTION if disc else projected._SKY_FRACTION))
    write_map(workspace.map, {"N": np.zeros(49152, np.int16), "PROB": smooth(*centres(64))})
    with registry.open_input(workspace.map, max_size=1 << 30, progress=False) as entry:
        sky = masked_input.read_map(entry, ReadOptions())
        maps, frame = [replace(sky, columns=[column]) for column in sky.columns], SkyFrame("equatorial")
        counts, view = (projected.projected_scene(each, projection, frame, disc)[0].panels[0] for each in maps)
    lon, lat = view.grid.transform.wcs.wcs_pix2world(*np.indices(view.values.shape)[::-1], 0)
    assert view.values.shape[1] == width
    assert_array_equal(
        [view.grid.is_on_sky(*pixel_centres(view.grid.window)), counts.values == 0], [np.isfinite(lat)] * 2
    )
    assert_allclose(view.values, smooth(*moved(lon, lat, "equatorial", "galactic")), atol=0.15)
