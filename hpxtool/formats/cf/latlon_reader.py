"""Reading a dataset on a latitude-longitude grid: its variables as images in the CAR projection, or just its grid."""

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from hpxtool.errors import InputError, short_list
from hpxtool.fits.cards import COMMENTARY, Card, cards_of, comment_cards, make_card
from hpxtool.formats.arrays.arrangement import Arrangement
from hpxtool.formats.arrays.array_map import ArrayMap, arrays_to_map, chosen_variables
from hpxtool.formats.arrays.encoding import Encoding
from hpxtool.formats.arrays.plane_sources import StoredPlane
from hpxtool.formats.arrays.variables import Attributes, Dataset, Variable
from hpxtool.formats.cf import frame_and_header
from hpxtool.formats.cf.cell_coordinates import degrees_of, graticule_of
from hpxtool.formats.cf.healpix_reader import check_lengths, coordinate_names, has_map
from hpxtool.formats.read_options import ReadOptions
from hpxtool.geometry.facets import Box
from hpxtool.headers.frames import axis_names, system_cards
from hpxtool.model.skymap import NO_NSIDE, SkyFrame, SkyMap
from hpxtool.model.source import ImageShape, Source
from hpxtool.reprojection.latlon_grid import LatLonGrid, ListedAxis
from hpxtool.reprojection.wcs_grid import WcsGrid
from hpxtool.types import Array

_SPACING_TOLERANCE = 1e-3  # as a fraction of a step
_FLOAT32_TOLERANCE = 0.05  # as a fraction of a step, where the precision of float32 explains the error
_POLAR_REACH = 0.9  # of a step
_INSET = 1 - 1e-13  # many grids have a row on each pole, which rounding must not move beyond the pole
_KEYWORD = re.compile(r"[A-Z][A-Z0-9_-]{0,7}|history")


class _EvenAxis(NamedTuple):
    """Evenly spaced degrees, in the order of the image."""

    first: float
    step: float
    length: int
    is_reversed: bool
    """Whether the file stores them in the opposite order."""

    def in_file(self, span: range) -> range:
        return range(self.length - span.stop, self.length - span.start) if self.is_reversed else span


class _LatLonPlane(Source):
    def __init__(self, lons: _EvenAxis, lats: _EvenAxis, plane: StoredPlane) -> None:
        super().__init__(ImageShape(lats.length, lons.length), plane.dtype, plane.null)
        self._lons, self._lats, self._plane = lons, lats, plane

    def read_into(self, box: Box, out: Array) -> None:
        values = self._plane.read((self._lats.in_file(box.rows), self._lons.in_file(box.cols)))
        out[...] = values[:: -1 if self._lats.is_reversed else 1, :: -1 if self._lons.is_reversed else 1]


def read_latlon(
    owner: str, groups: Mapping[str, Callable[[], Dataset]], options: ReadOptions, *, whole: bool
) -> tuple[SkyMap, WcsGrid] | None:
    """Read the root, or the group that `--hdu` names.

    Return None if it has a HEALPix map or no latitude-longitude grid.
    """
    group = groups.get("" if options.hdu is None else str(options.hdu).strip("/"))
    if group is None or (graticule := graticule_of(dataset := group())) is None or has_map(owner, dataset, options):
        return None
    check_lengths(owner, dataset)
    lon, lat = graticule
    dims, notes = (*lat.dims, *lon.dims), list[str]()
    values, others = _variables(owner, dataset, lon, lat, options, notes)
    frame = frame_and_header.read_frame(owner, dataset.attributes, options)
    # North is up. The sky is seen from inside, and the Earth from outside.
    remedy = "Remap it, as with `cdo remapcon,hpz7`."
    lons = _even_axis(owner, lon, 360, remedy, ascends=frame.name == "earth")
    lats = _even_axis(owner, lat, 180, remedy, ascends=True)
    grid = _grid(owner, lons, lats, frame)
    attributes, ordering = _with_header(dataset.attributes), options.ordering or options.default_ordering or "ring"
    arrays = ArrayMap(
        owner, Arrangement(NO_NSIDE, "ring"), dims, values, others=others, attributes=attributes, will_read_sky=whole
    )
    arrays = replace(arrays, unlimited_dims=dataset.unlimited_dims)
    sky = arrays_to_map(
        arrays, options, form="image", ordering=ordering, frame=frame, make_source=partial(_LatLonPlane, lons, lats)
    )
    return frame_and_header.with_cards(sky, attributes).with_notes(*notes), grid


def read_template(owner: str, dataset: Dataset, input_frame: SkyFrame, *, needs_wcs: bool) -> WcsGrid:
    """Return a dataset's grid for `--like`. A dataset that states no frame is taken to be in that of the input."""
    if (graticule := graticule_of(dataset)) is None:
        raise InputError(
            f"--like {owner} has no longitudes and latitudes in its root group, each with a dimension of its own."
        )
    lon, lat = graticule
    on_grid = [each for each in dataset.variables.values() if {*lon.dims, *lat.dims} <= set(each.dims)]
    _check_mappings(owner, dataset, on_grid, lon, lat)
    frame = input_frame.geodetic
    if frame_and_header.FRAME in dataset.attributes:
        frame = frame_and_header.read_frame(owner, dataset.attributes, ReadOptions())
    if not needs_wcs:
        return LatLonGrid(_listed_axis(owner, dataset, lon, 360), _listed_axis(owner, dataset, lat, 180), frame)
    remedy = "A FITS image cannot have this grid, so name an OUTPUT that ends in .nc."
    lons = _even_axis(owner, lon, 360, remedy, ascends=frame.name == "earth")
    return _grid(owner, lons, _even_axis(owner, lat, 180, remedy, ascends=True), frame)


def _listed_axis(owner: str, dataset: Dataset, coordinate: Variable, span: int) -> ListedAxis:
    """Return the longitudes (with a `span` of 360) or the latitudes (180) of a template, and their cells' edges."""
    given = degrees_of(owner, coordinate, range(coordinate.shape[0]))
    centres = np.unwrap(given, period=360) if span == 360 else given
    steps = np.diff(centres)
    if not (steps.size and ((steps > 0).all() or (steps < 0).all())):
        raise InputError(f"--like {owner} needs at least two values of {coordinate.name}, which ascend or descend.")
    if (np.ptp(centres) if span == 360 else 2 * np.abs(centres).max()) > span + _SPACING_TOLERANCE * abs(steps[0]):
        raise InputError(f"{owner} has {coordinate.name} from {given[0]:g} to {given[-1]:g}, beyond the sphere.")
    edges = _stated_edges(owner, dataset, coordinate, centres)
    if edges is None:
        edges = np.r_[centres[0] - steps[0] / 2, centres[:-1] + steps / 2, centres[-1] + steps[-1] / 2]
        if span == 180:
            # The outer rows of a Gaussian grid lie about 0.77 of a step from the poles, which their cells reach.
            is_polar = 90 - np.abs(centres[[0, -1]]) < _POLAR_REACH * np.abs(steps[[0, -1]])
            is_polar &= centres[[0, -1]] * steps[0] * [-1, 1] > 0
            edges[[0, -1]] = np.where(is_polar, np.copysign(90, centres[[0, -1]]), edges[[0, -1]])
    if span == 180:
        edges = edges.clip(-90, 90)
    elif (surplus := np.ptp(edges) - 360) > -_FLOAT32_TOLERANCE * np.abs(steps).min():
        # The cells go round exactly once, even if a meridian is listed at both ends.
        edges[[0, -1]] += np.sign(steps[0]) * surplus * np.array([0.5, -0.5])
    is_as_stored = coordinate.dtype.kind == "f" and np.array_equal(stored := coordinate.read(), given)
    return ListedAxis(coordinate.name, stored if is_as_stored else given, centres, edges)


def _stated_edges(owner: str, dataset: Dataset, coordinate: Variable, centres: Array) -> Array | None:
    """Return the edges from a coordinate's bounds, if it has any."""
    bounds = dataset.variables.get(coordinate.get_text("bounds"))
    if bounds is None or bounds.shape != (len(centres), 2) or not bounds.is_numeric:
        return None
    degrees = Encoding.from_variable(owner, bounds).apply_scaling(bounds.read()).astype(np.float64)
    unit = bounds.get_text("units") or coordinate.get_text("units")
    degrees = np.degrees(degrees) if unit.lower().startswith("rad") else degrees
    degrees -= 360 * np.round((degrees - centres[:, None]) / 360)
    starts, stops = np.sort(degrees, axis=1).T[:: 1 if centres[1] > centres[0] else -1]
    slack = _FLOAT32_TOLERANCE * np.abs(np.diff(centres)).min()
    if not (
        (np.abs(starts[1:] - stops[:-1]) <= slack).all() and ((centres - starts) * (centres - stops) <= slack**2).all()
    ):
        raise InputError(f"The cells that {bounds.name} gives in {owner} overlap, have gaps, or miss their centres.")
    return np.append(starts, stops[-1])


def _check_mappings(owner: str, dataset: Dataset, values: list[Variable], lon: Variable, lat: Variable) -> set[str]:
    """Return the names of the grid mappings of `values`, which must leave the coordinates geographic."""
    mappings = {each.get_text("grid_mapping") for each in values} & dataset.variables.keys()
    names = {dataset.variables[name].get_text("grid_mapping_name") for name in mappings}
    for mapping_name in names - {"", "latitude_longitude"}:
        raise InputError(
            f"{owner} has the grid mapping {mapping_name}, so {lat.name} and {lon.name} are not geographic coordinates."
        )
    return mappings


def _variables(
    owner: str, dataset: Dataset, lon: Variable, lat: Variable, options: ReadOptions, notes: list[str]
) -> tuple[list[Variable], list[Variable]]:
    """Return the chosen variables on the grid, and the variables that do not depend on the grid."""
    variables, coordinates, dims = dataset.variables, coordinate_names(dataset), (*lat.dims, *lon.dims)
    along_grid = [each for each in variables.values() if not set(dims).isdisjoint(each.dims)]
    on_grid = [each for each in along_grid if set(dims) <= set(each.dims) and each.name not in coordinates]
    if not on_grid:
        raise InputError(f"{owner} has {lat.name} and {lon.name}, but no values that lie along both.")
    values = [
        each.move_dims_last(dims) for each in chosen_variables(owner, dict.fromkeys(on_grid, dims), options, notes)
    ]
    mappings = _check_mappings(owner, dataset, values, lon, lat)
    used = {lon.name, lat.name, lon.get_text("bounds"), lat.get_text("bounds"), *(each.name for each in on_grid)}
    if (left := [each.name for each in along_grid if each.name not in used]) and not options.columns:
        notes.append(f"Left out {short_list(left)}: not defined on the whole grid.")
    return values, [each for each in variables.values() if each not in along_grid and each.name not in mappings]


def _even_axis(owner: str, coordinate: Variable, span: int, remedy: str, *, ascends: bool) -> _EvenAxis:
    """Check that a coordinate is evenly spaced. Treating a Gaussian grid as even would misplace its rows."""
    length = coordinate.shape[0]
    degrees = np.unwrap(degrees_of(owner, coordinate, range(length)), period=360)
    step = float(degrees[-1] - degrees[0]) / (length - 1) if length > 1 else 0
    rounding = 2 * np.finfo(np.float32).eps * np.abs(degrees).max(initial=0)
    allowed = np.clip(rounding, _SPACING_TOLERANCE * abs(step), _FLOAT32_TOLERANCE * abs(step))
    if not step or not (np.abs(degrees - degrees[0] - step * np.arange(length)) <= allowed).all():
        raise InputError(
            f"{owner} has too few values of {coordinate.name}, or uneven ones, as a Gaussian grid does. {remedy}"
        )
    extent = np.ptp(degrees) if span == 360 else 2 * np.abs(degrees).max()
    if extent > span + 2 * allowed:
        raise InputError(f"{owner} has {coordinate.name} from {degrees[0]:g} to {degrees[-1]:g}, beyond the sphere.")
    if np.ptp(degrees) > 360 - abs(step) / 2:  # a meridian that appears at both ends must count only once
        degrees, length = degrees[:-1], length - 1
    is_reversed = (step > 0) != ascends
    first, last = degrees[[-1, 0] if is_reversed else [0, -1]].clip(*((-90, 90) if span == 180 else (-np.inf, np.inf)))
    return _EvenAxis(float(first), float(last - first) / (length - 1), length, is_reversed)


def _grid(owner: str, lons: _EvenAxis, lats: _EvenAxis, frame: SkyFrame) -> WcsGrid:
    (lon_name, lat_name), middle = axis_names(frame.name), (lons.length - 1) / 2
    wcs: dict[str, str | float] = {"CTYPE1": f"{lon_name}-CAR", "CTYPE2": f"{lat_name}-CAR"}
    wcs |= {"CRPIX1": middle + 1, "CRVAL1": (lons.first + middle * lons.step) % 360, "CDELT1": lons.step}
    wcs |= {"CRPIX2": 1 - lats.first / lats.step, "CRVAL2": 0.0, "CDELT2": lats.step * _INSET}
    return WcsGrid.of_cards(owner, cards_of(wcs) + system_cards(frame), (lats.length, lons.length))


def _with_header(attributes: Attributes) -> Attributes:
    """Restore the FITS keywords that hpxtool stored as attributes.

    Some keywords, such as POLCCONV, affect the meaning of values.
    """
    cards: list[Card] = []
    rest = dict(attributes)
    for key in [key for key in attributes if frame_and_header.FRAME in attributes and _KEYWORD.fullmatch(key)]:
        if key.upper() in COMMENTARY:
            cards += comment_cards(str(rest.pop(key)), key.upper())
        elif np.size(rest[key]) == 1:
            cards.append(make_card(key, np.asarray(rest.pop(key)).item()))
    return rest | frame_and_header.header_attributes([], cards)
