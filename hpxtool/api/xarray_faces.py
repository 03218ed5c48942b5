"""`map_to_faces` and `faces_to_map` for xarray objects, whose dimensions are found as in a netCDF file."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, get_args

import xarray

from hpxtool.choices import Ordering, Orientation
from hpxtool.errors import InputError, warn
from hpxtool.formats.arrays.arrangement import FACE_DIMS
from hpxtool.formats.arrays.variables import Dataset, Variable
from hpxtool.formats.cf.grid_detection import (
    ORIENTATION,
    SkyDimensions,
    own_attributes,
    read_dataset_grid,
    sky_dimensions_of,
)
from hpxtool.formats.cf.xarray_reader import as_dataset, read_dataset
from hpxtool.formats.read_options import ReadOptions
from hpxtool.geometry.face_arrays import DEFAULT_ORIENTATION, canonical_orientation
from hpxtool.io.input import source_name

Arrange = Callable[[Any], Any]
"""A function that rearranges the last axes of a numpy or Dask array."""

_DEFAULT_DIM = re.compile(r"dim_\d+")  # xarray's name for a dimension that was given none
_ADVICE = "Give the name cell to the dimension of cells, and to no other."
# The other keys of an encoding describe the old shape.
_VALUE_ENCODING = ("dtype", "_FillValue", "missing_value", "scale_factor", "add_offset", "grid_mapping")


def cells_to_faces(given: Any, arrange: Arrange, ordering: Ordering, orientation: Orientation | None) -> Any:
    """Return an array for a DataArray, and a Dataset for a Dataset, which states `orientation` if that is given."""
    owner = source_name(given)
    is_array = isinstance(given, xarray.DataArray)
    dataset, variables = _described(owner, given)
    found = _cell_dimensions(owner, dataset, variables)
    found = [each for each in found if each.dims != ("x",)] or found  # any other name for cells says more than x
    if len(names := list(dict.fromkeys(each.dims[0] for each in found))) != 1:
        if is_array and (given.ndim == 1 or all(_DEFAULT_DIM.fullmatch(str(dim)) for dim in given.dims)):
            return arrange(given.data)
        problem = (
            f"its cells could lie along {' or '.join(names)}" if names else "none is known to hold 12 nside^2 cells"
        )
        doubt = f"{owner} has the dimensions {_sizes(given)}, and {problem}."
        if not is_array or "cell" in given.dims or (names and given.dims[-1] not in names):
            raise InputError(f"{doubt} {_ADVICE}")
        faces = arrange(given.data)
        warn(f"{doubt} The last is used. {_ADVICE}")
        return faces
    (dim,), options = names, ReadOptions(ordering=ordering)
    for sky_dims in dict.fromkeys(found):
        grid = read_dataset_grid(owner, dataset, sky_dims, options)
        if grid.arrangement.indices is not None:
            raise InputError(
                f"{owner} does not hold every cell in sequence, as its coordinate along {dim} shows. Sort it, or fill "
                "the sphere with `hpxtool convert --full`."
            )
    if is_array:
        return arrange(given.transpose(..., dim).data)
    # The position in the faces takes the place of the cells' numbers, and Zarr's attribute dggs refers to them.
    result = _rearranged(owner, given.drop_vars([grid.index.name] if grid.index else []), (dim,), FACE_DIMS, arrange)
    for each in (result, *result.variables.values()):
        each.attrs = {key: value for key, value in each.attrs.items() if key not in ("dggs", ORIENTATION)}
    result.attrs |= {ORIENTATION: canonical_orientation(orientation)} if orientation else {}
    return result


def faces_to_cells(given: Any, arrange: Callable[..., Any], ordering: Ordering, orientation: Orientation | None) -> Any:
    """Return an array for a DataArray, and for a Dataset a Dataset whose attributes state `ordering`."""
    owner = source_name(given)
    dataset, variables = _described(owner, given)
    # With an orientation, a dimension of length 12 before the last two counts as the faces, whatever its name.
    for options in (ReadOptions(), ReadOptions(orientation=orientation or DEFAULT_ORIENTATION)):
        candidates = (sky_dimensions_of(owner, dataset, each, options) for each in variables)
        if found := [each for each in candidates if each and len(each.dims) == 3]:
            break
    if len({each.dims for each in found}) != 1:
        raise InputError(f"{owner} has {_sizes(given)}, but needs the dimensions face, y and x, of shape (12, N, N).")
    dims, stated = found[0].dims, {**variables[0].attributes, **own_attributes(dataset, found[0])}.get(ORIENTATION)
    stated = stated if stated in get_args(Orientation) else None
    if stated and orientation and canonical_orientation(stated) != canonical_orientation(orientation):
        warn(f"{owner} states the orientation {stated}, but its faces are read as {orientation}. See --orientation.")
    arrange = partial(arrange, orientation=orientation or stated)
    if isinstance(given, xarray.DataArray):
        return arrange(given.transpose(..., *dims).data)
    labels = [name for name, each in given.coords.items() if 0 < len(set(dims) & set(each.dims)) < 3]
    result = _rearranged(owner, given.drop_vars(labels), dims, ("cell",), arrange)
    for each in (result, *result.variables.values()):
        each.attrs = _with_ordering(each.attrs, ordering)
    return result


def _described(owner: str, given: Any) -> tuple[Dataset, list[Variable]]:
    """Return the object as the netCDF reader would see it, and its data variables."""
    dataset = read_dataset(owner, given)
    return dataset, [dataset.variables[str(name)] for name in as_dataset(given).data_vars]


def _cell_dimensions(owner: str, dataset: Dataset, variables: Sequence[Variable]) -> list[SkyDimensions]:
    """Return every reading of which dimension holds the cells.

    A file's reader prefers the last dimension if the names do not decide. Here each dimension is put last in turn, so
    that a choice by position shows as several readings.
    """
    lengths = {dim: length for variable in variables for dim, length in variable.lengths.items()}
    found = []
    for variable in variables:
        for last in lengths:
            moved = {dim: lengths[dim] for dim in sorted(lengths, key=lambda dim: dim == last)}
            probe = replace(variable, dims=tuple(moved), shape=tuple(moved.values()))
            sky_dims = sky_dimensions_of(owner, dataset, probe, ReadOptions())
            if sky_dims and len(sky_dims.dims) == 1 and sky_dims.dims[0] in variable.dims:
                found.append(sky_dims)
    return found


def _rearranged(owner: str, given: Any, old_dims: Sequence[str], new_dims: Sequence[str], arrange: Arrange) -> Any:
    """Return a copy of a Dataset in which each variable on `old_dims` ends in `new_dims` instead."""
    if taken := [dim for dim in new_dims if dim in {*given.dims, *given.variables} and dim not in old_dims]:
        raise InputError(f"{owner} already has the name {taken[0]}, which a new dimension needs. Rename it.")
    moved = {}
    for name, variable in given.variables.items():
        if set(old_dims) <= set(variable.dims):
            turned = variable.transpose(..., *old_dims)
            dims = (*turned.dims[: -len(old_dims)], *new_dims)
            encoding = {key: value for key, value in variable.encoding.items() if key in _VALUE_ENCODING}
            moved[name] = xarray.Variable(dims, arrange(turned.data), variable.attrs, encoding)
    coordinates = {name: moved.pop(name) for name in given.coords if name in moved}
    result = given.drop_vars([*moved, *coordinates]).assign(moved).assign_coords(coordinates)
    return result.copy()  # so that its attributes can be changed


def _with_ordering(attributes: Mapping[str, Any], ordering: Ordering) -> dict[str, Any]:
    """Return attributes that say nothing of faces, and that state `ordering` wherever they stated one."""
    is_nested = ordering == "nested"
    stated = {"indexing_scheme": ordering, "healpix_order": "nest" if is_nested else "ring"}
    if "nest" in attributes and str(attributes["nest"]).lower() not in (("true", "1") if is_nested else ("false", "0")):
        stated["nest"] = str(is_nested).lower()
    return {key: stated.get(key, value) for key, value in attributes.items() if key != ORIENTATION}


def _sizes(given: Any) -> str:
    return f"({', '.join(f'{dim} {length:,}' for dim, length in given.sizes.items())})"
