"""Maps and images to any other grid or frame."""

import math
from dataclasses import dataclass, replace
from importlib.util import find_spec
from typing import Any, Unpack

from hpxtool.api.checks import check_arguments
from hpxtool.api.conversion import Conversion, ConversionOptions, Written, conversion
from hpxtool.choices import MAX_NSIDE, FrameName, Method, PathLike, check_choice
from hpxtool.errors import HpxError, InputError, OptionError, emit_notes
from hpxtool.formats.read_options import apply_read_options
from hpxtool.formats.registry import MAP_SUFFIXES
from hpxtool.formats.wcs_image.reader import template_grid
from hpxtool.formats.wcs_image.writer import in_whole_cubes, plan_sky_images
from hpxtool.geometry.facets import is_power_of_two, pixel_count, pixel_size
from hpxtool.model.meaning import without_distances
from hpxtool.model.skymap import Field as TableField
from hpxtool.model.skymap import SkyFrame, SkyMap
from hpxtool.reprojection.map_target import MapTarget
from hpxtool.reprojection.output_grids import ProjectedField, check_projection, discs_of
from hpxtool.reprojection.regridding import Regridding
from hpxtool.reprojection.wcs_grid import WcsGrid
from hpxtool.sky.directions import Directions
from hpxtool.sky.frames import Rotation, frame_named, frame_title
from hpxtool.sky.healpix_grid import HealpixGrid
from hpxtool.sky.pixel_grid import PixelGrid
from hpxtool.sky.regions import RegionOptions, RegionSettings, parse_angle

_HEALPIX = "healpix"
_LEAST_SIDE = 8
_WIDEST_FIELD = 60  # degrees of radius
_SMALLEST_PIXEL = 1e-9  # degrees
_SMALLER_MAP = "For less, use --region or a lower --nside."
_SMALLER_IMAGE = "For less, use --region or a larger --pixel-size."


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

    def __post_init__(self) -> None:
        check_choice("--to-frame", self.to_frame, FrameName)
        check_choice("--method", self.method, Method)
        if self.pixel_size is not None and not _SMALLEST_PIXEL <= self.pixel_size <= 180:
            raise OptionError(f"--pixel-size is {self.pixel_size:g} degrees, but must be from 1e-9 to 180.")
        others = {"--projection": self.projection, "--to-frame": self.to_frame, "--pixel-size": self.pixel_size}
        others |= {"--region": self.region.radius, "--credible": self.region.credible}
        for name in (name for name, value in others.items() if value is not None and self.like is not None):
            raise OptionError(f"--like gives the whole grid and its frame, so it does not go with {name}.")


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
    **options: Unpack[ReprojectOptions],
) -> Written:
    """Write the map or image in `source` to `target` on another grid, with the options of `hpxtool reproject`.

    An angle is a number of degrees, or text such as "30arcmin". `partial` is True for `--partial` and False
    for `--full`.
    """
    if projection is not None:
        projection = _HEALPIX if projection.lower() == _HEALPIX else check_projection(projection)
    size = None if pixel_size is None else parse_angle(pixel_size, "--pixel-size")
    wish = ReprojectSettings(projection, like, to_frame, size, method, RegionSettings.of(options), partial)
    is_whole = wish.region.region is None and like is None
    with conversion(source, target, options, writes=MAP_SUFFIXES, whole=is_whole) as job:
        image = ordinary_image(job)
        makes_map = projection == _HEALPIX or (projection is None and like is None and image is not None)
        if image is None:
            sky = _unscaled_map(job) if makes_map else _read_with(job, output_ordering="ring")
            grid: PixelGrid = HealpixGrid(sky.nside, sky.frame)
        elif wish.region.credible is not None or (job.request.nside and not makes_map):
            option = "--nside" if wish.region.credible is None else "--credible"
            raise OptionError(f"{option} is for maps, and {job.entry.name} is an ordinary image.")
        else:
            sky, grid = apply_read_options(image[0], replace(job.request, nside=None), merges=True), image[1]
        if method in ("bilinear", "area") and not job.request.choices:
            sky = without_distances(sky)
        return (_write_map if makes_map else _write_image)(job, sky, grid, wish)


def ordinary_image(job: Conversion) -> tuple[SkyMap, WcsGrid] | None:
    return job.open_image()


def _unscaled_map(job: Conversion) -> SkyMap:
    """--nside is the output's, unless the input cannot be read without one, as with bands of several."""
    try:
        return _read_with(job, nside=None)
    except InputError:
        if job.request.nside is None:
            raise
    return job.read_map(merges=True)


def _read_with(job: Conversion, **changes: Any) -> SkyMap:
    return replace(job, request=replace(job.request, **changes)).read_map(merges=True)


def _write_map(job: Conversion, sky: SkyMap, source: PixelGrid, wish: ReprojectSettings) -> Written:
    if job.request.nside and wish.pixel_size:
        raise OptionError("--nside and --pixel-size each set the size of the pixels, so give only one.")
    keeps_nside = isinstance(source, HealpixGrid) and wish.pixel_size is None
    nside = job.request.nside or (sky.nside if keeps_nside else _nside_for(wish.pixel_size or source.pixel_size))
    grid = HealpixGrid(nside, frame_named(wish.to_frame, sky.frame))
    regridding = Regridding(sky, source, grid, wish.method)
    target = MapTarget(sky, source, grid, wish.region.disc(sky, grid.frame))
    is_partial = target.is_partial if wish.partial is None else bool(wish.partial)
    size = (target.pixel_count if is_partial else pixel_count(nside)) * regridding.pixel_bytes
    job.output.check_size(size, _SMALLER_MAP)
    if target.is_partial or isinstance(source, WcsGrid):
        regridding.allow_blanks()
    result = regridding.described(f"nside {nside}").noting(*wish.region.notes(grid.frame))
    if sky.ordering == "nested" and not is_power_of_two(nside):
        result = replace(result, ordering="ring").noting(
            f"The output is in ring ordering, since nside {nside} has no other."
        )
    job = _begun(job, size, result.notes, _SMALLER_MAP)
    columns = target.filled(result, regridding, job.entry.stack, progress=job.delivery.progress)
    _mention_emptiness(job, target.has_data)
    index = sky.index or TableField("PIXEL", "K") if is_partial else None
    return job.write_map(replace(result, nside=nside, columns=columns, index=index, notes=[]), partial=is_partial)


def _write_image(job: Conversion, sky: SkyMap, source: PixelGrid, wish: ReprojectSettings) -> Written:
    is_netcdf = job.output.suffix == ".nc"
    if wish.partial is not None:
        raise OptionError("--partial and --full are for a map that is written, so they need --projection healpix.")
    if job.output.suffix in MAP_SUFFIXES[1:] and not is_netcdf:
        raise OptionError(
            f"Images are written as .fits or .nc. For a map as {job.output.suffix}, add --projection healpix."
        )
    if is_netcdf and find_spec("netCDF4") is None:
        raise HpxError("netCDF output needs the extra hpxtool[xarray]. Install it with: pip install 'hpxtool[xarray]'")
    sky = in_whole_cubes(sky)
    if is_netcdf and not (wish.like or wish.projection):
        wish = replace(wish, projection="CAR")
    grid, notes = _image_grid(job, sky, source, wish)
    if is_netcdf and not grid.is_graticule:
        raise OptionError(
            f"A .nc image needs rows of one latitude, as CAR has, and this {grid.projection} grid has none."
        )
    regridding = Regridding(sky, source, grid, wish.method)
    size = math.prod(grid.shape) * regridding.pixel_bytes
    job.output.check_size(size, _SMALLER_IMAGE)
    if grid.has_rim or isinstance(source, WcsGrid):
        regridding.allow_blanks()
    result = regridding.described(grid.projection).noting(*notes)
    if is_netcdf and result.companions:
        result = result.noting(
            f"netCDF has no place for the table {', '.join(each.name for each in result.companions)}."
        )
    job = _begun(job, size, result.notes, _SMALLER_IMAGE)
    regridding.prepare(job.entry.stack, progress=job.delivery.progress)
    if is_netcdf:
        from hpxtool.formats.cf.latlon_writer import write_latlon

        size = write_latlon(result, regridding, grid, job.delivery)
    else:
        size = job.delivery.write(plan_sky_images(result, regridding, grid), [], _SMALLER_IMAGE)
    _mention_emptiness(job, regridding.has_found_data)
    count, (height, width) = len(sky.columns), grid.shape
    what = f"{width} x {height} {grid.projection} image, {frame_title(grid.frame)}, {count} column{'s' * (count > 1)}"
    return Written(job.output.name, what, size)


def _begun(job: Conversion, size: int, notes: list[str], advice: str) -> Conversion:
    """The user hears of everything before the long work, and not again before the writing."""
    job.delivery.begin(size, notes, advice)
    return replace(job, delivery=replace(job.delivery, input_size=None))


def _mention_emptiness(job: Conversion, has_data: bool) -> None:
    if not has_data:
        emit_notes([f"No pixel of {job.output.name} has data. Check the region and its frame."])


def _image_grid(job: Conversion, sky: SkyMap, source: PixelGrid, wish: ReprojectSettings) -> tuple[WcsGrid, list[str]]:
    if wish.like is not None:
        grid = template_grid(wish.like, job.entry.spooler)
        if grid.frame.name is None and sky.frame.name is not None:
            raise InputError(
                f"--like {wish.like} has {grid.wcs.wcs.ctype[0]} axes, which are of no frame that hpxtool knows."
            )
        return grid, []
    frame = frame_named(wish.to_frame, sky.frame)
    disc = wish.region.disc(sky, frame) or _footprint(sky, source, frame)
    field = ProjectedField(wish.projection, frame, disc)
    # Within 3% of a map's own, and such that whole numbers of them span the sky.
    usual = 60 / sky.nside if isinstance(source, HealpixGrid) else 180 / math.ceil(180 / source.pixel_size)
    if wish.projection == "ZEA" and disc and isinstance(source, HealpixGrid) and wish.method in (None, "bilinear"):
        usual /= 2  # it is chosen for photometry, and two grids of one size beat: a source's flux would be 4% off
    size = wish.pixel_size or (usual if disc is None else min(usual, field.width / _LEAST_SIDE))
    notes = wish.region.notes(frame)
    if wish.projection is None and field.projection == "ZEA":
        notes.append("The region is too wide for TAN, so the projection is ZEA.")
    return field.grid(size, holds_all=wish.region.region is None), notes + field.notes


def _footprint(sky: SkyMap, source: PixelGrid, frame: SkyFrame) -> tuple[float, float, float] | None:
    """The disc round an ordinary image, if that is a field and not most of the sky."""
    disc = discs_of(source, 32).enclosing() if isinstance(source, WcsGrid) else None
    if disc is None or (radius := math.degrees(disc.radii.item())) > _WIDEST_FIELD:
        return None
    lon, lat = Rotation.between(sky.frame, frame, sky.name)(Directions.of_vectors(disc.centres)).degrees()
    return lon.item(), lat.item(), radius


def _nside_for(size: float) -> int:
    """The power of two whose pixels are nearest to that many degrees."""
    return min(1 << max(round(math.log2(pixel_size(1) / size)), 0), MAX_NSIDE)
