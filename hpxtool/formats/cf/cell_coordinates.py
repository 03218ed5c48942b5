"""The coordinates of a dataset's cells: their HEALPix indices, and their longitudes and latitudes."""

import re
from collections.abc import Sequence

import numpy as np

from hpxtool.choices import Ordering
from hpxtool.errors import InputError
from hpxtool.formats.arrays.arrangement import Arrangement
from hpxtool.formats.arrays.encoding import Encoding
from hpxtool.formats.arrays.variables import Dataset, Spans, Variable
from hpxtool.geometry.facets import is_power_of_two, pixel_count, pixel_size
from hpxtool.geometry.ranges import range_to_array, split
from hpxtool.model.cells import MultiOrderCells
from hpxtool.types import Array, Indices

CENTRE_ATTRIBUTES = {
    "lon": {"long_name": "longitude of the centre of the HEALPix cell", "units": "degrees_east"},
    "lat": {"long_name": "latitude of the centre of the HEALPix cell", "units": "degrees_north"},
}
"""The attributes of the coordinates that `Map.to_xarray` adds."""

_NAMES = {"east": ("lon", "longitude", "clon"), "north": ("lat", "latitude", "clat")}
_SAMPLE_SIZE = 4096
_CELLS_AT_ONCE = 1 << 19
_TOLERANCE = 0.25  # of a pixel


def count_up(spans: Spans) -> Array:
    """The reader of a coordinate that is known to count up from 0, and so is never stored or compared."""
    return range_to_array(spans[0])


def counts_from(first: int, coordinate: Variable) -> bool:
    """Return whether a coordinate counts up from `first`. It is compared in its own type, since ICON uses float32."""
    if coordinate.reader is count_up:
        return first == 0
    return coordinate.dtype.kind in "iuf" and all(
        np.array_equal(
            values, (range_to_array(span) + first).astype(values.dtype if values.dtype.kind == "f" else np.int64)
        )
        for (span,), values in coordinate.read_chunks()
    )


def read_numbers(owner: str, index: Variable) -> Indices:
    """Return the values of the coordinate that numbers the cells, as int64."""
    values = index.read()
    if not values.size:
        raise InputError(f"{owner} lists no cells.")
    is_exact = values.dtype.kind in "iu"
    if values.dtype.kind == "f":
        is_exact = np.array_equal(values, np.rint(values)) and np.abs(values).max() <= 2 << np.finfo(values.dtype).nmant
    if not is_exact:
        raise InputError(
            f"{index.name} in {owner} should number the cells, but its {index.dtype} values are not exact integers."
        )
    return values.astype(np.int64, copy=False)


def listed_arrangement(owner: str, nside: int, ordering: Ordering, indices: Indices) -> Arrangement:
    if (outside := indices[(indices < 0) | (indices >= pixel_count(nside))]).size:
        raise InputError(f"{owner} lists cell {outside[0]}, but nside {nside} has cells 0 to {pixel_count(nside) - 1}.")
    arrangement = Arrangement(nside, ordering, indices)
    cells = arrangement.listed_cells
    if (repeated := np.flatnonzero(cells.keys[1:] == cells.keys[:-1])).size:
        raise InputError(f"{owner} lists cell {indices[cells.values[repeated[0]]]} more than once.")
    return arrangement


def multi_order_cells(owner: str, scheme: str, unique: Indices) -> MultiOrderCells:
    cells = MultiOrderCells(unique, scheme)
    if cells.invalid.size:
        raise InputError(f"{owner} lists cell {cells.invalid[0]}, which is not a valid {scheme} number.")
    if pair := cells.overlapping():
        raise InputError(f"{owner} has cells that overlap, such as {pair[0]} in {scheme}.")
    return cells


def is_position(variable: Variable, direction: str) -> bool:
    """Return whether a variable holds longitudes (direction "east") or latitudes (direction "north")."""
    names, units = _NAMES[direction], variable.get_text("units").lower()
    is_named = variable.name.lower() in names or variable.get_text("standard_name") == names[1]
    has_units = re.fullmatch(rf"degrees?[_ ]?({direction}|{direction[0]})", units) is not None
    return variable.dtype.kind in "iuf" and (is_named or has_units)


def positions_among(variables: Sequence[Variable]) -> tuple[Variable, Variable] | None:
    """Return the first longitudes and the first latitudes among the variables, if there are both."""
    lon, lat = (next((each for each in variables if is_position(each, direction)), None) for direction in _NAMES)
    return (lon, lat) if lon and lat else None


def graticule_of(dataset: Dataset) -> tuple[Variable, Variable] | None:
    """Return the longitudes and the latitudes of a dataset, if each has a dimension of its own."""
    vectors = [each for each in dataset.variables.values() if len(each.dims) == 1]
    found = positions_among(sorted(vectors, key=lambda each: not each.is_dimension_coordinate))
    return found if found and found[0].dims != found[1].dims else None


def orderings_that_fit(
    owner: str, positions: tuple[Variable, Variable], nside: int, indices: Indices | None, *, everywhere: bool
) -> list[Ordering]:
    """Return the orderings in which the cell centres match the coordinates.

    Without `everywhere`, only a sample is compared.
    """
    import healpy  # slow to import, and most datasets have no positions

    cells = range(positions[0].shape[0])
    fitting: list[Ordering] = ["ring", "nested"] if is_power_of_two(nside) else ["ring"]
    for span in split(cells, _CELLS_AT_ONCE) if everywhere else [cells[len(cells) // 2 :][:_SAMPLE_SIZE]]:
        lon, lat = (degrees_of(owner, each, span) for each in positions)
        pixels = range_to_array(span) if indices is None else indices[span.start : span.stop]
        for ordering in list(fitting):
            centre_lon, centre_lat = healpy.pix2ang(nside, pixels, nest=ordering == "nested", lonlat=True)
            east = ((lon - centre_lon + 180) % 360 - 180) * np.cos(np.radians(centre_lat))
            if not (np.hypot(east, lat - centre_lat) < _TOLERANCE * pixel_size(nside)).all():
                fitting.remove(ordering)
        if not fitting:
            break
    return fitting


def degrees_of(owner: str, position: Variable, span: range) -> Array:
    values: Array = Encoding.from_variable(owner, position).apply_scaling(position.read((span,))).astype(np.float64)
    return np.degrees(values) if position.get_text("units").lower().startswith("rad") else values
