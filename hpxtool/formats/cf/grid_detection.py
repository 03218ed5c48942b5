"""Finding the dimensions of a dataset that hold the sky, and their arrangement. Anything ambiguous is an error.

A dataset can declare a HEALPix grid in four ways: by the conventions of CF, nextGEMS, xdggs or Zarr's `dggs`.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, Literal, cast, get_args

import numpy as np

from hpxtool.choices import Ordering, Orientation
from hpxtool.errors import InputError, warn
from hpxtool.formats.arrays.arrangement import Arrangement
from hpxtool.formats.arrays.array_map import ordering_for_faces, ordering_from_options
from hpxtool.formats.arrays.variables import Attributes, Dataset, Variable
from hpxtool.formats.cf import cell_coordinates
from hpxtool.formats.cf.ellipsoids import read_ellipsoid
from hpxtool.formats.read_options import DEFAULT_ORDERING_ADVICE, OVERRIDE_ORDERING_ADVICE, ReadOptions
from hpxtool.geometry.ellipsoid import Ellipsoid
from hpxtool.geometry.face_arrays import canonical_orientation
from hpxtool.geometry.facets import check_ordering, is_power_of_two, nside_of, pixel_count
from hpxtool.limits import MAX_NSIDE
from hpxtool.model.cells import MultiOrderCells
from hpxtool.types import Indices

Scheme = Literal["ring", "nested", "nuniq", "zuniq"]

LEVEL_KEYS = ("refinement_level", "level", "healpix_level", "depth", "resolution", "order")
NSIDE_KEYS = ("healpix_nside", "nside")
SCHEME_KEYS = ("indexing_scheme", "healpix_order", "nest")

_SCHEMES: dict[str, Scheme] = {
    "ring": "ring",
    "nest": "nested",
    "nested": "nested",
    "nuniq": "nuniq",
    "zuniq": "zuniq",
    "true": "nested",
    "false": "ring",
}


@dataclass(frozen=True)
class GridDeclaration:
    """What a dataset states about its grid. A value is None if it is not stated."""

    nside: int | None = None
    scheme: Scheme | None = None
    mapping_name: str | None = None
    """The name of the grid mapping variable."""
    dim: str | None = None
    index: str | None = None
    """The name of the coordinate that numbers the cells."""
    ellipsoid: Ellipsoid | None = None


def declaration_for(owner: str, dataset: Dataset, variable: Variable) -> GridDeclaration | None:
    """Return the declaration that applies to `variable`: the one that it names, or else the dataset's only one."""
    for attributes in (variable.attributes, dataset.attributes):
        if isinstance(dggs := attributes.get("dggs"), Mapping):
            _check_name(owner, dggs.get("name"))
            if dggs.get("compression", "none") not in ("none", None):
                raise InputError(f"{owner} lists its cells as {dggs['compression']}, which hpxtool does not read.")
            dim, index_name = (str(dggs[key]) if dggs.get(key) else None for key in ("spatial_dimension", "coordinate"))
            return replace(_parse_declaration(owner, dggs), dim=dim, index=index_name)
    for index in dataset.variables.values():
        if index.get_text("grid_name") and len(index.dims) == 1 and index.dims[0] in variable.dims:
            _check_name(owner, index.get_text("grid_name"))
            return replace(_parse_declaration(owner, index.attributes), dim=index.dims[0], index=index.name)
    mappings = [each for each in dataset.variables.values() if is_mapping(each)]
    named = f"{variable.get_text('grid_mapping')} {variable.get_text('coordinates')}".replace(":", " ").split()
    mappings = [each for each in mappings if each.name in named] or mappings
    found = [replace(_parse_declaration(owner, each.attributes), mapping_name=each.name) for each in mappings]
    if len({(each.nside, each.scheme) for each in found}) > 1:
        found = [each for each in found if each.nside and pixel_count(each.nside) in variable.shape]
        if len({(each.nside, each.scheme) for each in found}) != 1:
            return None
    if found:
        return found[0]
    # Some writers put the keys of a mapping on the variable itself, or on the dataset.
    for attributes in (variable.attributes, dataset.attributes):
        if "healpix_order" in attributes:
            return _parse_declaration(owner, {key: attributes[key] for key in attributes if key.startswith("healpix_")})
    return None


def is_mapping(variable: Variable) -> bool:
    is_named = variable.get_text("grid_mapping_name").lower() == "healpix"
    return is_named or (variable.shape in ((), (1,)) and "healpix_nside" in variable.attributes)


def _check_name(owner: str, name: Any) -> None:
    if str(name).lower() != "healpix":
        raise InputError(f"{owner} declares the grid {name}, which is not HEALPix.")


def _parse_declaration(owner: str, attributes: Attributes) -> GridDeclaration:
    given = {key: value for key, value in attributes.items() if value is not None}
    nsides = {key: _whole_number(owner, key, given[key], 1, MAX_NSIDE) for key in NSIDE_KEYS if key in given}
    for key in [key for key in LEVEL_KEYS if key in given][:1]:
        nsides[key] = 1 << _whole_number(owner, key, given[key], 0, 29)
    schemes = {key: _scheme(owner, key, given[key]) for key in SCHEME_KEYS if key in given}
    for found in (nsides, schemes):
        if len(set(found.values())) > 1:
            stated = " and ".join(f"{key} = {given[key]}" for key in found)
            raise InputError(f"{owner} has {stated}, which contradict each other. Fix its attributes.")
    ellipsoid = read_ellipsoid(owner, given)
    return GridDeclaration(next(iter(nsides.values()), None), next(iter(schemes.values()), None), ellipsoid=ellipsoid)


def _whole_number(owner: str, key: str, value: Any, lowest: int, highest: int) -> int:
    with suppress(TypeError, ValueError):
        if (number := float(np.asarray(value).item())).is_integer() and lowest <= number <= highest:
            return int(number)
    raise InputError(f"{owner} has {key} = {value}, but that must be a whole number from {lowest} to {highest}.")


def _scheme(owner: str, key: str, value: Any) -> Scheme:
    word = str(value).strip().lower()
    word = {"1": "true", "0": "false"}.get(word, word) if key == "nest" else word
    if word not in _SCHEMES or (word in ("true", "false")) != (key == "nest"):
        raise InputError(f"{owner} has {key} = {value}, which is none of ring, nested, nuniq and zuniq.")
    return _SCHEMES[word]


ORIENTATION = "healpix_orientation"
WAS_PARTIAL = "healpix_partial"

_CELL_DIMS = ("cell", "cells", "ncells", "healpix_index", "cell_ids", "pix", "pixel", "ipix", "value", "values", "x")
_FACE_DIMS = ("face", "faces", "facet")


@dataclass(frozen=True)
class SkyDimensions:
    """The dimensions in which a variable holds the sky. Variables with equal SkyDimensions are on the same grid."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    declaration: GridDeclaration | None


@dataclass
class DatasetGrid:
    arrangement: Arrangement
    ordering: Ordering
    notes: list[str] = field(default_factory=list)
    index: Variable | None = None
    multi_order: MultiOrderCells | None = None
    """The cells, if they have several sizes."""
    was_partial: bool = False


def sky_dimensions_of(owner: str, dataset: Dataset, variable: Variable, options: ReadOptions) -> SkyDimensions | None:
    lengths = variable.lengths
    if not lengths or len(lengths) < len(variable.dims):
        return None
    declared = declaration_for(owner, dataset, variable)
    named = [dim for dim in lengths if dim.lower() in _FACE_DIMS and lengths[dim] <= 12]
    for face in named or [dim for dim in variable.dims[-3:-2] if options.orientation and lengths[dim] == 12]:
        after = variable.dims[variable.dims.index(face) + 1 :]
        square = ("y", "x") if {"y", "x"} <= lengths.keys() else after[-2:]
        if len(square) == 2:
            return SkyDimensions((face, *square), tuple(lengths[dim] for dim in (face, *square)), declared)
    dim = _cell_dim(dataset, variable, declared)
    if dim is None:
        return None
    if len(indices := _marked_indices(dataset, dim)) > 1 and not (declared and declared.index):
        declared = replace(declared or GridDeclaration(), index=_named_index(owner, variable, indices))
    return SkyDimensions((dim,), (lengths[dim],), declared)


def _named_index(owner: str, variable: Variable, indices: list[Variable]) -> str:
    """Choose among several coordinates that number the cells."""
    names = [each.name for each in indices if each.name in variable.names_in("coordinates")]
    names = names or [each.name for each in indices if each.is_dimension_coordinate]
    candidates = [each for each in indices if each.name in names] or indices
    if not all(np.array_equal(each.read(), candidates[0].read()) for each in candidates[1:]):
        raise InputError(
            f"{owner} numbers its cells differently in {' and '.join(each.name for each in candidates)}. Name just one "
            f"of them in the attribute `coordinates` of {variable.name}."
        )
    return candidates[0].name


def _cell_dim(dataset: Dataset, variable: Variable, declared: GridDeclaration | None) -> str | None:
    lengths = variable.lengths
    if declared and declared.dim:
        return declared.dim if declared.dim in lengths else None
    if numbered := [dim for dim in lengths if _marked_indices(dataset, dim)]:
        return numbered[-1]
    possible = [dim for dim in lengths if not _is_other_axis(dataset.variables.get(dim), dim)]
    named = [dim for dim in possible if dim.lower() in _CELL_DIMS and (dim != "x" or "y" not in lengths)]
    if declared and declared.nside:
        named = named or [dim for dim in possible if lengths[dim] == pixel_count(declared.nside)]
        named = named or [dim for dim in variable.dims[-1:] if dim in possible and variable.get_text("grid_mapping")]
    else:
        # A dimension of length 12 is more often months than a map of nside 1.
        full = [dim for dim in named or list(lengths)[-1:] if dim in possible and nside_of(lengths[dim])]
        named = [dim for dim in full if dim in named or lengths[dim] > 12] or (named if declared else [])
    return named[-1] if named else None


def _is_other_axis(coordinate: Variable | None, dim: str) -> bool:
    if coordinate is None:
        return dim.lower() in ("time", "lon", "lat", "longitude", "latitude")
    is_angle = any(cell_coordinates.is_position(coordinate, direction) for direction in ("east", "north"))
    return is_angle or " since " in coordinate.get_text("units") or coordinate.dtype.kind not in "iuf"


def _marked_indices(dataset: Dataset, dim: str) -> list[Variable]:
    along = (each for each in dataset.variables.values() if each.dims == (dim,))
    return [each for each in along if each.get_text("standard_name") == "healpix_index"]


def own_attributes(dataset: Dataset, sky_dims: SkyDimensions) -> Attributes:
    """Return the global attributes together with those of the sky's coordinate and of the grid mapping.

    hpxtool writes its own attributes in several places, because xarray preserves those of a coordinate.
    """
    names = (sky_dims.dims[0], sky_dims.declaration and sky_dims.declaration.mapping_name)
    coordinates = (dataset.variables[name] for name in names if name and name in dataset.variables)
    return {**dataset.attributes, **{key: value for each in coordinates for key, value in each.attributes.items()}}


def read_dataset_grid(owner: str, dataset: Dataset, sky_dims: SkyDimensions, options: ReadOptions) -> DatasetGrid:
    if len(sky_dims.dims) == 3:
        return _faces(owner, dataset, sky_dims, options)
    if options.orientation:
        raise InputError(f"{owner} holds cells along {sky_dims.dims[0]}, but --orientation is for faces.")
    (dim,), (count,), declared = sky_dims.dims, sky_dims.shape, sky_dims.declaration or GridDeclaration()
    index = _index(owner, dataset, dim, declared)
    if declared.scheme in ("nuniq", "zuniq"):
        if index is None or options.ordering == "ring":
            raise InputError(
                f"{owner} has the scheme {declared.scheme}, which needs a coordinate that lists the cells, and cannot "
                "have ring ordering."
            )
        multi_order = cell_coordinates.multi_order_cells(
            owner, declared.scheme, cell_coordinates.read_numbers(owner, index)
        )
        arrangement = Arrangement(multi_order.nside, "nested", multi_order.starts)
        return DatasetGrid(
            arrangement, "nested", index=index, multi_order=multi_order if len(multi_order.levels) > 1 else None
        )
    nside = declared.nside or nside_of(count)
    if nside is None:
        raise InputError(f"{owner} has {count:,} cells, which is not the whole sphere, but no refinement_level.")
    is_whole = count == pixel_count(nside)
    if index is None and not is_whole:
        raise InputError(
            f"{owner} declares nside {nside} ({pixel_count(nside):,} cells) but has {count:,} along {dim}, and no "
            "coordinate numbers them. Fix its grid mapping, or add a coordinate with standard_name healpix_index."
        )
    indices = None
    if index and not (is_whole and _is_counting(index)):
        indices = cell_coordinates.read_numbers(owner, index)
    notes: list[str] = []
    if index and indices is None and index.read((range(1),))[0] == 1:
        notes.append(
            f"The coordinate {index.name} of {owner} counts from 1. Subtract 1 from it before you take a part of the "
            "cells, since the numbers of a part are read as HEALPix indices."
        )
    ordering = _ordering(owner, dataset, sky_dims, nside, indices, options, notes)
    check_ordering(owner, nside, ordering)
    if indices is None:
        return DatasetGrid(Arrangement(nside, ordering), ordering, notes, index)
    return DatasetGrid(cell_coordinates.listed_arrangement(owner, nside, ordering, indices), ordering, notes, index)


def _index(owner: str, dataset: Dataset, dim: str, declared: GridDeclaration) -> Variable | None:
    if declared.index and declared.index not in dataset.variables:
        raise InputError(f"{owner} says that {declared.index} numbers its cells, but has no such variable.")
    named = (dataset.variables.get(name) for name in (declared.index or "", dim, "cell_ids"))
    found = [each for each in named if each and each.dims == (dim,)]
    return found[0] if declared.index and found else next(iter(_marked_indices(dataset, dim) or found), None)


def _is_counting(index: Variable) -> bool:
    """Return whether a coordinate only counts the cells. One that is not declared as the index may count from 1."""
    is_plain = index.is_dimension_coordinate and not index.get_text("standard_name")
    return cell_coordinates.counts_from(0, index) or (is_plain and cell_coordinates.counts_from(1, index))


def _ordering(
    owner: str,
    dataset: Dataset,
    sky_dims: SkyDimensions,
    nside: int,
    indices: Indices | None,
    options: ReadOptions,
    notes: list[str],
) -> Ordering:
    stated = cast(Ordering | None, sky_dims.declaration and sky_dims.declaration.scheme)
    if options.ordering:
        options.check_ordering(owner, stated)
        return options.ordering
    positions = cell_coordinates.positions_among(
        [each for each in dataset.variables.values() if each.dims == sky_dims.dims]
    )
    is_in_range = indices is None or (indices.min() >= 0 and indices.max() < pixel_count(nside))
    if positions is None or not is_in_range:
        if not stated and options.default_ordering:
            notes.append(f"The dataset gives no ordering. Assumed {options.default_ordering}, as you asked.")
        named = {name for each in dataset.variables.values() for name in each.names_in("grid_mapping")}
        if not (stated or options.default_ordering) and (lost := sorted(named - dataset.variables.keys())):
            raise InputError(
                f"{owner} declares no ordering, because its grid mapping {lost[0]} is missing. In xarray, call "
                f"set_coords({lost[0]!r}) on the Dataset before you take a variable from it. If the variable covers "
                f"the whole sphere, you can pass {DEFAULT_ORDERING_ADVICE} instead."
            )
        return stated or ordering_from_options(f"{owner} declares no ordering", options)
    names = " and ".join(each.name for each in positions)
    fitting = cell_coordinates.orderings_that_fit(owner, positions, nside, indices, everywhere=not stated)
    if stated:
        if fitting and stated not in fitting:
            remedy = f"`hpxtool convert --ordering {fitting[0]}`"
            warn(f"{owner} declares {stated} ordering, but its {names} match the other ordering. Try {remedy}.")
        elif not fitting and not (sky_dims.declaration and sky_dims.declaration.ellipsoid):
            warn(
                f"The {names} of {owner} are not the centres of the cells that it declares. The declared grid is used."
            )
        return stated
    if not fitting:
        raise InputError(
            f"{owner} declares no ordering, and its {names} are not the centres of HEALPix cells in either. "
            f"If it is HEALPix all the same, pass {OVERRIDE_ORDERING_ADVICE}."
        )
    notes.append(f"The dataset gives no ordering. Assumed {fitting[0]}, which matches its {names}.")
    return fitting[0]


def _faces(owner: str, dataset: Dataset, sky_dims: SkyDimensions, options: ReadOptions) -> DatasetGrid:
    declared, (count, nside, width) = sky_dims.declaration or GridDeclaration(), sky_dims.shape
    if (count, nside) != (12, width) or declared.nside not in (None, nside):
        side = declared.nside or "N"
        raise InputError(f"{owner} has faces of shape {sky_dims.shape}, but they must be (12, {side}, {side}).")
    for coordinate in filter(None, map(dataset.variables.get, sky_dims.dims)):
        if not _is_counting(coordinate):
            raise InputError(f"The faces of {owner} were flipped or moved: {coordinate.name} does not count up from 0.")
    attributes = own_attributes(dataset, sky_dims)
    stated = attributes.get(ORIENTATION)
    if stated is not None and stated not in get_args(Orientation):
        raise InputError(f"{owner} has {ORIENTATION} = {stated}, which is none of {', '.join(get_args(Orientation))}.")
    if not (stated or options.orientation):
        raise InputError(
            f"{owner} holds faces, but does not state their orientation. Convert it with `ungrid --orientation`."
        )
    orientation = canonical_orientation(options.orientation or stated)
    if stated and orientation != canonical_orientation(stated):
        warn(f"{owner} states the orientation {stated}, but its faces are read as {orientation}, as you asked.")
    recorded = declared.scheme if declared.scheme == "ring" or declared.scheme == "nested" else None
    ordering = ordering_for_faces(options, recorded)
    check_ordering(owner, nside, ordering)
    notes = []
    if not (stated or declared.nside or is_power_of_two(nside)):
        notes.append(
            f"The faces of {owner} are read as nside {nside}, which is no power of two. If they have a halo, remove it "
            "first."
        )
    return DatasetGrid(Arrangement(nside, orientation), ordering, notes, was_partial=bool(attributes.get(WAS_PARTIAL)))
