"""Names that are legal in both netCDF and Zarr, and the attributes that refer to variables by name."""

import re
from collections.abc import Container
from dataclasses import replace
from typing import Any

from hpxtool.formats.arrays.variables import Attributes, Dataset, Variable

CONVENTION = "CF-1.13"
_REFERRING_ATTRIBUTES = ("coordinates", "bounds", "climatology", "ancillary_variables")
# In Zarr a variable is a folder, beside the files that describe the store.
_ILLEGAL = re.compile(r"[/\\\x00-\x1f\x7f]|^\W|\s$|^_(?=_)|(?<=^zarr)\.(?=json$)")
_MAX_NAME_LENGTH = 200


def legal_name(name: str, taken: Container[str]) -> str:
    """Return `name` with illegal characters replaced, and with underscores appended until it is not in `taken`."""
    name = _ILLEGAL.sub("_", name[:_MAX_NAME_LENGTH]) or "_"
    while name in taken:
        name += "_"
    return name


def with_legal_names(
    variables: list[Variable], sky_dims: dict[str, str], reserved: set[str]
) -> tuple[list[Variable], list[str]]:
    """Rename variables and dimensions to legal names that are not `reserved`, and return a note that lists the changes.

    `sky_dims` gives the final name for each placeholder of a sky dimension.
    """
    new_dims = {dim: sky_dims.get(dim) or legal_name(dim, reserved) for variable in variables for dim in variable.dims}
    taken = reserved | set(new_dims.values())
    new_names: dict[str, str] = {}
    changes = {old: new for old, new in new_dims.items() if old != new and old not in sky_dims}
    renamed = []
    for variable in variables:
        name = new_dims[variable.name] if variable.is_dimension_coordinate else legal_name(variable.name, taken)
        taken.add(name)
        new_names.setdefault(variable.name, name)
        if name != variable.name:
            changes[variable.name] = name
        renamed.append(replace(variable, name=name, dims=tuple(new_dims[dim] for dim in variable.dims)))
    renamed = [
        replace(variable, attributes=_update_references(variable.attributes, new_names, keep_others=True))
        for variable in renamed
    ]
    listed = ", ".join(f"{old} to {new}" for old, new in changes.items())
    return renamed, [f"Some names are taken or not allowed. Renamed {listed}."] if changes else []


def without_dangling_names(dataset: Dataset) -> Dataset:
    """Remove from the attributes all references to variables that the dataset does not have."""
    present = {name: name for name in dataset.variables}
    variables = {
        name: replace(variable, attributes=_update_references(variable.attributes, present, keep_others=False))
        for name, variable in dataset.variables.items()
    }
    attributes = _update_references(dataset.attributes, present, keep_others=False)
    return replace(dataset, variables=variables, attributes=attributes)


def _update_references(attributes: Attributes, new_names: dict[str, str], *, keep_others: bool) -> dict[str, Any]:
    updated = dict(attributes)
    for key in _REFERRING_ATTRIBUTES:
        if isinstance(updated.get(key), str):
            # The output has no groups, so a path becomes a name.
            listed = (each if each in new_names else each.rpartition("/")[2] for each in updated[key].split())
            names = (name for name in listed if keep_others or name in new_names)
            updated[key] = " ".join(new_names.get(name, name) for name in names)
            if not updated[key]:
                del updated[key]
    return updated


def renamed(dataset: Dataset, new_names: dict[str, str]) -> Dataset:
    """Rename variables and dimensions, except where the new name is in use."""
    used = {name for each in dataset.variables.values() for name in (each.name, *each.dims)} - new_names.keys()
    new_names = {old: new for old, new in new_names.items() if new not in used}
    variables = {}
    for variable in dataset.variables.values():
        attributes = _update_references(variable.attributes, new_names, keep_others=True)
        if mapping := variable.get_text("grid_mapping"):
            attributes["grid_mapping"] = new_names.get(mapping, mapping)
        name, *dims = (new_names.get(each, each) for each in (variable.name, *variable.dims))
        variables[name] = replace(variable, name=name, dims=tuple(dims), attributes=attributes)
    attributes = _update_references(dataset.attributes, new_names, keep_others=True)
    return replace(dataset, variables=variables, attributes=attributes)
