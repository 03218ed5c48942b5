"""Writing a reprojected map as netCDF variables on a latitude-longitude grid, band by band, or on demand."""

import re
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from math import prod
from typing import Any

import numpy as np

from hpxtool.errors import InputError, emit_notes
from hpxtool.formats.arrays.variables import Dataset, Spans, Variable, spans_to_shape, spans_to_slices
from hpxtool.formats.cf.ellipsoids import ellipsoid_attributes
from hpxtool.formats.cf.frame_and_header import frame_attributes
from hpxtool.formats.cf.names import CONVENTION, legal_name, with_legal_names, without_dangling_names
from hpxtool.formats.cf.netcdf_writer import create_netcdf, storable
from hpxtool.formats.cf.variables import axis_names, described, input_arrays, off_sky_variables, unlimited_dims
from hpxtool.formats.registry import WriteTarget
from hpxtool.geometry.ranges import contiguous_chunks
from hpxtool.io.progress import byte_progress
from hpxtool.io.threads import ordered_map
from hpxtool.model.planes import with_only
from hpxtool.model.skymap import NO_NSIDE, Column, SkyMap
from hpxtool.reprojection.interpolation import WORKERS
from hpxtool.reprojection.latlon_grid import LatLonGrid
from hpxtool.reprojection.regridding import RegriddingPlan
from hpxtool.reprojection.wcs_grid import WcsGrid
from hpxtool.sky.frames import frame_title
from hpxtool.types import Array

# These attributes describe the old grid.
_OF_OLD_GRID = re.compile(
    r"_(?!FillValue).*|grid_mapping|cell_measures|CDI_grid_type|number_of_grid_in_reference|fits_.*header|Conventions"
    r"|healpix(?!_(kind|rule|weight|absent)$).*"
)
_TABLE_KEYWORD = re.compile(
    r"PIXTYPE|ORDERING|NSIDE|ORDER|NPIX|FIRSTPIX|LASTPIX|INDXSCHM|GRAIN|OBS_NPIX|BAD_DATA|EXTNAME"
)
_CHUNK_BYTES = 64 << 20  # the planes of a chunk share the work of finding their pixels
_COORDINATES = {"lat": ("latitude", "degrees_north", "Y"), "lon": ("longitude", "degrees_east", "X")}


def write_latlon(sky: SkyMap, plan: RegriddingPlan, grid: WcsGrid, target: WriteTarget) -> int:
    """Write the result that `sky` describes. The rows and columns of `grid` must be parallels and meridians."""
    eastwards = _eastwards(grid)
    dataset, values = _latlon_dataset(replace(sky, nside=NO_NSIDE), grid, eastwards)
    with (
        target.output.open_path() as path,
        byte_progress("Writing", dataset.nbytes, shown=target.progress) as advance,
    ):
        with create_netcdf(dataset, path, target.output.name) as write_block:
            for variable in (each for each in dataset.variables.values() if each not in values):
                for spans, block in variable.read_chunks():
                    write_block(variable, spans, block)
            for batch in plan.batches():
                # Either the batch is the whole map, or it has some planes of one variable.
                if batch is plan:
                    variables = [
                        variable for variable, planes in zip(values, sky.variables(), strict=True) for _ in planes
                    ]
                else:
                    names = [column.variable for column in sky.columns]
                    variables = [values[names.index(batch.results[0].variable)]] * len(batch.results)
                for at, rows, stored in _bands(batch, progress=target.progress):
                    column, variable = (sky.columns if batch is plan else batch.results)[at], variables[at]
                    plane = [range(index, index + 1) for index in (column.plane.index if column.plane else ())]
                    block = _physical(column, stored, variable)[:, eastwards]
                    write_block(variable, (*plane, rows, range(grid.shape[1])), block)
                    advance(block.nbytes)
        return path.stat().st_size


def computed_latlon(sky: SkyMap, plan: RegriddingPlan, grid: WcsGrid) -> Dataset:
    """Return what `write_latlon` would write, as variables whose planes are computed as they are read."""
    eastwards = _eastwards(grid)
    dataset, values = _latlon_dataset(replace(sky, nside=NO_NSIDE), grid, eastwards)
    inputs = [planes[0] for planes in plan.sky.variables() if not planes[0].field.is_helper]

    def read(first: Column, variable: Variable, spans: Spans) -> Array:
        batch = plan.for_map(with_only(plan.sky, first, spans[:-2]))
        planes = np.empty((len(batch.results), *grid.shape), variable.dtype)
        for at, rows, stored in _bands(batch, progress=False):
            planes[at, rows.start : rows.stop] = _physical(batch.results[at], stored, variable)[:, eastwards]
        return planes[(slice(None), *spans_to_slices(spans[-2:]))].reshape(spans_to_shape(spans))

    computed = {}
    for first, variable in zip(inputs, values, strict=True):
        depths = contiguous_chunks(variable.shape[:-2], prod(grid.shape) * variable.dtype.itemsize, _CHUNK_BYTES)
        computed[variable.name] = replace(
            variable, reader=partial(read, first, variable), chunks=(*depths, *grid.shape)
        )
    return replace(dataset, variables={**dataset.variables, **computed})


def _eastwards(grid: WcsGrid) -> slice:
    """Longitudes ascend in a dataset, whichever way the image would be drawn, unless a template gives their order."""
    lons = grid.edges_and_centres()[0]
    return slice(None, None, 1 if lons[1] > lons[0] or isinstance(grid, LatLonGrid) else -1)


def _physical(column: Column, stored: Array, variable: Variable) -> Array:
    """Return the values of a plane as its variable holds them. Each batch of integers has chosen a blank of its own."""
    values, fill = column.decode(stored, variable.dtype), variable.attributes.get("_FillValue")
    if variable.dtype.kind == "f" or fill is None:
        return values
    has_data = column.source.has_data(stored)
    if (values[has_data] == fill).any():
        raise InputError(
            f"A later plane of {column.variable} has the value {fill}, which marks the blanks of its first plane. "
            "Give the input a fill value, or choose planes with --select."
        )
    return np.where(has_data, values, fill)


def _bands(plan: RegriddingPlan, *, progress: bool) -> Iterator[tuple[int, range, Any]]:
    """Yield the index of a column, some rows, and its stored values there, until all are done."""
    with ExitStack() as stack:
        regridder = plan.start(stack, progress=progress)
        parts = [(window, batch) for batch in regridder.batches() for window in regridder.bands(batch)]
        jobs = (partial(regridder.read, *part, byte_order="=") for part in parts)
        for (window, batch), band in zip(parts, stack.enter_context(closing(ordered_map(jobs, WORKERS))), strict=True):
            yield from ((at, window.ys, stored) for at, stored in zip(batch, band, strict=True))


def _latlon_dataset(sky: SkyMap, grid: WcsGrid, eastwards: slice) -> tuple[Dataset, list[Variable]]:
    """Return the dataset, and those of its variables whose values the caller must write, one for each of the map's."""
    others = [each for each in off_sky_variables(sky, "bnds", "bnds")[0] if each.dtype.kind != "c"]
    edge_dim = legal_name("bnds", {dim for each in others for dim, length in each.lengths.items() if length != 2})
    lons, lats = grid.edges_and_centres()
    listed = (grid.lats, grid.lons) if isinstance(grid, LatLonGrid) else (None, None)
    own, dims = [], {}
    for usual, halves, axis in zip(_COORDINATES, (lats, lons[eastwards]), listed, strict=True):
        name, halves = legal_name(axis.name if axis else usual, ()), np.round(halves, 11)
        attributes = dict(zip(("standard_name", "units", "axis"), _COORDINATES[usual], strict=True))
        if sky.frame.name != "earth":
            attributes["long_name"] = f"{attributes.pop('standard_name')} ({frame_title(sky.frame)} frame)"
        centres = axis.stored if axis else halves[1::2]
        own.append(Variable.from_array(name, (name,), centres, attributes | {"bounds": f"{name}_bnds"}))
        own.append(Variable.from_array(f"{name}_bnds", (name, edge_dim), np.c_[halves[:-1:2], halves[2::2]], {}))
        dims[f"\0{usual}"] = name  # until the names are final, another dimension may also be called lat

    mapping = {}
    if (arrays := input_arrays(sky)) and arrays.frame.ellipsoid:
        mapping = {"grid_mapping": "crs"}
        attributes = {"grid_mapping_name": "latitude_longitude", **ellipsoid_attributes(arrays.frame.ellipsoid)}
        own.append(Variable.from_array("crs", (), np.zeros((), np.int32), attributes))
    values = [
        _declared(planes[0], sky, dict(zip(dims, grid.shape, strict=True)), mapping) for planes in sky.variables()
    ]
    variables, notes = with_legal_names([*values, *others], dims, {each.name for each in own})
    emit_notes(notes)
    variables = [*own, *map(storable, variables[len(values) :]), *variables[: len(values)]]
    unlimited = unlimited_dims(sky).difference(dims.values())
    dataset = without_dangling_names(
        Dataset({each.name: each for each in variables}, _global_attributes(sky), unlimited)
    )
    return dataset, list(dataset.variables.values())[-len(values) :]


def _declared(column: Column, sky: SkyMap, grid: dict[str, int], mapping: dict[str, str]) -> Variable:
    """Return the variable for a column's physical values. netCDF has unsigned integers, but no booleans."""
    source, names = column.source, axis_names(sky)
    dtype = np.dtype(np.uint8 if column.type_name == "bool" else column.type_name)
    lengths = {names[axis]: axis.length for axis in (column.plane.axes if column.plane else ())} | grid
    has_blank = source.dtype.kind == "f" or source.null is not None
    fill = {"_FillValue": column.decode(np.full(1, source.blank, source.dtype), dtype)[0]} if has_blank else {}
    variable = described(Variable.from_array("", (), np.zeros((), dtype), fill), column, sky)
    attributes = _kept_attributes(variable.attributes) | mapping
    return replace(variable, dims=tuple(lengths), shape=tuple(lengths.values()), attributes=attributes, storage={})


def _global_attributes(sky: SkyMap) -> dict[str, Any]:
    cards, arrays = [*sky.primary_cards, *sky.table_cards], input_arrays(sky)
    own = {key: value for key, value in (arrays.attributes if arrays else {}).items() if key != "coordinates"}
    from_cards = {
        card.keyword: card.value
        for card in cards
        if re.fullmatch(r"[A-Z][\w-]*", card.keyword) and not _TABLE_KEYWORD.fullmatch(card.keyword)
    }
    texts = {
        keyword: " ".join(str(card.value) for card in cards if card.keyword == keyword)
        for keyword in ("COMMENT", "HISTORY")
    }
    history = "\n".join(filter(None, (texts.pop("HISTORY"), str(own.get("history", "")))))
    from_cards = {keyword: value for keyword, value in (from_cards | texts).items() if keyword != "HISTORY"}
    return (
        {"Conventions": CONVENTION}
        | _kept_attributes(from_cards | own | {"history": history})
        | frame_attributes(sky.frame)
    )


def _kept_attributes(attributes: Mapping[str, Any]) -> dict[str, Any]:
    return {
        name: str(value) if isinstance(value, bool | complex) else value
        for name, value in attributes.items()
        if not (_OF_OLD_GRID.fullmatch(name) or value is None or (isinstance(value, str) and not value))
    }
