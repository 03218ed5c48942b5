"""Maps to square faces."""

from typing import Unpack

from hpxtool.api.checks import check_arguments
from hpxtool.api.conversion import Conversion, ConversionOptions, Written, conversion
from hpxtool.choices import Faces, Fill, Orientation, PathLike, check_choice
from hpxtool.errors import OptionError
from hpxtool.formats import registry
from hpxtool.geometry import layouts
from hpxtool.geometry.face_arrays import DEFAULT_ORIENTATION, canonical_orientation
from hpxtool.io.output import Output
from hpxtool.writing.canvas import Canvas

_ARRAY_SUFFIXES = (".npy", ".nc", ".zarr")
_ADVICE = "For less, use a lower --nside."


@check_arguments
def cubeface(
    source: PathLike,
    target: PathLike,
    *,
    faces: Faces | None = None,
    extensions: bool = False,
    fill: Fill | None = None,
    scheduler: str | None = None,
    **options: Unpack[ConversionOptions],
) -> Written:
    """Write the map in `source` to `target` as six or twelve faces, with the options of `hpxtool cubeface`.

    `orientation` is that of the output. There are six faces, unless it or a netCDF or Zarr output needs twelve.
    """
    orientation, suffix = options.pop("orientation", None), Output(target).suffix
    faces = (12 if orientation or suffix in (".nc", ".zarr") else 6) if faces is None else faces
    _check(suffix, faces, extensions, fill, orientation)
    with conversion(source, target, options, writes=registry.MAP_SUFFIXES, scheduler=scheduler) as job:
        if faces == 12 and suffix in _ARRAY_SUFFIXES:
            return _write_twelve(job, canonical_orientation(orientation))
        sky = job.read_map()
        canvas = Canvas(layouts.faces(faces, sky.nside), fill)
        job.check_image_size(sky, canvas.pixel_count, _ADVICE)
        if suffix == ".npy":
            from hpxtool.formats.npy.writer import plan_six_faces

            plan, notes = plan_six_faces(sky, canvas)
        else:
            from hpxtool.formats.hpx_image.writer import plan_extensions, plan_images

            plan, notes = plan_extensions(sky, canvas) if extensions else plan_images(sky, canvas)
        side = len(canvas.panels[0].window.xs)
        return job.write_plan(plan, sky, f"{faces} faces of {side} x {side}", _ADVICE, notes)


def _check(suffix: str, faces: Faces, extensions: bool, fill: Fill | None, orientation: Orientation | None) -> None:
    check_choice("--faces", faces, Faces)
    check_choice("--fill", fill, Fill)
    check_choice("--orientation", orientation, Orientation)
    if fill and faces == 12:
        raise OptionError("--fill is for six faces: twelve faces add no points to fill.")
    if extensions and suffix in _ARRAY_SUFFIXES:
        raise OptionError(f"--extensions is for FITS: a {suffix} output holds the faces in one array.")
    if faces == 6 and orientation:
        raise OptionError("--orientation is for --faces 12: six faces always stand upright.")
    if faces == 6 and suffix in (".nc", ".zarr"):
        raise OptionError(f"A {suffix} output takes only --faces 12. Six faces go to FITS or .npy.")
    if canonical_orientation(orientation) != DEFAULT_ORIENTATION and suffix not in _ARRAY_SUFFIXES:
        raise OptionError(f"Faces in FITS always lie {DEFAULT_ORIENTATION}. For another, write .npy, .nc or .zarr.")


def _write_twelve(job: Conversion, orientation: Orientation) -> Written:
    # The array formats copy each other's planes without looking at each.
    sky = job.read_map_to_copy()
    size = registry.map_format(job.output).load(registry.FaceWriter).write_faces(sky, job.delivery, orientation)
    return job.summary(sky, f"12 faces of {sky.nside} x {sky.nside}, {orientation}", size)
