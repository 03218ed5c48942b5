"""Writing reprojected images as FITS, with an HDU for each variable and its planes as a cube."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from math import prod

import numpy as np

from hpxtool.fits.cards import Card, make_card
from hpxtool.fits.tables import code_of
from hpxtool.formats.wcs_image.keywords import CHANNEL_KEYWORD, METHOD_KEYWORD, beside_image
from hpxtool.geometry.placement import Window
from hpxtool.headers.axis_cards import cube_axis_cards
from hpxtool.headers.axis_records import axis_table
from hpxtool.headers.bands import is_channel
from hpxtool.headers.image_cards import ImageHeaderBuilder
from hpxtool.headers.meaning_cards import IMAGE_KEYWORDS, meaning_cards
from hpxtool.io.descriptors import Chunk
from hpxtool.model.polarisation import convention_of_column, qu_letter
from hpxtool.model.skymap import Column, SkyMap, plane_count
from hpxtool.model.source import ColumnGroup
from hpxtool.reprojection.interpolation import WORKERS
from hpxtool.reprojection.output_grids import constant_area
from hpxtool.reprojection.regridding import Regridder
from hpxtool.reprojection.wcs_grid import WcsGrid
from hpxtool.types import Array, DType
from hpxtool.writing.plans import InterleaveGroup, Plan, plan_auxiliary_table, raw_bytes


class ComputedColumns(ColumnGroup):
    """Output columns that are written together, window by window, so that each position is computed once."""

    def __init__(
        self, columns: list[Column], windows: list[Window], compute: Callable[[Window], list[Array]], workers: int
    ) -> None:
        """`compute` returns the values of every column in one of the `windows`, which are in file order."""
        super().__init__(sum(column.source.dtype.itemsize for column in columns))
        self._windows, self._compute, self._workers = windows, compute, workers

    def plan(self, member: int, dtype: DType, convert: Callable[[Array], Array] = np.asarray) -> Plan:
        """Return the plan that writes one column's values, passed through `convert`, as `dtype`."""

        def take(window: Window) -> list[Chunk]:
            compute = partial(self._compute, window)
            shared = self.read_shared(member, window, prod(window.shape), compute)
            values = compute()[member] if shared is None else shared
            return [raw_bytes(convert(values).astype(dtype, copy=False))]

        size = sum(prod(window.shape) for window in self._windows) * dtype.itemsize
        return Plan(
            size, (partial(take, window) for window in self._windows), self._workers, InterleaveGroup(self, None)
        )


def in_whole_cubes(sky: SkyMap) -> SkyMap:
    """Sort the planes of each variable. Planes that do not form a complete cube of one type become separate images."""
    columns = []
    for planes in sky.variables():
        types = {(column.source.dtype, column.source.null, column.scaling, column.meaning) for column in planes}
        if planes[0].plane and len(types) == 1 and len(planes) == plane_count(planes):
            columns += sorted(planes, key=lambda column: column.plane.index if column.plane else ())
        else:
            columns += [replace(column, plane=None) for column in planes]
    return replace(sky, columns=columns)


def plan_wcs_images(sky: SkyMap, regridder: Regridder, grid: WcsGrid) -> Plan:
    """Return the plan for the file. `sky` describes the output, and has been through `in_whole_cubes`."""
    data_plans = []
    for batch in regridder.batches():
        columns = sky.columns[batch.start : batch.stop]
        group = ComputedColumns(columns, regridder.bands(batch), partial(regridder.read, batch=batch), WORKERS)
        data_plans += [group.plan(at, each.source.dtype.newbyteorder(">")) for at, each in enumerate(columns)]
    area = constant_area(grid)
    positions = {id(column): at for at, column in enumerate(sky.columns)}
    headers = ImageHeaderBuilder(sky)
    plans = []
    for columns in sky.variables():
        first = columns[0]
        axes = first.plane.axes if first.plane else ()
        own = [
            *grid.cards,
            *cube_axis_cards(axes),
            *([] if area is None else [make_card("PIXAR_SR", area, "[sr] the true area of each pixel")]),
            make_card(METHOD_KEYWORD, regridder.methods[positions[id(first)]].method, "how hpxtool made the values"),
            *_origin_cards(sky, first),
        ]
        lengths = (*grid.shape[::-1], *(axis.length for axis in reversed(axes)))
        if not headers.next_is_primary and qu_letter(first):  # for programs that open only this HDU
            own.append(make_card("POLCCONV", convention_of_column(sky, first) or "COSMO", "the sign convention of U"))
        name = first.variable if axes else first.name
        cards = headers.image(name, columns, lengths, own, replaced={card.keyword for card in own})
        plans.append(Plan.of_hdu(cards, *(data_plans[positions[id(each)]] for each in columns)))
    axes_with_values = [axis for axis in sky.axes if axis.values is not None]
    axis_tables = [axis_table(axis, number) for number, axis in enumerate(axes_with_values, 1)]
    tables = [*grid.extensions, *axis_tables, *map(beside_image, sky.auxiliary_tables)]
    return Plan.joined([*plans, *map(plan_auxiliary_table, tables)])


def _origin_cards(sky: SkyMap, column: Column) -> list[Card]:
    """Return the cards from which a map that is later made from the image regains its meaning and its column names."""
    field = replace(column.field, code=code_of(column.source.dtype), scaling=column.scaling)
    cards = meaning_cards(replace(column, field=field), sky, IMAGE_KEYWORDS)
    if column.plane and field.width == 1 and is_channel(field.name):
        cards.append(make_card(CHANNEL_KEYWORD, field.name, "the column of the first plane"))
    return cards
