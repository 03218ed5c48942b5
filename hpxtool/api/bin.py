"""`bin`: a catalogue to a map of counts, sums, means, minima or maxima."""

import functools
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import Unpack, cast, get_args, overload

import numpy as np

from hpxtool.api.checks import check_arguments
from hpxtool.api.conversion import Written, checked_output, partial_for, write_map
from hpxtool.api.positions import FilterOptions, position_spec
from hpxtool.catalogues.binning import BinnedColumn, Binner
from hpxtool.catalogues.catalogue import Catalogue, MaskedValues, RowCount, TypedCatalogue
from hpxtool.catalogues.files import open_catalogue
from hpxtool.choices import BinRule, FrameName, Ordering, PathLike
from hpxtool.errors import InputError, OptionError
from hpxtool.formats import option_steps
from hpxtool.formats.option_syntax import as_list
from hpxtool.formats.read_options import ReadOptions
from hpxtool.formats.registry import MAP_SUFFIXES, WriteTarget
from hpxtool.geometry.facets import check_ordering, pixel_count
from hpxtool.headers.frames import with_frame
from hpxtool.io.progress import row_progress
from hpxtool.io.threads import ordered_map
from hpxtool.limits import MAX_FULL_SKY_BIN_NSIDE, MAX_NSIDE
from hpxtool.model.cells import indices_to_keys, pixels_to_keys
from hpxtool.model.skymap import Field, SkyFrame, SkyMap
from hpxtool.objects import CatalogueSource, Map
from hpxtool.shared_options import MapOutputOptions
from hpxtool.sky.directions import Directions
from hpxtool.sky.frames import Rotation, frame_named
from hpxtool.sky.healpix_grid import HealpixGrid
from hpxtool.types import Array, Indices

_CACHED_ROWS = 1 << 15


class BinOptions(MapOutputOptions, FilterOptions, total=False):
    reduce: Mapping[str, BinRule] | Sequence[str] | str | None
    to_frame: FrameName | None
    pixel_column: str | int | None
    ordering: Ordering | None
    max_size: int | float


@overload
def bin(catalogue: CatalogueSource, target: PathLike, *, nside: int, **options: Unpack[BinOptions]) -> Written: ...
@overload
def bin(catalogue: CatalogueSource, target: None = None, *, nside: int, **options: Unpack[BinOptions]) -> Map: ...
@check_arguments
def bin(
    catalogue: CatalogueSource, target: PathLike | None = None, *, nside: int, **options: Unpack[BinOptions]
) -> Written | Map:
    """Count the rows of a catalogue into the pixels of a map, and reduce its columns there.

    Parameters
    ----------
    nside : int
        The nside of the map.
    reduce : str or list of str or dict, optional
        The columns to add after COUNT, as in ``["z=mean", "z=max"]`` or ``{"flux": "sum"}``. The rules are mean,
        sum, min and max.
    to_frame : {"galactic", "equatorial", "ecliptic", "icrs", "fk5", "fk4"}, optional
        Rotate the positions to this frame. By default, the map has the frame of the catalogue.
    pixel_column : str or int, optional
        A column of HEALPix indices at `nside`, to use in place of positions. It needs `ordering`.
    ordering : {"ring", "nested"}, optional
        The ordering of the indices in `pixel_column`.
    partial : bool, optional
        Whether to list only the pixels that have a row. By default, a map above nside 2048 is partial.

    Returns
    -------
    Written or Map
        Without a target, the map that the file would hold.

    Examples
    --------
    >>> _ = Path("galaxies.csv").write_text("ra,dec,z\\n83.63,22.01,0.3")
    >>> hpxtool.bin("galaxies.csv", "counts.fits", nside=8, reduce="z=mean").description
    'full-sky ring table, nside 8, 2 columns'
    """
    ordering, to_ordering, convention = options.get("ordering"), options.get("to_ordering"), options.get("convention")
    to_frame, pixel_column = options.get("to_frame"), options.get("pixel_column")
    if not 1 <= nside <= MAX_NSIDE:
        raise OptionError(f"--nside is {nside!r}, but must be a whole number from 1 to 2^29.")
    for each in (ordering, to_ordering):
        check_ordering("The map", int(nside), each or "ring")
    if pixel_column is None and ordering:
        raise OptionError("--ordering describes the indices of --pixel-column. For the map, use --to-ordering.")
    if pixel_column is not None and not ordering:
        raise OptionError("The indices of --pixel-column could be ring or nested. Pass --ordering ring or nested.")
    if pixel_column is not None and (to_frame or options.get("lon") or options.get("lat")):
        raise OptionError("--pixel-column takes the place of positions, so --lon, --lat and --to-frame do not apply.")

    nside, rules, progress = int(nside), _parse_rules(options.get("reduce")), options.get("progress", False)
    partial = partial_for(convention, target, partial=options.get("partial"))
    is_partial = nside > MAX_FULL_SKY_BIN_NSIDE if partial is None else bool(partial)
    output = checked_output(target, options, MAP_SUFFIXES, [catalogue])
    if not is_partial:
        output.check_size(8 * (1 + len(rules)) * pixel_count(nside), "For a smaller output, use --partial.")
    spec = position_spec(options)
    if pixel_column is not None:
        spec = replace(spec, space="cells", lon=pixel_column, cell_count=pixel_count(nside))
    with open_catalogue(catalogue, spec, output.max_size) as table:
        if ordering:
            table.declared.cell_ordering(table.name, table.choice.indices[0], "healpix", nside, ordering)
        rotation = _rotation(table, options.get("catalogue_frame"), to_frame)
        indices = [table.value_column(name) for name, _ in rules]
        binner = Binner(
            table.name, nside, [_binned_column(table, at, rule) for at, (_, rule) in zip(indices, rules, strict=True)]
        )

        def located(positions: Array, values: list[MaskedValues]) -> tuple[Indices, list[MaskedValues]]:
            return _pixel_keys(nside, ordering, rotation, positions), values

        # This thread reads the catalogue, while other threads find the pixels.
        count = RowCount(table)
        jobs = (functools.partial(located, *count.known_rows(batch)) for batch in table.number_batches(indices))
        with closing(ordered_map(jobs, 2)) as batches, row_progress("Binning", None, shown=progress) as advance:
            for keys, values in batches:
                binner.add(keys, values)
                advance(len(keys))
    frame, index = rotation.end, Field("PIXEL", "K") if is_partial else None
    columns, own_counts = binner.finish(is_partial=is_partial)
    columns += [] if output.suffix == ".npy" else own_counts  # no later step could know them in an array without names
    sky = SkyMap(table.name, "catalogue", nside, to_ordering or ordering or "ring", frame, columns, index)
    sky = replace(sky, table_cards=with_frame(frame, [], [])[1]).with_notes(*count.notes("were left out"))
    sky = sky.with_history(f"binned {count.with_position} rows of a catalogue.")
    if target is None:
        from hpxtool.api.map import computed_map

        return computed_map(option_steps.prepared(sky, ReadOptions()), ExitStack(), [])
    return write_map(sky, WriteTarget(output, progress, convention=convention), partial=is_partial)


def _parse_rules(reduce: Mapping[str, BinRule] | Sequence[str] | None) -> list[tuple[str, BinRule]]:
    texts = [f"{name}={rule}" for name, rule in reduce.items()] if isinstance(reduce, Mapping) else as_list(reduce)
    rules = []
    for text in texts:
        name, _, rule = (part.strip() for part in text.rpartition("="))
        if not name or rule.lower() not in get_args(BinRule):
            raise OptionError(f"--reduce is {text}, but must be COLUMN=mean, COLUMN=sum, COLUMN=min or COLUMN=max.")
        rules.append((name, cast(BinRule, rule.lower())))
    return list(dict.fromkeys(rules))


def _rotation(table: Catalogue, named: FrameName | None, to_frame: FrameName | None) -> Rotation:
    frame = table.frame(named, SkyFrame()).geodetic
    if frame.name is None and to_frame:
        raise InputError(f"{table.name} does not name its frame, so it cannot be rotated. Pass --catalogue-frame.")
    if frame.name is None:
        table.notes.append(f"{table.name} does not name its frame, so the map has none. Pass --catalogue-frame.")
    return Rotation.between(frame, frame_named(to_frame, frame), table.name)


def _binned_column(table: Catalogue, index: int, rule: BinRule) -> BinnedColumn:
    declared = table.declared.columns[index]
    if f"{declared.name}.mask" in table.names:
        raise InputError(
            f"{table.name} marks the missing values of {declared.name} in the column {declared.name}.mask, which bin "
            "does not apply. Save the table with NaN or empty cells instead."
        )
    is_integer = isinstance(table, TypedCatalogue) and declared.dtype is not None and declared.dtype.kind in "iub"
    return BinnedColumn(
        declared.name or f"COLUMN{index + 1}", declared.unit, is_integer, not isinstance(table, TypedCatalogue), rule
    )


def _pixel_keys(nside: int, ordering: Ordering | None, rotation: Rotation, positions: Array) -> Indices:
    """Return the key of the pixel of each position or, with an `ordering`, of each index."""
    if ordering:
        return indices_to_keys(nside, ordering, positions[:, 0])
    grid, keys = HealpixGrid(nside), np.empty(len(positions), np.int64)
    for start in range(0, len(positions), _CACHED_ROWS):
        directions = rotation(Directions.of_degrees(*positions[start : start + _CACHED_ROWS].T))
        keys[start : start + _CACHED_ROWS] = pixels_to_keys(nside, *grid.to_facets(*grid.nearest(directions)))
    return keys
