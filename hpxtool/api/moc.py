"""`moc`: the footprint of a map, or a disc around each row of a catalogue, as a MOC."""

from contextlib import ExitStack
from dataclasses import replace
from functools import partial, reduce
from typing import Any, Unpack, overload

import numpy as np

from hpxtool.api.checks import check_arguments
from hpxtool.api.conversion import Written, checked_output, conversion
from hpxtool.api.positions import position_spec
from hpxtool.choices import PathLike
from hpxtool.errors import HpxError, OptionError, require_extra, warn
from hpxtool.formats import masked_input, option_steps, registry
from hpxtool.formats.healpix_table.moc import MOC_FORM, moc_chunks, moc_map
from hpxtool.formats.read_options import ReadOptions
from hpxtool.formats.registry import WriteTarget
from hpxtool.geometry.facets import SKY_SQUARE_DEGREES, is_power_of_two, level_of, pixel_count
from hpxtool.io.output import MemoryOutput
from hpxtool.io.progress import byte_progress
from hpxtool.limits import MAX_LEVEL
from hpxtool.model.converted import combined
from hpxtool.model.masks import MASK_DTYPE, as_mask, true_pixels
from hpxtool.model.planes import every_plane
from hpxtool.model.skymap import SkyFrame, SkyMap
from hpxtool.model.source import Source
from hpxtool.objects import (
    MOC,
    Angle,
    ArrowTable,
    CatalogueObject,
    CatalogueSource,
    DataFrame,
    MapSource,
    SkyCoord,
    is_path,
)
from hpxtool.shared_options import CatalogueOptions, ConversionOptions, RegionOptions
from hpxtool.sky.frames import frame_named
from hpxtool.sky.mask_region import MaskRegion, grid_rotation
from hpxtool.sky.range_set import RangeSet
from hpxtool.steps.columns import without_helpers
from hpxtool.steps.masks import as_truth_values
from hpxtool.steps.nside import to_nside

# For a map in another frame. Two more levels are enough for the MOC to hold the centre of every pixel.
_EXTRA_LEVELS = 2
_AIMED_LOSS, _MAX_LOSS = 0.03, 0.05

_CATALOGUE_OPTIONS = tuple(CatalogueOptions.__annotations__)
_DISC_OPTIONS = ("nside", "mask", "invert_mask", "exclude", "default_ordering", "region", "box", "region_frame")
_GENERAL_OPTIONS = ("overwrite", "max_size", "progress")


class MocOptions(CatalogueOptions, RegionOptions, ConversionOptions, total=False):
    radius: Angle | None


@overload
def moc(source: MapSource | CatalogueSource, target: PathLike, **options: Unpack[MocOptions]) -> Written: ...
@overload
def moc(source: MapSource | CatalogueSource, target: None = None, **options: Unpack[MocOptions]) -> MOC: ...
@check_arguments
def moc(
    source: MapSource | CatalogueSource, target: PathLike | None = None, **options: Unpack[MocOptions]
) -> Written | MOC:
    """Write the pixels of a map that have data, or those of a mask that are true, as a MOC in ICRS.

    Parameters
    ----------
    source : path or object
        Any map that `open` reads, such as a mask or a DS9 region file. With `radius`, it is a catalogue.
    target : str or os.PathLike, optional
        The FITS file to write. ``"-"`` means stdout.
    radius : float or str or Quantity, optional
        Write the union of a disc at each position of a catalogue. Give degrees, text such as ``"30arcsec"``, or the
        name of a column. This needs mocpy. `nside` sets the depth, which by default gives the area to 2%.

    Returns
    -------
    Written or mocpy.MOC
        Without a target, the MOC that the file would hold. This needs mocpy.

    Examples
    --------
    >>> hpxtool.moc("map.fits", "north.moc.fits", box=(0, 360, 30, 90)).name
    'north.moc.fits'
    """
    if target is None:
        require_extra("regions", "Without a target, moc returns a MOC object", "mocpy", error=HpxError)
    radius = options.pop("radius", None)
    if radius is not None:
        return _moc_of_discs(source, target, radius, options)
    if given := [name for name in _CATALOGUE_OPTIONS if options.get(name) is not None]:
        raise OptionError(f"--{given[0].replace('_', '-')} describes a catalogue, so it needs --radius.")
    if isinstance(source, SkyCoord | DataFrame | ArrowTable):
        raise OptionError(f"A {type(source).__name__} is a catalogue, so it needs --radius.")
    # These would add a column or change the meaning of a mask, and so put the wrong pixels into the MOC.
    options.update({"coverage": False, "stokes": None, "weight": None})
    with conversion(source, target, options) as job:
        if job.output.is_tiled:
            raise job.output.fz_error()
        own, progress = job.read_options, job.target.progress
        sky = as_truth_values(every_plane(registry.open_map(job.opened, own)))
        option_steps.check_unused_options(sky, own)
        has_mask = any(each.meaning.is_mask for each in sky.columns)
        if (own.nside or 0) > sky.nside and is_power_of_two(sky.nside) and not option_steps.has_several_nsides(sky):
            # As a list of cells, the footprint costs no more at a higher nside.
            sky = without_helpers(masked_input.masked_at_nside(job.opened, sky, replace(own, nside=sky.nside)))
            sky = replace(sky, columns=_as_map(sky.name, _own_cells(sky, progress)).columns)
            sky = to_nside(sky, own.nside or sky.nside)
        else:
            sky = masked_input.masked_at_nside(job.opened, sky, own)
        icrs = frame_named("icrs", sky.frame)
        cells = _footprint(sky := without_helpers(option_steps.in_region(sky, own, icrs)), icrs, progress)
    notes = list(sky.notes)
    if not cells.count:
        notes.append(f"No pixel of {sky.name} has data, so the MOC is empty.")
    elif cells.count == pixel_count(1 << cells.level) and not has_mask:
        notes.append(f"Every pixel of {sky.name} has data. If it is a mask of 0 and 1, pass --blank 0.")
    return _write(cells, job.target, notes)


def _moc_of_discs(source: Any, target: PathLike | None, radius: Angle, options: MocOptions) -> Written | MOC:
    require_extra("regions", "--radius makes a MOC of discs", "mocpy")
    from hpxtool.catalogues.discs import read_discs

    if not (is_path(source) or isinstance(source, CatalogueObject)):
        raise OptionError(f"With --radius, the input is a catalogue, and not a {type(source).__name__}.")
    for name, value in options.items():
        is_given = not (value is None or value is False or (isinstance(value, tuple) and not value))
        if is_given and name not in (*_CATALOGUE_OPTIONS, *_DISC_OPTIONS, *_GENERAL_OPTIONS):
            flag = name.replace("columns", "column").replace("_", "-")
            raise OptionError(f"--{flag} applies to a map, but with --radius the input is a catalogue.")
    own, output = ReadOptions.of(options), checked_output(target, options, (".fits",), [source])
    if output.is_tiled:
        raise output.fz_error()
    if own.nside and not is_power_of_two(own.nside):
        raise OptionError(f"--nside is {own.nside}, but the nside of a MOC must be a power of two.")
    shapes, notes = read_discs(source, position_spec(options), options.get("catalogue_frame"), radius, output.max_size)
    cells, note = (shapes.cells(level_of(own.nside)), "") if own.nside else shapes.cells_for(None)
    if own.selects_pixels:
        sky = _as_map(shapes.name, cells)
        with ExitStack() as stack:
            masks = masked_input.open_masks(own, sky, stack, output.max_size, whole=True)
            sky = option_steps.in_region(option_steps.masked(sky, masks, replace(own, nside=None)), own)
            cells, notes = _own_cells(sky, progress=False), notes + sky.notes
    return _write(cells, WriteTarget(output), [*notes, *filter(None, [note])])


def _write(cells: RangeSet, target: WriteTarget, notes: list[str]) -> Written | MOC:
    if isinstance(target.output, MemoryOutput):
        import mocpy

        target.begin(2 * cells.starts.nbytes, notes, "For a smaller MOC, use a lower --nside.")
        ranges = np.column_stack([cells.starts, cells.stops]) << 2 * (MAX_LEVEL - cells.level)
        return mocpy.MOC.from_depth29_ranges(cells.level, ranges.astype(np.uint64) if cells.count else None)
    chunks = moc_chunks(cells, "equatorial")
    size = sum(map(len, chunks))
    target.begin(size, notes, "For a smaller output, use a lower --nside.")
    with target.output.open() as sink:
        sink.write(chunks)
    description = f"a MOC of {cells.sky_fraction * SKY_SQUARE_DEGREES:.6g} square degrees, order {cells.level}"
    return Written(target.output.name, description, size)


def _as_map(name: str, cells: RangeSet) -> SkyMap:
    return option_steps.prepared(moc_map(name, MOC_FORM, cells, ReadOptions()), ReadOptions())


def _column_masks(sky: SkyMap) -> list[Source]:
    return [
        true_pixels(column) if column.meaning.is_mask else as_mask(column.source, column.source.has_data)
        for column in sky.columns
    ]


def _own_cells(sky: SkyMap, progress: bool) -> RangeSet:
    """Return the pixels where any column has data, in the map's frame. Its nside must be a power of two."""
    cells = RangeSet.union(level_of(sky.nside), [])
    with byte_progress("Reading", None, shown=progress) as advance:
        for mask in _column_masks(sky):
            cells = RangeSet.union(cells.level, [cells, RangeSet.of_mask(mask, advance)])
    return cells


def _footprint(sky: SkyMap, icrs: SkyFrame, progress: bool) -> RangeSet:
    """Return the pixels where any column has data, as cells in ICRS."""
    if is_power_of_two(sky.nside):
        cells = _own_cells(sky, progress)
        if not grid_rotation(sky.frame, icrs, sky.name):
            return cells
        mask: Source = cells.to_mask()
    else:
        mask = combined(_column_masks(sky), MASK_DTYPE, 0, partial(reduce, np.maximum))
    cells, loss = MaskRegion(mask, sky.name, sky.frame, icrs).close_cells(_EXTRA_LEVELS, _AIMED_LOSS)
    if loss > _MAX_LOSS:
        warn(
            f"The pixels of {sky.name} are too many and too scattered to follow in ICRS, so the MOC may miss "
            f"{min(loss, 0.5):.0%} of their area, and hold as much beside them. A lower --nside avoids that."
        )
    return cells
