"""Sampling every column of a map at the positions of a catalogue."""

from collections.abc import Iterator

import numpy as np

from hpxtool.catalogues.catalogue import MaskedValues, NewColumn
from hpxtool.choices import FrameName, Interpolation
from hpxtool.errors import OptionError, short_list, warn
from hpxtool.model.meaning import absent_value, kind_of
from hpxtool.model.polarisation import polarisation_convention, stokes_pairs
from hpxtool.model.skymap import Column, SkyFrame, SkyMap
from hpxtool.reprojection.interpolation import Interpolator, Positions, locate
from hpxtool.sky.credible_pixels import CredibleLevels
from hpxtool.sky.directions import Directions
from hpxtool.sky.frames import Rotation, frame_named, frame_title, rotate_qu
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
        probability: Column | None = None,
    ) -> None:
        """With a `probability` on the same grid, the last new column is its credible level."""
        self._sky, self._grid = sky, grid
        self._to_map = Rotation.between(frame, sky.frame, sky.name)
        self._qu_rotation = Rotation.between(sky.frame, frame_named(to_frame, sky.frame), sky.name)
        pairs, unrotatable = stokes_pairs(sky.columns)
        if to_frame and not pairs:
            raise OptionError(
                f"--to-frame rotates Q and U, but {sky.name} has no such pair among the columns that are read. To "
                "give the frame of the positions, use --catalogue-frame."
            )
        self._pairs = pairs if self._qu_rotation else []
        self._convention = polarisation_convention(sky) if self._pairs else "COSMO"
        self._rotated = {index for pair in self._pairs for index in pair}
        # Interpolated flags would be meaningless.
        self._methods: list[Interpolation] = [
            "nearest" if kind_of(each) in ("flags", "mask") else method for each in sky.columns
        ]
        self._polarised = sorted({index for pair in pairs for index in pair} | set(unrotatable))
        self.new_columns = [self._new_column(index, column) for index, column in enumerate(sky.columns)]
        self._probability = None if probability is None else (probability, CredibleLevels(probability))
        if probability:
            self.new_columns.append(NewColumn("CREDIBLE_LEVEL", np.dtype(np.float64), "%"))
        self.batch_size = max(min(_MAX_ROWS, _MAX_VALUES // len(sky.columns) // (4 if method == "bilinear" else 1)), 1)
        self.notes = list(self._notes(frame, method, has_pairs=bool(pairs)))
        if self._qu_rotation and unrotatable:
            warn(f"{self._listed(unrotatable)} cannot be rotated, and stay in the {frame_title(sky.frame)} frame.")
        self._blank_rows = 0

    def values(self, lon: Array, lat: Array) -> list[MaskedValues]:
        directions, columns = self._to_map(Directions.of_degrees(lon, lat)), self._sky.columns
        found: dict[int, MaskedValues] = {}
        positions = locate(self._grid, directions)
        for method in set(self._methods):
            chosen = {index: columns[index] for index, own in enumerate(self._methods) if own == method}
            batch = list(chosen.values())
            sampled = Interpolator(positions, method, [batch], scattered=True).values(batch)
            for (index, column), values in zip(chosen.items(), sampled, strict=True):
                has_data = column.source.has_data(values) if method == "nearest" else ~np.isnan(values)
                numbers = column.decode(values, _output_dtype(column)) if method == "nearest" else values
                # A healsparse mask lists only some of its pixels, but the others have a value too.
                is_blank = ~has_data & (absent_value(column) is None)
                # An integer column may have no value that marks the positions which the grid lacks.
                found[index] = MaskedValues(numbers, is_blank | ~positions.is_covered)
        if self._pairs:
            self._rotate_pairs(found, self._qu_rotation.qu_factors(directions, self._convention))
        self._blank_rows += int(np.logical_or.reduce([each.gaps for each in found.values()]).sum())
        return [*(found[index] for index in range(len(columns))), *self._credible_levels(positions)]

    def _credible_levels(self, positions: Positions) -> Iterator[MaskedValues]:
        if self._probability:
            column, levels = self._probability
            (stored,) = Interpolator(positions, "nearest", [[column]], scattered=True).values([column])
            numbers = levels.of(column.decode_floats(stored))
            yield MaskedValues(numbers, np.isnan(numbers))

    def closing_notes(self, count: int) -> Iterator[str]:
        if self._blank_rows:
            yield f"Rows where the map has no data got an empty result: {self._blank_rows:,} of {count:,}."

    def _rotate_pairs(self, found: dict[int, MaskedValues], factors: tuple[Array, Array]) -> None:
        for pair in self._pairs:
            q, u = (np.where(found[index].gaps, np.nan, found[index].numbers) for index in pair)
            for index, numbers in zip(pair, rotate_qu(q, u, factors), strict=True):
                found[index] = MaskedValues(numbers.astype(self.new_columns[index].dtype), np.isnan(numbers))

    def _new_column(self, index: int, column: Column) -> NewColumn:
        is_computed = self._methods[index] == "bilinear" or index in self._rotated
        dtype = column.float_dtype if is_computed else _output_dtype(column)
        remarks = [column.plane.label] if column.plane else []
        if index in self._polarised and self._sky.frame.name:
            remarks.append(f"{frame_title(self._qu_rotation.end if index in self._rotated else self._sky.frame)} frame")
        if self._methods[index] == "bilinear":
            remarks.append("bilinear")
        return NewColumn(column.name, dtype, column.field.unit, ", ".join(remarks))

    def _notes(self, frame: SkyFrame, method: Interpolation, *, has_pairs: bool) -> Iterator[str]:
        own = frame_title(self._sky.frame)
        if self._polarised and self._to_map and not self._qu_rotation:
            name = frame.system.lower() if frame.system in ("FK4", "FK5") else frame.name
            remedy = f" To rotate Q and U, pass --to-frame {name}." if has_pairs else ""
            yield f"{self._listed(self._polarised)} refer to the map's {own} north, not the catalogue's.{remedy}"
        for planes in self._sky.variables()[:_MAX_NOTED_VARIABLES]:
            if (first := planes[0].plane) and (last := planes[-1].plane) and first.axes[0].is_described:
                names, labels = (
                    " to ".join(dict.fromkeys(ends))
                    for ends in ((planes[0].name, planes[-1].name), (first.label, last.label))
                )
                yield f"{names}: {labels}."
        if flags := [index for index, each in enumerate(self._methods) if each != method]:
            yield f"{self._listed(flags)}: masks and flags cannot be interpolated, so they stay exact."

    def _listed(self, indices: list[int]) -> str:
        return short_list(self._sky.columns[index].variable for index in indices)


def _output_dtype(column: Column) -> DType:
    """Return the type of the physical values. Integers with an unusual offset stay integers."""
    dtype = np.dtype(column.type_name)
    is_offset = dtype.kind == "f" and column.source.dtype.kind != "f" and column.scaling.keeps_integers
    return np.dtype(np.int64) if is_offset and column.source.dtype.itemsize < 8 else dtype
