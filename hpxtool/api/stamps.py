"""`stamps`: cut-outs of a map at the positions of a catalogue, as a cube or stacked."""

from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Unpack, overload

import numpy as np

from hpxtool.api.checks import check_arguments
from hpxtool.api.conversion import Written, checked_output, written_or_hdus
from hpxtool.api.positions import position_spec
from hpxtool.api.sample import SampleOptions, check_one_stdin
from hpxtool.catalogues.catalogue import RowCount, has_position
from hpxtool.catalogues.files import open_catalogue
from hpxtool.choices import FrameName, Method, PathLike
from hpxtool.errors import InputError, OptionError, counted
from hpxtool.formats import masked_input, registry
from hpxtool.formats.option_steps import check_rules_for_regridding, in_region
from hpxtool.formats.read_options import ReadOptions
from hpxtool.formats.registry import WriteTarget
from hpxtool.formats.wcs_image import stamp_writer
from hpxtool.geometry.facets import pixel_count
from hpxtool.io.progress import row_progress
from hpxtool.io.threads import ordered_map
from hpxtool.limits import MAX_STAMP_SIZE
from hpxtool.model.cells import CellSource
from hpxtool.model.converted import as_physical
from hpxtool.model.planes import every_plane
from hpxtool.model.reduction import FLOAT64, PlaneTotals, Reduction
from hpxtool.model.skymap import SkyFrame, SkyMap
from hpxtool.model.whole_map import read_whole_map
from hpxtool.objects import Angle, CatalogueSource, HDUList, MapSource
from hpxtool.reprojection.stamps import Stamper
from hpxtool.sky.frames import Rotation, frame_named
from hpxtool.sky.healpix_grid import HealpixGrid
from hpxtool.sky.region_options import parse_pixel_size
from hpxtool.steps.columns import without_distances, without_helpers
from hpxtool.types import Array

_MAX_LOADED_BYTES = 200 << 20
# The cost of reading one stamp, and each row of the map in it, in pixels of a map that is read whole.
_STAMP_COST = 20_000
_STAMP_ROW_COST = 1000
_ADVICE = "For a smaller output, use --stack or a smaller --size."


class StampsOptions(SampleOptions, total=False):
    pixel_size: Angle | None
    method: Method | None
    to_frame: FrameName | None
    stack: bool


@overload
def stamps(
    source: MapSource, catalogue: CatalogueSource, target: PathLike, *, size: int = 65, **options: Unpack[StampsOptions]
) -> Written: ...
@overload
def stamps(
    source: MapSource,
    catalogue: CatalogueSource,
    target: None = None,
    *,
    size: int = 65,
    **options: Unpack[StampsOptions],
) -> HDUList: ...
@check_arguments
def stamps(
    source: MapSource,
    catalogue: CatalogueSource,
    target: PathLike | None = None,
    *,
    size: int = 65,
    **options: Unpack[StampsOptions],
) -> Written | HDUList:
    """Cut a small TAN image out of a map or an image at each position of a catalogue.

    North is up and east is to the left, or on the Earth to the right. Q and U refer to each stamp's own axes.

    Parameters
    ----------
    target : str or os.PathLike, optional
        A FITS file with a cube (row, y, x) for each column, or a .npy array. ``"-"`` means stdout.
    size : int, default 65
        The side of a stamp in pixels.
    pixel_size : float or str or Quantity, optional
        Degrees, or text such as ``"30arcmin"``. By default, it is about the size of the input's pixels.
    method : {"nearest", "bilinear", "area"}, optional
        By default, the meaning of each column and the change of resolution decide, as in `reproject`.
    stack : bool, default False
        Write the mean of the stamps, and the number that had data in each pixel.

    Returns
    -------
    Written or astropy.io.fits.HDUList
        Without a target, the HDUs that the file would hold.

    Examples
    --------
    >>> _ = Path("clusters.csv").write_text("ra,dec\\n83.63,22.01")
    >>> hpxtool.stamps("map.fits", "clusters.csv", "stamps.fits", size=9).description
    '1 stamp of 9 x 9 pixels, 3 columns'
    """
    pixel_size, method, to_frame = options.get("pixel_size"), options.get("method"), options.get("to_frame")
    stack = options.get("stack", False)
    size, step = int(size), None if pixel_size is None else parse_pixel_size(pixel_size)
    if not 1 <= size <= MAX_STAMP_SIZE:
        raise OptionError(
            f"--size is {size}, but must be from 1 to {MAX_STAMP_SIZE}. For larger images, use reproject."
        )
    check_one_stdin(source, catalogue)
    read_options, progress = ReadOptions.of(options, "partner", "weight"), options.get("progress", False)
    output = checked_output(target, options, (".fits", ".npy"), [source, catalogue])
    with registry.open_input(source, max_size=output.max_size, progress=progress, whole=False) as opened:
        check_rules_for_regridding(read_options)
        sky, image = registry.open_map_or_image(opened, read_options)
        frame = frame_named(to_frame, sky.frame).geodetic
        sky = in_region(masked_input.masked_at_nside(opened, every_plane(sky), read_options), read_options, frame)
        if method in ("bilinear", "area") and not read_options.columns:
            sky = without_distances(sky)
        positions, notes = _centres(catalogue, options, sky, frame, output.max_size)
        if not stack:
            output.check_size(len(positions) * size**2 * len(without_helpers(sky).columns), _ADVICE)
        grid = image or HealpixGrid(sky.nside, sky.frame)
        step = step or (image.pixel_sides[0] if image else 60 / sky.nside)
        sky = _loaded_if_quicker(sky, len(positions), size * step / grid.pixel_size)
        stamper = Stamper(sky, grid, frame, size, step, method)
        result = stamper.plan.describe("TAN stamps").with_notes(*notes)
        if stamper.plan.rotation:  # the direction of the old north differs from stamp to stamp
            result = result.with_cards(lambda cards: [card for card in cards if card.keyword != "BPA"])
        is_npy = output.suffix == ".npy"
        if stack:
            stacks = _stacks(stamper, result, positions, progress=progress)
            plan = (
                stamp_writer.plan_npy_stacks(result, stacks)
                if is_npy
                else stamp_writer.plan_fits_stacks(result, stamper, stacks, positions)
            )
        else:
            plan = (stamp_writer.plan_npy_cubes if is_npy else stamp_writer.plan_fits_cubes)(result, stamper, positions)
        written = WriteTarget(output, progress).write_plan(plan, result.notes, _ADVICE)
    what = f"{'the mean of ' if stack else ''}{counted(len(positions), 'stamp')} of {size} x {size} pixels"
    return written_or_hdus(output, Written(output.name, f"{what}, {counted(len(result.columns), 'column')}", written))


def _centres(
    catalogue: CatalogueSource, options: SampleOptions, sky: SkyMap, frame: SkyFrame, max_size: int
) -> tuple[Array, list[str]]:
    """Return the longitude and latitude of each row in `frame`, with NaN where there is none, and the notes."""
    with open_catalogue(catalogue, position_spec(options), max_size) as table:
        rotation = Rotation.between(table.frame(options.get("catalogue_frame"), sky.frame).geodetic, frame, sky.name)
        count, parts = RowCount(table), []
        for batch in table.number_batches([]):
            is_known, part = has_position(batch.positions), np.full(batch.positions.shape, np.nan)
            part[is_known] = np.stack(rotation.of_degrees(*count.known_rows(batch).positions.T), axis=1)
            parts.append(part)
    if not count.rows:
        raise InputError(f"{table.name} has no rows, so there are no stamps to make.")
    return np.concatenate(parts), list(count.notes("have no data"))


def _loaded_if_quicker(sky: SkyMap, stamp_count: int, width: float) -> SkyMap:
    """Read a whole map into memory if it is small, and that is quicker than reading stamps `width` pixels wide."""
    if sky.is_image or any(isinstance(column.source, CellSource) for column in sky.columns):
        return sky
    size = pixel_count(sky.nside) * sum(column.source.dtype.itemsize for column in sky.columns)
    if size > _MAX_LOADED_BYTES or stamp_count * (_STAMP_COST + _STAMP_ROW_COST * width) < pixel_count(sky.nside):
        return sky
    return replace(sky, columns=[replace(column, source=read_whole_map(column.source)) for column in sky.columns])


def _stacks(stamper: Stamper, result: SkyMap, positions: Array, *, progress: bool) -> list[tuple[Array, Array]]:
    """Return for each column the mean of the stamps, and the number that had data."""
    reductions = [Reduction(as_physical(column, FLOAT64), "mean") for column in result.columns]
    stacks = [(np.empty(stamper.grid.shape), np.empty(stamper.grid.shape, np.int32)) for _ in reductions]
    with row_progress("Stacking", len(positions) * len(stamper.bands), shown=progress) as advance:
        for rows in stamper.bands:
            totals = [PlaneTotals(each, (len(rows), stamper.grid.shape[1])) for each in reductions]
            jobs = (
                partial(stamper.read, positions[some.start : some.stop], rows)
                for some in stamper.batches(len(positions))
            )
            with closing(ordered_map(jobs, stamper.workers)) as batches:
                for batch in batches:
                    for own, column, stored in zip(totals, result.columns, batch, strict=True):
                        own.add(column.decode_floats(stored))
                    advance(len(batch[0]))
            for own, (means, counts) in zip(totals, stacks, strict=True):
                means[rows.start : rows.stop], counts[rows.start : rows.stop] = own.result(), own.weights
    return stacks
