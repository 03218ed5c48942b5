"""Reading a HEALPix map from the groups of a netCDF file or a Zarr store."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from hpxtool.errors import InputError, short_list
from hpxtool.formats.arrays.array_map import ArrayMap, arrays_to_map, chosen_variables
from hpxtool.formats.arrays.plane_sources import load_plane_source
from hpxtool.formats.arrays.variables import Dataset, Variable
from hpxtool.formats.cf import frame_and_header
from hpxtool.formats.cf.cell_coordinates import CENTRE_ATTRIBUTES, graticule_of, is_position
from hpxtool.formats.cf.ellipsoids import ellipsoid_attributes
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

_ELLIPSOID_NOTE = (
    "The grid is on an ellipsoid. Positions and regions are taken as geodetic, but the latitudes of an exact image or "
    "a HiPS are authalic, which differs by up to 0.13 degrees."
)


def read_groups(
    owner: str, form: str, groups: Mapping[str, Callable[[], Dataset]], options: ReadOptions, *, whole: bool
) -> SkyMap:
    """Read the group that `--hdu` names.

    By default, read the root if it has a map, and otherwise the only group that has one.
    `whole` says that the command will read the whole sky.
    """
    paths = list(groups)
    if isinstance(options.hdu, tuple):
        raise InputError(f"{owner} is {form}, of which --hdu chooses one group. Only FITS HDUs can be read as a cube.")
    if options.hdu is not None:
        paths = [str(options.hdu).strip("/")]
        if paths[0] not in groups:
            known = f"Its groups are {_listed(list(groups)[1:])}." if len(groups) > 1 else "It has no groups."
            raise InputError(f"{owner} has no group {options.hdu} for --hdu. {known}")
    found = {}
    for path in paths:
        dataset = groups[path]()
        if dims_by_variable := _variables_on_sky(owner, dataset, options):
            found[path] = dataset, dims_by_variable
            if not path:
                break
    if not found:
        raise InputError(_describe_non_map(owner, form, groups[paths[0]]()))
    if len(found) > 1:
        raise InputError(f"{owner} has maps in the groups {_listed(list(found))}. Choose one with --hdu.")
    return _read(owner, form, *next(iter(found.values())), options, whole)


def has_map(owner: str, dataset: Dataset, options: ReadOptions) -> bool:
    """Return whether any variable is declared to be HEALPix.

    A length of 12 nside^2 is not enough, because another axis may have it by chance, such as 48 vertical levels.
    """
    return any(sky_dims.declaration for sky_dims in _variables_on_sky(owner, dataset, options).values())


def coordinate_names(dataset: Dataset) -> set[str]:
    variables = dataset.variables.values()
    lists = [dataset.attributes.get("coordinates"), *(each.get_text(key) for each in variables for key in _REFERENCES)]
    named = {path.rpartition("/")[2] for text in lists if isinstance(text, str) for path in text.split()}
    return named | {each.name for each in variables if each.is_dimension_coordinate}


def _variables_on_sky(owner: str, dataset: Dataset, options: ReadOptions) -> dict[str, SkyDimensions]:
    """Return the sky dimensions of each variable that holds values on the sky, by name."""
    coordinates, dims_by_variable = coordinate_names(dataset), {}
    for variable in dataset.variables.values():
        is_angle = len(variable.dims) != 2 and (is_position(variable, "east") or is_position(variable, "north"))
        is_index = variable.get_text("standard_name") == "healpix_index" or variable.name == "cell_ids"
        if is_angle or is_index or variable.name in coordinates:
            continue
        sky_dims = None if is_mapping(variable) else sky_dimensions_of(owner, dataset, variable, options)
        if sky_dims and not (sky_dims.declaration and sky_dims.declaration.index == variable.name):
            dims_by_variable[variable.name] = sky_dims
    return dims_by_variable


def _read(
    owner: str,
    form: str,
    dataset: Dataset,
    dims_by_variable: dict[str, SkyDimensions],
    options: ReadOptions,
    whole: bool,
) -> SkyMap:
    notes: list[str] = []
    candidates = {dataset.variables[name]: each.dims for name, each in dims_by_variable.items()}
    found = chosen_variables(owner, candidates, options, notes)
    wanted = [each for each in found if not (each.chosen and each.chosen.is_helper)]
    sky_dims = max(
        (dims_by_variable[each.name] for each in wanted), key=lambda each: (bool(each.declaration), each.shape)
    )
    values = [variable for variable in found if dims_by_variable[variable.name] == sky_dims]
    if elsewhere := [variable.name for variable in wanted if variable not in values]:
        if options.columns:
            raise InputError(f"{elsewhere[0]} and {values[0].name} of {owner} lie on different grids. Choose one grid.")
        notes.append(
            f"Left out {_listed(elsewhere)}: not on the grid of {values[0].name}. Choose variables with --column."
        )
    check_lengths(owner, dataset)
    grid = read_dataset_grid(owner, dataset, sky_dims, options)
    centres = [name for name, each in dataset.variables.items() if each.attributes == CENTRE_ATTRIBUTES.get(name)]
    skipped = {*dims_by_variable, *(centres if form == "xarray" else ())}
    arrays = _collect_arrays(owner, dataset, sky_dims, grid, values, skipped=skipped, is_all=not options.columns)
    attributes = own_attributes(dataset, sky_dims)
    frame = frame_and_header.read_frame(owner, attributes, options)
    if frame.name == "earth" and sky_dims.declaration:
        frame = replace(frame, ellipsoid=sky_dims.declaration.ellipsoid)
    maker = partial(load_plane_source, grid.multi_order.nside, grid.multi_order.levels) if grid.multi_order else None
    arrays = replace(arrays, will_read_sky=whole)
    sky = arrays_to_map(arrays, options, form=_form(form, grid), ordering=grid.ordering, frame=frame, make_source=maker)
    as_axes = {
        name
        for each in arrays.others
        if each.is_dimension_coordinate and each.dtype.kind not in "mV"
        for name in (each.name, *each.names_in("bounds"), *each.names_in("climatology"))
    }
    kept = [
        each for each in arrays.others if not any(axis.collapsed_by and axis.name in each.dims for axis in sky.axes)
    ]
    # xarray's `sel` leaves a scalar coordinate, which would otherwise give nearly every call a note.
    if off_sky := [each.name for each in kept if each.name not in as_axes and (each.dims or form != "xarray")]:
        notes.append(
            f"These variables are not on the sky, so only a netCDF or Zarr output keeps them: {_listed(off_sky)}."
        )
    notes += [_ELLIPSOID_NOTE] if frame.ellipsoid else []
    if grid.multi_order:
        sky = replace(sky, is_multi_order=True, index=None if grid.multi_order.is_complete else sky.index)
    elif grid.was_partial:
        sky = replace(sky, index=Field("PIXEL", "K"))
    sky = frame_and_header.with_cards(sky, dataset.attributes)
    return frame_and_header.with_convention(sky, attributes).with_notes(*notes, *grid.notes)


def _collect_arrays(
    owner: str,
    dataset: Dataset,
    sky_dims: SkyDimensions,
    grid: DatasetGrid,
    values: list[Variable],
    *,
    skipped: set[str],
    is_all: bool,
) -> ArrayMap:
    """Return `values` together with the coordinates and other variables that belong with them."""
    mapping_name = sky_dims.declaration and sky_dims.declaration.mapping_name
    variables = dataset.variables.values()
    of_grid = [each for each in variables if each is grid.index or each.name in (mapping_name, *sky_dims.dims)]
    rest = [each for each in variables if each.name not in skipped and each not in of_grid and not is_mapping(each)]
    used = {dim for variable in values for dim in variable.dims}
    indices = [each for each in rest if each.get_text("standard_name") == "healpix_index" or each.get_text("grid_name")]
    kept = [each for each in rest if used.issuperset(each.dims) or (is_all and each not in indices)]
    bounds = {name for each in kept for key in ("bounds", "climatology") for name in each.names_in(key)}
    bounds |= {each.get_text("coordinates") for each in kept}
    kept = [each for each in rest if each in kept or each.name in bounds]
    on_sky = [
        each for each in kept if set(sky_dims.dims) <= set(each.dims) and each.is_numeric and not grid.multi_order
    ]
    others = [each for each in kept if set(sky_dims.dims).isdisjoint(each.dims)]
    values, on_sky = ([each.move_dims_last(sky_dims.dims) for each in group] for group in (values, on_sky))
    mapping = dataset.variables.get(mapping_name or "")
    if mapping is None and (ellipsoid := sky_dims.declaration and sky_dims.declaration.ellipsoid):
        mapping = Variable.from_array("crs", (), np.zeros((), np.int32), ellipsoid_attributes(ellipsoid))
    arrays = ArrayMap(owner, grid.arrangement, sky_dims.dims, values, on_sky, others, dataset.attributes)
    return replace(arrays, mapping=mapping, index=grid.index, unlimited_dims=dataset.unlimited_dims)


def check_lengths(owner: str, dataset: Dataset) -> None:
    """Check that each dimension has one length. Zarr does not enforce this, and an interrupted append can break it."""
    first: dict[str, tuple[str, int]] = {}
    for variable in dataset.variables.values():
        for dim, length in zip(variable.dims, variable.shape, strict=True):
            name, known = first.setdefault(dim, (variable.name, length))
            if known != length:
                raise InputError(f"{dim} of {owner} has length {known:,} in {name}, but {length:,} in {variable.name}.")


def _form(form: str, grid: DatasetGrid) -> str:
    if grid.arrangement.structure == "faces":
        return f"{form} faces, {grid.arrangement.pixel_order}"
    return f"{'multi-order ' if grid.multi_order else 'partial ' if grid.arrangement.is_partial else ''}{form} map"


def _describe_non_map(owner: str, form: str, dataset: Dataset) -> str:
    """Return an error message that says what a dataset without a map holds."""
    variables = [each for each in dataset.variables.values() if each.dims]
    form = "netCDF or HDF5" if form == "netCDF" and not variables else form
    subject = owner if form == "xarray" else f"{owner} is {form}, but"
    if not variables:
        return f"{subject} holds no array that could be a map."
    if graticule_of(dataset):
        return f"{owner} is on a latitude-longitude grid, not HEALPix. `hpxtool reproject` converts it to a map."
    angles = [each for each in variables if is_position(each, "east") or is_position(each, "north")]
    if len(angles) > 1 and {len(each.dims) for each in angles} == {1}:
        return (
            f"{owner} has {angles[0].shape[0]:,} cells with longitudes and latitudes but no HEALPix metadata, and that "
            "is not 12 nside^2. CDO's sellonlatbox drops the metadata: cut the global file with --region."
        )
    lengths = {dim: length for each in variables for dim, length in zip(each.dims, each.shape, strict=True)}
    listed = _listed([f"{dim} {length:,}" for dim, length in lengths.items()])
    return f"{subject} has no HEALPix metadata and no dimension of 12 nside^2 cells ({listed})."
