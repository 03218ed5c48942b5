"""The steps that make a map blank outside its masks (`--mask`, `--exclude`) or a region (`--region` and the like)."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hpxtool.geometry.facets import is_power_of_two, level_of, pixel_count
from hpxtool.model.cells import CellSource, cells_where
from hpxtool.model.converted import converted
from hpxtool.model.masks import as_mask, covered_fractions, is_true, masked_columns, ready_for_blanks
from hpxtool.model.skymap import Column, Field, SkyMap
from hpxtool.model.source import Source
from hpxtool.model.take import take_pixels
from hpxtool.sky.mask_file import MaskFile
from hpxtool.sky.mask_region import MaskRegion
from hpxtool.sky.region import Complement, Intersection, Region
from hpxtool.sky.region_options import RegionSettings
from hpxtool.sky.shapes import Shape
from hpxtool.steps import step
from hpxtool.steps.nside import flattened
from hpxtool.types import Array

_MAX_STREAMED_NSIDE = 8192
_MAX_MISPLACED_AREA = 0.003

EdgeValues = Iterator[tuple[int, Array, Array]]
"""Batches of the pixels that masks cover in part: the index of a column, its stored values, and the fractions."""


@dataclass(frozen=True)
class Masks:
    """The maps in the files of `--mask` and `--exclude`."""

    kept: Sequence[SkyMap]
    excluded: Sequence[SkyMap]
    is_inverted: bool
    has_selected_planes: bool
    """Whether `--select` or `--at` may have left out some of the map's planes, which the masks still have."""
    is_read_whole: bool
    """Whether the command reads all of the map, and so can afford to measure the area of a large mask."""

    @property
    def have_axes(self) -> bool:
        return any(mask.axes for mask in (*self.kept, *self.excluded))

    def are_finer_than(self, sky: SkyMap) -> bool:
        return not sky.is_image and any(mask.nside > sky.nside for mask in (*self.kept, *self.excluded))

    def files_for(self, sky: SkyMap) -> list[MaskFile]:
        return [MaskFile(mask, sky, self.has_selected_planes) for mask in (*self.kept, *self.excluded)]

    def combined(self, regions: Sequence[Region]) -> Region:
        """Return the region that is kept, given the region of each file."""
        count = len(self.kept)
        common = Intersection(regions[:count])
        kept = [] if not count else [Complement(common) if self.is_inverted else common]
        return Intersection([*kept, *map(Complement, regions[count:])])


def with_masks(sky: SkyMap, masks: Masks) -> SkyMap:
    """Return the map, blank except in the pixels that the masks keep."""
    files = masks.files_for(sky)
    notes = [note for file in files for note in file.notes]
    for number, file in enumerate(files):
        if masks.is_read_whole or isinstance(file.region(0).mask, CellSource):
            notes.append(file.area_note(is_removed=masks.is_inverted or number >= len(masks.kept)))
    states = ["true" if masks.is_inverted else "false"] if masks.kept else []
    states += ["true"] if masks.excluded else []
    history = f"blanked where a mask is {' or another is '.join(states)}."
    return _masked_by_plane(flattened(sky), masks, files).with_history(history).with_notes(*notes)


@step
def _masked_by_plane(sky: SkyMap, masks: Masks, files: list[MaskFile]) -> SkyMap:
    columns = []
    for group, regions in _with_regions(sky.columns, files):
        columns += masked_columns(group, masks.combined(regions).mask_for)
    return replace(sky, columns=columns)


def _with_regions(columns: list[Column], files: list[MaskFile]) -> Iterator[tuple[list[Column], list[MaskRegion]]]:
    """Yield the columns in order, with their region from each file: all at once, or singly if the regions differ."""
    groups = [[column] for column in columns] if any(file.differs_by_plane for file in files) else [columns]
    for group in groups:
        yield group, [file.region(file.plane_for(group[0])) for file in files]


def split_by_masks(sky: SkyMap, masks: Masks) -> tuple[SkyMap, EdgeValues]:
    """Return the map of the pixels that finer masks keep whole, and the pixels of which they keep a part."""
    files, edges = masks.files_for(sky), []
    whole_columns: list[Column] = []
    for group, regions in _with_regions(ready_for_blanks(sky.columns), files):
        fractions = covered_fractions(_fine_mask(masks, regions, sky.nside), sky.nside)
        edges.append((len(whole_columns), [column.source for column in group], fractions))
        whole_columns += masked_columns(group, MaskRegion(as_mask(fractions, lambda each: each >= 1)).mask_for)

    def edge_values() -> EdgeValues:
        for first, sources, fractions in edges:
            for cells in cells_where(fractions, lambda each: (each > 0) & (each < 1)):
                found = take_pixels(sources, *cells.pixels())
                for at, (source, values) in enumerate(zip(sources, found, strict=True), first):
                    has_data = source.has_data(values)
                    yield at, values[has_data], cells.values[has_data]

    notes = [note for file in files for note in file.notes]
    return replace(sky, columns=whole_columns).with_notes(*notes), edge_values()


def _fine_mask(masks: Masks, regions: list[MaskRegion], nside: int) -> Source:
    """Return the region that the masks keep, in parts of the pixels of `nside` that are as fine as the masks."""
    finest = max((region.mask for region in regions), key=lambda mask: mask.nside)
    # A full-sky mask is read once in any case, and a list of its cells could be far larger than its file.
    is_full = not isinstance(finest, CellSource) and finest.nside <= _MAX_STREAMED_NSIDE
    if is_full and all(region.has_grid_of(nside) for region in regions):
        return masks.combined(regions).pixels(finest.nside)
    if not is_power_of_two(nside):
        # The pixels are not made of cells, so the masks are tested at points less than an arcminute apart.
        return masks.combined(regions).pixels(nside << max(level_of(_MAX_STREAMED_NSIDE // nside), 2))
    parts = []
    for region in regions:
        if region.mask.nside > nside:
            parts.append(region.close_cells(0, _MAX_MISPLACED_AREA)[0])
        else:
            parts.append(region.cells(level_of(nside)))
    level = max(level_of(nside), *(cells.level for cells in parts))
    return masks.combined([MaskRegion(cells.to_mask()) for cells in parts]).cells(level).to_mask()


@step
def _masked(sky: SkyMap, mask_for: Callable[[Source], Source]) -> SkyMap:
    return replace(sky, columns=masked_columns(sky.columns, mask_for))


@step
def as_truth_values(sky: SkyMap) -> SkyMap:
    """Replace the values of each mask by 1 where they are above 0, and otherwise by 0, so that no mean hides a 1."""
    columns = []
    for column in sky.columns:
        if column.meaning.is_mask and column.field.code != "L" and column.meaning.rule != "or":
            source = converted(column.source, np.dtype(">f4"), None, partial(is_true, column))
            column = column.with_values(source, column.meaning)
        columns.append(column)
    return replace(sky, columns=columns)


def within_region(sky: SkyMap, settings: RegionSettings) -> SkyMap:
    """Return a partial map of exactly the pixels of a region."""
    region, notes = settings.on_map(sky), settings.notes(sky.frame)
    if isinstance(region, Shape):
        is_small, is_empty = settings.sky_fraction * pixel_count(sky.nside) < 1, region.is_empty_at(sky.nside)
        if is_small:
            outcome = "no pixel has its centre there, so none has data" if is_empty else "it keeps a whole pixel"
            notes.append(f"{settings.description} is smaller than a pixel of {sky.name}, and {outcome}.")
        elif is_empty:
            notes.append(f"No pixel of {sky.name} has its centre in {settings.description}, so none has data.")
    sky = _masked(sky, region.mask_for).with_history(f"kept only the pixels of {settings.description}.")
    return replace(sky, index=sky.index or Field("PIXEL", "K")).with_notes(*notes)
