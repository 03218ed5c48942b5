"""Reading and writing the ellipsoid of a grid, in the attributes of CF, xdggs or Zarr's `dggs`."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from hpxtool.errors import InputError, require_extra, warn
from hpxtool.formats.arrays.variables import Attributes
from hpxtool.geometry.ellipsoid import Ellipsoid

ELLIPSOID_ATTRIBUTES = (
    *("semi_major_axis", "semi_minor_axis", "inverse_flattening", "earth_radius"),
    *("reference_ellipsoid_name", "ellipsoid", "crs_wkt", "spatial_ref"),
)
_MIN_INVERSE_FLATTENING = 5  # Saturn's is 10


def read_ellipsoid(owner: str, attributes: Attributes) -> Ellipsoid | None:
    """Return the ellipsoid that the attributes of a grid mapping declare, or None for a sphere."""
    described = attributes.get("ellipsoid")
    given, name = attributes, str(described or attributes.get("reference_ellipsoid_name") or "")
    if isinstance(described, Mapping):
        given = {key.replace("semim", "semi_m"): value for key, value in described.items()}
        name = str(given.get("name") or "")
    major, minor, inverse = (_number(owner, given, key) for key in ELLIPSOID_ATTRIBUTES[:3])
    if major and minor and inverse is None:
        inverse = major / (major - minor) if major != minor else 0
    if major is None or inverse is None:
        wkt = given.get("crs_wkt") or given.get("spatial_ref")
        is_sphere = "sphere" in name.lower() or any("radius" in key for key in given)
        if not wkt and (is_sphere or not name):
            return None
        major, inverse, name = _from_pyproj(owner, wkt, name)
    if not inverse or math.isinf(inverse):
        return None
    if not (inverse > _MIN_INVERSE_FLATTENING and 0 < major < math.inf):
        raise InputError(
            f"{owner} has an ellipsoid of size {major:g} and inverse flattening {inverse:g}. Fix its attributes."
        )
    return Ellipsoid(major, inverse, name)


def _number(owner: str, attributes: Attributes, key: str) -> float | None:
    try:
        return None if attributes.get(key) is None else float(np.asarray(attributes[key]).item())
    except (TypeError, ValueError):
        raise InputError(f"{owner} has {key} = {attributes[key]}, but that must be one number.") from None


def _from_pyproj(owner: str, wkt: Any, name: str) -> tuple[float, float, str]:
    """Return the semi-major axis, the inverse flattening and the name, from well-known text or from a name."""
    require_extra("xarray", f"{owner} names an ellipsoid", "pyproj")
    import pyproj

    try:
        found = pyproj.CRS.from_user_input(str(wkt)).ellipsoid if wkt else pyproj.crs.Ellipsoid.from_name(name)
    except pyproj.exceptions.ProjError:
        found = None
    if found is None:
        warn(f"The ellipsoid of {owner} is unknown, so a sphere is assumed. Latitudes may be wrong by 0.13 degrees.")
        return 1, 0, name
    return found.semi_major_metre, found.inverse_flattening, name or found.name


def ellipsoid_attributes(ellipsoid: Ellipsoid) -> dict[str, Any]:
    """Return the CF attributes that declare an ellipsoid."""
    sizes = {
        "semi_major_axis": float(ellipsoid.semi_major_axis),
        "inverse_flattening": float(ellipsoid.inverse_flattening),
    }
    return sizes | ({"reference_ellipsoid_name": ellipsoid.name} if ellipsoid.name else {})
