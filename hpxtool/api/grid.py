"""`grid`: maps to images."""

from typing import Unpack, overload

from hpxtool.api.checks import check_arguments
from hpxtool.api.conversion import Written, conversion, written_or_hdus
from hpxtool.choices import PathLike
from hpxtool.formats.hpx_image.writer import plan_images
from hpxtool.formats.masked_input import masked_at_nside
from hpxtool.formats.option_steps import check_unused_options
from hpxtool.formats.registry import open_map
from hpxtool.geometry import layouts
from hpxtool.model.planes import every_plane
from hpxtool.objects import HDUList, MapSource
from hpxtool.shared_options import ConversionOptions, LayoutOptions, RegionOptions
from hpxtool.sky.cutouts import LayoutSettings
from hpxtool.steps.columns import without_helpers
from hpxtool.writing.canvas import Canvas


class GridOptions(LayoutOptions, RegionOptions, ConversionOptions, total=False):
    cube: bool


@overload
def grid(source: MapSource, target: PathLike, **options: Unpack[GridOptions]) -> Written: ...
@overload
def grid(source: MapSource, target: None = None, **options: Unpack[GridOptions]) -> HDUList: ...
@check_arguments
def grid(source: MapSource, target: PathLike | None = None, **options: Unpack[GridOptions]) -> Written | HDUList:
    """Convert a HEALPix map to FITS images with sky coordinates (WCS), without interpolation.

    Parameters
    ----------
    target : str or os.PathLike, optional
        The FITS file to write, which may end in .gz or .fz for compression. ``"-"`` means stdout.
    cube : bool, default False
        Write columns of the same type as the planes of one cube, instead of one image each.

    Returns
    -------
    Written or astropy.io.fits.HDUList
        Without a target, the HDUs that the file would hold.

    Examples
    --------
    >>> hpxtool.grid("map.fits", "small.fits", columns=1, nside=16).description
    '80 x 80 diagonal image, nside 16, 1 column'
    >>> hpxtool.grid(np.zeros(192), ordering="ring")[0].data.shape
    (20, 20)
    """
    layout_settings = LayoutSettings.of(options)
    with conversion(source, target, options) as job:
        # The region is the rectangle that is cut out, so the pixels around it keep their values.
        sky = every_plane(open_map(job.opened, job.read_options))
        check_unused_options(sky, job.read_options)
        sky = without_helpers(masked_at_nside(job.opened, sky, job.read_options))
        crop = "" if not sky.is_partial and sky.has_multi_order_input else "--crop (if much is blank), "
        advice = f"For a smaller output, use grid's {crop}--region or a lower --nside."
        job.check_image_size(sky, layout_settings.min_pixel_count(sky.nside), advice)
        panel = layout_settings.panel(sky)
        canvas = Canvas([panel], layout_settings.fill)
        job.check_image_size(sky, canvas.pixel_count, advice)
        height, width = panel.window.shape
        what = f"{width} x {height} {layouts.layout_name(panel.chart)} {'image' if panel.is_whole else 'cut-out'}"
        plan, notes = plan_images(sky, canvas, cube=options.get("cube", False))
        return written_or_hdus(job.output, job.write_plan(plan, sky, what, advice, notes))
