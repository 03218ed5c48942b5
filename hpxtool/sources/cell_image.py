"""The images of `resample`, which can be described and drawn but are no map."""

from dataclasses import dataclass

from hpxtool.fits.keywords import Keywords
from hpxtool.geometry.overlaps import ImageCells
from hpxtool.numerics.types import Array
from hpxtool.sources.skymap import Field, SkyFrame
from hpxtool.streams.long_arrays import LongArray


@dataclass(frozen=True)
class Resampled:
    keywords: Keywords
    scheme: str
    cells: ImageCells
    frame: SkyFrame
    field: Field
    shape: tuple[int, int]
    pixels: LongArray

    def rows(self, ys: range) -> Array:
        width = self.shape[1]
        stored = self.pixels.read(range(ys.start * width, ys.stop * width))
        return self.field.scaling.apply(stored).reshape(-1, width)
