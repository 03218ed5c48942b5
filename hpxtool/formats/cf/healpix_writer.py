"""Describing a map or its faces as a dataset that follows CF 1.13, for the netCDF and Zarr writers."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from hpxtool.choices import Convention
from hpxtool.errors import OptionError
from hpxtool.formats.arrays.arrangement import Arrangement
from hpxtool.formats.arrays.array_map import ArrayMap, VariableField, unchanged_arrays
from hpxtool.formats.arrays.coordinates import bounds_of
from hpxtool.formats.arrays.encoding import FILL_ATTRIBUTES, STORED_VALUE_ATTRIBUTES, Encoding, common_dtype
from hpxtool.formats.arrays.meaning_attributes import with_meaning
from hpxtool.formats.arrays.output_blocks import rearranged_variable, variable_from_sources
from hpxtool.formats.arrays.variables import CHUNK_BYTES, Dataset, Spans, Variable
from hpxtool.formats.cf import frame_and_header
from hpxtool.formats.cf.cell_coordinates import count_up
from hpxtool.formats.cf.ellipsoids import ELLIPSOID_ATTRIBUTES, ellipsoid_attributes
from hpxtool.formats.cf.grid_detection import LEVEL_KEYS, NSIDE_KEYS, ORIENTATION, SCHEME_KEYS, WAS_PARTIAL
from hpxtool.formats.cf.names import CONVENTION, with_legal_names, without_dangling_names
from hpxtool.formats.cf.variables import axis_names, described, input_arrays, off_sky_variables, unlimited_dims
from hpxtool.geometry.facets import is_power_of_two, pixel_count
from hpxtool.geometry.ranges import contiguous_chunks
from hpxtool.model.blanks import unused_value
from hpxtool.model.converted import as_floats, as_physical, with_null
from hpxtool.model.planes import VariablePlanes, planes_by_variable
from hpxtool.model.skymap import Column, SkyMap, plane_count
from hpxtool.model.source import Source
from hpxtool.types import Array, DType


def _computed_variables(
    sky: SkyMap, arrangement: Arrangement, dims: tuple[str, ...], *, contiguous: bool
) -> Iterator[Variable]:
    names = axis_names(sky)
    for planes in planes_by_variable(sky):
        is_whole = plane_count([planes[0]]) == len(planes)
        for columns in [planes] if is_whole else [[replace(column, plane=None)] for column in planes]:
            first = columns[0]
            leading = {names[axis]: axis.length for axis in first.plane.axes} if first.plane else {}
            source_of, dtype, encoding = _encode_columns(columns, arrangement.cell_count)
            variable = variable_from_sources(
                sky, columns, source_of, leading, dtype, arrangement, dims, contiguous=contiguous
            )
            yield described(replace(variable, attributes=encoding), first, sky)


def _encode_columns(columns: Sequence[Column], pixels: int) -> tuple[Callable[[Column], Source], DType, dict[str, Any]]:
    """Return a function that gives each column one type and one blank, that type, and the attributes that decode it.

    Scaled integers stay packed.
    """
    # Planes that are loaded in batches all have the type of the first.
    samples = [columns[0]] if isinstance(columns, VariablePlanes) else list(columns)
    is_mixed = len({(column.scaling, column.source.dtype.kind == "f") for column in samples}) > 1
    samples = list(map(as_floats, samples)) if is_mixed else samples
    scaling, null, sources = samples[0].scaling, samples[0].source.null, [column.source for column in samples]
    widest = max((source.dtype for source in sources), key=lambda dtype: dtype.itemsize)
    if widest.kind != "f" and len({(source.dtype, source.null) for source in sources}) > 1:
        widest, null = unused_value(
            widest, lambda: (part for each in sources for part, _ in each.valid_values()), scaling
        )

    def with_one_null(column: Column) -> Column:
        column = as_floats(column) if is_mixed else column
        return column if widest.kind == "f" else replace(column, source=with_null(column.source, widest, null))

    is_packed = scaling and with_one_null(samples[0]).type_name == "float64"
    typed = columns if isinstance(columns, VariablePlanes) else list(map(with_one_null, samples))
    dtype = widest.newbyteorder("=") if is_packed else common_dtype(typed, pixels)

    def source_of(column: Column) -> Source:
        return (
            as_physical(with_one_null(column), dtype) if scaling and not is_packed else with_one_null(column)
        ).source

    attributes = (
        {"scale_factor": np.float64(scaling.scale), "add_offset": np.float64(scaling.zero)} if is_packed else {}
    )
    if (fill := np.nan if dtype.kind == "f" else source_of(samples[0]).null) is not None and dtype.kind != "b":
        attributes["_FillValue"] = dtype.type(fill)
    return source_of, dtype, attributes


_OLD_GRID_ATTRIBUTES = ("dggs", "zarr_conventions", "healpix_nside", "healpix_order", "healpix_level", "CDI_grid_type")


def cf_dataset(
    sky: SkyMap, arrangement: Arrangement, convention: Convention | None, *, contiguous: bool
) -> tuple[Dataset, list[str]]:
    """Return the dataset, and notes on what was renamed or left out."""
    arrays = input_arrays(sky)
    dims = arrangement.default_dims
    if len(dims) == 1 and arrays and len(arrays.sky_dims) == 1 and not arrays.sky_dims[0].startswith("axis"):
        dims = arrays.sky_dims
    mapping, dropped = _mapping(sky, arrays, convention)
    coordinates = _sky_coordinates(sky, arrays, arrangement, dims)
    # Until the names are final, another dimension may also be called x, so the sky's dimensions get placeholders.
    placeholders = tuple(f"\0{dim}" for dim in dims)
    if unchanged := unchanged_arrays(sky):
        values = list(_copied_variables(sky, unchanged, arrangement, placeholders, contiguous=contiguous))
    else:
        values = list(_computed_variables(sky, arrangement, placeholders, contiguous=contiguous))
    others, left_out = _other_variables(sky, arrays, arrangement, placeholders, contiguous)
    others = _with_plain_bounds(others, sky) if convention else others
    own = [mapping, *coordinates]
    reserved = {*dims, *(each.name for each in own)}
    variables, notes = with_legal_names([*values, *others], dict(zip(placeholders, dims, strict=True)), reserved)
    attached = [each.name for each in coordinates if not each.is_dimension_coordinate]
    variables[: len(values)] = [_on_grid(each, mapping.name, attached) for each in variables[: len(values)]]
    left_out += [f"the table {each.title}" for each in sky.auxiliary_tables]
    if left_out:
        notes.append(f"Left out {', '.join(left_out)}, which the dataset cannot hold.")
    attributes = _attributes(sky, arrays, arrangement, mapping.name)
    if dropped:
        notes.append(f"Left out {', '.join(dropped)} from the attributes of {mapping.name}, which xdggs would refuse.")
    dataset = Dataset(
        {each.name: each for each in (*own, *variables)}, attributes, unlimited_dims(sky).difference(dims)
    )
    return without_dangling_names(dataset), notes


def _copied_variables(
    sky: SkyMap, arrays: ArrayMap, arrangement: Arrangement, dims: tuple[str, ...], *, contiguous: bool
) -> Iterator[Variable]:
    columns = {each.field.variable: each for each in sky.columns if isinstance(each.field, VariableField)}
    for stored in arrays.values:
        variable = rearranged_variable(arrays, stored, arrangement, dims, contiguous=contiguous)
        variable = with_meaning(variable, columns[stored], sky, arrays.sky_dims)
        if arrays.is_bare and variable.dtype.kind == "f":
            # Readers of netCDF and Zarr do not recognise UNSEEN as a blank.
            variable = variable.astype(variable.dtype, Encoding.from_variable(arrays.owner, variable).blanks_to_nan)
            variable = replace(variable, attributes={**variable.attributes, "_FillValue": np.nan})
        yield variable


def _other_variables(
    sky: SkyMap, arrays: ArrayMap | None, arrangement: Arrangement, dims: tuple[str, ...], contiguous: bool
) -> tuple[list[Variable], list[str]]:
    """Return the variables that accompany the values, and the names of those that are outdated or cannot be copied."""
    others, left_out = off_sky_variables(sky, "bounds", "edge")
    if arrays is None:
        return others, left_out
    if (arrays.arrangement.nside, arrays.frame) != (sky.nside, sky.frame):
        return others, left_out + [f"the old cells' {each.name}" for each in arrays.coordinates]
    bounds = {each.get_text("bounds") for each in arrays.coordinates}
    for variable in arrays.coordinates:
        placed = rearranged_variable(arrays, variable, arrangement, dims, contiguous=contiguous)
        others.append(placed.move_dims_last(list(arrays.leading(variable))[-1:]) if variable.name in bounds else placed)
    return others, left_out


def _with_plain_bounds(others: list[Variable], sky: SkyMap) -> list[Variable]:
    """Give bounds the unit and calendar of their coordinate, as CF requires and CDO assumes, and no coordinates."""
    coordinates, replaced = {each.name: each for each in others if each.is_dimension_coordinate}, {}
    for axis in sky.axes:
        coordinate = coordinates.get(axis.name)
        if coordinate is None or axis.bounds is None or (edges := bounds_of(coordinate, others)) is None:
            continue
        edges = replace(edges, attributes=edges.attributes_except("coordinates"))
        shared = {key: coordinate.get_text(key) for key in ("units", "calendar")}
        if axis.unit == shared["units"] and any(edges.get_text(key) not in ("", text) for key, text in shared.items()):
            attributes = edges.attributes_except(*STORED_VALUE_ATTRIBUTES, *shared)
            attributes |= {key: text for key, text in shared.items() if text}
            edges = Variable.from_array(edges.name, edges.dims, axis.bounds, attributes)
        replaced[edges.name] = edges
    return [replaced.get(each.name, each) for each in others]


def _mapping(sky: SkyMap, arrays: ArrayMap | None, convention: Convention | None) -> tuple[Variable, list[str]]:
    """Return the grid mapping variable, and the input's attributes that `convention` has no place for.

    CDO 2.5 needs healpix_nside and healpix_order, but xdggs refuses every attribute that it does not know, and a
    second mapping. So no file serves both. For faces, the mapping records their nside and the ordering of their map.
    """
    if convention == "cf" and not is_power_of_two(sky.nside):
        raise OptionError(f"CF cannot describe nside {sky.nside}, which is no power of two. Leave out --convention cf.")
    old = arrays and arrays.mapping
    outdated = (*LEVEL_KEYS, *NSIDE_KEYS, *SCHEME_KEYS, *FILL_ATTRIBUTES, *frame_and_header.FRAME_ATTRIBUTES)
    attributes = old.attributes_except(*outdated) if old else {}
    # An ellipsoid stays, since the positions of the cells depend on it.
    needed = ("grid_mapping_name", *(ELLIPSOID_ATTRIBUTES if sky.frame.ellipsoid else ()))
    dropped = [key for key in attributes if convention == "cf" and key not in needed]
    attributes = {key: value for key, value in attributes.items() if key not in dropped}
    attributes["grid_mapping_name"] = "healpix"
    if is_power_of_two(sky.nside):
        attributes |= {"refinement_level": np.int32(sky.nside.bit_length() - 1), "indexing_scheme": sky.ordering}
    if not is_power_of_two(sky.nside) or (convention == "cdo" if convention else _is_for_cdo(sky)):
        attributes |= {
            "healpix_nside": np.int32(sky.nside),
            "healpix_order": "nest" if sky.ordering == "nested" else "ring",
        }
    if (arrays and arrays.frame.ellipsoid) != sky.frame.ellipsoid:
        attributes = {key: value for key, value in attributes.items() if key not in ELLIPSOID_ATTRIBUTES}
        attributes |= ellipsoid_attributes(sky.frame.ellipsoid) if sky.frame.ellipsoid else {}
    return Variable.from_array(old.name if old else "crs", (), np.zeros((), np.int32), attributes), dropped


def _is_for_cdo(sky: SkyMap) -> bool:
    """Return whether the input is from CDO or in its dialect."""
    field = sky.columns[0].field
    if not isinstance(field, VariableField):
        return False
    in_mapping = field.arrays.mapping.attributes if field.arrays.mapping else {}
    return bool({"healpix_nside", "CDI", "CDO"} & {*field.arrays.attributes, *in_mapping})


def _sky_coordinates(
    sky: SkyMap, arrays: ArrayMap | None, arrangement: Arrangement, dims: tuple[str, ...]
) -> list[Variable]:
    if arrangement.structure == "faces":
        face = {"long_name": "HEALPix base pixel", **_own_attributes(sky, arrangement)}
        described = (face, {"long_name": "row of the face"}, {"long_name": "column of the face"})
        return [
            Variable.from_array(dim, (dim,), np.arange(length, dtype=np.int32), attributes)
            for dim, length, attributes in zip(dims, arrangement.shape, described, strict=True)
        ]
    name = arrays.index.name if arrays and arrays.index else dims[0]
    attributes = {"standard_name": "healpix_index", "units": "1", **_own_attributes(sky, arrangement)}
    dtype = np.dtype(np.int32 if pixel_count(sky.nside) < 2**31 else np.int64)
    chunks = contiguous_chunks(arrangement.shape, dtype.itemsize, CHUNK_BYTES)
    reader = count_up if arrangement.indices is None else partial(_listed_numbers, arrangement.indices)
    return [Variable(name, dims, arrangement.shape, dtype, reader, chunks, attributes)]


def _listed_numbers(indices: Array, spans: Spans) -> Array:
    return indices[spans[0].start : spans[0].stop]


def _own_attributes(sky: SkyMap, arrangement: Arrangement) -> dict[str, Any]:
    attributes = frame_and_header.frame_attributes(sky.frame)
    if arrangement.structure == "faces":
        attributes |= {ORIENTATION: arrangement.pixel_order} | ({WAS_PARTIAL: np.int32(1)} if sky.index else {})
    return attributes


def _on_grid(variable: Variable, mapping: str, attached: list[str]) -> Variable:
    names = [name for name in variable.get_text("coordinates").split() if name != mapping]
    coordinates = " ".join(dict.fromkeys(names + attached))
    attributes = {
        **variable.attributes_except(*_OLD_GRID_ATTRIBUTES),
        "grid_mapping": mapping,
        "coordinates": coordinates,
    }
    return replace(variable, attributes=attributes)


def _attributes(sky: SkyMap, arrays: ArrayMap | None, arrangement: Arrangement, mapping: str) -> dict[str, Any]:
    outdated = (*_OLD_GRID_ATTRIBUTES, *frame_and_header.FRAME_ATTRIBUTES, ORIENTATION, WAS_PARTIAL)
    attributes = {key: value for key, value in (arrays.attributes if arrays else {}).items() if key not in outdated}
    others = re.sub(r"CF-[\d.]+[ ,]*", "", str(attributes.get("Conventions", "")))
    attributes["Conventions"] = f"{CONVENTION} {others}".strip(" ,")
    # If the mapping is named here, xarray keeps it with each variable. CDO would warn if it were in a variable's own
    # coordinates.
    attributes["coordinates"] = " ".join(dict.fromkeys([*str(attributes.get("coordinates", "")).split(), mapping]))
    return (
        attributes
        | _own_attributes(sky, arrangement)
        | frame_and_header.card_attributes(sky, arrays.attributes if arrays else None)
    )
