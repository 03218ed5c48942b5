import pytest

from hpxtool.plotting import axes, labels


@pytest.fixture
def bare(monkeypatch):
    """Leave out the graticule and the colour bar, which take most of the time."""
    monkeypatch.setattr(labels.Graticule, "draw", lambda self: None)
    monkeypatch.setattr(axes._ColourBar, "draw", lambda self: None)
