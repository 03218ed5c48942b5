"""An image that `resample` wrote. It can be described and plotted, but it is not a HEALPix map."""

from dataclasses import dataclass

from hpxtool.fits.keywords import Keywords
from hpxtool.geometry.pixelisations.overlaps import ImageCells
from hpxtool.io.long_arrays import LongArray
from hpxtool.model.skymap import Field, SkyFrame
from hpxtool.types import Array


@dataclass(frozen=True)
class ResampledImage:
    keywords: Keywords
    scheme: str
    cells: ImageCells
    frame: SkyFrame
    field: Field
    shape: tuple[int, int]
    pixels: LongArray

    def rows(self, ys: range) -> Array:
        """Return the physical values of some rows."""
        width = self.shape[1]
        stored = self.pixels.read(range(ys.start * width, ys.stop * width))
        return self.field.scaling.apply(stored).reshape(-1, width)
