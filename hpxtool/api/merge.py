"""`merge`: tiles, partial maps and exact cut-outs to one map."""

import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Unpack, cast, overload

from hpxtool.api.checks import check_arguments
from hpxtool.api.conversion import Written, checked_output, partial_for, write_map
from hpxtool.choices import MergeRule, PathLike
from hpxtool.errors import HpxError, InputError, OptionError, OutputError, check_choice, counted, short_list
from hpxtool.formats import masked_input, option_steps, registry
from hpxtool.formats.option_syntax import parse_rules
from hpxtool.formats.read_options import ReadOptions
from hpxtool.formats.registry import MAP_SUFFIXES, OpenInput, WriteTarget
from hpxtool.geometry.facets import check_ordering, pixel_count
from hpxtool.io.input import is_stdin
from hpxtool.io.output import Output
from hpxtool.io.progress import file_progress
from hpxtool.io.urls import is_url
from hpxtool.model.matching import matching_columns
from hpxtool.model.meaning import COUNT
from hpxtool.model.merged_column import MergedColumn
from hpxtool.model.planes import every_plane
from hpxtool.model.resolution import value_nsides
from hpxtool.model.skymap import Column, Field, SkyMap
from hpxtool.model.weights import is_binned, is_coverage
from hpxtool.objects import Map, MapSource, is_path
from hpxtool.reprojection.merging import Merger
from hpxtool.shared_options import ConversionOptions, MapOutputOptions
from hpxtool.sky.frames import frame_title
from hpxtool.steps.columns import rules_by_name, without_helpers
from hpxtool.writing.partial_pixels import list_pixels, pixels_to_visit

_HISTORY = "merged"
_MAX_NOTES = 8


class MergeOptions(MapOutputOptions, ConversionOptions, total=False):
    overlap: Mapping[str, MergeRule] | Sequence[str] | str | None


@overload
def merge(sources: Sequence[MapSource], target: PathLike, **options: Unpack[MergeOptions]) -> Written: ...
@overload
def merge(sources: Sequence[MapSource], target: None = None, **options: Unpack[MergeOptions]) -> Map: ...
@check_arguments
def merge(
    sources: Sequence[MapSource], target: PathLike | None = None, **options: Unpack[MergeOptions]
) -> Written | Map:
    """Join tiles, partial maps and exact cut-outs into one map, bit for bit.

    A blank never replaces a value. The first input gives the keywords.

    Parameters
    ----------
    sources : list of paths or objects
        The maps to join, in any form. They must agree in frame, columns, units and axes. ``"-"`` means stdin.
    overlap : str or list of str or dict, optional
        What to do where several inputs have a value: ``"first"``, ``"last"``, ``"mean"``, ``"sum"``, ``"min"``,
        ``"max"`` or ``"or"``. Give one rule for all columns, or rules by name or shell pattern, as in
        ``["mean", "FLAGS=or"]``. By default, the values must be equal. A mean is weighted by the column COVERAGE, if
        there is one. A sum of maps from `bin` is the map of all their rows.
    partial : bool, optional
        Whether to list only the pixels with data. By default, the map is partial unless the inputs cover the sky.

    Returns
    -------
    Written or Map
        Without a target, the map that the file would hold.

    Examples
    --------
    >>> _ = hpxtool.grid("map.fits", "patch.fits", region=(83.6, 22, 10))
    >>> hpxtool.merge(["map.fits", "patch.fits"], "joined.fits", overlap="last").description
    'full-sky ring table, nside 16, 3 columns'
    """
    convention = options.get("convention")
    rules: Mapping[str, MergeRule] = parse_rules(options.get("overlap"))
    for rule in rules.values():
        check_choice("--overlap", rule, MergeRule)
    if not len(sources) or sum(map(is_stdin, sources)) > 1:
        raise OptionError("merge needs at least one INPUT before its OUTPUT, and only one of them can be stdin.")
    read_options, progress = ReadOptions.of(options, "weight"), options.get("progress", False)
    output = checked_output(target, options, MAP_SUFFIXES, sources)
    partial = partial_for(convention, target, partial=options.get("partial"))
    _check_is_no_tile(output, sources)
    with ExitStack() as stack:
        inputs = _Inputs(sources, read_options, output, stack)
        first = inputs.open(0, stack)
        # Tiles of one nside are joined before their pixels are combined, since a larger pixel may span several.
        if read_options.nside and inputs.differ_in_nside():
            masks = masked_input.read_masks(first, read_options, replace(next(iter(inputs)), nside=read_options.nside))
            maps = (
                option_steps.at_nside(option_steps.masked(each, masks, read_options), read_options) for each in inputs
            )
            sky = _joined(maps, len(sources), rules, output, progress=progress)
            if rules and len(sources) > 1:
                sky = sky.with_notes("The pixels of the inputs differ in size, so --nside applied before --overlap.")
        else:
            sky = _joined(inputs, len(sources), rules, output, progress=progress)
            sky = masked_input.masked_at_nside(first, sky, read_options)
        sky = without_helpers(option_steps.in_region(sky, read_options))
        sky = replace(sky, ordering=options.get("to_ordering") or sky.ordering)
        check_ordering(sky.name, sky.nside, sky.ordering)
        is_partial = sky.is_partial if partial is None else partial
        if target is None:
            from hpxtool.api.map import computed_map
            from hpxtool.api.map_steps import as_partial, with_own_late_notes

            sky = with_own_late_notes(as_partial(sky, partial=is_partial), first)
            return computed_map(sky, stack, [sources[0]], read_options)
        return write_map(sky, WriteTarget(output, progress, convention=convention), partial=is_partial)


class _Inputs:
    """Opens the inputs in turn. The first stays open, since the output copies its tables, and so does a pipe."""

    def __init__(self, sources: Sequence[MapSource], options: ReadOptions, output: Output, stack: ExitStack) -> None:
        self._sources, self._options, self._max_size, self._stack = sources, options, output.max_size, stack
        self._kept_open: dict[int, OpenInput] = {}

    def __iter__(self) -> Iterator[SkyMap]:
        for sky in self._maps():
            option_steps.check_unused_options(sky, self._options)
            yield every_plane(sky)

    def differ_in_nside(self) -> bool:
        """Return whether the inputs, or the pixels of one input, have several sizes."""
        nsides = set()
        with warnings.catch_warnings(action="ignore"):
            for sky in self._maps():
                nsides |= {sky.nside, *(column.source.nside for column in sky.columns)}
                nsides.update(value_nsides(sky.columns[0], is_per_cell=True) if sky.is_multi_order else ())
                if len(nsides) > 1:
                    return True
        return False

    def open(self, number: int, stack: ExitStack) -> OpenInput:
        path = self._sources[number]
        opening = registry.open_input(path, max_size=self._max_size, progress=False)
        is_pipe = is_path(path) and not (is_url(path) or Path(path).is_file() or Path(path).is_dir())
        if number and not (is_pipe or is_stdin(path)):
            return stack.enter_context(opening)
        if number not in self._kept_open:
            self._kept_open[number] = self._stack.enter_context(opening)
        return self._kept_open[number]

    def _maps(self) -> Iterator[SkyMap]:
        for number in range(len(self._sources)):
            with ExitStack() as stack:
                yield registry.open_map(self.open(number, stack), self._options)


def _joined(
    maps: Iterable[SkyMap], count: int, rules: Mapping[str, MergeRule], output: Output, *, progress: bool
) -> SkyMap:
    """Return one map with the values of all the maps, and with the keywords of the first."""
    first, notes, own_counts = None, dict[str, None](), set[str]()
    is_partial = are_cut_outs = lists_blanks = True
    with file_progress(count, shown=progress) as advance:
        for sky in maps:
            own_counts |= {column.name for column in sky.columns if not column.field.is_helper}
            sky = _with_own_counts(option_steps.at_nside(sky, ReadOptions()))
            if first is None:
                first, merger = sky, Merger(sky, merged := _merged_columns(sky, rules), count)
            if (pixels := pixels_to_visit([sky.columns[0].source])) > output.max_size:
                output.check_size(pixels, "For a smaller output, use a lower --nside.")
            merger.paste(sky, _matched(first, sky))
            notes |= dict.fromkeys(sky.notes)
            is_partial &= sky.is_partial
            are_cut_outs &= sky.image_layout is not None and not sky.lists_blanks
            lists_blanks &= sky.lists_blanks
            advance([])
    assert first is not None
    columns = merger.columns()
    if is_partial and merger.may_cover_sky():
        first_source, whole = columns[0].source, pixel_count(first.nside)
        is_partial = not are_cut_outs and list_pixels([first_source], first.ordering, lists_blanks=False).rows < whole
    index = first.index or Field("PIXEL", "K") if is_partial else None
    sky = replace(first, columns=_with_shared_counts(columns, own_counts), index=index, lists_blanks=lists_blanks)
    sky = replace(sky, image_layout=None, notes=list(notes)[:_MAX_NOTES])
    if averaged := [
        each.column.variable
        for each in merged
        if each.rule == "mean" and each.column.meaning.kind in ("flags", "category")
    ]:
        sky = sky.with_notes(
            f"{short_list(averaged)} may be bit flags or categories, whose mean is not meaningful. To combine bits, "
            f"pass --overlap {averaged[0]}=or."
        )
    given = "".join(f", with --overlap {name}{'=' * bool(name)}{rule}" for name, rule in rules.items())
    return sky.with_history(f"{_HISTORY} {counted(count, 'input')}{given}.")


def _merged_columns(sky: SkyMap, rules: Mapping[str, MergeRule]) -> list[MergedColumn]:
    """Give each column the rule that names it, or else what the rule for all columns means for it."""
    default, named = rules.get(""), rules_by_name(sky, rules, "--overlap")
    merge_rules: list[MergeRule | None] = []
    for column, rule in zip(sky.columns, named, strict=True):
        # A sum of maps from `bin` is the map of all their rows, so it does not add their means, minima and maxima.
        is_statistic = default == "sum" and is_binned(column) and column.meaning.rule in ("mean", "min", "max")
        merge_rules.append(rule or (cast(MergeRule, column.meaning.rule) if is_statistic else default))
    weights = {column.meaning.weight for column, rule in zip(sky.columns, merge_rules, strict=True) if rule == "mean"}
    merged = []
    for column, own_rule, rule in zip(sky.columns, named, merge_rules, strict=True):
        adds_coverage = is_coverage(column) and bool(weights) and own_rule in (None, "mean")
        is_summed = adds_coverage or (rule is None and column.variable in weights)
        merged.append(MergedColumn(column, "sum" if is_summed else rule, is_coverage=adds_coverage))
    return merged


def _matched(first: SkyMap, sky: SkyMap) -> list[Column | None]:
    """Check a map against the first, and return its column for each column of the first."""
    if sky.nside != first.nside:
        raise InputError(f"{sky.name} has nside {sky.nside}, but {first.name} has {first.nside}. Pass --nside.")
    if (frame_title(sky.frame), sky.frame.ellipsoid) != (frame_title(first.frame), first.frame.ellipsoid):
        raise InputError(
            f"{sky.name} is in the {frame_title(sky.frame)} frame, but {first.name} is in the "
            f"{frame_title(first.frame)} frame. Rotate one with `hpxtool reproject`, or name both with --frame."
        )
    written = iter(matching_columns(without_helpers(first), without_helpers(sky)))
    helpers = {column.name: column for column in sky.columns if column.field.is_helper}
    return [helpers.get(column.name) if column.field.is_helper else next(written) for column in first.columns]


def _with_own_counts(sky: SkyMap) -> SkyMap:
    """Give each mean from `bin` a count of its own, as a helper. `bin` writes one only if some rows had no value."""
    by_name = {column.name: column for column in sky.columns}
    columns, counts = [], []
    for column in sky.columns:
        name = _own_count(column)
        if name and column.meaning.weight == COUNT and COUNT in by_name and name not in by_name:
            counts.append(replace(by_name[COUNT], field=replace(by_name[COUNT].field, name=name, is_helper=True)))
            column = replace(column, meaning=replace(column.meaning, weight=name))
        columns.append(column)
    own = set(map(_own_count, columns))
    return replace(sky, columns=[each.as_helper() if each.name in own else each for each in columns] + counts)


def _with_shared_counts(columns: list[Column], written: set[str]) -> list[Column]:
    """Undo `_with_own_counts`. A count is written if an input had it, and otherwise COUNT serves again."""
    own = set(map(_own_count, columns))
    has_count = any(column.name == COUNT and not column.field.is_helper for column in columns)
    restored = []
    for column in columns:
        if column.name in own & written:
            column = replace(column, field=replace(column.field, is_helper=False))
        elif has_count and _own_count(column) == column.meaning.weight and column.meaning.weight not in written | {""}:
            column = replace(column, meaning=replace(column.meaning, weight=COUNT))
        restored.append(column)
    return restored


def _own_count(column: Column) -> str:
    is_mean = is_binned(column) and column.meaning.rule == "mean" and column.name.endswith("_mean")
    return f"{column.name.removesuffix('_mean')}_count" if is_mean else ""


def _check_is_no_tile(output: Output, sources: Sequence[MapSource]) -> None:
    """Refuse to replace what may be the last file of a shell pattern, as in `merge --overwrite tiles/*.fits`."""
    if not is_path(sources[-1]):
        return
    path, before = Path(output.name), Path(sources[-1])
    if not (output.exists and (path.parent, path.suffix) == (before.parent, before.suffix)):
        return
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            registry.open_input(path, max_size=output.max_size, progress=False, whole=False) as opened,
        ):
            sky = registry.open_map(opened, ReadOptions(default_ordering="ring"))
    except HpxError:
        return
    history = [str(card.value) for card in sky.table_cards if str(card.value).startswith("hpxtool: ")]
    if sky.image_layout or not any(each.startswith(f"hpxtool: {_HISTORY} ") for each in history[-1:]):
        raise OutputError(
            f"{output.name} is a map that merge did not write, and may be one more input. If it is, name an OUTPUT "
            "after it. If it is not, remove it first."
        )
