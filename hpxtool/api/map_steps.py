"""The calls that led to a Map, as data, so that a Dask worker can repeat them on the same file or on a block."""

import os
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from hpxtool.formats import masked_input, option_steps, registry
from hpxtool.formats.arrays.arrangement import Arrangement
from hpxtool.formats.arrays.variables import Dataset
from hpxtool.formats.read_options import MaskName, ReadOptions
from hpxtool.geometry.facets import check_ordering
from hpxtool.io.input import is_stdin
from hpxtool.io.urls import is_url
from hpxtool.limits import DEFAULT_MAX_SIZE
from hpxtool.model.planes import first_planes
from hpxtool.model.skymap import Field, SkyMap
from hpxtool.objects import AnyHdu, AnyXarray, HDUList, XarrayDataset, is_path
from hpxtool.steps.columns import with_absent_pixels, without_helpers


class Outcome(NamedTuple):
    """The result of a step."""

    sky: SkyMap
    latlon: Dataset | None = None
    """The values, if `sky` only describes an image on a latitude-longitude grid."""
    is_regridded: bool = False
    has_masks_by_plane: bool = False

    def for_xarray(self, arrangement: Arrangement | None = None) -> tuple[Dataset, list[str]]:
        """Return the result as a dataset whose values are computed as they are read, and notes on that dataset."""
        from hpxtool.formats.cf.in_memory import for_xarray

        if self.latlon:
            return self.latlon, []
        return for_xarray(without_helpers(option_steps.at_nside(self.sky, ReadOptions())), arrangement)


@dataclass(frozen=True)
class MapStep:
    """Opens an input, and applies the options for reading. The helpers that a later step may need stay in the map."""

    options: ReadOptions
    partial: bool | None = None
    max_size: int = DEFAULT_MAX_SIZE
    progress: bool = False
    whole: bool = False
    """Whether all of the map will be read."""

    def apply(self, source: object, stack: ExitStack) -> Outcome:
        """Return a map that can be read until `stack` closes."""
        options = replace(self.options, needs=frozenset(("weight", "partner", "probability")))
        opened = self.open(source, stack)
        sky = first_planes(registry.open_map(opened, options))
        option_steps.check_unused_options(sky, options)
        masks = masked_input.read_masks(opened, options, sky)
        if options.nside or options.weight or options.coverage or options.rules or options.region:
            sky = option_steps.in_region(option_steps.masked_at_nside(sky, masks, options), options)
        else:  # the cells of a multi-order map keep their sizes, which the next step may need to know
            sky = option_steps.masked(sky, masks, options)
        sky = replace(sky, ordering=options.to_ordering or sky.ordering)
        check_ordering(sky.name, sky.nside, sky.ordering)
        if self.partial is not None:
            sky = as_partial(sky, partial=self.partial)
        return Outcome(with_own_late_notes(sky, opened), has_masks_by_plane=bool(masks and masks.have_axes))

    def open(self, source: object, stack: ExitStack) -> registry.OpenInput:
        opening = registry.open_input(source, max_size=self.max_size, progress=self.progress, whole=self.whole)
        return stack.enter_context(opening)

    def with_absolute_paths(self) -> "MapStep":
        """Return the step for a process that has another working directory."""
        masks, excludes = (
            [MaskName(Recipe.absolute(name.source), name.columns) for name in names]
            for names in (self.options.masks, self.options.excludes)
        )
        return replace(self, options=replace(self.options, masks=masks, excludes=excludes), progress=False)


def as_partial(sky: SkyMap, *, partial: bool) -> SkyMap:
    """Return a map that lists only its pixels with data, or else one that has every pixel."""
    if partial:
        return replace(sky, index=sky.index or Field("PIXEL", "K"))
    return replace(with_absent_pixels(option_steps.at_nside(sky, ReadOptions())), index=None, lists_blanks=False)


def with_own_late_notes(sky: SkyMap, opened: registry.OpenInput) -> SkyMap:
    """Move the late notes from the input to the map, so that they follow each reading of it, and not its closing."""
    late_notes = list(opened.late_notes)
    opened.late_notes.clear()
    return replace(sky, late_notes=late_notes)


@dataclass(frozen=True)
class Recipe:
    """An input, and the steps that lead from it to a result."""

    source: Any
    steps: tuple[MapStep, ...]

    @classmethod
    def of(cls, source: Any, step: MapStep) -> "Recipe":
        if isinstance(source, AnyXarray):
            from hpxtool.formats.cf.xarray_reader import as_dataset

            source = as_dataset(source).copy()  # of the variables' names and attributes, and not of their values
        return cls(cls.absolute(source), ()).then(step)

    def then(self, step: MapStep) -> "Recipe":
        return replace(self, steps=(*self.steps, step.with_absolute_paths()))

    @staticmethod
    def absolute(source: Any) -> Any:
        """Return a path as a process with another working directory needs it, and any other input as it is."""
        is_local = is_path(source) and not (is_url(source) or is_stdin(source))
        return os.fspath(Path(source).absolute()) if is_local else source

    @property
    def is_for_dask(self) -> bool:
        """Whether the input has Dask arrays, and the form of the result does not depend on their values."""
        is_dask = isinstance(self.source, XarrayDataset) and any(each.chunks for each in self.source.data_vars.values())
        regions = (step.options.region for step in self.steps)
        return is_dask and all(region is None or region.credible is None for region in regions)

    def apply(self, stack: ExitStack) -> list[Outcome]:
        """Return the result of each step."""
        source, outcomes = self.source, []
        for step in self.steps:
            outcomes.append(step.apply(source, stack))
            source = outcomes[-1].sky
        return outcomes

    def portable(self, result: SkyMap | None) -> "Recipe":
        """Return a recipe for another process. If that cannot open the input, it gets the values of the result."""
        if result is None or not (is_stdin(self.source) or isinstance(self.source, SkyMap | HDUList | AnyHdu)):
            return self
        from hpxtool.formats.cf.in_memory import loaded

        return Recipe(loaded(Outcome(result).for_xarray()[0]), (MapStep(ReadOptions()),))
