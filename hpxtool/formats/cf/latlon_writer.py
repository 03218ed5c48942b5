"""Writing a reprojected map as netCDF variables on a latitude-longitude grid, band by band."""

import re
from collections.abc import Mapping
from contextlib import closing
from functools import partial
from typing import Any

import numpy as np

from hpxtool.choices import Kind
from hpxtool.formats.arrays.array_map import KIND_ATTRIBUTE, ArrayMap, VariableField
from hpxtool.formats.arrays.encoding import FILL_ATTRIBUTES, SCALE_ATTRIBUTES
from hpxtool.formats.arrays.variables import Variable
from hpxtool.formats.cf.ellipsoids import ellipsoid_attributes
from hpxtool.formats.cf.frame_and_header import frame_attributes
from hpxtool.formats.cf.names import CONVENTION, legal_name
from hpxtool.formats.cf.netcdf_writer import NetcdfFile, create_netcdf, with_typed_attributes
from hpxtool.formats.registry import WriteTarget
from hpxtool.io.progress import byte_progress
from hpxtool.io.threads import ordered_map
from hpxtool.model.axes import Axis
from hpxtool.model.skymap import Column, SkyMap
from hpxtool.reprojection.interpolation import WORKERS
from hpxtool.reprojection.latlon_grid import LatLonGrid
from hpxtool.reprojection.methods import ColumnMethod
from hpxtool.reprojection.regridding import Regridder
from hpxtool.reprojection.wcs_grid import WcsGrid
from hpxtool.sky.frames import frame_title
from hpxtool.types import Array, DType

# These attributes describe the old grid, the old packing or the range of the old values.
_OUTDATED = re.compile(
    r"_.*|grid_mapping|coordinates|cell_measures|CDI_grid_type|number_of_grid_in_reference|(valid|actual)_(min|max|range)"
    rf"|healpix.*|fits_.*header|Conventions|{'|'.join((*FILL_ATTRIBUTES, *SCALE_ATTRIBUTES))}"
)
_TABLE_KEYWORD = re.compile(
    r"PIXTYPE|ORDERING|NSIDE|ORDER|NPIX|FIRSTPIX|LASTPIX|INDXSCHM|GRAIN|OBS_NPIX|BAD_DATA|EXTNAME"
)
_COORDINATES = {"lat": ("latitude", "degrees_north", "Y"), "lon": ("longitude", "degrees_east", "X")}


def write_latlon(sky: SkyMap, regridder: Regridder, grid: WcsGrid, target: WriteTarget) -> int:
    """Write the result that `sky` describes. The rows and columns of `grid` must be parallels and meridians."""
    parts = [(window, batch) for batch in regridder.batches() for window in regridder.bands(batch)]
    size = grid.shape[0] * grid.shape[1] * regridder.pixel_bytes
    with target.output.open_path() as path, byte_progress("Writing", size, shown=target.progress) as advance:
        with create_netcdf(path, target.output.name) as file:
            writer = _LatLonWriter(file, sky, grid, regridder.methods)
            with closing(
                ordered_map((partial(regridder.read, *part, byte_order="=") for part in parts), WORKERS)
            ) as bands:
                for (window, batch), band in zip(parts, bands, strict=True):
                    writer.write(window.ys, sky.columns[batch.start : batch.stop], band)
                    advance(sum(values.nbytes for values in band))
        return path.stat().st_size


class _LatLonWriter:
    """Declares the coordinates and variables of the file, and then writes bands of rows."""

    def __init__(self, file: NetcdfFile, sky: SkyMap, grid: WcsGrid, methods: list[ColumnMethod]) -> None:
        self._file = file
        self._mapping: dict[str, str] = {}
        self._names = {"bnds"}
        file.set_attributes(_global_attributes(sky))
        file.add_dimension("bnds", 2)
        lons, lats = grid.edges_and_centres()
        listed = (grid.lats, grid.lons) if isinstance(grid, LatLonGrid) else (None, None)
        # Longitudes ascend in the file, whichever way the image would be drawn, unless a template gives their order.
        self._eastwards = slice(None, None, 1 if lons[1] > lons[0] or listed[1] else -1)
        self._grid_dims = []
        for usual, halves, axis in zip(_COORDINATES, (lats, lons[self._eastwards]), listed, strict=True):
            attributes = dict(zip(("standard_name", "units", "axis"), _COORDINATES[usual], strict=True))
            if sky.frame.name != "earth":
                attributes["long_name"] = f"{attributes.pop('standard_name')} ({frame_title(sky.frame)} frame)"
            halves, name = np.round(halves, 11), self._new_name(axis.name if axis else usual)
            centres = axis.stored if axis else halves[1::2]
            self._add_coordinate(name, centres, np.c_[halves[:-1:2], halves[2::2]], attributes)
            self._grid_dims.append(name)
        dimensions = {axis: self._add_axis(axis) for axis in sky.axes}
        if isinstance(field := sky.columns[0].field, VariableField):
            self._add_others(field.arrays)
            self._add_ellipsoid(field.arrays)
        kinds = {id(column): method.kind for column, method in zip(sky.columns, methods, strict=True)}
        self._variable_names: dict[int, str] = {}
        for planes in sky.variables():
            name = self._add_variable(planes[0], dimensions, kinds[id(planes[0])])
            self._variable_names |= dict.fromkeys(map(id, planes), name)

    def write(self, ys: range, columns: list[Column], band: list[Array]) -> None:
        for column, stored in zip(columns, band, strict=True):
            plane = column.plane.index if column.plane else ()
            index: tuple[int | slice, ...] = (*plane, slice(ys.start, ys.stop))
            values = column.decode(stored, _netcdf_dtype(column))[:, self._eastwards]
            self._file.write(self._variable_names[id(column)], values, index)

    def _add_coordinate(self, name: str, values: Array, bounds: Array | None, attributes: Mapping[str, Any]) -> None:
        self._file.add_dimension(name, len(values))
        self._file.add_variable(name, values.dtype, [name])
        self._file.write(name, values)
        self._file.set_attributes(_kept_attributes(attributes), name)
        if bounds is not None:
            bounds_name = f"{name}_bnds"
            self._names.add(bounds_name)
            self._file.set_attributes({"bounds": bounds_name}, name)
            self._file.add_variable(bounds_name, bounds.dtype, [name, "bnds"])
            self._file.write(bounds_name, bounds)

    def _add_axis(self, axis: Axis) -> str:
        name = self._new_name(axis.name)
        if axis.labels:
            self._file.copy_variable(Variable.from_array(name, (name,), np.array(axis.labels, object), {}))
        elif axis.values is None:
            self._file.add_dimension(name, axis.length)
        else:
            self._add_coordinate(name, axis.values, axis.bounds, {**axis.attributes, "units": axis.unit})
        return name

    def _add_others(self, arrays: ArrayMap) -> None:
        """Copy the input's variables that are neither on the sky nor an axis, such as the height of a measurement."""
        others = [
            each for each in arrays.others if each.dtype.kind not in "cV" and each.name not in self._file.variables
        ]
        axis_bounds = {each.get_text("bounds") for each in arrays.others if each.name in self._file.variables}
        for other in others:
            if other.name not in axis_bounds and not set(self._grid_dims) & {other.name, *other.dims}:
                self._names.add(other.name)
                self._file.copy_variable(other)

    def _add_ellipsoid(self, arrays: ArrayMap) -> None:
        if arrays.frame.ellipsoid:
            self._mapping = {"grid_mapping": self._new_name("crs")}
            attributes = {"grid_mapping_name": "latitude_longitude", **ellipsoid_attributes(arrays.frame.ellipsoid)}
            self._file.copy_variable(
                Variable.from_array(self._mapping["grid_mapping"], (), np.zeros((), np.int32), attributes)
            )

    def _add_variable(self, column: Column, dimensions: dict[Axis, str], kind: Kind | None) -> str:
        field, source, dtype = column.field, column.source, _netcdf_dtype(column)
        leading = [dimensions[axis] for axis in column.plane.axes] if column.plane else []
        has_blank = source.dtype.kind == "f" or source.null is not None
        fill = column.decode(np.full(1, source.blank, source.dtype), dtype)[0] if has_blank else False
        name = self._new_name(column.variable if leading else column.name)
        self._file.add_variable(name, dtype, [*leading, *self._grid_dims], fill)
        inherited = field.variable.attributes if isinstance(field, VariableField) else {}
        attributes = _kept_attributes({"long_name": field.comment, "units": field.unit, **inherited})
        attributes = with_typed_attributes(attributes, dtype)
        if dtype.kind == "f" and isinstance(field, VariableField) and field.variable.dtype.kind != "f":
            attributes = {key: value for key, value in attributes.items() if not key.startswith("flag_")}
        self._file.set_attributes(attributes | self._mapping | ({KIND_ATTRIBUTE: kind} if kind else {}), name)
        if kept := [word for word in str(inherited.get("coordinates", "")).split() if word in self._file.variables]:
            self._file.set_attributes({"coordinates": " ".join(kept)}, name)
        return name

    def _new_name(self, wanted: str) -> str:
        name = legal_name(wanted, self._names)
        self._names.add(name)
        return name


def _netcdf_dtype(column: Column) -> DType:
    """Return the type of the physical values. netCDF has unsigned integers, but no booleans."""
    return np.dtype(np.uint8 if column.type_name == "bool" else column.type_name)


def _global_attributes(sky: SkyMap) -> dict[str, Any]:
    cards, field = [*sky.primary_cards, *sky.table_cards], sky.columns[0].field
    own = dict(field.arrays.attributes) if isinstance(field, VariableField) else {}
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
        if not (_OUTDATED.fullmatch(name) or value is None or (isinstance(value, str) and not value))
    }
