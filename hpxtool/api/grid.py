"""Maps to images."""

from collections.abc import Sequence

from hpxtool.api.framing import Framing
from hpxtool.api.jobs import SMALLER_IMAGE, Conversion, Written, conversion
from hpxtool.errors import OptionError
from hpxtool.formats.fits_images.image_writer import plan_extensions, plan_images
from hpxtool.formats.fits_maps.finding import read_map
from hpxtool.formats.npy.face_writer import plan_array
from hpxtool.formats.request import Request
from hpxtool.geometry import layouts
from hpxtool.sources.skymap import SkyMap
from hpxtool.streams.output import Output
from hpxtool.vocabulary import (
    DEFAULT_MAX_SIZE,
    Center,
    Faces,
    Facet4,
    Fill,
    Frame,
    LayoutName,
    Ordering,
    PathLike,
    Reduce,
    check_choice,
)
from hpxtool.writing.canvas import Canvas


def grid(
    source: PathLike,
    target: PathLike,
    *,
    layout: LayoutName | None = None,
    center: Center | None = None,
    facet4: Facet4 | None = None,
    fill: Fill | None = None,
    cube: bool = False,
    crop: bool = False,
    region: tuple[float, float, float] | None = None,
    columns: Sequence[str | int] = (),
    hdu: str | int | None = None,
    ordering: Ordering | None = None,
    frame: Frame | None = None,
    default_ordering: Ordering | None = None,
    default_frame: Frame | None = None,
    nside: int | None = None,
    reduce: Reduce | None = None,
    overwrite: bool = False,
    max_size: int = DEFAULT_MAX_SIZE,
    progress: bool = False,
) -> Written:
    """Write the map in `source` to `target` as FITS images, with the options of `hpxtool grid`.

    `default_ordering` and `default_frame` count only where the header is silent.
    """
    framing = Framing(layout, center, facet4, fill, crop, region)
    request = Request(columns, hdu, ordering, frame, default_ordering, default_frame, nside, reduce)
    output = Output(target, overwrite, max_size)
    if output.suffix == ".npy":
        raise OptionError("grid writes FITS images. For a .npy array, use cubeface.")
    with conversion(source, output, progress=progress) as job:
        sky = read_map(job.file, request)
        _check_room(job, sky, framing.least_pixels(sky.nside))
        panel = framing.panel(sky)
        canvas = Canvas([panel], fill)
        _check_room(job, sky, canvas.pixel_count)
        height, width = panel.window.shape
        what = f"{width} x {height} {layouts.layout_name(panel.chart)} {'image' if panel.is_whole else 'cut-out'}"
        types = {column.type_name for column in sky.columns}
        notes = [f"The columns have {len(types)} types, so each type has a cube of its own."] * (
            cube and len(types) > 1
        )
        return job.finish(plan_images(sky, canvas, cube=cube), sky, what, SMALLER_IMAGE, notes)


def cubeface(
    source: PathLike,
    target: PathLike,
    *,
    faces: Faces = 6,
    extensions: bool = False,
    fill: Fill | None = None,
    columns: Sequence[str | int] = (),
    hdu: str | int | None = None,
    ordering: Ordering | None = None,
    frame: Frame | None = None,
    nside: int | None = None,
    reduce: Reduce | None = None,
    overwrite: bool = False,
    max_size: int = DEFAULT_MAX_SIZE,
    progress: bool = False,
) -> Written:
    """Write the map in `source` to `target` as six or twelve faces, with the options of `hpxtool cubeface`."""
    check_choice("--faces", faces, Faces)
    check_choice("--fill", fill, Fill)
    request = Request(columns, hdu, ordering, frame, nside=nside, reduce=reduce)
    output = Output(target, overwrite, max_size)
    if fill and faces == 12:
        raise OptionError("--fill is for six faces: twelve faces add no points to fill.")
    if extensions and output.suffix == ".npy":
        raise OptionError("--extensions is for FITS: a .npy file holds one array.")
    with conversion(source, output, progress=progress) as job:
        sky = read_map(job.file, request)
        canvas = Canvas(layouts.faces(faces, sky.nside), fill)
        _check_room(job, sky, canvas.pixel_count)
        notes: list[str] = []
        if output.suffix == ".npy":
            plan, notes = plan_array(sky, canvas)
        else:
            plan = plan_extensions(sky, canvas) if extensions else plan_images(sky, canvas)
        side = len(canvas.panels[0].window.xs)
        return job.finish(plan, sky, f"{faces} faces of {side} x {side}", SMALLER_IMAGE, notes)


def _check_room(job: Conversion, sky: SkyMap, pixels: int) -> None:
    """Refuse at once: planning reads a whole integer map, to find a value for BLANK."""
    job.output.check_size(pixels * sum(column.source.dtype.itemsize for column in sky.columns), SMALLER_IMAGE)
