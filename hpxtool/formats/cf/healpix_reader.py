"""From the groups of a netCDF file or a Zarr store to a map."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from hpxtool.errors import InputError, short_list
from hpxtool.formats.arrays.array_map import ArrayMap, chosen_variables, sky_map
from hpxtool.formats.arrays.plane_sources import loaded_source
from hpxtool.formats.arrays.variables import Dataset, Variable
from hpxtool.formats.cf import attributes
from hpxtool.formats.cf.cell_coordinates import graticule_of, is_position
from hpxtool.formats.cf.grid_detection import (
    DatasetGrid,
    SkyDimensions,
    is_mapping,
    own_attributes,
    read_dataset_grid,
    sky_dimensions_of,
)
from hpxtool.formats.read_options import ReadOptions
from hpxtool.model.skymap import Field, SkyMap

_REFERENCES = ("coordinates", "bounds", "climatology")
_listed = partial(short_list, most=8)

_ELLIPSOID = "The grid is on an ellipsoid, so its latitudes are authalic: up to 0.13 degrees from geodetic ones."


def read_groups(owner: str, kind: str, groups: Mapping[str, Callable[[], Dataset]], request: ReadOptions) -> SkyMap:
    """`--hdu` names a group. Without it, the root or else the only group that has a map is read."""
    paths = list(groups)
    if request.hdu is not None:
        paths = [str(request.hdu).strip("/")]
        if paths[0] not in groups:
            known = f"Its groups are {_listed(list(groups)[1:])}." if len(groups) > 1 else "It has no groups."
            raise InputError(f"{owner} has no group {request.hdu} for --hdu. {known}")
    found = {}
    for path in paths:
        dataset = groups[path]()
        if placings := _placings(owner, dataset, request):
            found[path] = dataset, placings
            if not path:
                break
    if not found:
        raise InputError(_what_it_holds(owner, kind, groups[paths[0]]()))
    if len(found) > 1:
        raise InputError(f"{owner} has maps in the groups {_listed(list(found))}. Choose one with --hdu.")
    return _read(owner, kind, *next(iter(found.values())), request)


def has_map(owner: str, dataset: Dataset, request: ReadOptions) -> bool:
    """Whether a variable says that it is HEALPix. A length of 12 n^2 alone may be chance, as of 48 levels."""
    return any(placing.declaration for placing in _placings(owner, dataset, request).values())


def coordinate_names(dataset: Dataset) -> set[str]:
    variables = dataset.variables.values()
    lists = [dataset.attributes.get("coordinates"), *(each.text(key) for each in variables for key in _REFERENCES)]
    named = {name for text in lists if isinstance(text, str) for name in text.split()}
    return named | {each.name for each in variables if each.dims == (each.name,)}


def _placings(owner: str, dataset: Dataset, request: ReadOptions) -> dict[str, SkyDimensions]:
    """For each variable that holds values on the sky."""
    coordinates, placings = coordinate_names(dataset), {}
    for variable in dataset.variables.values():
        is_angle = len(variable.dims) != 2 and (is_position(variable, "east") or is_position(variable, "north"))
        is_index = variable.text("standard_name") == "healpix_index" or variable.name == "cell_ids"
        if is_angle or is_index or variable.name in coordinates:
            continue
        placing = None if is_mapping(variable) else sky_dimensions_of(owner, dataset, variable, request)
        if placing and not (placing.declaration and placing.declaration.index == variable.name):
            placings[variable.name] = placing
    return placings


def _read(owner: str, kind: str, dataset: Dataset, placings: dict[str, SkyDimensions], request: ReadOptions) -> SkyMap:
    notes: list[str] = []
    wanted = chosen_variables(owner, [dataset.variables[name] for name in placings], request, notes)
    placing = max((placings[each.name] for each in wanted), key=lambda each: (bool(each.declaration), each.shape))
    values = [variable for variable in wanted if placings[variable.name] == placing]
    if apart := [variable.name for variable in wanted if variable not in values]:
        if request.choices:
            raise InputError(f"{apart[0]} and {values[0].name} of {owner} lie on different grids. Choose one grid.")
        notes.append(f"Left out {_listed(apart)}: on another grid than {values[0].name}. See --column.")
    check_lengths(owner, dataset)
    grid = read_dataset_grid(owner, dataset, placing, request)
    held = _held(owner, dataset, placing, grid, values, skipped=set(placings), is_all=not request.choices)
    frame = attributes.read_frame(owner, own_attributes(dataset, placing), request)
    maker = partial(loaded_source, grid.unique.nside, grid.unique.levels) if grid.unique else None
    sky = sky_map(held, request, form=_form(kind, grid), ordering=grid.ordering, frame=frame, make_source=maker)
    if grid.unique:
        sky = replace(sky, is_multi_order=True, index=None if grid.unique.is_complete else sky.index)
    elif grid.was_partial:
        sky = replace(sky, index=Field("PIXEL", "K"))
    if zeros := [each.name for each in values if "zarr" in each.storage and each.attributes.get("_FillValue") == 0]:
        notes.append(f"In {_listed(zeros)}, 0 is the fill value, so each 0 is a blank.")
    as_axes = {
        name
        for each in held.others
        if each.dims == (each.name,) and each.is_numeric
        for name in (each.name, each.text("bounds"))
    }
    if aside := [each.name for each in held.others if each.name not in as_axes]:
        notes.append(f"Not on the sky, and so kept only in netCDF or Zarr: {_listed(aside)}.")
    notes += [_ELLIPSOID] if placing.declaration and placing.declaration.ellipsoid else []
    return attributes.with_cards(sky, dataset.attributes).noting(*notes, *grid.notes)


def _held(
    owner: str,
    dataset: Dataset,
    placing: SkyDimensions,
    grid: DatasetGrid,
    values: list[Variable],
    *,
    skipped: set[str],
    is_all: bool,
) -> ArrayMap:
    """The values, with the coordinates and the other variables that belong with them."""
    holder = placing.declaration and placing.declaration.holder
    variables = dataset.variables.values()
    of_grid = [each for each in variables if each is grid.index or each.name in (holder, *placing.dims)]
    rest = [each for each in variables if each.name not in skipped and each not in of_grid and not is_mapping(each)]
    used = {dim for variable in values for dim in variable.dims}
    kept = [each for each in rest if used.issuperset(each.dims) or (is_all and not _is_index(each))]
    bounds = {each.text(key) for each in kept for key in _REFERENCES}
    kept = [each for each in rest if each in kept or each.name in bounds]
    on_sky = [each for each in kept if set(placing.dims) <= set(each.dims) and each.is_numeric and not grid.unique]
    others = [each for each in kept if set(placing.dims).isdisjoint(each.dims)]
    values, on_sky = ([each.ending_in(placing.dims) for each in group] for group in (values, on_sky))
    mapping = dataset.variables.get(holder or "")
    if mapping is None and placing.declaration and placing.declaration.ellipsoid:
        mapping = Variable.of("crs", (), np.zeros((), np.int32), {"ellipsoid": placing.declaration.ellipsoid})
    held = ArrayMap(owner, grid.arrangement, placing.dims, values, on_sky, others, dataset.attributes)
    return replace(held, mapping=mapping, index=grid.index)


def check_lengths(owner: str, dataset: Dataset) -> None:
    """Nothing in Zarr holds its arrays to one length, as when appending to a store was cut short."""
    first: dict[str, tuple[str, int]] = {}
    for variable in dataset.variables.values():
        for dim, length in zip(variable.dims, variable.shape, strict=True):
            name, known = first.setdefault(dim, (variable.name, length))
            if known != length:
                raise InputError(f"{dim} of {owner} has length {known:,} in {name}, but {length:,} in {variable.name}.")


def _is_index(variable: Variable) -> bool:
    return variable.text("standard_name") == "healpix_index" or bool(variable.text("grid_name"))


def _form(kind: str, grid: DatasetGrid) -> str:
    if grid.arrangement.kind == "faces":
        return f"{kind} faces, {grid.arrangement.order}"
    return f"{'multi-order ' if grid.unique else 'partial ' if grid.arrangement.has_gaps else ''}{kind} map"


def _what_it_holds(owner: str, kind: str, dataset: Dataset) -> str:
    variables = [each for each in dataset.variables.values() if each.dims]
    if not variables:
        return f"{owner} is {'netCDF or HDF5' if kind == 'netCDF' else kind}, but holds no array that could be a map."
    if graticule_of(dataset):
        return f"{owner} is on a latitude-longitude grid, not HEALPix. `hpxtool reproject` makes a map of it."
    angles = [each for each in variables if is_position(each, "east") or is_position(each, "north")]
    if len(angles) > 1 and {len(each.dims) for each in angles} == {1}:
        return (
            f"{owner} has {angles[0].shape[0]:,} cells with longitudes and latitudes but no HEALPix metadata, and that "
            "is not 12 nside^2. CDO's sellonlatbox drops the metadata: cut the global file with --region."
        )
    lengths = {dim: length for each in variables for dim, length in zip(each.dims, each.shape, strict=True)}
    listed = _listed([f"{dim} {length:,}" for dim, length in lengths.items()])
    return f"{owner} is {kind}, but has no HEALPix metadata and no dimension of 12 nside^2 cells ({listed})."
