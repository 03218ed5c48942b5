import gc
import os

import pytest
from hypothesis import HealthCheck, settings

import hpxtool
from hpxtool.formats.arrays import output_blocks
from hpxtool.formats.healpix_table import writer
from hpxtool.model import masks, planes
from hpxtool.writing import painting
from tests.support import gammapy_maps

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_configure():
    os.fsync = lambda file: None  # thousands of outputs are replaced, and each would wait for the disk
    gc.set_threshold(50_000)  # the default collects so often that it slows the imports and the tests


def pytest_collection_finish():
    gc.freeze()  # so that each garbage collection does not scan the imported libraries again


class Workspace:
    """A folder for a map, its image, and the map that `ungrid` returns. Each command overwrites its output."""

    def __init__(self, folder):
        self.folder = folder
        self.map, self.image, self.back = (folder / f"{name}.fits" for name in ("map", "image", "back"))

    def grid(self, source=None, **options):
        hpxtool.grid(source or self.map, self.image, overwrite=True, **options)
        return self.image

    def cubeface(self, source=None, **options):
        hpxtool.cubeface(source or self.map, self.image, overwrite=True, **options)
        return self.image

    def draw(self, **options):
        return (self.cubeface if "faces" in options else self.grid)(**options)

    def ungrid(self, source=None, **options):
        hpxtool.ungrid(source or self.image, self.back, overwrite=True, **options)
        return self.back

    def refuses(self, message, convert=hpxtool.grid, source=None, error=hpxtool.InputError, **options):
        before = set(self.folder.iterdir())
        with pytest.raises(error, match=message):
            convert(source or self.map, self.folder / "refused.fits", **options)
        assert set(self.folder.iterdir()) == before


@pytest.fixture
def workspace(tmp_path):
    return Workspace(tmp_path)


@pytest.fixture(params=[48 << 20, 6000, 100], ids=["one band", "many bands", "split rows"])
def any_band_size(request, monkeypatch):
    """Make small maps use the code that splits large maps into bands."""
    for module in (painting, writer):
        monkeypatch.setattr(module, "PART_BYTES", request.param)
    return request.param


@pytest.fixture
def small_batches(monkeypatch):
    """Load more than 20 planes in batches of 8, as if they were thousands."""
    for module in (masks, planes):
        monkeypatch.setattr(module, "MANY_PLANES", 20)
    for module in (output_blocks, planes):
        monkeypatch.setattr(module, "PLANES_PER_BATCH", 8)


@pytest.fixture
def thick_strips(monkeypatch):
    """Make `resample` of a small map quick. Totals stay exact, but are divided less finely between neighbours."""
    monkeypatch.setattr("hpxtool.geometry.pixelisations.overlaps._MAX_PARTS", 2)


@pytest.fixture
def gammapy():
    with gammapy_maps() as maps:
        yield maps
