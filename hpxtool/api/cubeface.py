"""`cubeface`: maps to square faces."""

from typing import Unpack, overload

from hpxtool.api.checks import check_arguments
from hpxtool.api.conversion import Written, conversion, summary, written_or_hdus
from hpxtool.choices import Faces, Fill, PathLike
from hpxtool.errors import OptionError
from hpxtool.formats import registry
from hpxtool.geometry import layouts
from hpxtool.geometry.face_arrays import DEFAULT_ORIENTATION, canonical_orientation
from hpxtool.io.output import MemoryOutput, Output
from hpxtool.objects import HDUList, MapSource
from hpxtool.shared_options import ConversionOptions
from hpxtool.steps.columns import with_absent_pixels
from hpxtool.writing.canvas import Canvas

_ADVICE = "For a smaller output, use a lower --nside."


class CubefaceOptions(ConversionOptions, total=False):
    faces: Faces | None
    extensions: bool
    fill: Fill | None
    scheduler: str | None


@overload
def cubeface(source: MapSource, target: PathLike, **options: Unpack[CubefaceOptions]) -> Written: ...
@overload
def cubeface(source: MapSource, target: None = None, **options: Unpack[CubefaceOptions]) -> HDUList: ...
@check_arguments
def cubeface(
    source: MapSource, target: PathLike | None = None, **options: Unpack[CubefaceOptions]
) -> Written | HDUList:
    """Convert a HEALPix map to six or twelve square faces, exactly.

    Parameters
    ----------
    target : str or os.PathLike, optional
        The output: FITS or .npy, or for twelve faces also .nc or .zarr. ``"-"`` means stdout.
    faces : {6, 12}, optional
        Six faces of a cube, or the twelve facets. The default is 6, unless `orientation` or the format needs 12.
    extensions : bool, default False
        Write each face as a separate FITS image with its own WCS, instead of one stack.
    orientation : str, optional
        The orientation of twelve faces in an array output, as in `map_to_faces`. The default is ``"west-cw"``.

    Returns
    -------
    Written or astropy.io.fits.HDUList
        Without a target, the HDUs that the file would hold.

    Examples
    --------
    >>> hpxtool.cubeface("map.fits", "faces.npy", faces=12, nside=4).description
    '12 faces of 4 x 4, west-cw, nside 4, 3 columns'
    """
    faces, extensions, fill = options.get("faces"), options.get("extensions", False), options.get("fill")
    orientation, output = options.pop("orientation", None), MemoryOutput() if target is None else Output(target)
    suffix, is_array = output.suffix, registry.map_format(output).stores_arrays
    holds_six_faces = not is_array or suffix == ".npy"
    faces = (12 if orientation or not holds_six_faces else 6) if faces is None else faces
    if fill and faces == 12:
        raise OptionError("--fill applies only to six faces, since twelve faces have no added points.")
    if extensions and is_array:
        raise OptionError(f"--extensions is for FITS: a {suffix} output holds the faces in one array.")
    if faces == 6 and orientation:
        raise OptionError("--orientation applies only to --faces 12, since six faces always have north up.")
    if faces == 6 and not holds_six_faces:
        raise OptionError(f"A {suffix} output takes only --faces 12. Six faces go to FITS or .npy.")
    if canonical_orientation(orientation) != DEFAULT_ORIENTATION and not is_array:
        raise OptionError(
            f"Faces in FITS always have the orientation {DEFAULT_ORIENTATION}. For another, write .npy, .nc or .zarr."
        )

    with conversion(source, target, options, writes=registry.MAP_SUFFIXES, scheduler=options.get("scheduler")) as job:
        if faces == 12 and is_array:
            sky, orientation = with_absent_pixels(job.read_map_to_write()), canonical_orientation(orientation)
            size = registry.map_format(job.output).load(registry.FaceWriter).write_faces(sky, job.target, orientation)
            return summary(job.output, sky, f"12 faces of {sky.nside} x {sky.nside}, {orientation}", size)
        sky = job.read_map()
        canvas = Canvas(layouts.faces(faces, sky.nside), fill)
        job.check_image_size(sky, canvas.pixel_count, _ADVICE)
        if suffix == ".npy":
            from hpxtool.formats.npy.writer import plan_six_faces

            plan, notes = plan_six_faces(with_absent_pixels(sky), canvas)
        else:
            from hpxtool.formats.hpx_image.writer import plan_extensions, plan_images

            plan, notes = plan_extensions(sky, canvas) if extensions else plan_images(sky, canvas)
        side = len(canvas.panels[0].window.xs)
        return written_or_hdus(
            job.output, job.write_plan(plan, sky, f"{faces} faces of {side} x {side}", _ADVICE, notes)
        )
