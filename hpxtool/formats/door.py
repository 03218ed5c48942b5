"""For commands that take a map or any image of ours alike."""

from dataclasses import replace

from hpxtool.fits.hdus import FitsFile, hdus_to_read
from hpxtool.formats.fits_cells.cell_reader import is_resampled, read_resampled
from hpxtool.formats.fits_images.image_reader import Gridded, read_images
from hpxtool.formats.fits_maps.finding import read_map
from hpxtool.formats.request import Request, chosen
from hpxtool.headers.frames import described_frame
from hpxtool.headers.recognition import is_grid_image
from hpxtool.sources.cell_image import Resampled
from hpxtool.sources.skymap import SkyMap


def read_anything(file: FitsFile, request: Request) -> SkyMap | Gridded | list[Resampled]:
    hdus = hdus_to_read(file, request.hdu)
    if hdus and is_resampled(hdus[0]):
        images = [read_resampled(hdu) for hdu in hdus if is_resampled(hdu)]
        labels = [(number, image.field.name, image.field.name) for number, image in enumerate(images, 1)]
        return [images[at] for at in chosen(file.name, labels, request.choices)]
    if not hdus or not is_grid_image(hdus[0]):
        return read_map(file, request)
    gridded = read_images(file, request.hdu, ordering=request.ordering)
    sky = gridded.sky
    labels = [(number, column.field.name, column.name) for number, column in enumerate(sky.columns, 1)]
    columns = [sky.columns[at] for at in chosen(file.name, labels, request.choices)]
    frame = described_frame(request.frame, hdus[0].keywords) if request.frame else sky.frame
    return replace(gridded, sky=replace(sky, columns=columns, frame=frame))
