"""The images of `resample`, which can be described and drawn but are no map."""

from dataclasses import dataclass
from math import prod

from hpxtool.errors import InputError, OptionError
from hpxtool.files.arrays import LongArray
from hpxtool.files.hdus import Hdu
from hpxtool.files.images import image_pixels
from hpxtool.files.keywords import Keywords
from hpxtool.geometry.overlaps import CELL_KINDS, ImageCells
from hpxtool.geometry.ranges import Array
from hpxtool.headers.recognition import image_frame
from hpxtool.headers.records import read_map_record
from hpxtool.readers.columns import image_field
from hpxtool.sources.skymap import Field, SkyFrame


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


def is_resampled(hdu: Hdu) -> bool:
    return "HPXRESAM" in hdu.keywords


def read_resampled(hdu: Hdu) -> Resampled:
    if not hdu.is_image or len(hdu.axes) != 2 or not prod(hdu.axes):
        raise InputError(f"{hdu.owner} says that it was resampled, but HDU {hdu.title} is not such an image.")
    pixels = image_pixels(hdu)
    field = image_field(hdu.keywords, pixels.dtype, hdu.name)
    scheme = read_map_record(hdu.keywords).resampled_to
    try:
        cells = CELL_KINDS[scheme](hdu.keywords.count("HPXRESOL"))
    except (KeyError, OptionError) as error:
        raise InputError(f"{hdu.owner} has an HPXRESAM or HPXRESOL that hpxtool never writes.") from error
    return Resampled(hdu.keywords, scheme, cells, image_frame(hdu.keywords), field, (hdu.axes[1], hdu.axes[0]), pixels)
