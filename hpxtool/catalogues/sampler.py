"""Sampling every column of a map at the positions of a catalogue."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from hpxtool.catalogues.catalogue import MaskedValues, NewColumn
from hpxtool.choices import FrameName, Interpolation
from hpxtool.errors import OptionError, short_list, warn
from hpxtool.model.converted import with_absent_filled
from hpxtool.model.polarisation import polarisation_convention, stokes_pairs
from hpxtool.model.skymap import Column, SkyFrame, SkyMap
from hpxtool.reprojection.interpolation import locate
from hpxtool.reprojection.methods import ColumnMethod, with_rotated_pairs
from hpxtool.reprojection.sampling import PointSampler
from hpxtool.sky.credible_pixels import CredibleLevels
from hpxtool.sky.directions import Directions
from hpxtool.sky.frames import Rotation, frame_named, frame_title
from hpxtool.sky.pixel_grid import PixelGrid
from hpxtool.types import Array, DType

_MAX_ROWS = 1 << 18
_MAX_VALUES = 1 << 22
_MAX_NOTED_VARIABLES = 4


class Sampler:
    """Looks up the values of a map at positions that are given in `frame`.

    Q and U stay in the frame of the map, unless `to_frame` names another.
    """

    def __init__(
        self,
        sky: SkyMap,
        grid: PixelGrid,
        frame: SkyFrame,
        method: Interpolation,
        to_frame: FrameName | None,
    ) -> None:
        """If the map has a `probability`, the last new column is its credible level."""
        self._sky, self._grid = sky, grid
        self._to_map = Rotation.between(frame, sky.frame, sky.name)
        self._qu_rotation = Rotation.between(sky.frame, frame_named(to_frame, sky.frame), sky.name)
        pairs, unrotatable = stokes_pairs(sky.columns)
        if to_frame and not pairs:
            raise OptionError(
                f"--to-frame rotates Q and U, but {sky.name} has no such pair among the columns that are read. To "
                "name the pair, use --stokes. To give the frame of the positions, use --catalogue-frame."
            )
        self._pairs = pairs if self._qu_rotation else []
        self._convention = polarisation_convention(sky) if self._pairs else "COSMO"
        self._count = sum(not column.field.is_helper for column in sky.columns)
        methods = [
            ColumnMethod(with_absent_filled(column), "nearest" if _must_stay_exact(column) else method)
            for column in sky.columns
        ]
        self._methods = {
            at: each
            for at, each in enumerate(with_rotated_pairs(methods, self._pairs))
            if at < self._count or each.is_rotated
        }
        self._polarised = sorted(
            at for at in {*(at for pair in pairs for at in pair), *unrotatable} if at < self._count
        )
        self._results = [self._methods[at].result() for at in range(self._count)]
        self.new_columns = list(map(self._new_column, range(self._count)))
        self._levels = sky.probability and CredibleLevels(sky.probability)
        if sky.probability:
            self._methods[-1] = ColumnMethod(sky.probability, "nearest")
            self.new_columns.append(NewColumn("CREDIBLE_LEVEL", np.dtype(np.float64), "%"))
        # Each batch takes a sweep through the map, so batches are as long as memory allows while two are computed.
        max_rows, max_values = (_MAX_ROWS // 2, _MAX_VALUES // 4) if method == "bilinear" else (_MAX_ROWS, _MAX_VALUES)
        self.batch_size = max(min(max_rows, max_values // self._count), 1)
        self.notes = list(self._notes(frame, method, has_pairs=bool(pairs)))
        if self._qu_rotation and (unrotatable := [at for at in unrotatable if at < self._count]):
            warn(f"{self._listed(unrotatable)} cannot be rotated, and stay in the {frame_title(sky.frame)} frame.")
        self._blank_counts: list[int] = []

    def values(self, lon: Array, lat: Array) -> list[MaskedValues]:
        """Return the values of the new columns. Any thread may call this."""
        directions = self._to_map(Directions.of_degrees(lon, lat))
        positions = locate(self._grid, directions)
        sampler = PointSampler(positions, [self._methods], scattered=True)
        stored = dict(
            sampler.values(
                self._methods, self._pairs, lambda: self._qu_rotation.qu_factors(directions, self._convention)
            )
        )
        found = []
        for at, (column, new) in enumerate(zip(self._results, self.new_columns, strict=False)):
            # An integer column may have no value that marks the positions which the grid lacks.
            gaps = ~(column.source.has_data(stored[at]) & positions.is_covered)
            found.append(MaskedValues(column.decode(stored[at], new.dtype), gaps))
        self._blank_counts.append(int(np.logical_or.reduce([each.gaps for each in found]).sum()))
        if self._levels:
            levels = self._levels.of(self._methods[-1].column.decode_floats(stored[-1]))
            found.append(MaskedValues(levels, np.isnan(levels)))
        return found

    def closing_notes(self, count: int) -> Iterator[str]:
        if blank_rows := sum(self._blank_counts):
            yield f"Rows where the map has no data got an empty result: {blank_rows:,} of {count:,}."

    def _new_column(self, index: int) -> NewColumn:
        method, column = self._methods[index], self._results[index]
        remarks = [column.plane.label] if column.plane else []
        if index in self._polarised and self._sky.frame.name:
            remarks.append(f"{frame_title(self._qu_rotation.end if method.is_rotated else self._sky.frame)} frame")
        if method.method == "bilinear":
            remarks.append("bilinear")
        return NewColumn(column.name, _output_dtype(column), column.field.unit, ", ".join(remarks))

    def _notes(self, frame: SkyFrame, method: Interpolation, *, has_pairs: bool) -> Iterator[str]:
        own = frame_title(self._sky.frame)
        if self._polarised and self._to_map and not self._qu_rotation:
            name = frame.system.lower() if frame.system in ("FK4", "FK5") else frame.name
            remedy = f" To rotate Q and U, pass --to-frame {name}." if has_pairs else ""
            yield f"{self._listed(self._polarised)} refer to the map's {own} north, not the catalogue's.{remedy}"
        for planes in replace(self._sky, columns=self._results).variables()[:_MAX_NOTED_VARIABLES]:
            if (first := planes[0].plane) and (last := planes[-1].plane) and first.axes[0].is_described:
                names, labels = (
                    " to ".join(dict.fromkeys(ends))
                    for ends in ((planes[0].name, planes[-1].name), (first.label, last.label))
                )
                yield f"{names}: {labels}."
        if flags := [at for at in range(self._count) if self._methods[at].method != method]:
            yield f"{self._listed(flags)}: masks and flags cannot be interpolated, so they stay exact."

    def _listed(self, indices: list[int]) -> str:
        return short_list(self._sky.columns[index].variable for index in indices)


def _must_stay_exact(column: Column) -> bool:
    """Interpolated flags, categories and booleans would be meaningless."""
    return column.meaning.kind in ("flags", "category") or (column.meaning.kind == "mask" and column.holds_integers)


def _output_dtype(column: Column) -> DType:
    """Return the type of the physical values. Integers with an unusual offset stay integers."""
    dtype = np.dtype(column.type_name)
    is_offset = dtype.kind == "f" and column.source.dtype.kind != "f" and column.scaling.keeps_integers
    return np.dtype(np.int64) if is_offset and column.source.dtype.itemsize < 8 else dtype
