"""The canvas of an output image: its panels, and the number type, blank and fill that each column gets on it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from hpxtool.choices import Fill
from hpxtool.errors import InputError
from hpxtool.fits.tables import DTYPES
from hpxtool.geometry.layouts import Panel
from hpxtool.geometry.placement import Window
from hpxtool.geometry.ranges import split
from hpxtool.model.blanks import furthest_value, unused_value
from hpxtool.model.column_groups import valid_values_of
from hpxtool.model.converted import ConvertedSource, with_null
from hpxtool.model.skymap import Column, Scaling
from hpxtool.model.source import BLOCK_SIDE
from hpxtool.types import Array
from hpxtool.writing.painting import Painter
from hpxtool.writing.plans import Plan

_EXACT_IN_FLOAT64 = 2**53


@dataclass(frozen=True)
class Canvas:
    """The panels on which every column is drawn, and the user's `--fill`."""

    panels: list[Panel]
    fill: Fill | None = None

    @property
    def pixel_count(self) -> int:
        return sum(len(panel.window.ys) * len(panel.window.xs) for panel in self.panels)

    def fill_for(self, column: Column) -> Fill:
        return self.fill or ("mean" if column.source.dtype.kind == "f" else "copy")

    def painters(self, column: Column) -> list[Painter]:
        return [Painter(column.source, panel, self.fill_for(column)) for panel in self.panels]

    def plans(self, column: Column) -> list[Plan]:
        return [painter.plan() for painter in self.painters(column)]

    def with_common_type(self, columns: list[Column]) -> list[Column]:
        """Convert the columns of one HDU to a common type and blank value that suit the canvas."""
        if columns[0].source.dtype.kind == "f":
            return columns
        if self.fill == "mean":
            return [self._as_float(column) for column in columns]
        nulls = {column.source.null for column in columns}
        # Faces have no gaps, and more programs keep an integer image as integers if it has no BLANK.
        needs_blank = len(self.panels) == 1 or self.fill == "blank"
        if (
            len({column.source.dtype for column in columns}) == 1
            and len(nulls) == 1
            and (None not in nulls or not needs_blank)
        ):
            return columns
        widest = max((column.source.dtype for column in columns), key=lambda dtype: dtype.itemsize)
        dtype, null = widest, furthest_value(widest, columns[0].scaling)
        is_whole = len(self.panels) > 1 or self.panels[0].is_whole
        if not is_whole or any(column.source.may_contain(null) for column in columns):
            dtype, null = unused_value(widest, lambda: self.valid_values(columns), columns[0].scaling)
        return [replace(column, source=with_null(column.source, dtype, null)) for column in columns]

    def valid_values(self, columns: list[Column]) -> Iterator[Array]:
        """Yield the values that are not blank, including at least all those that the canvas shows."""
        panel, sources = self.panels[0], [column.source for column in columns]
        if len(self.panels) > 1 or panel.is_whole:
            yield from (values for _, values, _ in valid_values_of(sources))
            return
        # Corner points can copy values from outside the cut-out, so it is drawn in order to find every value.
        for ys, xs, source in product(split(panel.window.ys, BLOCK_SIDE), split(panel.window.xs, BLOCK_SIDE), sources):
            values = Painter(source, panel, "copy").paint(Window(ys, xs))
            yield values[source.has_data(values)]

    def _as_float(self, column: Column) -> Column:
        source, scaling = column.source, column.scaling
        # A scale factor stays in the header: it commutes with the mean, and the stored values stay exact.
        applied = scaling if scaling.keeps_integers else Scaling()
        if source.dtype.itemsize == 8 and any(
            np.abs(applied.apply(values)).max(initial=0) >= _EXACT_IN_FLOAT64 for values in self.valid_values([column])
        ):
            raise InputError(
                f"Column {column.name} has integers of 2^53 or more, which --fill mean would round. Use --fill copy."
            )
        converted = ConvertedSource(source, DTYPES["D"], None, applied.apply)
        return replace(column, source=converted, scaling=Scaling() if applied else scaling)
