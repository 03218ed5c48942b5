"""Which column each plane of an image is: by the WCS of its axes, and the records of those that were written."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from itertools import accumulate, product
from math import prod
from operator import mul

import numpy as np

from hpxtool.errors import InputError
from hpxtool.formats.hpx_image.edit_detection import MEND, CheckPixelComparison
from hpxtool.formats.hpx_image.image_grid import ImageGrid
from hpxtool.headers.axis_cards import AxisWcs, read_axis
from hpxtool.headers.records import ColumnRecord
from hpxtool.headers.stokes import column_axis
from hpxtool.model.skymap import Axis, Field, Plane, planes_of
from hpxtool.model.stokes import STOKES_PARAMETERS
from hpxtool.types import Indices

_MOST_RECOGNISED = 8


@dataclass(frozen=True)
class PlaneIdentities:
    records: list[ColumnRecord]
    """One for each plane, or for each stack of faces, in the file's order."""
    numbers: list[int] = field(default_factory=list)
    """Which each was when written, as far as the header says."""
    planes: list[Plane] | None = None
    """Where they stand on the axes, if the WCS says that and not the records."""
    note: str = ""


def identify_planes(
    grid: ImageGrid, records: list[ColumnRecord], stored: Field, testimony: CheckPixelComparison
) -> PlaneIdentities:
    """`records` are those of the planes as written."""
    axes, written = list(grid.further_axes.values()), _written_axes(grid, records)
    if not records or prod(_lengths(written)) != len(records):
        return _by_wcs(grid, stored)
    numbers, count = _numbers(written, axes), prod(_lengths(axes))
    if numbers is None and _lengths(axes) == _lengths(written):
        return _relabelled(grid, records, stored, written)

    def origins(planes: Iterable[int]) -> list[int | None]:
        return [None if grid.faces else testimony.origin_of(plane, grid.from_written) for plane in planes]

    # The first plane, and the second along each axis.
    telling = [0, *accumulate(_lengths(axes), mul, initial=1)][:-1]
    if numbers is not None and (
        grid.is_trusted or not _may_be_sliced(written, axes) or origins(telling) == [numbers[at] for at in telling]
    ):
        return PlaneIdentities([records[number] for number in numbers], numbers)
    known = origins(range(count)[:_MOST_RECOGNISED])
    if len(found := [number for number in dict.fromkeys(known) if number is not None]) == count:
        note = f"The WCS of {grid.subject} does not fit its planes, so they were recognised by their values."
        return PlaneIdentities([records[number] for number in found], found, note=note)
    if numbers is None:
        note = f"The planes of {grid.subject} are not those that were written, so only its WCS says what they are."
        return replace(_by_wcs(grid, stored), note=note)
    found_text = f"{grid.subject} was written with {len(records)} planes and has {count}, but its WCS is the same"
    if count > 1 and [wcs.ctype for wcs, _ in written] != ["COLUMN"]:
        raise InputError(f"{found_text}. {MEND}")
    return PlaneIdentities(_nameless(stored, count), note=f"{found_text}, so it is unknown which columns they are.")


def _lengths(axes: list[tuple[AxisWcs, int]]) -> list[int]:
    return [length for _, length in axes if length > 1]


def _written_axes(grid: ImageGrid, records: list[ColumnRecord]) -> list[tuple[AxisWcs, int]]:
    if grid.written and (grid.record.version or 0) > 1:
        return list(zip(grid.written.axes, grid.written.shape[2:], strict=True))[bool(grid.faces) :]
    # Format 1 had at most one such axis, and the names decided which.
    return [(column_axis([record.name for record in records]), len(records))] if len(records) > 1 else []


def _places(written: AxisWcs, limit: int, axes: list[tuple[AxisWcs, int]]) -> tuple[int, Indices] | None:
    """Which of `axes` the `written` one has become, and the former index of each of its planes."""
    for at, (wcs, length) in enumerate(axes):
        places = written.places_of(wcs, length)
        if places is not None and places.min() >= 0 and places.max() < limit:
            return at, places
    return None


def _numbers(written: list[tuple[AxisWcs, int]], axes: list[tuple[AxisWcs, int]]) -> list[int] | None:
    shape = [length for _, length in axes]
    numbers, stride = np.zeros(shape, np.int64), 1
    for wcs, length in written:
        if (found := _places(wcs, length, axes)) is None:
            return None
        numbers += stride * found[1].reshape([-1 if at == found[0] else 1 for at in range(len(shape))])
        stride *= length
    listed: list[int] = numbers.T.reshape(-1).tolist()
    return listed if len(set(listed)) == len(listed) else None


def _may_be_sliced(written: list[tuple[AxisWcs, int]], axes: list[tuple[AxisWcs, int]]) -> bool:
    """Whether an axis is shorter but begins and steps as before, as it would if nobody had mended the header."""
    found = ((_places(wcs, length, axes), length) for wcs, length in written)
    return any(each and len(each[1]) < length and (each[1] == range(len(each[1]))).all() for each, length in found)


def _relabelled(
    grid: ImageGrid, records: list[ColumnRecord], stored: Field, written: list[tuple[AxisWcs, int]]
) -> PlaneIdentities:
    """All planes are there, but their axes say nothing now, or something new."""
    numbers, types = list(range(len(records))), {wcs.ctype for wcs, _ in grid.further_axes.values()}
    if types <= {""}:
        return PlaneIdentities(records, numbers)
    by_wcs = _by_wcs(grid, stored)
    if [wcs.ctype for wcs, _ in written] == ["COLUMN"] and "COLUMN" not in types:
        return PlaneIdentities([replace(record, place=None) for record in records], numbers, by_wcs.planes)
    note = f"The axes of {grid.subject} are not those that were written, so only its WCS says what its planes are."
    return replace(by_wcs, numbers=numbers, note=note)


def _by_wcs(grid: ImageGrid, stored: Field) -> PlaneIdentities:
    """A variable for each Stokes parameter, with the other axes as they stand."""
    described = dict(reversed(grid.further_axes.items()))
    stokes = next((number for number, (wcs, _) in described.items() if wcs.ctype == "STOKES"), None)
    names = [stored.name] if stokes is None else _stokes_names(grid, *described[stokes])
    read = {
        number: read_axis(grid.keywords, number, length)
        for number, (_, length) in described.items()
        if number != stokes
    }
    axes = _named_apart({number: axis for number, axis in read.items() if axis.length > 1 or axis.values is not None})
    width = prod(axis.length for axis in axes.values())
    variables = [replace(stored, name=name, width=width) for name in names]
    grids = [planes_of(name, tuple(axes.values())) for name in names]
    # Planes that only count are put in the order of their count.
    senses = {number: -1 if wcs.is_counting and wcs.step < 0 else 1 for number, (wcs, _) in described.items()}
    senses.pop(stokes or 0, None)
    records, planes = [], []
    for index in product(*(range(length)[:: senses.get(number, 1)] for number, (_, length) in described.items())):
        at = dict(zip(described, index, strict=True))
        variable, element = at.get(stokes or 0, 0), 0
        for number, axis in axes.items():
            element = element * axis.length + at[number]
        records.append(ColumnRecord(variables[variable], element, 0, rank=variable * width + element))
        planes.append(grids[variable][element])
    return PlaneIdentities(records, planes=planes if axes else None)


def _stokes_names(grid: ImageGrid, wcs: AxisWcs, length: int) -> list[str]:
    codes = AxisWcs("STOKES").places_of(wcs, length)
    if codes is None or not set(codes.tolist()) <= set(STOKES_PARAMETERS):
        found = ", ".join(f"{code:g}" for code in wcs.values(min(length, 8)))
        raise InputError(f"{grid.subject} has a STOKES axis whose values ({found}) are not all codes. Mend its WCS.")
    return [f"{STOKES_PARAMETERS[code]}_STOKES" if code > 0 else STOKES_PARAMETERS[code] for code in codes.tolist()]


def _named_apart(axes: dict[int, Axis]) -> dict[int, Axis]:
    names = [axis.name for axis in axes.values()]
    return {
        number: replace(axis, name=f"{axis.name}{number}") if names.count(axis.name) > 1 else axis
        for number, axis in axes.items()
    }


def _nameless(stored: Field, count: int) -> list[ColumnRecord]:
    vector = replace(stored, width=count)
    return [ColumnRecord(vector, element, 0) for element in range(count)]
