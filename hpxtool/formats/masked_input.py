"""Opening the inputs of `--mask` and `--exclude`, and applying the steps that need them to a map."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from typing import TYPE_CHECKING

from hpxtool.errors import OptionError, emit_notes
from hpxtool.formats import option_steps
from hpxtool.formats.read_options import DEFAULT_ORDERING_ADVICE, MaskName, ReadOptions
from hpxtool.formats.registry import OpenInput, open_input, open_map
from hpxtool.io.input import is_stdin
from hpxtool.model.planes import every_plane, first_planes
from hpxtool.model.skymap import SkyMap
from hpxtool.objects import AnyArray

if TYPE_CHECKING:
    from hpxtool.steps.masks import Masks


def read_map(opened: OpenInput, options: ReadOptions, planes: Callable[[SkyMap], SkyMap] = every_plane) -> SkyMap:
    """Return the HEALPix map in the input, with all of `options` applied to the planes that `planes` loads."""
    return with_usual_steps(opened, planes(open_map(opened, options)), options)


def with_usual_steps(opened: OpenInput, sky: SkyMap, options: ReadOptions) -> SkyMap:
    """Open the masks, and apply `option_steps.with_usual_steps` to a map from `open_map`."""
    return option_steps.with_usual_steps(sky, read_masks(opened, options, sky), options)


def masked_at_nside(opened: OpenInput, sky: SkyMap, options: ReadOptions) -> SkyMap:
    """Open the masks, and apply `option_steps.masked_at_nside` to a map from `open_map`."""
    return option_steps.masked_at_nside(sky, read_masks(opened, options, sky), options)


def read_masks(opened: OpenInput, options: ReadOptions, sky: SkyMap) -> "Masks | None":
    """Open `--mask` and `--exclude` for this map, for as long as the input is open."""
    return open_masks(options, sky, opened.stack, opened.spooler.max_size, whole=opened.whole)


def open_masks(options: ReadOptions, sky: SkyMap, stack: ExitStack, max_size: int, *, whole: bool) -> "Masks | None":
    if not (options.masks or options.excludes):
        return None
    from hpxtool.steps.masks import Masks

    kept, excluded = (
        [open_mask(name, options, sky, stack, max_size, whole=whole, shape_nside=sky.nside) for name in names]
        for names in (options.masks, options.excludes)
    )
    return Masks(kept, excluded, options.invert_mask, bool(options.selection), whole)


def open_mask(
    name: MaskName, options: ReadOptions, sky: SkyMap, stack: ExitStack, max_size: int, *, whole: bool, shape_nside: int
) -> SkyMap:
    """Open one mask for a map. The shapes of a region file get cells that are finer than `shape_nside`."""
    if is_stdin(name.source):
        raise OptionError("A mask needs the name of a file, and cannot come from stdin.")
    file = stack.enter_context(open_input(name.source, max_size=max_size, progress=False, whole=whole))
    own = ReadOptions(
        name.columns,
        default_ordering=options.default_ordering,
        ordering_advice=DEFAULT_ORDERING_ADVICE,
        masked_nside=shape_nside or None,
    )
    # An array says nothing of its grid, so it is in the ordering and the frame of the map.
    is_array = isinstance(name.source, AnyArray)
    if is_array:
        own = replace(own, default_ordering=sky.ordering)
    mask = option_steps.at_nside(first_planes(open_map(file, own)), own)
    if is_array and sky.nside and mask.nside != sky.nside:  # so it did not come from this map
        emit_notes([f"The array of a mask was read as a map of nside {mask.nside}, in {mask.ordering} ordering."])
    return replace(mask, frame=sky.frame) if is_array else mask
