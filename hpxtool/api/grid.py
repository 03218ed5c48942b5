"""Maps to images."""

from typing import Unpack

from hpxtool.api.checks import check_arguments
from hpxtool.api.conversion import ConversionOptions, Written, conversion
from hpxtool.choices import PathLike
from hpxtool.formats.hpx_image.writer import plan_images
from hpxtool.geometry import layouts
from hpxtool.sky.cutouts import LayoutOptions, LayoutSettings
from hpxtool.writing.canvas import Canvas


class GridOptions(LayoutOptions, ConversionOptions, total=False):
    pass


@check_arguments
def grid(source: PathLike, target: PathLike, *, cube: bool = False, **options: Unpack[GridOptions]) -> Written:
    """Write the map in `source` to `target` as FITS images, with the options of `hpxtool grid`."""
    framing = LayoutSettings.of(options)
    with conversion(source, target, options, whole=framing.region is None) as job:
        sky = job.read_map()
        crop = "" if sky.index is None and sky.form.startswith("multi-order") else "--crop (if much is blank), "
        advice = f"For less, use grid's {crop}--region or a lower --nside."
        job.check_image_size(sky, framing.least_pixels(sky.nside), advice)
        panel = framing.panel(sky)
        canvas = Canvas([panel], framing.fill)
        job.check_image_size(sky, canvas.pixel_count, advice)
        height, width = panel.window.shape
        what = f"{width} x {height} {layouts.layout_name(panel.chart)} {'image' if panel.is_whole else 'cut-out'}"
        plan, notes = plan_images(sky, canvas, cube=cube)
        return job.write_plan(plan, sky, what, advice, notes)
