"""Names that both formats take, and attributes that name only variables that are there."""

import re
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from hpxtool.formats.arrays.variables import Attributes, Dataset, Variable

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
