"""Every column of a map at given positions, as a catalogue takes them."""

from collections.abc import Iterator

import numpy as np

from hpxtool.catalogues.catalogue import NewColumn, NewValues
from hpxtool.choices import FrameName, Interpolation
from hpxtool.errors import OptionError, short_list, warn
from hpxtool.model.meaning import absent_value, kind_of, polarisation_convention, stokes_pairs
from hpxtool.model.skymap import Column, SkyFrame, SkyMap
from hpxtool.reprojection.interpolation import Sampled, float_dtype, true_floats, values_at
from hpxtool.sky.directions import Directions
from hpxtool.sky.frames import Rotation, frame_named, frame_title, rotate_qu
from hpxtool.sky.healpix_grid import HealpixGrid
from hpxtool.sky.lookup import look_up_scattered
from hpxtool.types import Array, DType

_MOST_ROWS = 1 << 18
_MOST_VALUES = 1 << 22
_LISTED = 4


class Sampler:
    """`frame` is that of the positions. Q and U stay in the map's own, unless `to_frame` names another."""

    def __init__(self, sky: SkyMap, frame: SkyFrame, method: Interpolation, to_frame: FrameName | None) -> None:
        self._sky, self._grid = sky, HealpixGrid(sky.nside)
        self._to_map = Rotation.between(frame, sky.frame, sky.name)
        self._turn = Rotation.between(sky.frame, frame_named(to_frame, sky.frame), sky.name)
        pairs, stranded = stokes_pairs(sky.columns)
        if to_frame and not pairs:
            raise OptionError(
                f"--to-frame turns Q and U, and no such pair is read from {sky.name}. "
                "The frame of the positions is --catalogue-frame."
            )
        self._pairs = pairs if self._turn else []
        self._convention = polarisation_convention(sky) if self._pairs else "COSMO"
        self._turned = {at for pair in self._pairs for at in pair}
        # A mean of flags is no set of flags.
        self._methods: list[Interpolation] = [
            "nearest" if kind_of(each) in ("flags", "mask") else method for each in sky.columns
        ]
        self._polarised = sorted({at for pair in pairs for at in pair} | set(stranded))
        self.additions = [self._addition(at, column) for at, column in enumerate(sky.columns)]
        self.batch_size = max(
            min(_MOST_ROWS, _MOST_VALUES // len(sky.columns) // (4 if method == "bilinear" else 1)), 1
        )
        self.notes = list(self._notes(frame, method, has_pairs=bool(pairs)))
        if self._turn and stranded:
            warn(f"{self._listed(stranded)} cannot be turned, and stay in the {frame_title(sky.frame)} frame.")
        self._blank_rows = 0

    def values(self, lon: Array, lat: Array) -> list[NewValues]:
        directions, columns = self._to_map(Directions.of_degrees(lon, lat)), self._sky.columns
        found: dict[int, NewValues] = {}
        for method in set(self._methods):
            places = [at for at, own in enumerate(self._methods) if own == method]
            sampled = values_at(self._grid, [columns[at] for at in places], directions, method, look_up_scattered)
            for at, each in zip(places, sampled, strict=True):
                numbers = each.values if method == "bilinear" else _true_values(columns[at], each)
                # A healsparse mask lists only some of its pixels, and the others have a value all the same.
                found[at] = NewValues(numbers, ~each.has_data & (absent_value(columns[at]) is None))
        if self._pairs:
            self._turn_pairs(found, self._turn.turning(directions, self._convention))
        self._blank_rows += int(np.logical_or.reduce([each.gaps for each in found.values()]).sum())
        return [found[at] for at in range(len(columns))]

    def closing_notes(self, count: int) -> Iterator[str]:
        if self._blank_rows:
            yield f"Rows where the map has no data got an empty result: {self._blank_rows:,} of {count:,}."

    def _turn_pairs(self, found: dict[int, NewValues], turning: tuple[Array, Array]) -> None:
        for pair in self._pairs:
            q, u = (np.where(found[at].gaps, np.nan, found[at].numbers) for at in pair)
            for at, numbers in zip(pair, rotate_qu(q, u, turning), strict=True):
                found[at] = NewValues(numbers.astype(self.additions[at].dtype), np.isnan(numbers))

    def _addition(self, at: int, column: Column) -> NewColumn:
        is_computed = self._methods[at] == "bilinear" or at in self._turned
        dtype = float_dtype(column).newbyteorder("=") if is_computed else _true_dtype(column)
        remarks = [column.plane.label] if column.plane else []
        if at in self._polarised and self._sky.frame.name:
            remarks.append(f"{frame_title(self._turn.end if at in self._turned else self._sky.frame)} frame")
        remarks += ["bilinear"] * (self._methods[at] == "bilinear")
        return NewColumn(column.name, dtype, column.field.unit, ", ".join(remarks))

    def _notes(self, frame: SkyFrame, method: Interpolation, *, has_pairs: bool) -> Iterator[str]:
        own = frame_title(self._sky.frame)
        if self._polarised and self._to_map and not self._turn:
            name = frame.system.lower() if frame.system in ("FK4", "FK5") else frame.name
            remedy = f" To turn Q and U, pass --to-frame {name}." if has_pairs else ""
            yield f"{self._listed(self._polarised)} refer to the map's {own} north, not the catalogue's.{remedy}"
        for planes in self._sky.variables()[:_LISTED]:
            if (first := planes[0].plane) and (last := planes[-1].plane) and first.axes[0].values is not None:
                names, labels = (
                    " to ".join(dict.fromkeys(ends))
                    for ends in ((planes[0].name, planes[-1].name), (first.label, last.label))
                )
                yield f"{names}: {labels}."
        if flags := [at for at, each in enumerate(self._methods) if each != method]:
            yield f"{self._listed(flags)}: masks and flags cannot be interpolated, so they stay exact."

    def _listed(self, places: list[int]) -> str:
        return short_list(self._sky.columns[at].variable for at in places)


def _true_dtype(column: Column) -> DType:
    dtype = np.dtype(column.type_name)
    is_offset = dtype.kind == "f" and column.source.dtype.kind != "f" and column.scaling.keeps_integers
    return np.dtype(np.int64) if is_offset and column.source.dtype.itemsize < 8 else dtype


def _true_values(column: Column, sampled: Sampled) -> Array:
    dtype = _true_dtype(column)
    if dtype.kind == "f":
        return true_floats(column, sampled.values)
    return column.scaling.apply_exactly(sampled.values).astype(dtype)
