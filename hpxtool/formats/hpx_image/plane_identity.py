"""Identifying the column that each plane of an image holds, from the WCS of its axes and the column records."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from itertools import accumulate, product
from math import prod
from operator import mul

import numpy as np

from hpxtool.errors import InputError
from hpxtool.formats.hpx_image.edit_detection import FIX_WCS, CheckPixelComparison
from hpxtool.formats.hpx_image.image_grid import ImageGrid
from hpxtool.headers.axis_cards import AxisWcs, read_axis
from hpxtool.headers.records import ColumnRecord
from hpxtool.headers.stokes import column_axis
from hpxtool.model.axes import Plane, planes_of
from hpxtool.model.skymap import Field
from hpxtool.model.stokes import STOKES_PARAMETERS
from hpxtool.types import Indices

_MAX_IDENTIFIED_BY_VALUE = 8


@dataclass(frozen=True)
class PlaneIdentities:
    """What each plane of an image holds."""

    records: list[ColumnRecord]
    """A record for each plane, or for each stack of faces, in file order."""
    numbers: list[int] = field(default_factory=list)
    """The index that each plane had when the image was written, as far as the header shows it."""
    planes: list[Plane] | None = None
    """The position of each plane on the axes, if that comes from the WCS and not from the records."""
    note: str = ""


def identify_planes(
    grid: ImageGrid, records: list[ColumnRecord], stored: Field, comparison: CheckPixelComparison
) -> PlaneIdentities:
    """Match the planes that the image has now with `records`, which describe the planes as they were written."""
    axes = list(grid.further_axes.values())
    if grid.written and (grid.record.version or 0) > 1:
        written = list(zip(grid.written.axes, grid.written.naxes[2:], strict=True))[bool(grid.faces) :]
    else:  # format version 1 had at most one extra axis, whose type followed from the column names
        written = [(column_axis([record.name for record in records]), len(records))] if len(records) > 1 else []
    if not records or prod(_lengths(written)) != len(records):
        return _by_wcs(grid, stored)
    numbers, count = _original_numbers(written, axes), prod(_lengths(axes))
    if numbers is None and _lengths(axes) == _lengths(written):
        return _relabelled(grid, records, stored, written)

    def origins(planes: Iterable[int]) -> list[int | None]:
        return [None if grid.faces else comparison.origin_of(plane, grid.from_written) for plane in planes]

    # The first plane, and the second along each axis.
    key_planes = [0, *accumulate(_lengths(axes), mul, initial=1)][:-1]
    if numbers is not None and (
        grid.is_trusted
        or not _may_be_sliced(written, axes)
        or origins(key_planes) == [numbers[at] for at in key_planes]
    ):
        return PlaneIdentities([records[number] for number in numbers], numbers)
    known = origins(range(count)[:_MAX_IDENTIFIED_BY_VALUE])
    if len(found := [number for number in dict.fromkeys(known) if number is not None]) == count:
        note = f"The WCS of {grid.title} does not fit its planes, so they were recognised by their values."
        return PlaneIdentities([records[number] for number in found], found, note=note)
    if numbers is None:
        note = f"The planes of {grid.title} have changed since it was written, so they are identified by its WCS alone."
        return replace(_by_wcs(grid, stored), note=note)
    found_text = f"{grid.title} was written with {len(records)} planes and has {count}, but its WCS is the same"
    if count > 1 and [wcs.ctype for wcs, _ in written] != ["COLUMN"]:
        raise InputError(f"{found_text}. {FIX_WCS}")
    vector = replace(stored, width=count)
    anonymous = [ColumnRecord(vector, element, 0) for element in range(count)]
    return PlaneIdentities(anonymous, note=f"{found_text}, so it is unknown which columns they are.")


def _lengths(axes: list[tuple[AxisWcs, int]]) -> list[int]:
    return [length for _, length in axes if length > 1]


def _find_axis(written: AxisWcs, limit: int, axes: list[tuple[AxisWcs, int]]) -> tuple[int, Indices] | None:
    """Find the `written` axis among `axes`. Return its position and the original index of each of its planes."""
    for at, (wcs, length) in enumerate(axes):
        places = written.indices_of(wcs, length)
        if places is not None and places.min() >= 0 and places.max() < limit:
            return at, places
    return None


def _original_numbers(written: list[tuple[AxisWcs, int]], axes: list[tuple[AxisWcs, int]]) -> list[int] | None:
    """Return the original index of each plane according to the WCS, or None if the axes do not match."""
    shape = [length for _, length in axes]
    numbers, stride = np.zeros(shape, np.int64), 1
    for wcs, length in written:
        if (found := _find_axis(wcs, length, axes)) is None:
            return None
        numbers += stride * found[1].reshape([-1 if at == found[0] else 1 for at in range(len(shape))])
        stride *= length
    listed: list[int] = numbers.T.reshape(-1).tolist()
    return listed if len(set(listed)) == len(listed) else None


def _may_be_sliced(written: list[tuple[AxisWcs, int]], axes: list[tuple[AxisWcs, int]]) -> bool:
    """Return whether an axis is shorter but has the same start and step, as after slicing without a header update."""
    found = ((_find_axis(wcs, length, axes), length) for wcs, length in written)
    return any(each and len(each[1]) < length and (each[1] == range(len(each[1]))).all() for each, length in found)


def _relabelled(
    grid: ImageGrid, records: list[ColumnRecord], stored: Field, written: list[tuple[AxisWcs, int]]
) -> PlaneIdentities:
    """Identify the planes of an image that still has all of them, but whose axis keywords were removed or changed."""
    numbers, types = list(range(len(records))), {wcs.ctype for wcs, _ in grid.further_axes.values()}
    if types <= {""}:
        return PlaneIdentities(records, numbers)
    by_wcs = _by_wcs(grid, stored)
    if [wcs.ctype for wcs, _ in written] == ["COLUMN"] and "COLUMN" not in types:
        return PlaneIdentities([replace(record, plane=None) for record in records], numbers, by_wcs.planes)
    note = f"The axes of {grid.title} have changed since it was written, so its planes are identified by its WCS alone."
    return replace(by_wcs, numbers=numbers, note=note)


def _by_wcs(grid: ImageGrid, stored: Field) -> PlaneIdentities:
    """Identify the planes by the WCS alone. Each Stokes parameter becomes a variable with the remaining axes."""
    described = dict(reversed(grid.further_axes.items()))
    stokes = next((number for number, (wcs, _) in described.items() if wcs.ctype == "STOKES"), None)
    names = [stored.name] if stokes is None else _stokes_names(grid, *described[stokes])
    axes = {}
    for number, (_, length) in described.items():
        if number != stokes:
            axis = read_axis(grid.keywords, number, length, hdus=grid.hdus)
            if length > 1 or axis.values is not None:
                axes[number] = axis
    axis_names = [axis.name for axis in axes.values()]
    for number, axis in axes.items():
        if axis_names.count(axis.name) > 1:
            axes[number] = replace(axis, name=f"{axis.name}{number}")
    width = prod(axis.length for axis in axes.values())
    variables = [replace(stored, name=name, width=width) for name in names]
    grids = [planes_of(name, tuple(axes.values())) for name in names]
    # An axis that only numbers the planes is sorted into ascending order.
    directions = {number: -1 if wcs.is_counting and wcs.step < 0 else 1 for number, (wcs, _) in described.items()}
    directions.pop(stokes or 0, None)
    records, planes = [], []
    for index in product(*(range(length)[:: directions.get(number, 1)] for number, (_, length) in described.items())):
        at = dict(zip(described, index, strict=True))
        variable, element = at.get(stokes or 0, 0), 0
        for number, axis in axes.items():
            element = element * axis.length + at[number]
        records.append(ColumnRecord(variables[variable], element, 0, rank=variable * width + element))
        planes.append(grids[variable][element])
    return PlaneIdentities(records, planes=planes if axes else None)


def _stokes_names(grid: ImageGrid, wcs: AxisWcs, length: int) -> list[str]:
    codes = AxisWcs("STOKES").indices_of(wcs, length)
    if codes is None or not set(codes.tolist()) <= set(STOKES_PARAMETERS):
        found = ", ".join(f"{code:g}" for code in wcs.values(min(length, 8)))
        raise InputError(
            f"{grid.title} has a STOKES axis whose values ({found}) are not all Stokes codes. Fix its WCS."
        )
    return [f"{STOKES_PARAMETERS[code]}_STOKES" if code > 0 else STOKES_PARAMETERS[code] for code in codes.tolist()]
