import numpy as np
import pytest

import hpxtool
from hpxtool.plotting import figure
from tests.support import SAMPLES

# The positions of the Cape of Good Hope, the Strait of Gibraltar and Cape Horn, and of places far from any coast.
COASTS, SEAS = [(18.5, -34.4), (-5.6, 36.0), (-67.3, -56.0)], [(180.0, 30.0), (-30.0, 25.0), (0.0, -85.0)]


def drawn_coasts(tmp_path, monkeypatch, source=SAMPLES / "recipes/weather.nc", **options):
    drawn, find = [], figure.coastline_pixels
    monkeypatch.setattr(
        figure, "coastline_pixels", lambda *given: drawn.append((given[1], find(*given))) or drawn[-1][1]
    )
    hpxtool.plot(source, tmp_path / "earth.png", **options)
    return drawn


@pytest.mark.parametrize("options", [{}, {"projection": "MOL", "center": 90}])
def test_coastlines_lie_on_the_coasts_and_cross_no_gap(tmp_path, monkeypatch, options):
    ((panel, pixels),) = drawn_coasts(tmp_path, monkeypatch, **options)
    places = panel.sky_to_pixels(*np.transpose(COASTS + SEAS))
    distances = np.nanmin(np.hypot(*(pixels[:, None] - places[..., None])), axis=1) * panel.transform.pixel_size
    assert distances[: len(COASTS)].max() < 1 < 4 < distances[len(COASTS) :].min()
    assert np.nanmax(np.hypot(*np.diff(pixels))) * panel.transform.pixel_size < 15


def test_the_sky_has_no_coastlines_and_the_earth_can_do_without(tmp_path, monkeypatch):
    assert drawn_coasts(tmp_path, monkeypatch, SAMPLES / "mask.fits") == []
    assert drawn_coasts(tmp_path, monkeypatch, coastlines=False, overwrite=True) == []
