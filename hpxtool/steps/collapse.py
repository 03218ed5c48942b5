"""Combining the planes along an axis into one plane (`--collapse`). Blanks are left out."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np

from hpxtool.choices import Collapse
from hpxtool.errors import InputError, short_list
from hpxtool.fits.tables import code_of
from hpxtool.headers.bands import with_collapsed_bands
from hpxtool.model.axes import Axis, Plane, planes_of
from hpxtool.model.cells import CellSource
from hpxtool.model.converted import combined
from hpxtool.model.matching import in_one_type
from hpxtool.model.planes import every_plane
from hpxtool.model.reduction import INT64, PlaneTotals, Reduction
from hpxtool.model.skymap import Column, Scaling, SkyMap
from hpxtool.steps.selection import axis_named
from hpxtool.types import Array

_UNEVEN_RATIO = 1.2
_UNEVEN_DATES_RATIO = 1.01  # months differ by more, and years by less
_PER_SPECTRAL_UNIT = re.compile(r"/ *(\([^)]*)?\b[kMGT]?(eV|Hz)\b|\b[kMGT]?(eV|Hz)(\^|\*\*)?\(?-1")


def collapsing(column: Column, rule: Collapse) -> Reduction:
    """Return the reduction for planes like `column`. Integers give int64, unless they are averaged."""
    return Reduction(column, rule, integers_as=INT64)


def collapsed_axis(axis: Axis, rule: Collapse) -> Axis:
    """Return an axis of one plane, whose bounds enclose all the planes of `axis`."""
    if axis.values is None:
        return Axis(axis.name, 1, labels=(rule,) if axis.labels else (), collapsed_by=rule)
    edges = (axis.values if axis.bounds is None else axis.bounds).astype(np.float64)
    low, high = np.fmin.reduce(edges, axis=None), np.fmax.reduce(edges, axis=None)
    centre = np.sqrt(low * high) if axis.is_logarithmic and low > 0 else (low + high) / 2
    outdated = ("CDELT", "actual_range", "climatology")
    attributes = {key: value for key, value in axis.attributes.items() if key not in outdated}
    return Axis(axis.name, 1, np.array([centre]), axis.unit, np.array([[low, high]]), attributes, collapsed_by=rule)


def notes_on_collapse(axis: Axis, rule: Collapse, units: Mapping[str, str]) -> Iterator[str]:
    """Yield a note if the result may be taken for an integral. `units` has the unit of each variable on the axis."""
    densities = [name for name, unit in units.items() if _PER_SPECTRAL_UNIT.search(unit)]
    if rule == "sum" and axis.is_spectral and densities:
        yield (
            f"{short_list(densities)} is in {units[densities[0]]}, so its sum over {axis.name} is not an integral: "
            "the planes are not multiplied by their widths."
        )
    if rule == "mean" and axis.values is not None and axis.length > 1 and axis.unit:
        edges = axis.values if axis.bounds is None or axis.is_climatology else axis.bounds
        widths, has_dates = np.abs(np.diff(edges.astype(np.float64))), axis.has_dates
        # Dates in float32 may be rounded by a good part of a step.
        rounding = 2 * np.spacing(np.fmax.reduce(np.abs(edges), axis=None)) if edges.dtype.kind == "f" else 0
        shortest, longest = np.fmin.reduce(widths, axis=None), np.fmax.reduce(widths, axis=None)
        if longest - rounding > (_UNEVEN_DATES_RATIO if has_dates else _UNEVEN_RATIO) * shortest:
            problem = "steps of {} differ in length" if has_dates else "planes of {} are unevenly spaced"
            yield f"The {problem.format(axis.name)}, but each has the same weight in the mean."


def collapse_history(axis: Axis, rule: Collapse) -> str:
    return f"took the {rule} of {axis.length} planes along {axis.name}."


def collapse(sky: SkyMap, rules: Mapping[str, Collapse]) -> SkyMap:
    """Return the map with one plane along each axis that has a rule."""
    sky = every_plane(sky)
    for typed, rule in rules.items():
        name = axis_named(sky.name, sky.axes, typed, "--collapse")
        for axis in [each for each in sky.axes if each.name == name]:
            sky = with_collapsed_bands(sky, _collapse_axis(sky, axis, rule), axis)
    return sky


def _collapse_axis(sky: SkyMap, axis: Axis, rule: Collapse) -> SkyMap:
    """Return the map with only one plane along `axis`. Columns that lack the axis stay as they are."""
    new_axis, columns, units = collapsed_axis(axis, rule), [], {}
    for planes in sky.variables():
        if planes[0].plane and axis in planes[0].plane.axes:
            units[planes[0].variable] = planes[0].field.unit
            planes = list(_collapsed_variable(planes, planes[0].plane, axis, new_axis, rule))
            if sky.is_multi_order and not all(isinstance(each.source, CellSource) for each in planes):
                raise InputError(f"The planes of {sky.name} have cells of different sizes, so cannot be collapsed.")
        columns += planes
    # A sum may equal the value that marked the blanks.
    sky = sky.with_cards(lambda cards: [card for card in cards if card.keyword != "BAD_DATA"])
    sky = replace(sky, columns=columns, bad_data=None).with_notes(*notes_on_collapse(axis, rule, units))
    return sky.with_history(collapse_history(axis, rule))


def _collapsed_variable(
    planes: list[Column], first: Plane, axis: Axis, new_axis: Axis, rule: Collapse
) -> Iterator[Column]:
    position, typed = first.axes.index(axis), in_one_type(planes)
    reduction, meaning = collapsing(typed[0], rule), planes[0].meaning.combined(rule)
    numbers = np.arange(len(planes)).reshape([each.length for each in first.axes])
    groups = np.moveaxis(numbers, position, -1).reshape(-1, axis.length).tolist()
    axes = tuple(new_axis if each is axis else each for each in first.axes)
    output, compute = reduction.output, partial(_reduced, reduction)
    sources = [combined([typed[at].source for at in group], output.dtype, output.null, compute) for group in groups]
    is_vector = all(each.field is planes[0].field or each.field.width > 1 for each in planes)
    # Columns such as CHANNEL0 and CHANNEL1 must stay numbered in sequence, so the first names are used again.
    for element, (plane, source) in enumerate(zip(planes_of(first.variable, axes), sources, strict=True)):
        field = planes[0 if is_vector else element].field
        field = replace(field, code=code_of(source.dtype), scaling=Scaling(), null=source.null, cards=[])
        field = replace(field, width=len(groups)) if is_vector else field
        yield Column(field, source, Scaling(), element * is_vector, plane, meaning)


def _reduced(reduction: Reduction, planes: Iterator[Array]) -> Array:
    totals = PlaneTotals(reduction, (first := next(planes)).shape)
    for plane in chain([first], planes):
        totals.add(plane)
    return totals.result()
