"""`reproject`: maps and images to any other grid or frame."""

import math
from dataclasses import dataclass, replace
from typing import Unpack

from hpxtool.api.checks import check_arguments
from hpxtool.api.conversion import Conversion, ConversionOptions, Written, conversion, partial_for, write_map
from hpxtool.choices import Convention, FrameName, Method, Ordering, PathLike
from hpxtool.errors import OptionError, counted, emit_notes
from hpxtool.formats import option_steps, registry
from hpxtool.formats.read_options import ReadOptions
from hpxtool.formats.registry import IMAGE_SUFFIXES, MAP_SUFFIXES, Format, ImageWriter, image_format, read_template
from hpxtool.formats.wcs_image.writer import in_whole_cubes
from hpxtool.geometry.facets import check_ordering, is_power_of_two, pixel_count, pixel_size
from hpxtool.limits import MAX_NSIDE
from hpxtool.model.planes import every_plane, first_planes, has_many_planes
from hpxtool.model.skymap import Field, SkyFrame, SkyMap, plane_count
from hpxtool.reprojection.map_target import MapTarget
from hpxtool.reprojection.output_grids import ProjectedField, check_projection, discs_of
from hpxtool.reprojection.regridding import RegriddingPlan
from hpxtool.reprojection.wcs_grid import WcsGrid
from hpxtool.sky.directions import Directions
from hpxtool.sky.frames import Rotation, frame_named, frame_title
from hpxtool.sky.healpix_grid import HealpixGrid
from hpxtool.sky.pixel_grid import PixelGrid
from hpxtool.sky.region_options import RegionOptions, RegionSettings, parse_pixel_size
from hpxtool.steps.columns import without_distances

_HEALPIX = "healpix"
_MIN_SIDE = 8
_WIDEST_FIELD = 60  # degrees of radius
_SMALLER_MAP = "For a smaller output, use --region or a lower --nside."
_SMALLER_IMAGE = "For a smaller output, use --region or a larger --pixel-size."


class ReprojectOptions(RegionOptions, ConversionOptions, total=False):
    pass


@dataclass(frozen=True)
class ReprojectSettings:
    projection: str | None
    like: PathLike | None
    to_frame: FrameName | None
    pixel_size: float | None
    method: Method | None
    region: RegionSettings
    partial: bool | None
    to_ordering: Ordering | None

    def __post_init__(self) -> None:
        others = {"--projection": self.projection, "--to-frame": self.to_frame, "--pixel-size": self.pixel_size}
        others |= dict.fromkeys(self.region.given_options, True)
        if self.like is not None and (given := [name for name, value in others.items() if value is not None]):
            raise OptionError(f"--like gives the whole grid and its frame, so it cannot be used with {given[0]}.")


@check_arguments
def reproject(
    source: PathLike,
    target: PathLike,
    *,
    projection: str | None = None,
    like: PathLike | None = None,
    to_frame: FrameName | None = None,
    pixel_size: float | str | None = None,
    method: Method | None = None,
    partial: bool | None = None,
    to_ordering: Ordering | None = None,
    convention: Convention | None = None,
    **options: Unpack[ReprojectOptions],
) -> Written:
    """Resample a map or an image onto another grid, or into another frame.

    Q and U are rotated with the frame, and extensive columns keep their total.

    Parameters
    ----------
    source : str or os.PathLike
        Any map that `grid` reads, a FITS image with a celestial WCS, or a dataset on a latitude-longitude grid.
    target : str or os.PathLike
        The output: .fits or .nc, or for a map also .npy or .zarr. ``"-"`` means stdout.
    projection : str, optional
        A WCS projection code, or ``"healpix"`` for a map. By default, a map becomes a TAN image if there is a
        `region`, and a CAR image otherwise, and an ordinary image becomes a map.
    like : str or os.PathLike, optional
        A FITS image, a text header, or a dataset with latitudes and longitudes, whose grid the output takes.
    pixel_size : float or str, optional
        Degrees, or text such as ``"30arcmin"``. By default, it is about the size of the input's pixels.
    method : {"nearest", "bilinear", "area"}, optional
        By default, the meaning of each column and the change of resolution decide.
    partial : bool, optional
        Whether an output map lists only the pixels with data. By default, it does if it covers part of the sky.
    nside : int, optional
        The nside of an output map.

    Examples
    --------
    >>> hpxtool.reproject("map.fits", "field.fits", to_frame="icrs", region=(83.6, 22, 5), pixel_size=0.5).description
    '20 x 20 TAN image, ICRS, 3 columns'
    """
    if projection is not None:
        projection = _HEALPIX if projection.lower() == _HEALPIX else check_projection(projection)
    size = None if pixel_size is None else parse_pixel_size(pixel_size)
    partial = partial_for(convention, target, partial=partial)
    settings = ReprojectSettings(
        projection, like, to_frame, size, method, RegionSettings.of(options), partial, to_ordering
    )
    read_options = ReadOptions.of(options, "partner", "weight")
    with conversion(
        source,
        target,
        options,
        writes=MAP_SUFFIXES,
        whole=like is None,
        read_options=read_options,
        convention=convention,
    ) as job:
        image = registry.open_image(job.opened, job.read_options)
        makes_map = projection == _HEALPIX or (projection is None and like is None and image is not None)
        if image and (settings.region.credible is not None or (read_options.nside and not makes_map)):
            option = "--nside" if settings.region.credible is None else "--credible"
            raise OptionError(f"{option} is for maps, and {job.opened.name} is an ordinary image.")
        if not (image or makes_map):
            read_options = replace(read_options, to_ordering="ring")  # it has no effect, so it needs no note
        sky = image[0] if image else registry.open_map(job.opened, read_options)
        is_batched = has_many_planes(sky) and registry.map_format(job.output).stores_arrays
        sky = first_planes(sky) if is_batched else every_plane(sky)
        # For an output map, --nside describes that map. Bands that differ in nside are brought to it beforehand.
        if makes_map and (image or not option_steps.has_several_nsides(sky)):
            read_options = replace(read_options, nside=None)
        option_steps.check_rules_for_regridding(read_options)
        sky = registry.masked_at_nside(job.opened, sky, read_options)
        if method in ("bilinear", "area") and not read_options.columns:
            sky = without_distances(sky)
        grid = image[1] if image else HealpixGrid(sky.nside, sky.frame)
        return (_write_map if makes_map else _write_image)(job, sky, grid, settings)


def _write_map(job: Conversion, sky: SkyMap, source: PixelGrid, settings: ReprojectSettings) -> Written:
    if job.read_options.nside and settings.pixel_size:
        raise OptionError("--nside and --pixel-size each set the size of the pixels, so give only one.")
    keeps_nside = isinstance(source, HealpixGrid) and settings.pixel_size is None
    closest_level = max(round(math.log2(pixel_size(1) / (settings.pixel_size or source.pixel_sides[0]))), 0)
    nside = job.read_options.nside or (sky.nside if keeps_nside else min(1 << closest_level, MAX_NSIDE))
    grid = HealpixGrid(nside, frame_named(settings.to_frame, sky.frame))
    target = MapTarget(
        sky, source, grid, settings.region.disc(sky, grid.frame), settings.region.box_region(sky, grid.frame)
    )
    plan = RegriddingPlan(sky, source, grid, settings.method, is_partial=target.is_partial)
    is_partial = target.is_partial if settings.partial is None else bool(settings.partial)
    size = (target.pixel_count if is_partial else pixel_count(nside)) * plan.min_pixel_bytes
    job.output.check_size(size, _SMALLER_MAP)
    result = plan.describe(f"nside {nside}").with_notes(*settings.region.notes(grid.frame))
    if settings.to_ordering:
        check_ordering(job.output.name, nside, settings.to_ordering)
        result = replace(result, ordering=settings.to_ordering)
    elif sky.ordering == "nested" and not is_power_of_two(nside):
        note = f"The output is in ring ordering, since nested ordering is impossible at nside {nside}."
        result = replace(result, ordering="ring").with_notes(note)
    job = _announce(job, size, result.notes, _SMALLER_MAP)
    result = replace(result, nside=nside, columns=target.compute(plan, progress=job.target.progress), notes=[])
    if load := sky.load_planes:
        result = replace(
            result,
            load_planes=lambda choice: target.compute(plan.for_map(replace(sky, columns=load(choice))), progress=False),
        )
    else:
        _note_on_coverage(job, plan)
    index = sky.index or Field("PIXEL", "K") if is_partial else None
    return write_map(replace(result, index=index), job.target, partial=is_partial)


def _write_image(job: Conversion, sky: SkyMap, source: PixelGrid, settings: ReprojectSettings) -> Written:
    if settings.partial is not None or settings.to_ordering or job.target.convention:
        raise OptionError(
            "--partial, --full, --to-ordering and --convention describe an output map, so they need "
            "--projection healpix."
        )
    if (format_ := image_format(job.output)) is None:
        raise OptionError(
            f"Images are written as {' or '.join(IMAGE_SUFFIXES)}. "
            f"For a map as {job.output.suffix}, add --projection healpix."
        )
    writer, sky = format_.load(ImageWriter), sky if sky.load_planes else in_whole_cubes(sky)
    if not (settings.like or settings.projection):
        settings = replace(settings, projection=format_.default_projection)
    grid, grid_notes = _image_grid(job, sky, source, settings, format_)
    format_notes = writer.check_image(sky, grid, job.target)
    plan = RegriddingPlan(sky, source, grid, settings.method)
    size = math.prod(grid.shape) * plan.min_pixel_bytes
    job.output.check_size(size, _SMALLER_IMAGE)
    result = plan.describe(grid.projection).with_notes(*grid_notes, *format_notes)
    job = _announce(job, size, result.notes, _SMALLER_IMAGE)
    size = writer.write_image(result, plan, grid, job.target)
    _note_on_coverage(job, plan)
    height, width = grid.shape
    description = f"{width} x {height} {grid.projection} image, {frame_title(grid.frame)}"
    column_count = sum(map(plane_count, result.variables()))
    return Written(job.output.name, f"{description}, {counted(column_count, 'column')}", size)


def _announce(job: Conversion, size: int, notes: list[str], advice: str) -> Conversion:
    """Issue the notes before the long computation, and return a job that will not repeat them before writing."""
    job.target.begin(size, notes, advice)
    return replace(job, target=replace(job.target, input_size=None))


def _note_on_coverage(job: Conversion, plan: RegriddingPlan) -> None:
    if plan.coverage_count:
        job.opened.late_notes.append(plan.coverage_count.note)
    if not plan.has_found_data:
        emit_notes([f"No pixel of {job.output.name} has data. Check the region and its frame."])


def _image_grid(
    job: Conversion, sky: SkyMap, source: PixelGrid, settings: ReprojectSettings, format_: Format
) -> tuple[WcsGrid, list[str]]:
    if settings.like is not None:
        return read_template(settings.like, job.opened, sky.frame, format_), []
    frame = frame_named(settings.to_frame, sky.frame).geodetic
    disc = settings.region.disc(sky, frame) or _footprint(sky, source, frame)
    field = ProjectedField(settings.projection, frame, disc, settings.region.box_region(sky, frame))
    # The default is within 3% of a map's own pixel size, and divides 180 degrees evenly.
    default_size = 60 / sky.nside if isinstance(source, HealpixGrid) else 180 / math.ceil(180 / source.pixel_sides[0])
    if (
        settings.projection == "ZEA"
        and disc
        and isinstance(source, HealpixGrid)
        and settings.method in (None, "bilinear")
    ):
        # ZEA is chosen for photometry, and aliasing between two grids of equal size would change a source's flux by 4%.
        default_size /= 2
    size = settings.pixel_size or (default_size if disc is None else min(default_size, field.width / _MIN_SIDE))
    notes = settings.region.notes(frame)
    if format_.needs_whole_cells and field.spans_all_longitudes and abs(360 / size - round(360 / size)) > 1e-4:
        size = 180 / round(180 / size)
        notes.append(f"The pixel size is {size:.7g} degrees, so that the cells cover each longitude exactly once.")
    if settings.projection is None and field.projection == "ZEA":
        notes.append("The region is too wide for TAN, so the projection is ZEA.")
    return field.grid(size, round_up=settings.region.region is None), notes + field.notes


def _footprint(sky: SkyMap, source: PixelGrid, frame: SkyFrame) -> tuple[float, float, float] | None:
    """Return the disc around an ordinary image, or None if the input is a map or covers much of the sky."""
    disc = discs_of(source, 32).enclosing() if isinstance(source, WcsGrid) else None
    if disc is None or (radius := math.degrees(disc.radii.item())) > _WIDEST_FIELD:
        return None
    lon, lat = Rotation.between(sky.frame, frame, sky.name)(Directions.of_vectors(disc.centres)).degrees()
    return lon.item(), lat.item(), radius
