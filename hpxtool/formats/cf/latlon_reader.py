"""The variables of a dataset on an even grid of latitudes and longitudes, as images in the projection CAR."""

import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from hpxtool.errors import InputError, short_list
from hpxtool.fits.cards import COMMENTARY, Card, cards_of, comment_cards, make_card
from hpxtool.formats.arrays.arrangement import Arrangement
from hpxtool.formats.arrays.array_map import ArrayMap, chosen_variables, sky_map
from hpxtool.formats.arrays.plane_sources import Decoding, StoredPlane
from hpxtool.formats.arrays.variables import Attributes, Dataset, Variable
from hpxtool.formats.cf import attributes as labels
from hpxtool.formats.cf.cell_coordinates import degrees_of, graticule_of
from hpxtool.formats.cf.healpix_reader import check_lengths, coordinate_names, has_map
from hpxtool.formats.read_options import ReadOptions
from hpxtool.geometry.facets import Box
from hpxtool.headers.frames import axis_names, system_cards
from hpxtool.model.skymap import SkyFrame, SkyMap
from hpxtool.model.source import ImagePlane
from hpxtool.reprojection.wcs_grid import WcsGrid
from hpxtool.types import Array

_EVEN = 1e-3  # of a step
_ROUNDED = 0.05  # of a step, where the precision of float32 excuses it
_INSET = 1 - 1e-13  # many grids have a row on each pole, which must not round to beyond it
_KEYWORD = re.compile(r"[A-Z][A-Z0-9_-]{0,7}|history")


class _Run(NamedTuple):
    """Evenly spaced degrees, as the image has them."""

    first: float
    step: float
    length: int
    is_reversed: bool
    """Whether the file has them the other way round."""

    def in_file(self, span: range) -> range:
        return range(self.length - span.stop, self.length - span.start) if self.is_reversed else span


class _Plane(ImagePlane):
    def __init__(self, lons: _Run, lats: _Run, plane: StoredPlane, decoding: Decoding) -> None:
        super().__init__((lats.length, lons.length), decoding.dtype, decoding.null)
        self._lons, self._lats, self._plane, self._convert = lons, lats, plane, decoding.convert

    def read_into(self, box: Box, out: Array) -> None:
        values = self._convert(self._plane.read((self._lats.in_file(box.rows), self._lons.in_file(box.cols))))
        out[...] = values[:: -1 if self._lats.is_reversed else 1, :: -1 if self._lons.is_reversed else 1]


def read_latlon(
    owner: str, groups: Mapping[str, Callable[[], Dataset]], request: ReadOptions
) -> tuple[SkyMap, WcsGrid] | None:
    """Nothing if the root, or the group that `--hdu` names, has a HEALPix map or no such grid."""
    group = groups.get("" if request.hdu is None else str(request.hdu).strip("/"))
    if group is None or (graticule := graticule_of(dataset := group())) is None or has_map(owner, dataset, request):
        return None
    check_lengths(owner, dataset)
    lon, lat = graticule
    dims, notes = (*lat.dims, *lon.dims), list[str]()
    values, others = _variables(owner, dataset, lon, lat, request, notes)
    frame = labels.read_frame(owner, dataset.attributes, request)
    # North is up. The sky is seen from inside, and the Earth from outside.
    lons, lats = _run(owner, lon, 360, ascends=frame.name == "earth"), _run(owner, lat, 180, ascends=True)
    grid = _grid(owner, lons, lats, frame)
    attributes, ordering = _with_header(dataset.attributes), request.ordering or request.default_ordering or "ring"
    held = ArrayMap(owner, Arrangement(max(grid.shape), "ring"), dims, values, others=others, attributes=attributes)
    sky = sky_map(held, request, form="image", ordering=ordering, frame=frame, make_source=partial(_Plane, lons, lats))
    return labels.with_cards(sky, attributes).noting(*notes), grid


def _variables(
    owner: str, dataset: Dataset, lon: Variable, lat: Variable, request: ReadOptions, notes: list[str]
) -> tuple[list[Variable], list[Variable]]:
    """Those that are read from the grid, and those that lie beside it."""
    variables, coordinates, dims = dataset.variables, coordinate_names(dataset), (*lat.dims, *lon.dims)
    crossing = [each for each in variables.values() if not set(dims).isdisjoint(each.dims)]
    on_grid = [each for each in crossing if set(dims) <= set(each.dims) and each.name not in coordinates]
    if not on_grid:
        raise InputError(f"{owner} has {lat.name} and {lon.name}, but no values that lie along both.")
    values = [each.ending_in(dims) for each in chosen_variables(owner, on_grid, request, notes)]
    mappings = {each.text("grid_mapping") for each in values} & variables.keys()
    for kind in {variables[name].text("grid_mapping_name") for name in mappings} - {"", "latitude_longitude"}:
        raise InputError(f"{owner} has the grid mapping {kind}, so {lat.name} and {lon.name} are not the true ones.")
    used = {lon.name, lat.name, lon.text("bounds"), lat.text("bounds"), *(each.name for each in on_grid)}
    if (left := [each.name for each in crossing if each.name not in used]) and not request.choices:
        notes.append(f"Left out {short_list(left)}: not values on the whole grid.")
    return values, [each for each in variables.values() if each not in crossing and each.name not in mappings]


def _run(owner: str, coordinate: Variable, span: int, *, ascends: bool) -> _Run:
    """A Gaussian grid's latitudes are only nearly even, and would come out a part of a row from their places."""
    length = coordinate.shape[0]
    degrees = np.unwrap(degrees_of(owner, coordinate, range(length)), period=360)
    step = float(degrees[-1] - degrees[0]) / (length - 1) if length > 1 else 0
    rounding = 2 * np.finfo(np.float32).eps * np.abs(degrees).max(initial=0)
    allowed = np.clip(rounding, _EVEN * abs(step), _ROUNDED * abs(step))
    if not step or not (np.abs(degrees - degrees[0] - step * np.arange(length)) <= allowed).all():
        raise InputError(
            f"{owner} has too few values of {coordinate.name}, or uneven ones, as a Gaussian grid does. "
            "Remap it, as with `cdo remapcon,hpz7`."
        )
    extent = np.ptp(degrees) if span == 360 else 2 * np.abs(degrees).max()
    if extent > span + 2 * allowed:
        raise InputError(f"{owner} has {coordinate.name} from {degrees[0]:g} to {degrees[-1]:g}, beyond the sphere.")
    if np.ptp(degrees) > 360 - abs(step) / 2:  # a meridian that stands at both ends must count once
        degrees, length = degrees[:-1], length - 1
    is_reversed = (step > 0) != ascends
    first, last = degrees[[-1, 0] if is_reversed else [0, -1]].clip(*((-90, 90) if span == 180 else (-np.inf, np.inf)))
    return _Run(float(first), float(last - first) / (length - 1), length, is_reversed)


def _grid(owner: str, lons: _Run, lats: _Run, frame: SkyFrame) -> WcsGrid:
    (lon_name, lat_name), middle = axis_names(frame.name), (lons.length - 1) / 2
    facts: dict[str, str | float] = {"CTYPE1": f"{lon_name}-CAR", "CTYPE2": f"{lat_name}-CAR"}
    facts |= {"CRPIX1": middle + 1, "CRVAL1": (lons.first + middle * lons.step) % 360, "CDELT1": lons.step}
    facts |= {"CRPIX2": 1 - lats.first / lats.step, "CRVAL2": 0.0, "CDELT2": lats.step * _INSET}
    return WcsGrid(owner, cards_of(facts) + system_cards(frame), (lats.length, lons.length))


def _with_header(attributes: Attributes) -> Attributes:
    """Where we wrote a sky, its keywords became attributes. Some, such as POLCCONV, say what the values mean."""
    cards: list[Card] = []
    rest = dict(attributes)
    for key in [key for key in attributes if labels.FRAME in attributes and _KEYWORD.fullmatch(key)]:
        if key.upper() in COMMENTARY:
            cards += comment_cards(str(rest.pop(key)), key.upper())
        elif np.size(rest[key]) == 1:
            cards.append(make_card(key, np.asarray(rest.pop(key)).item()))
    return rest | labels.header_attributes([], cards)
