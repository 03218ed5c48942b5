"""A map or its faces as a dataset that follows CF 1.13, ready for either format."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hpxtool.formats.arrays.arrangement import Arrangement
from hpxtool.formats.arrays.array_map import ArrayMap, VariableField
from hpxtool.formats.arrays.encoding import MARK_ATTRIBUTES, Packing
from hpxtool.formats.arrays.rearranging import moved, origin_of
from hpxtool.formats.arrays.variables import Dataset, Spans, Variable, even_chunks
from hpxtool.formats.datasets import labels, naming
from hpxtool.formats.datasets.column_variables import axis_names, axis_variables, value_variables
from hpxtool.formats.datasets.dialects import LEVEL_KEYS, NSIDE_KEYS, SCHEME_KEYS
from hpxtool.formats.datasets.grid_finding import ORIENTATION, WAS_PARTIAL
from hpxtool.geometry.facets import is_power_of_two, pixel_count
from hpxtool.numerics.ranges import numbers
from hpxtool.numerics.types import Array
from hpxtool.sources.skymap import SkyMap

_CONVENTION = "CF-1.13"
_OF_THE_OLD_GRID = ("dggs", "zarr_conventions", "healpix_nside", "healpix_order", "healpix_level", "CDI_grid_type")


def cf_dataset(sky: SkyMap, target: Arrangement, *, in_runs: bool) -> tuple[Dataset, list[str]]:
    """The dataset, and notes on what it renames or cannot carry."""
    field = sky.columns[0].field
    held = field.held if isinstance(field, VariableField) and not field.held.is_bare else None
    dims = _sky_dims(held, target)
    mapping, coordinates = _mapping(sky, held), _sky_coordinates(sky, held, target, dims)
    # Until the names are settled, another dimension may be called x too.
    stand_ins = tuple(f"\0{dim}" for dim in dims)
    values = _values(sky, target, stand_ins, in_runs)
    beside, left_out = _carried(sky, held, target, stand_ins, in_runs)
    own = [mapping, *coordinates]
    reserved = {*dims, *(each.name for each in own)}
    variables, notes = naming.legally_named([*values, *beside], dict(zip(stand_ins, dims, strict=True)), reserved)
    attached = [each.name for each in coordinates if each.dims != (each.name,)]
    variables[: len(values)] = [_on_grid(each, mapping.name, attached) for each in variables[: len(values)]]
    left_out += [f"the table {each.title}" for each in sky.companions]
    notes += [f"The dataset cannot carry {', '.join(left_out)}."] * bool(left_out)
    dataset = Dataset({each.name: each for each in (*own, *variables)}, _attributes(sky, held, target, mapping.name))
    return naming.without_dangling_names(dataset), notes


def _sky_dims(held: ArrayMap | None, target: Arrangement) -> tuple[str, ...]:
    if target.kind == "faces":
        return "face", "y", "x"
    return held.sky_dims if held and len(held.sky_dims) == 1 and not held.sky_dims[0].startswith("axis") else ("cell",)


def _values(sky: SkyMap, target: Arrangement, dims: tuple[str, ...], in_runs: bool) -> list[Variable]:
    if (origin := origin_of(sky)) is None:
        return list(value_variables(sky, axis_names(sky), target, dims, in_runs=in_runs))
    values = [moved(origin, variable, target, dims, in_runs=in_runs) for variable in origin.values]
    if not origin.is_bare:
        return values
    # No reader of these formats would know UNSEEN for a blank.
    return [
        replace(each.converted(each.dtype, Packing.of(origin.owner, each).with_nan), attributes={"_FillValue": np.nan})
        if each.dtype.kind == "f"
        else each
        for each in values
    ]


def _carried(
    sky: SkyMap, held: ArrayMap | None, target: Arrangement, dims: tuple[str, ...], in_runs: bool
) -> tuple[list[Variable], list[str]]:
    """The variables beside the values, and the names of those that are no longer true or cannot be copied."""
    if held is None:
        return list(axis_variables(axis_names(sky))), []
    others = [each for each in held.others if each.dtype.kind != "V"]
    left_out = [each.name for each in held.others if each.dtype.kind == "V"]
    if (held.arrangement.nside, held.frame) != (sky.nside, sky.frame):
        return others, left_out + [f"the old cells' {each.name}" for each in held.coordinates]
    bounds = {each.text("bounds") for each in held.coordinates}
    for variable in held.coordinates:
        placed = moved(held, variable, target, dims, in_runs=in_runs)
        others.append(placed.ending_in(list(held.leading(variable))[-1:]) if variable.name in bounds else placed)
    return others, left_out


def _mapping(sky: SkyMap, held: ArrayMap | None) -> Variable:
    """Faces have one too: it gives their nside, and the ordering in which they return."""
    old = held and held.mapping
    attributes = dict(old.without(*LEVEL_KEYS, *NSIDE_KEYS, *SCHEME_KEYS, *MARK_ATTRIBUTES).attributes) if old else {}
    attributes["grid_mapping_name"] = "healpix"
    if is_power_of_two(sky.nside):
        attributes |= {"refinement_level": np.int32(sky.nside.bit_length() - 1), "indexing_scheme": sky.ordering}
    else:  # CF has only levels
        attributes |= {"healpix_nside": np.int32(sky.nside), "healpix_order": sky.ordering}
    return Variable.of(old.name if old else "crs", (), np.zeros((), np.int32), attributes)


def _sky_coordinates(sky: SkyMap, held: ArrayMap | None, target: Arrangement, dims: tuple[str, ...]) -> list[Variable]:
    if target.kind == "faces":
        face = {"long_name": "HEALPix base pixel", **_own_attributes(sky, target)}
        described = (face, {"long_name": "row of the face"}, {"long_name": "column of the face"})
        return [
            Variable.of(dim, (dim,), np.arange(length, dtype=np.int32), attributes)
            for dim, length, attributes in zip(dims, target.shape, described, strict=True)
        ]
    name = held.index.name if held and held.index else dims[0]
    attributes = {"standard_name": "healpix_index", "units": "1", **_own_attributes(sky, target)}
    dtype = np.dtype(np.int32 if pixel_count(sky.nside) < 2**31 else np.int64)
    chunks = even_chunks(target.shape, dtype.itemsize)
    return [Variable(name, dims, target.shape, dtype, _CellNumbers(target), chunks, attributes)]


@dataclass(frozen=True)
class _CellNumbers:
    target: Arrangement

    def read(self, spans: Spans) -> Array:
        (span,), indices = spans, self.target.indices
        return numbers(span) if indices is None else indices[span.start : span.stop]


def _own_attributes(sky: SkyMap, target: Arrangement) -> dict[str, Any]:
    attributes = labels.frame_attributes(sky.frame)
    if target.kind == "faces":
        attributes |= {ORIENTATION: target.order} | ({WAS_PARTIAL: np.int32(1)} if sky.index else {})
    return attributes


def _on_grid(variable: Variable, mapping: str, attached: list[str]) -> Variable:
    names = [name for name in variable.text("coordinates").split() if name != mapping]
    coordinates = " ".join(dict.fromkeys(names + attached))
    attributes = {**variable.without(*_OF_THE_OLD_GRID).attributes, "grid_mapping": mapping, "coordinates": coordinates}
    return replace(variable, attributes=attributes)


def _attributes(sky: SkyMap, held: ArrayMap | None, target: Arrangement, mapping: str) -> dict[str, Any]:
    outdated = (*_OF_THE_OLD_GRID, *labels.FRAME_ATTRIBUTES, ORIENTATION, WAS_PARTIAL)
    attributes = {key: value for key, value in (held.attributes if held else {}).items() if key not in outdated}
    others = re.sub(r"CF-[\d.]+[ ,]*", "", str(attributes.get("Conventions", "")))
    attributes["Conventions"] = f"{_CONVENTION} {others}".strip(" ,")
    # Named here, xarray keeps it with each variable. CDO would complain of it among a variable's own coordinates.
    attributes["coordinates"] = " ".join(dict.fromkeys([*str(attributes.get("coordinates", "")).split(), mapping]))
    return attributes | _own_attributes(sky, target) | labels.card_attributes(sky, held.attributes if held else None)
