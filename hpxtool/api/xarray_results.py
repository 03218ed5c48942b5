"""The result of a recipe as a lazy xarray Dataset."""

import weakref
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial

import xarray

from hpxtool.api.map_steps import Outcome, Recipe
from hpxtool.api.xarray_backend import HpxtoolBackend
from hpxtool.errors import emit_notes
from hpxtool.formats.arrays.variables import Dataset
from hpxtool.formats.cf.xarray_writer import LazyDataset
from hpxtool.model.skymap import SkyMap
from hpxtool.objects import XarrayDataset


def xarray_of(
    recipe: Recipe, sky: SkyMap | None = None, check_open: Callable[[], object] = bool, *, is_new: bool = False
) -> XarrayDataset:
    """Return the result of a recipe.

    `sky` is that result, if a Map has it open for as long as `check_open` passes. `is_new` says that the notes of the
    last step have not been issued yet.
    """
    if recipe.is_for_dask:
        from hpxtool.api.dask_blocks import blockwise_xarray, describe

        with ExitStack() as stack:
            outcomes = describe(recipe, stack)
            emit_notes(outcomes[-1].sky.notes if is_new else [])
            if (result := blockwise_xarray(recipe, outcomes)) is not None:
                return result
    # Otherwise this process computes the result, and asks Dask for each chunk of the input as it needs it.
    return xarray.open_dataset(lazy_dataset(recipe, sky, check_open), engine=HpxtoolBackend)


def lazy_dataset(recipe: Recipe, sky: SkyMap | None, check_open: Callable[[], object]) -> LazyDataset:
    if sky is None:
        dataset, notes = _opened_dataset(recipe)
    else:
        if sky.check_whole:
            sky.check_whole()
        dataset, notes = Outcome(sky).for_xarray()
    emit_notes(notes)
    return LazyDataset(dataset, lambda: partial(_dataset_of, recipe.portable(sky)), check_open)


def _dataset_of(recipe: Recipe) -> Dataset:
    return _opened_dataset(recipe)[0]


def _opened_dataset(recipe: Recipe) -> tuple[Dataset, list[str]]:
    """Return a dataset that keeps its files open for as long as it exists, and the notes of the last step."""
    with ExitStack() as stack:
        outcome = recipe.apply(stack)[-1]
        dataset, notes = outcome.for_xarray()
        weakref.finalize(dataset, stack.pop_all().close)
    return dataset, [*outcome.sky.notes, *notes]
