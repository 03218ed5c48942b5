"""The four ways in which a dataset declares a HEALPix grid: CF, nextGEMS, xdggs and Zarr's `dggs`."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from hpxtool.errors import InputError
from hpxtool.formats.arrays.variables import Attributes, Dataset, Variable
from hpxtool.vocabulary import MAX_NSIDE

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
class Declaration:
    """Whatever is None, the dataset does not say."""

    nside: int | None = None
    scheme: Scheme | None = None
    holder: str | None = None
    """The variable whose attributes these are."""
    dim: str | None = None
    index: str | None = None
    """The coordinate that numbers the cells."""
    ellipsoid: Any = None
    """Its name or its numbers, if the Earth is not taken for a sphere."""


def declaration_for(owner: str, dataset: Dataset, variable: Variable) -> Declaration | None:
    """The declaration that speaks for `variable`: one that it names, or else the only one."""
    for attributes in (variable.attributes, dataset.attributes):
        if isinstance(dggs := attributes.get("dggs"), Mapping):
            _check_name(owner, dggs.get("name"))
            if dggs.get("compression", "none") not in ("none", None):
                raise InputError(f"{owner} lists its cells as {dggs['compression']}, which hpxtool does not read.")
            dim, index_name = (str(dggs[key]) if dggs.get(key) else None for key in ("spatial_dimension", "coordinate"))
            return replace(_parsed(owner, dggs), dim=dim, index=index_name)
    for index in dataset.variables.values():
        if index.text("grid_name") and len(index.dims) == 1 and index.dims[0] in variable.dims:
            _check_name(owner, index.text("grid_name"))
            return replace(_parsed(owner, index.attributes), dim=index.dims[0], index=index.name)
    mappings = [each for each in dataset.variables.values() if is_mapping(each)]
    named = f"{variable.text('grid_mapping')} {variable.text('coordinates')}".replace(":", " ").split()
    mappings = [each for each in mappings if each.name in named] or mappings
    found = [replace(_parsed(owner, each.attributes), holder=each.name) for each in mappings]
    if len({(each.nside, each.scheme) for each in found}) > 1:
        found = [each for each in found if each.nside and 12 * each.nside**2 in variable.shape]
        if len({(each.nside, each.scheme) for each in found}) != 1:
            return None
    if found:
        return found[0]
    # Some writers put the keys of a mapping on the variable itself, or on the dataset.
    places = (each for each in (variable.attributes, dataset.attributes) if each.keys() & {"healpix_order"})
    return next((_parsed(owner, _prefixed(each)) for each in places), None)


def is_mapping(variable: Variable) -> bool:
    is_named = variable.text("grid_mapping_name").lower() == "healpix"
    return is_named or (variable.shape in ((), (1,)) and "healpix_nside" in variable.attributes)


def _prefixed(attributes: Attributes) -> Attributes:
    return {key: value for key, value in attributes.items() if key.startswith("healpix_")}


def _check_name(owner: str, name: Any) -> None:
    if str(name).lower() != "healpix":
        raise InputError(f"{owner} declares the grid {name}, which is not HEALPix.")


def _parsed(owner: str, attributes: Attributes) -> Declaration:
    given = {key: value for key, value in attributes.items() if value is not None}
    nsides = {key: _whole(owner, key, given[key], 1, MAX_NSIDE) for key in NSIDE_KEYS if key in given}
    for key in [key for key in LEVEL_KEYS if key in given][:1]:
        nsides[key] = 1 << _whole(owner, key, given[key], 0, 29)
    schemes = {key: _scheme(owner, key, given[key]) for key in SCHEME_KEYS if key in given}
    for found in (nsides, schemes):
        if len(set(found.values())) > 1:
            stated = " and ".join(f"{key} = {given[key]}" for key in found)
            raise InputError(f"{owner} has {stated}, which contradict each other. Mend its attributes.")
    shape = given.get("ellipsoid", given.get("reference_ellipsoid_name", given.get("inverse_flattening") or "sphere"))
    ellipsoid = None if any(word in str(shape).lower() for word in ("sphere", "radius")) else shape
    return Declaration(next(iter(nsides.values()), None), next(iter(schemes.values()), None), ellipsoid=ellipsoid)


def _whole(owner: str, key: str, value: Any, least: int, most: int) -> int:
    with suppress(TypeError, ValueError):
        if (number := float(np.asarray(value).item())).is_integer() and least <= number <= most:
            return int(number)
    raise InputError(f"{owner} has {key} = {value}, but that must be a whole number from {least} to {most}.")


def _scheme(owner: str, key: str, value: Any) -> Scheme:
    word = str(value).strip().lower()
    word = {"1": "true", "0": "false"}.get(word, word) if key == "nest" else word
    if word not in _SCHEMES or (word in ("true", "false")) != (key == "nest"):
        raise InputError(f"{owner} has {key} = {value}, which is none of ring, nested, nuniq and zuniq.")
    return _SCHEMES[word]
