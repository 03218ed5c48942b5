"""Names that both formats take, and attributes that name only variables that are there.

The columns of any map as variables with CF attributes, and its axes as their coordinates.

A map or its faces as a dataset that follows CF 1.13, ready for either format.
"""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import count
from typing import Any

import numpy as np

from hpxtool.formats.arrays.arrangement import Arrangement
from hpxtool.formats.arrays.array_map import ABSENT, KIND, ArrayMap, VariableField, unchanged_arrays
from hpxtool.formats.arrays.encoding import MARK_ATTRIBUTES, SCALE_ATTRIBUTES, Packing, true_dtype
from hpxtool.formats.arrays.output_blocks import bundles_of, drawn, moved
from hpxtool.formats.arrays.variables import Attributes, Dataset, Spans, Variable, even_chunks
from hpxtool.formats.cf import attributes as labels
from hpxtool.formats.cf.grid_detection import LEVEL_KEYS, NSIDE_KEYS, ORIENTATION, SCHEME_KEYS, WAS_PARTIAL
from hpxtool.geometry.facets import is_power_of_two, pixel_count
from hpxtool.geometry.ranges import range_to_array
from hpxtool.model.blanks import unused_value
from hpxtool.model.converted import as_floats, as_physical, with_null
from hpxtool.model.meaning import absent_value
from hpxtool.model.skymap import Axis, Column, SkyMap, plane_count
from hpxtool.model.source import Source
from hpxtool.types import Array, DType

_LISTS = ("coordinates", "bounds", "climatology", "ancillary_variables")
# In Zarr a name is that of a folder, beside the files that describe the store.
_ILLEGAL = re.compile(r"[/\\\x00-\x1f\x7f]|^\W|\s$|^_(?=_)|(?<=^zarr)\.(?=json$)")
_LONGEST_NAME = 200


def legally_named(
    variables: list[Variable], sky_dims: dict[str, str], reserved: set[str]
) -> tuple[list[Variable], list[str]]:
    """And a note of each change. `sky_dims` names the stand-ins for those dimensions, and the grid takes `reserved`."""
    new_dims = {dim: sky_dims.get(dim) or _free(dim, reserved) for each in variables for dim in each.dims}
    taken = reserved | set(new_dims.values())
    new_names: dict[str, str] = {}
    changes = {old: new for old, new in new_dims.items() if old != new and old not in sky_dims}
    named = []
    for variable in variables:
        name = new_dims[variable.name] if variable.dims == (variable.name,) else _free(variable.name, taken)
        taken.add(name)
        new_names.setdefault(variable.name, name)
        changes |= {variable.name: name} if name != variable.name else {}
        named.append(replace(variable, name=name, dims=tuple(new_dims[dim] for dim in variable.dims)))
    named = [replace(each, attributes=_listing(each.attributes, new_names, keeps_others=True)) for each in named]
    listed = ", ".join(f"{old} is {new}" for old, new in changes.items())
    return named, [f"Some names are taken or not allowed, so {listed}."] * bool(changes)


def without_dangling_names(dataset: Dataset) -> Dataset:
    present = {name: name for name in dataset.variables}
    variables = {
        name: replace(each, attributes=_listing(each.attributes, present, keeps_others=False))
        for name, each in dataset.variables.items()
    }
    return Dataset(variables, _listing(dataset.attributes, present, keeps_others=False))


def _free(name: str, taken: Iterable[str]) -> str:
    name = _ILLEGAL.sub("_", name[:_LONGEST_NAME]) or "_"
    while name in taken:
        name += "_"
    return name


def _listing(attributes: Attributes, names: dict[str, str], *, keeps_others: bool) -> dict[str, Any]:
    changed = dict(attributes)
    for key in (key for key in _LISTS if isinstance(changed.get(key), str)):
        changed[key] = " ".join(names.get(name, name) for name in changed[key].split() if keeps_others or name in names)
        if not changed[key]:
            del changed[key]
    return changed


# What describes the stored numbers, or the old cells, and so need not be true of new values.
_OUTDATED = (*MARK_ATTRIBUTES, *SCALE_ATTRIBUTES, "valid_min", "valid_max", "valid_range", "actual_range")
_OF_FLAGS = ("flag_values", "flag_masks", "flag_meanings")


def value_variables(
    sky: SkyMap, names: dict[Axis, str], target: Arrangement, dims: tuple[str, ...], *, in_runs: bool
) -> Iterator[Variable]:
    bundles = bundles_of(sky)
    for planes in sky.variables():
        is_whole = plane_count(planes) == len(planes)
        for columns in [planes] if is_whole else [[replace(column, plane=None)] for column in planes]:
            first = columns[0]
            leading = {names[axis]: axis.length for axis in first.plane.axes} if first.plane else {}
            sources, dtype, packing = _packed(columns, target.count)
            name = first.variable if first.plane else first.name
            variable = drawn(name, sources, leading, dtype, target, dims, in_runs=in_runs, bundles=bundles)
            storage = first.field.variable.storage if isinstance(first.field, VariableField) else {}
            yield replace(variable, attributes=_described(first, dtype) | packing, storage=storage)


def axis_names(sky: SkyMap) -> dict[Axis, str]:
    """Two axes of one name, as of two columns with several values per pixel, become two dimensions."""
    names: dict[Axis, str] = {}
    for axis in sky.axes:
        choices = (f"{axis.name}_{number}" if number > 1 else axis.name for number in count(1))
        names[axis] = next(name for name in choices if name not in names.values())
    return names


def axis_variables(names: dict[Axis, str]) -> Iterator[Variable]:
    for axis, name in names.items():
        if axis.values is None:
            continue
        attributes = dict(axis.attributes) | ({"units": axis.unit} if axis.unit else {})
        if axis.bounds is not None:
            attributes["bounds"] = f"{name}_bounds"
            yield Variable.of(f"{name}_bounds", (name, "edge"), axis.bounds, {})
        yield Variable.of(name, (name,), axis.values, attributes)


def _described(column: Column, dtype: DType) -> dict[str, Any]:
    field = column.field
    if isinstance(field, VariableField):
        attributes = dict(field.variable.without(*_OUTDATED, *_OF_FLAGS * (dtype.kind == "f")).attributes)
    else:
        attributes = {"long_name": field.comment} if field.comment else {}
        # Where it has blanks, a logical column is stored as bytes.
        kind = field.kind or ("mask" if field.code == "L" and dtype.kind != "b" else None)
        attributes |= {KIND: kind} if kind else {}
    attributes.pop(ABSENT, None)
    if (absent := absent_value(column)) is not None:
        attributes[ABSENT] = np.int32(absent)
    return attributes | ({"units": field.unit} if field.unit else {})


def _packed(columns: list[Column], pixels: int) -> tuple[list[Source], DType, dict[str, Any]]:
    """Sources in one type with one blank, and the attributes that unpack them. Scaled integers stay packed."""
    if len({(column.scaling, column.source.dtype.kind == "f") for column in columns}) > 1:
        columns = [as_floats(column) for column in columns]
    scaling, sources = columns[0].scaling, [column.source for column in columns]
    widest = max((source.dtype for source in sources), key=lambda dtype: dtype.itemsize)
    if widest.kind != "f" and len({(source.dtype, source.null) for source in sources}) > 1:
        widest, null = unused_value(widest, lambda: (part for each in sources for part, _ in each.samples()), scaling)
        columns = [replace(column, source=with_null(column.source, widest, null)) for column in columns]
    attributes: dict[str, Any] = {}
    if scaling and columns[0].type_name == "float64":
        dtype = widest.newbyteorder("=")
        attributes = {"scale_factor": np.float64(scaling.scale), "add_offset": np.float64(scaling.zero)}
    else:
        dtype = np.result_type(*(true_dtype(column, pixels) for column in columns))
        columns = [as_physical(column, dtype) for column in columns] if scaling else columns
    if (fill := np.nan if dtype.kind == "f" else columns[0].source.null) is not None and dtype.kind != "b":
        attributes["_FillValue"] = dtype.type(fill)
    return [column.source for column in columns], dtype, attributes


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
    variables, notes = legally_named([*values, *beside], dict(zip(stand_ins, dims, strict=True)), reserved)
    attached = [each.name for each in coordinates if each.dims != (each.name,)]
    variables[: len(values)] = [_on_grid(each, mapping.name, attached) for each in variables[: len(values)]]
    left_out += [f"the table {each.title}" for each in sky.companions]
    notes += [f"The dataset cannot carry {', '.join(left_out)}."] * bool(left_out)
    dataset = Dataset({each.name: each for each in (*own, *variables)}, _attributes(sky, held, target, mapping.name))
    return without_dangling_names(dataset), notes


def _sky_dims(held: ArrayMap | None, target: Arrangement) -> tuple[str, ...]:
    if target.kind == "faces":
        return "face", "y", "x"
    return held.sky_dims if held and len(held.sky_dims) == 1 and not held.sky_dims[0].startswith("axis") else ("cell",)


def _values(sky: SkyMap, target: Arrangement, dims: tuple[str, ...], in_runs: bool) -> list[Variable]:
    if (origin := unchanged_arrays(sky)) is None:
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
        return range_to_array(span) if indices is None else indices[span.start : span.stop]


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
