"""Maps to square faces."""

from typing import Unpack

from hpxtool.api.checks import checked
from hpxtool.api.jobs import ConversionOptions, Written, conversion
from hpxtool.errors import OptionError
from hpxtool.formats.fits_images.image_writer import plan_extensions, plan_images
from hpxtool.formats.npy.face_writer import plan_array
from hpxtool.geometry import layouts
from hpxtool.streams.output import Output
from hpxtool.vocabulary import Faces, Fill, PathLike, check_choice
from hpxtool.writing.canvas import Canvas


@checked
def cubeface(
    source: PathLike,
    target: PathLike,
    *,
    faces: Faces = 6,
    extensions: bool = False,
    fill: Fill | None = None,
    **options: Unpack[ConversionOptions],
) -> Written:
    """Write the map in `source` to `target` as six or twelve faces, with the options of `hpxtool cubeface`."""
    check_choice("--faces", faces, Faces)
    check_choice("--fill", fill, Fill)
    if fill and faces == 12:
        raise OptionError("--fill is for six faces: twelve faces add no points to fill.")
    if extensions and Output(target).suffix == ".npy":
        raise OptionError("--extensions is for FITS: a .npy file holds one array.")
    with conversion(source, target, options, writes=(".fits", ".npy")) as job:
        sky = job.read_map()
        canvas = Canvas(layouts.faces(faces, sky.nside), fill)
        job.check_room(sky, canvas.pixel_count, "For less, use a lower --nside.")
        notes: list[str] = []
        if job.output.suffix == ".npy":
            plan, notes = plan_array(sky, canvas)
        else:
            plan, notes = plan_extensions(sky, canvas) if extensions else plan_images(sky, canvas)
        side = len(canvas.panels[0].window.xs)
        return job.finish(plan, sky, f"{faces} faces of {side} x {side}", "For less, use a lower --nside.", notes)
