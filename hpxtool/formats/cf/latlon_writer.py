"""A variable for each of the map's, written band by band."""

import re
from collections.abc import Mapping
from contextlib import closing
from functools import partial
from typing import Any

import netCDF4
import numpy as np

from hpxtool.choices import Kind
from hpxtool.errors import OutputError
from hpxtool.formats.arrays.array_map import KIND, ArrayMap, VariableField
from hpxtool.formats.arrays.encoding import MARK_ATTRIBUTES, SCALE_ATTRIBUTES
from hpxtool.formats.cf.attributes import frame_attributes
from hpxtool.formats.cf.netcdf_reader import LIBRARY_LOCK
from hpxtool.formats.registry import WriteTarget
from hpxtool.io.progress import byte_progress
from hpxtool.model.skymap import Axis, Column, SkyMap
from hpxtool.reprojection.computing import computed
from hpxtool.reprojection.interpolation import true_floats
from hpxtool.reprojection.methods import ColumnMethod
from hpxtool.reprojection.regridding import Regridding
from hpxtool.reprojection.wcs_grid import WcsGrid
from hpxtool.sky.frames import frame_title
from hpxtool.types import Array, DType

# Those that describe the old grid, its packing or the old values' range.
_OUTDATED = re.compile(
    r"_.*|grid_mapping|coordinates|cell_measures|CDI_grid_type|number_of_grid_in_reference|(valid|actual)_(min|max|range)"
    rf"|healpix.*|fits_.*header|Conventions|{'|'.join((*MARK_ATTRIBUTES, *SCALE_ATTRIBUTES))}"
)
_OF_THE_TABLE = re.compile(
    r"PIXTYPE|ORDERING|NSIDE|ORDER|NPIX|FIRSTPIX|LASTPIX|INDXSCHM|GRAIN|OBS_NPIX|BAD_DATA|EXTNAME"
)
_COORDINATES = {"lat": ("latitude", "degrees_north", "Y"), "lon": ("longitude", "degrees_east", "X")}


def write_latlon(sky: SkyMap, regridding: Regridding, grid: WcsGrid, delivery: WriteTarget) -> int:
    """`sky` describes the result. The rows and columns of `grid` are parallels and meridians."""
    parts = [(window, batch) for batch in regridding.batches() for window in regridding.bands(batch)]
    size = grid.shape[0] * grid.shape[1] * regridding.pixel_bytes
    with delivery.output.open_path() as path, byte_progress("Writing", size, shown=delivery.progress) as advance:
        try:
            with LIBRARY_LOCK:
                file = _LatLonFile(netCDF4.Dataset(path, "w"), sky, grid, regridding.recipes)
            with closing(file), computed(partial(regridding.read, *part) for part in parts) as bands:
                for (window, batch), band in zip(parts, bands, strict=True):
                    file.write(window.ys, sky.columns[batch.start : batch.stop], band)
                    advance(sum(values.nbytes for values in band))
        except RuntimeError as error:
            raise OutputError(f"Cannot write {delivery.output.name}: {error}.") from error
        return path.stat().st_size


class _LatLonFile:
    def __init__(self, dataset: Any, sky: SkyMap, grid: WcsGrid, recipes: list[ColumnMethod]) -> None:
        self._dataset = dataset
        self._names = {"lat", "lon", "lat_bnds", "lon_bnds", "bnds"}
        dataset.setncatts(_global_attributes(sky))
        dataset.createDimension("bnds", 2)
        ys, xs = (np.arange(2 * side + 1) / 2 for side in grid.shape)
        # Longitudes run on through 0 or 180, and ascend whichever way the image would be drawn.
        lons = np.unwrap(grid.degrees(ys[1:2], xs[1::2])[0], period=360)
        step = grid.wcs.pixel_scale_matrix[0, 0]
        lons = lons[0] - 360 * np.round((lons.mean() - grid.wcs.wcs.crval[0]) / 360) + step * (xs - 0.5)
        lats = grid.degrees(ys, xs[1:2])[1]
        lats = np.where(np.isnan(lats), np.copysign(90, (ys - ys.mean()) * grid.wcs.pixel_scale_matrix[1, 1]), lats)
        self._eastwards = slice(None, None, 1 if step > 0 else -1)
        for name, halves in (("lat", lats), ("lon", lons[self._eastwards])):
            attributes = dict(zip(("standard_name", "units", "axis"), _COORDINATES[name], strict=True))
            if sky.frame.name != "earth":
                attributes["long_name"] = f"{attributes.pop('standard_name')} ({frame_title(sky.frame)} frame)"
            halves = np.round(halves, 11)
            self._add_coordinate(name, halves[1::2], np.c_[halves[:-1:2], halves[2::2]], attributes)
        dimensions = {axis: self._add_axis(axis) for axis in sky.axes}
        if isinstance(field := sky.columns[0].field, VariableField):
            self._add_others(field.held)
        kinds = {id(column): recipe.kind for column, recipe in zip(sky.columns, recipes, strict=True)}
        variables = [(each, self._add_variable(each[0], dimensions, kinds[id(each[0])])) for each in sky.variables()]
        self._variables = {id(column): variable for columns, variable in variables for column in columns}

    def write(self, ys: range, columns: list[Column], band: list[Array]) -> None:
        for column, stored in zip(columns, band, strict=True):
            place = (*(column.plane.index if column.plane else ()), slice(ys.start, ys.stop))
            values = _true_values(column, stored)[:, self._eastwards]
            with LIBRARY_LOCK:
                self._variables[id(column)][place] = values

    def close(self) -> None:
        with LIBRARY_LOCK:
            self._dataset.close()

    def _add_coordinate(self, name: str, values: Array, bounds: Array | None, attributes: Mapping[str, Any]) -> None:
        self._dataset.createDimension(name, len(values))
        variable = self._dataset.createVariable(name, values.dtype.newbyteorder("="), (name,))
        variable[:] = values
        variable.setncatts(_storable(attributes))
        if bounds is not None:
            variable.bounds = f"{name}_bnds"
            self._names.add(variable.bounds)
            self._dataset.createVariable(variable.bounds, bounds.dtype.newbyteorder("="), (name, "bnds"))[:] = bounds

    def _add_axis(self, axis: Axis) -> str:
        name = self._new_name(axis.name)
        if axis.values is None:
            self._dataset.createDimension(name, axis.length)
        else:
            self._add_coordinate(name, axis.values, axis.bounds, {**axis.attributes, "units": axis.unit})
        return name

    def _add_others(self, held: ArrayMap) -> None:
        """The input's variables that do not lie on the sky and are no axis, such as the height of a measurement."""
        for other in held.others:
            if other.is_numeric and other.name not in self._names and set(other.dims) <= set(self._dataset.dimensions):
                dtype, fill = other.dtype.newbyteorder("="), other.attributes.get("_FillValue")
                variable = self._dataset.createVariable(
                    self._new_name(other.name), "i1" if dtype.kind == "b" else dtype, other.dims, fill_value=fill
                )
                variable.set_auto_maskandscale(False)
                variable[...] = other.read()
                packing = {name: other.attributes[name] for name in SCALE_ATTRIBUTES if name in other.attributes}
                variable.setncatts(_storable(other.without("bounds").attributes) | packing)

    def _add_variable(self, column: Column, dimensions: dict[Axis, str], kind: Kind | None) -> Any:
        field, source = column.field, column.source
        leading = [dimensions[axis] for axis in column.plane.axes] if column.plane else []
        dtype, has_blank = _true_dtype(column), source.dtype.kind == "f" or source.null is not None
        blank = _true_values(column, np.full(1, source.blank, source.dtype))[0] if has_blank else False
        name = self._new_name(column.variable if leading else column.name)
        variable = self._dataset.createVariable(name, dtype, (*leading, "lat", "lon"), fill_value=blank)
        variable.set_auto_maskandscale(False)
        own = field.variable.attributes if isinstance(field, VariableField) else {}
        variable.setncatts(
            _storable({"long_name": field.comment, "units": field.unit, **own}) | ({KIND: kind} if kind else {})
        )
        if kept := [each for each in str(own.get("coordinates", "")).split() if each in self._dataset.variables]:
            variable.coordinates = " ".join(kept)
        return variable

    def _new_name(self, wanted: str) -> str:
        name = re.sub(r"^(?=\W)|[/\x00-\x1f\x7f]", "_", wanted.strip()[:200]) or "value"
        while name in self._names:
            name += "_"
        self._names.add(name)
        return name


def _true_dtype(column: Column) -> DType:
    """netCDF has unsigned integers, so it needs no offset. It has no booleans."""
    return np.dtype(np.uint8 if column.type_name == "bool" else column.type_name)


def _true_values(column: Column, stored: Array) -> Array:
    dtype = _true_dtype(column)
    return (true_floats(column, stored) if dtype.kind == "f" else column.scaling.apply_exactly(stored)).astype(dtype)


def _global_attributes(sky: SkyMap) -> dict[str, Any]:
    cards, field = [*sky.primary_cards, *sky.table_cards], sky.columns[0].field
    own = dict(field.held.attributes) if isinstance(field, VariableField) else {}
    told = {
        card.keyword: card.value
        for card in cards
        if re.fullmatch(r"[A-Z][\w-]*", card.keyword) and not _OF_THE_TABLE.fullmatch(card.keyword)
    }
    texts = {
        keyword: " ".join(str(card.value) for card in cards if card.keyword == keyword)
        for keyword in ("COMMENT", "HISTORY")
    }
    history = "\n".join(filter(None, (texts.pop("HISTORY"), str(own.get("history", "")))))
    told = {keyword: value for keyword, value in (told | texts).items() if keyword != "HISTORY"}
    return {"Conventions": "CF-1.13"} | _storable(told | own | {"history": history}) | frame_attributes(sky.frame)


def _storable(attributes: Mapping[str, Any]) -> dict[str, Any]:
    kept = {}
    for name, value in attributes.items():
        kind = (
            "U" if isinstance(value, str) else "O" if isinstance(value, list | dict) else np.asarray(value).dtype.kind
        )
        if not (_OUTDATED.fullmatch(name) or value is None or (kind == "U" and not len(value))):
            kept[name] = value if kind in "Uiuf" else str(value)
    return kept
