"""The steps that each option asks for. A command calls these functions in its own order, and leaves out any of them.

The usual order is `prepared`, which the registry calls, then `masked`, `at_nside` and `in_region`.
"""

from dataclasses import replace
from typing import TYPE_CHECKING

from hpxtool.errors import InputError, OptionError, short_list, warn
from hpxtool.formats.read_options import ReadOptions
from hpxtool.headers.bands import with_band_planes, with_bands_to_match
from hpxtool.model.meaning import COVERAGE
from hpxtool.model.rules import RULES
from hpxtool.model.skymap import SkyFrame, SkyMap
from hpxtool.model.table_rows import group_table_columns
from hpxtool.steps.blank import with_blank_value
from hpxtool.steps.collapse import collapse
from hpxtool.steps.columns import (
    with_meanings,
    with_probability_per_pixel,
    with_rules,
    without_distances,
    without_helpers,
)
from hpxtool.steps.nside import to_nside, with_coverage, with_weight
from hpxtool.steps.selection import select_planes, with_consistent_axes
from hpxtool.steps.stokes import with_stokes_names

if TYPE_CHECKING:
    from hpxtool.steps.masks import Masks


def prepared(sky: SkyMap, options: ReadOptions) -> SkyMap:
    """Apply the options for columns and planes, `--blank` and `--collapse` to the map that a reader returned."""
    sky = replace(sky, has_multi_order_input=sky.has_multi_order_input or sky.is_multi_order)
    if sky.load_planes is None:
        sky = with_consistent_axes(with_band_planes(sky))
    else:
        # The reader of an array applies these itself, chunk by chunk.
        options = replace(options, selection={}, collapse={}, blank=None if options.collapse else options.blank)
    if options.selection:
        sky = select_planes(sky, options.selection)
    if options.stokes:
        sky = with_stokes_names(sky, options.stokes)
    sky = with_meanings(group_table_columns(sky))
    if options.blank is not None:
        sky = with_blank_value(sky, options.blank)
    if options.collapse:
        sky = collapse(sky, options.collapse)
    if options.columns:
        sky = with_probability_per_pixel(sky, options.columns)
    if options.rules:
        sky = with_rules(sky, options.rules, includes_distances=bool(options.columns))
    return with_bands_to_match(sky)


def with_usual_steps(sky: SkyMap, masks: "Masks | None", options: ReadOptions) -> SkyMap:
    """Apply the masks, `--nside` and the region, and leave out the map's helper columns."""
    check_unused_options(sky, options)
    return without_helpers(in_region(masked_at_nside(sky, masks, options), options))


def masked_at_nside(sky: SkyMap, masks: "Masks | None", options: ReadOptions) -> SkyMap:
    """Apply the masks and then `--nside`, so that no masked pixel enters a larger pixel."""
    if options.region and options.region.credible is not None and not sky.is_image:
        sky = with_probability(sky, "--credible")
    return at_nside(masked(sky, masks, options), options)


def with_probability(sky: SkyMap, option: str) -> SkyMap:
    """Set aside the column from which `option` computes credible regions, so that no mask changes it."""
    from hpxtool.sky.credible import probability_column

    column = probability_column(sky, option)
    return replace(
        sky,
        probability=replace(column, field=replace(column.field, is_helper=False)) if column.field.is_helper else column,
    )


def masked(sky: SkyMap, masks: "Masks | None", options: ReadOptions) -> SkyMap:
    """Apply `--mask` and `--exclude`, whose maps are `masks`."""
    if masks is None:
        return sky
    from hpxtool.steps.masks import with_masks

    _check_is_map(sky, "--mask" if masks.kept else "--exclude")
    listed = [column.variable for column in sky.columns if column.meaning.absent == 0]
    if listed and (options.nside or sky.nside) < sky.nside:
        warn(f"{short_list(listed)} is false wherever it lists no pixel, so --nside takes the masked pixels as false.")
    return with_masks(sky, masks)


def at_nside(sky: SkyMap, options: ReadOptions) -> SkyMap:
    """Apply `--nside`, `--coverage` and `--weight`. Without `--nside`, a multi-order map gets its finest nside."""
    if options.weight is not None:
        if options.nside is None and not sky.is_multi_order:
            raise OptionError("--weight applies only where --nside merges the pixels of a map, as in convert --nside.")
        is_coverage = options.coverage and options.weight.upper() == COVERAGE
        sky = with_weight(with_coverage(sky) if is_coverage else sky, options.weight)
    if options.coverage:
        sky = with_coverage(sky)
    if sky.is_image:
        return sky
    if options.nside is None and has_several_nsides(sky):
        nsides = ", ".join(map(str, sorted({sky.nside, *(column.source.nside for column in sky.columns)})))
        raise InputError(
            f"{sky.name} has {'SPARSE ' * ('SPARSE' in sky.form)}bands of different nside ({nsides}). Pass --nside to "
            "bring them all to one nside."
        )
    nside = options.nside or sky.nside
    return with_bands_to_match(
        to_nside(without_distances(sky) if nside < sky.nside and not options.columns else sky, nside)
    )


def in_region(sky: SkyMap, options: ReadOptions, output_frame: SkyFrame | None = None) -> SkyMap:
    """Apply `--region`, `--box` or `--credible` in the map's own frame, by making every other pixel blank."""
    if options.region is None:
        return sky
    from hpxtool.steps.masks import within_region

    _check_is_map(sky, options.region.given_options[0])
    return within_region(sky, options.region).with_notes(*options.region.frame_notes(sky, output_frame or sky.frame))


def has_several_nsides(sky: SkyMap) -> bool:
    """Return whether the columns differ in nside, as the bands of a gamma-ray cube may."""
    return any(column.source.nside != sky.nside for column in sky.columns)


def check_unused_options(sky: SkyMap, options: ReadOptions) -> None:
    """Refuse `--reduce` and `--coverage` in a command that combines pixels only for `--nside`, if it is not given."""
    if options.nside is None and not sky.is_multi_order:
        if options.rules:
            raise OptionError("--reduce says how --nside combines pixels, so it needs --nside.")
        if options.coverage:
            raise OptionError("--coverage says how much of each pixel --nside filled, so it needs --nside.")


def check_rules_for_regridding(options: ReadOptions) -> None:
    """Refuse a mode or a median where pixels are combined only by their overlap with another grid."""
    if options.nside is None and (rules := [rule for rule in options.rules.values() if RULES[rule].pick]):
        raise OptionError(
            f"--reduce {rules[0]} needs whole pixels, so it cannot be used on another grid. Apply it first, with "
            "`hpxtool convert --nside`."
        )


def _check_is_map(sky: SkyMap, option: str) -> None:
    if sky.is_image:
        raise OptionError(f"{option} selects HEALPix pixels here, and {sky.name} is an ordinary image.")
