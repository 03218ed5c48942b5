"""`reproject`: maps and images to any other grid or frame."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Unpack, overload

from hpxtool.api.checks import check_arguments
from hpxtool.api.conversion import Conversion, Written, conversion, partial_for, write_map, written_or_hdus
from hpxtool.api.map_steps import MapStep, Outcome, Recipe, as_partial, with_own_late_notes
from hpxtool.choices import FrameName, Method, Ordering, PathLike
from hpxtool.errors import OptionError, counted, emit_notes
from hpxtool.formats import masked_input, option_steps, registry
from hpxtool.formats.read_options import ReadOptions
from hpxtool.formats.registry import (
    IMAGE_SUFFIXES,
    MAP_SUFFIXES,
    Format,
    ImageWriter,
    WriteTarget,
    image_format,
    read_template,
)
from hpxtool.formats.wcs_image.writer import in_whole_cubes
from hpxtool.geometry.facets import check_ordering, is_power_of_two, pixel_count, pixel_size
from hpxtool.io.input import source_name
from hpxtool.io.output import MemoryOutput
from hpxtool.limits import MAX_NSIDE
from hpxtool.model.planes import every_plane, first_planes, has_many_planes
from hpxtool.model.skymap import Column, Field, SkyFrame, SkyMap, plane_count
from hpxtool.objects import Angle, AnyXarray, HDUList, Map, MapSource, TemplateSource, XarrayDataset
from hpxtool.reprojection.map_target import MapTarget
from hpxtool.reprojection.output_grids import ProjectedField, check_projection, discs_of
from hpxtool.reprojection.regridding import RegriddingPlan
from hpxtool.reprojection.wcs_grid import WcsGrid
from hpxtool.shared_options import ConversionOptions, MapOutputOptions, RegionOptions
from hpxtool.sky.directions import Directions
from hpxtool.sky.frames import Rotation, frame_named, frame_title
from hpxtool.sky.healpix_grid import HealpixGrid
from hpxtool.sky.pixel_grid import PixelGrid
from hpxtool.sky.region_options import RegionSettings, parse_pixel_size
from hpxtool.steps.columns import without_distances

_HEALPIX = "healpix"
_MIN_SIDE = 8
_WIDEST_FIELD = 60  # degrees of radius
_RING_NOTE = (
    "The result is in ring ordering, and xarray would not notice if you combined it with a nested map. Pass "
    "--to-ordering, or give that map as --like."
)
_SMALLER_MAP = "For a smaller output, use --region or a lower --nside."
_SMALLER_IMAGE = "For a smaller output, use --region or a larger --pixel-size."


class ReprojectOptions(MapOutputOptions, RegionOptions, ConversionOptions, total=False):
    projection: str | None
    like: TemplateSource | None
    to_frame: FrameName | None
    pixel_size: Angle | None
    method: Method | None


@dataclass(frozen=True)
class ReprojectSettings:
    projection: str | None
    like: TemplateSource | None
    to_frame: FrameName | None
    pixel_size: float | None
    method: Method | None
    region: RegionSettings
    partial: bool | None
    to_ordering: Ordering | None
    map_frame: SkyFrame | None = None
    """The frame of the output, if `like` is a HEALPix map that has one."""

    def __post_init__(self) -> None:
        others = {"--projection": self.projection, "--to-frame": self.to_frame, "--pixel-size": self.pixel_size}
        others |= dict.fromkeys(self.region.given_options, True)
        if self.like is not None and (given := [name for name, value in others.items() if value is not None]):
            raise OptionError(f"--like gives the whole grid and its frame, so it cannot be used with {given[0]}.")


@overload
def reproject(source: MapSource, target: PathLike, **options: Unpack[ReprojectOptions]) -> Written: ...
@overload
def reproject(
    source: MapSource, target: None = None, **options: Unpack[ReprojectOptions]
) -> HDUList | Map | XarrayDataset: ...
@check_arguments
def reproject(
    source: MapSource, target: PathLike | None = None, **options: Unpack[ReprojectOptions]
) -> Written | HDUList | Map | XarrayDataset:
    """Resample a map or an image onto another grid, or into another frame.

    Q and U are rotated with the frame, and extensive columns keep their total.

    Parameters
    ----------
    source : path or object
        Any map that `open` reads, an image with a celestial WCS (a FITS file, an HDU or ``(array, wcs)``), or a dataset
        on a latitude-longitude grid.
    target : str or os.PathLike, optional
        The output: .fits or .nc, or for a map also .npy or .zarr. ``"-"`` means stdout.
    projection : str, optional
        A WCS projection code, or ``"healpix"`` for a map. By default, a map becomes a TAN image if there is a
        `region`, and a CAR image otherwise, and an ordinary image becomes a map.
    like : path or Header or WCS or xarray.Dataset or Map, optional
        The grid of the output: a FITS image, a header, a WCS with a shape, or a dataset with latitudes and longitudes.
        A Map, or an xarray object of HEALPix cells, gives its nside, ordering and frame.
    pixel_size : float or str or Quantity, optional
        Degrees, or text such as ``"30arcmin"``. By default, it is about the size of the input's pixels.
    method : {"nearest", "bilinear", "area"}, optional
        By default, the meaning of each column and the change of resolution decide.
    partial : bool, optional
        Whether an output map lists only the pixels with data. By default, it does if it covers part of the sky.
    nside : int, optional
        The nside of an output map, which needs ``projection="healpix"`` if the input is a map too. For an output
        image, the input is brought to this nside first.

    Returns
    -------
    Written or xarray.Dataset or Map or astropy.io.fits.HDUList
        Without a target, a lazy Dataset if `source` or `like` is an xarray object. Otherwise a Map if the result is a
        map, and an HDUList if it is an image.

    Examples
    --------
    >>> hpxtool.reproject("map.fits", "field.fits", to_frame="icrs", region=(83.6, 22, 5), pixel_size=0.5).description
    '20 x 20 TAN image, ICRS, 3 columns'
    """
    projection, like, convention = options.get("projection"), options.get("like"), options.get("convention")
    if projection is not None:
        projection = _HEALPIX if projection.lower() == _HEALPIX else check_projection(projection)
    settings = ReprojectSettings(
        projection,
        like,
        options.get("to_frame"),
        None if (size := options.get("pixel_size")) is None else parse_pixel_size(size),
        options.get("method"),
        RegionSettings.of(options),
        partial_for(convention, target, partial=options.get("partial")),
        options.get("to_ordering"),
    )
    read_options = ReadOptions.of(options, "partner", "weight")
    if template := _map_template(like):
        if read_options.nside or settings.to_ordering:
            raise OptionError("--like is a map, so it cannot be used with --nside or --to-ordering.")
        read_options, frame = replace(read_options, nside=template.nside), template.frame
        settings = replace(settings, like=None, projection=_HEALPIX, to_ordering=template.ordering)
        settings = replace(settings, map_frame=frame if frame.name else None)
    if target is None and (isinstance(source, AnyXarray) or isinstance(like, AnyXarray)):
        from hpxtool.api.xarray_results import xarray_of

        return xarray_of(Recipe.of(source, _LazyStep(read_options, settings=settings)), is_new=True)

    with conversion(
        source,
        target,
        options,
        writes=MAP_SUFFIXES,
        whole=settings.like is None,
        read_options=read_options,
        convention=convention,
    ) as job:
        sky, grid, makes_map, _ = _read_input(job, settings, is_lazy=False)
        if not makes_map:
            return written_or_hdus(job.output, _write_image(job, _plan_image(job, sky, grid, settings)))
        result = _compute_map(job, _plan_map(job, sky, grid, settings))
        if target is not None:
            return write_map(result, replace(job.target, input_size=None), partial=result.is_partial)
        from hpxtool.api.map import computed_map

        result = with_own_late_notes(as_partial(result, partial=result.is_partial), job.opened)
        result = replace(result, notes=[note for late in result.late_notes if (note := late())], late_notes=[])
        return computed_map(result, job.stack, [source], read_options)


def _map_template(like: TemplateSource | None) -> SkyMap | None:
    """Return the description of `like` if it is a HEALPix map in memory."""
    if isinstance(like, AnyXarray):
        from hpxtool.api.map import map_after
        from hpxtool.formats.cf.healpix_reader import has_map
        from hpxtool.formats.cf.xarray_reader import read_dataset

        if has_map(name := source_name(like), read_dataset(name, like), ReadOptions()):
            return map_after(MapStep(ReadOptions()), like)._description
    return like._description if isinstance(like, Map) else None


class _Planned(NamedTuple):
    """What an output will be. No values have been computed yet."""

    result: SkyMap
    """The description of the output, with the notes."""
    plan: RegriddingPlan
    size: int
    target: MapTarget | WcsGrid


class _LazyOutput(MemoryOutput):
    """Stands for a Dataset whose values are computed later, a block at a time, and so may have any size."""

    def check_size(self, size: int, advice: str = "") -> None:
        """Do nothing."""


@dataclass(frozen=True)
class _LazyStep(MapStep):
    """Gives what a netCDF output would hold, but computes the values only as they are read."""

    settings: ReprojectSettings = field(kw_only=True)

    def apply(self, source: object, stack: ExitStack) -> Outcome:
        opened = self.open(source, stack)
        job = Conversion(opened, self.options, WriteTarget(_LazyOutput("the Dataset", suffix=".nc")), stack)
        sky, grid, makes_map, has_masks_by_plane = _read_input(job, self.settings, is_lazy=True)
        result, plan, _, target = (_plan_map if makes_map else _plan_image)(job, sky, grid, self.settings)
        if makes_map and not (isinstance(grid, HealpixGrid) or self.settings.to_ordering):
            result = result.with_notes(_RING_NOTE)
        opened.late_notes.clear()
        outcome = Outcome(result, None, is_regridded=True, has_masks_by_plane=has_masks_by_plane)
        if isinstance(target, MapTarget):
            return outcome._replace(sky=_with_values(result, plan, target.compute_later))
        from hpxtool.formats.cf.latlon_writer import computed_latlon

        return outcome._replace(latlon=computed_latlon(result, plan, target))


class _Input(NamedTuple):
    sky: SkyMap
    grid: PixelGrid
    makes_map: bool
    """Whether the output is a map, and not an image."""
    has_masks_by_plane: bool


def _read_input(job: Conversion, settings: ReprojectSettings, *, is_lazy: bool) -> _Input:
    read_options, projection = job.read_options, settings.projection
    image = registry.open_image(job.opened, read_options)
    makes_map = projection == _HEALPIX or (projection is None and settings.like is None and image is not None)
    if image and (settings.region.credible is not None or (read_options.nside and not makes_map)):
        option = "--nside" if settings.region.credible is None else "--credible"
        raise OptionError(f"{option} is for maps, and {job.opened.name} is an ordinary image.")
    if not (image or makes_map):
        read_options = replace(read_options, to_ordering="ring")  # it has no effect, so it needs no note
    sky = image[0] if image else registry.open_map(job.opened, read_options)
    # The planes of integers are loaded together where possible, since they must agree on a value for the blanks.
    is_batched = has_many_planes(sky) or (is_lazy and not any(column.holds_integers for column in sky.columns))
    sky = first_planes(sky) if is_batched and registry.map_format(job.output).stores_arrays else every_plane(sky)
    # For an output map, --nside describes that map. Bands that differ in nside are brought to it beforehand.
    if makes_map and (image or not option_steps.has_several_nsides(sky)):
        read_options = replace(read_options, nside=None)
    option_steps.check_rules_for_regridding(read_options)
    masks = masked_input.read_masks(job.opened, read_options, sky)
    sky = option_steps.masked_at_nside(sky, masks, read_options)
    if settings.method in ("bilinear", "area") and not read_options.columns:
        sky = without_distances(sky)
    grid = image[1] if image else HealpixGrid(sky.nside, sky.frame)
    return _Input(sky, grid, makes_map, bool(masks and masks.have_axes))


def _plan_map(job: Conversion, sky: SkyMap, source: PixelGrid, settings: ReprojectSettings) -> _Planned:
    if job.read_options.nside and settings.pixel_size:
        raise OptionError("--nside and --pixel-size each set the size of the pixels, so give only one.")
    keeps_nside = isinstance(source, HealpixGrid) and settings.pixel_size is None
    closest_level = max(round(math.log2(pixel_size(1) / (settings.pixel_size or source.pixel_sides[0]))), 0)
    nside = job.read_options.nside or (sky.nside if keeps_nside else min(1 << closest_level, MAX_NSIDE))
    grid = HealpixGrid(nside, settings.map_frame or frame_named(settings.to_frame, sky.frame))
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
    index = sky.index or Field("PIXEL", "K") if is_partial else None
    return _Planned(replace(result, nside=nside, index=index), plan, size, target)


def _compute_map(job: Conversion, planned: _Planned) -> SkyMap:
    result, plan, size, target = planned
    assert isinstance(target, MapTarget)
    job.target.begin(size, result.notes, _SMALLER_MAP)  # before the long computation

    def compute(own: RegriddingPlan) -> list[Column]:
        return target.compute(own, progress=job.target.progress and own is plan)

    result = _with_values(replace(result, notes=[]), plan, compute)
    if not plan.sky.load_planes:
        _note_on_coverage(job, plan)
    return result


def _with_values(result: SkyMap, plan: RegriddingPlan, compute: Callable[[RegriddingPlan], list[Column]]) -> SkyMap:
    """Return the map that `result` describes. The planes that the input loads later are computed as they are loaded."""
    load = plan.sky.load_planes
    load_planes = load and (lambda choice: compute(plan.for_map(replace(plan.sky, columns=load(choice)))))
    return replace(result, columns=compute(plan), load_planes=load_planes)


def _plan_image(job: Conversion, sky: SkyMap, source: PixelGrid, settings: ReprojectSettings) -> _Planned:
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
    sky = sky if sky.load_planes else in_whole_cubes(sky)
    if settings.like is None and not settings.projection:
        settings = replace(settings, projection=format_.default_projection)
    grid, grid_notes = _image_grid(job, sky, source, settings, format_)
    if isinstance(job.output, _LazyOutput) and not grid.transform.is_graticule:
        raise OptionError(
            f"An xarray object gives a Dataset, which cannot hold a {grid.projection} grid. For an HDUList, pass "
            "hpxtool.open(source) as the source."
        )
    format_notes = format_.load(ImageWriter).check_image(sky, grid, job.target)
    plan = RegriddingPlan(sky, source, grid, settings.method)

    size = math.prod(grid.shape) * plan.min_pixel_bytes
    job.output.check_size(size, _SMALLER_IMAGE)
    return _Planned(plan.describe(grid.projection).with_notes(*grid_notes, *format_notes), plan, size, grid)


def _write_image(job: Conversion, planned: _Planned) -> Written:
    (result, plan, size, grid), format_ = planned, image_format(job.output)
    assert isinstance(grid, WcsGrid)
    assert format_ is not None
    job.target.begin(size, result.notes, _SMALLER_IMAGE)  # before the long computation
    size = format_.load(ImageWriter).write_image(result, plan, grid, replace(job.target, input_size=None))
    _note_on_coverage(job, plan)
    height, width = grid.shape
    description = f"{width} x {height} {grid.projection} image, {frame_title(grid.frame)}"
    column_count = sum(map(plane_count, result.variables()))
    return Written(job.output.name, f"{description}, {counted(column_count, 'column')}", size)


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
    view = ProjectedField(settings.projection, frame, disc, settings.region.box_region(sky, frame))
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
    size = settings.pixel_size or (default_size if disc is None else min(default_size, view.width / _MIN_SIDE))
    notes = settings.region.notes(frame)
    if format_.needs_whole_cells and view.spans_all_longitudes and abs(360 / size - round(360 / size)) > 1e-4:
        size = 180 / round(180 / size)
        notes.append(f"The pixel size is {size:.7g} degrees, so that the cells cover each longitude exactly once.")
    if settings.projection is None and view.projection == "ZEA":
        notes.append("The region is too wide for TAN, so the projection is ZEA.")
    return view.grid(size, round_up=settings.region.region is None), notes + view.notes


def _footprint(sky: SkyMap, source: PixelGrid, frame: SkyFrame) -> tuple[float, float, float] | None:
    """Return the disc around an ordinary image, or None if the input is a map or covers much of the sky."""
    disc = discs_of(source, 32).enclosing() if isinstance(source, WcsGrid) else None
    if disc is None or (radius := math.degrees(disc.radii.item())) > _WIDEST_FIELD:
        return None
    lon, lat = Rotation.between(sky.frame, frame, sky.name)(Directions.of_vectors(disc.centres)).degrees()
    return lon.item(), lat.item(), radius
