"""`merge`: tiles, partial maps and exact cut-outs to one map."""

import os
import warnings
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Unpack

from hpxtool.api.checks import check_arguments
from hpxtool.api.conversion import ConversionOptions, Written, checked_output, write_map
from hpxtool.choices import STANDARD_STREAM, Ordering, Overlap, PathLike, check_choice
from hpxtool.errors import HpxError, InputError, OptionError, OutputError, counted
from hpxtool.formats import registry
from hpxtool.formats.read_options import ReadOptions, apply_read_options
from hpxtool.formats.registry import MAP_SUFFIXES, OpenInput, WriteTarget
from hpxtool.geometry.facets import check_ordering, pixel_count
from hpxtool.io.output import Output
from hpxtool.io.progress import file_progress
from hpxtool.io.urls import is_url
from hpxtool.model.matching import StoredType, matching_columns
from hpxtool.model.overlap_rules import overlap_rule_of
from hpxtool.model.skymap import Field, SkyMap
from hpxtool.reprojection.merging import ListMerger, Merger, TileMerger, is_scattered, listed_keys
from hpxtool.sky.frames import frame_title
from hpxtool.writing.partial_pixels import pixels_to_visit

_HISTORY = "merged"
_MAX_NOTES = 8


class _NeedsAnotherPassError(Exception):
    """An input has shown that the earlier inputs must be read in another way."""


@check_arguments
def merge(
    sources: Sequence[PathLike],
    target: PathLike,
    *,
    overlap: Overlap | None = None,
    partial: bool | None = None,
    to_ordering: Ordering | None = None,
    **options: Unpack[ConversionOptions],
) -> Written:
    """Join tiles, partial maps and exact cut-outs into one map, bit for bit.

    A blank never replaces a value. The first input gives the keywords.

    Parameters
    ----------
    sources : list of str or os.PathLike
        The maps to join, in any form. They must agree in frame, columns, units and axes. ``"-"`` means stdin.
    target : str or os.PathLike
        The map to write: a FITS table, unless the name ends in .npy, .nc or .zarr. ``"-"`` means stdout.
    overlap : {"first", "last", "mean", "sum", "min", "max", "or"}, optional
        What to do where several inputs have a value. By default, those values must be equal. A mean is weighted by
        the column COVERAGE, if there is one. A sum of maps from `bin` keeps their minima and maxima.
    partial : bool, optional
        Whether to list only the pixels with data. By default, the map is partial unless the inputs cover the sky.

    Returns
    -------
    Written

    Examples
    --------
    >>> _ = hpxtool.grid("map.fits", "patch.fits", region=(83.6, 22, 10))
    >>> hpxtool.merge(["map.fits", "patch.fits"], "joined.fits", overlap="last").description
    'full-sky ring table, nside 16, 3 columns'
    """
    check_choice("--overlap", overlap, Overlap)
    check_choice("--to-ordering", to_ordering, Ordering)
    if not len(sources) or [os.fspath(each) for each in sources].count(STANDARD_STREAM) > 1:
        raise OptionError("merge needs at least one INPUT before its OUTPUT, and only one of them can be stdin.")
    read_options, progress = ReadOptions.of(options), options.get("progress", False)
    output = checked_output(target, options, MAP_SUFFIXES, sources)
    _check_is_no_tile(output, sources)
    with ExitStack() as stack:
        job = _Merge(sources, read_options, overlap, output, stack, progress=progress)
        sky = job.result()
        sky = replace(sky, ordering=to_ordering or sky.ordering)
        check_ordering(sky.name, sky.nside, sky.ordering)
        return write_map(sky, WriteTarget(output, progress), partial=sky.is_partial if partial is None else partial)


class _Merge:
    """Reads the inputs in turn. The first stays open, since the output copies its tables, and so does stdin."""

    def __init__(
        self,
        sources: Sequence[PathLike],
        options: ReadOptions,
        overlap: Overlap | None,
        output: Output,
        stack: ExitStack,
        *,
        progress: bool,
    ) -> None:
        self._sources, self._options, self._overlap = sources, options, overlap
        self._output, self._stack, self._progress = output, stack, progress
        self._kept_open: dict[int, OpenInput] = {}
        self._types: list[StoredType] = []
        self._may_list = True
        # Tiles of one nside are joined before their pixels are combined, since a larger pixel may span several.
        self._each = replace(
            options, nside=None, rules={}, coverage=False, weight=None, mask=None, invert_mask=False, region=None
        )

    def result(self) -> SkyMap:
        while True:
            with suppress(_NeedsAnotherPassError):
                sky = self._joined()
                break
        last = replace(self._options, selection={}, collapse={}, stokes="", blank=None)
        if self._each.nside:
            last = replace(last, nside=None, rules={}, coverage=False, weight=None)
        opened = self._kept_open[0]
        sky = apply_read_options(sky, last, combines_pixels=False, mask=registry.read_mask(opened, last))
        opened.late_notes.extend(sky.late_notes)
        return sky

    def _joined(self) -> SkyMap:
        first = self._typed(self._read(self._open(0, self._stack)), None)
        merger = (ListMerger if self._may_list and is_scattered(first) else TileMerger)(first, self._overlap)
        notes: dict[str, None] = {}
        is_partial = are_cut_outs = lists_blanks = True
        with file_progress(len(self._sources), shown=self._progress) as advance:
            for number in range(len(self._sources)):
                with ExitStack() as stack:
                    sky = self._typed(self._read(self._open(number, stack)), first) if number else first
                    self._paste(merger, sky)
                notes |= dict.fromkeys(sky.notes)
                is_partial &= sky.is_partial
                are_cut_outs &= sky.image_layout is not None and not sky.lists_blanks
                lists_blanks &= sky.lists_blanks
                advance([])
        columns = merger.columns()
        if is_partial and merger.covers_sky():
            with_data = (len(values) for values, _ in columns[0].source.valid_values())
            is_partial = not are_cut_outs and sum(with_data) < pixel_count(first.nside)
        index = first.index or Field("PIXEL", "K") if is_partial else None
        sky = replace(first, columns=columns, index=index, lists_blanks=lists_blanks, image_layout=None, late_notes=())
        rule = f", with --overlap {self._overlap}" if self._overlap else ""
        history = f"{_HISTORY} {counted(len(self._sources), 'input')}{rule}."
        return replace(sky, notes=list(notes)[:_MAX_NOTES]).with_history(history)

    def _paste(self, merger: Merger, sky: SkyMap) -> None:
        if isinstance(merger, ListMerger) and listed_keys(sky) is None:
            self._may_list = False
            raise _NeedsAnotherPassError
        if (pixels := pixels_to_visit([sky.columns[0].source])) > self._output.max_size:
            self._output.check_size(pixels, "For a smaller output, use a lower --nside.")
        merger.paste(sky)

    def _open(self, number: int, stack: ExitStack) -> OpenInput:
        path = self._sources[number]
        opening = registry.open_input(path, max_size=self._output.max_size, progress=False)
        if (
            number
            and os.fspath(path) != STANDARD_STREAM
            and (is_url(path) or Path(path).is_file() or Path(path).is_dir())
        ):
            return stack.enter_context(opening)
        if number not in self._kept_open:  # a pipe cannot be read again
            self._kept_open[number] = self._stack.enter_context(opening)
        return self._kept_open[number]

    def _read(self, opened: OpenInput) -> SkyMap:
        sky = registry.read_map(opened, self._each)
        if sky.has_multi_order_input and self._options.nside and not self._each.nside:
            self._change_each_nside()
        return sky

    def _change_each_nside(self) -> None:
        self._each, self._types = replace(self._options, mask=None, invert_mask=False, region=None), []
        raise _NeedsAnotherPassError

    def _typed(self, sky: SkyMap, first: SkyMap | None) -> SkyMap:
        """Check a map against the first, and return it with the types in which its columns are merged."""
        if first and sky.nside != first.nside:
            if self._options.nside:
                self._change_each_nside()
            raise InputError(f"{sky.name} has nside {sky.nside}, but {first.name} has {first.nside}. Pass --nside.")
        if first and (frame_title(sky.frame), sky.frame.ellipsoid) != (frame_title(first.frame), first.frame.ellipsoid):
            raise InputError(
                f"{sky.name} is in the {frame_title(sky.frame)} frame, but {first.name} is in the "
                f"{frame_title(first.frame)} frame. Rotate one with `hpxtool reproject`, or name both with --frame."
            )
        columns = matching_columns(first, sky) if first else sky.columns
        own = [StoredType.of(column, overlap_rule_of(column, sky, self._overlap)) for column in columns]
        earlier, self._types = self._types, list(map(StoredType.holding, self._types or own, own))
        if first and earlier != self._types:
            raise _NeedsAnotherPassError
        return replace(sky, columns=list(map(StoredType.applied_to, self._types, columns)))


def _check_is_no_tile(output: Output, sources: Sequence[PathLike]) -> None:
    """Refuse to replace what may be the last file of a shell pattern, as in `merge --overwrite tiles/*.fits`."""
    path, before = Path(output.name), Path(sources[-1])
    if not (output.exists and (path.parent, path.suffix) == (before.parent, before.suffix)):
        return
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            registry.open_input(path, max_size=output.max_size, progress=False, whole=False) as opened,
        ):
            sky = registry.read_map(opened, ReadOptions(default_ordering="ring", describes_only=True))
    except HpxError:
        return
    history = [str(card.value) for card in sky.table_cards if str(card.value).startswith("hpxtool: ")]
    if sky.image_layout or not any(each.startswith(f"hpxtool: {_HISTORY} ") for each in history[-1:]):
        raise OutputError(
            f"{output.name} is a map that merge did not write, and may be one more input. If it is, name an OUTPUT "
            "after it. If it is not, remove it first."
        )
