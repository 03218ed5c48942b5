"""Reprojected images: an HDU for each variable, with its planes as a cube."""

from dataclasses import replace
from functools import partial
from math import prod

from hpxtool.fits.cards import Card, make_card
from hpxtool.formats.wcs_image import CHANNEL_KEYWORD, KIND_KEYWORD, METHOD_KEYWORD, beside_image
from hpxtool.geometry.facets import Box
from hpxtool.geometry.placement import Window
from hpxtool.headers.axis_cards import axes_cards
from hpxtool.headers.axis_records import axis_table
from hpxtool.headers.bands import is_channel
from hpxtool.headers.image_cards import ImageHeaderBuilder
from hpxtool.io.descriptors import Chunk
from hpxtool.model.column_groups import ColumnGroup
from hpxtool.model.meaning import kind_of
from hpxtool.model.skymap import Column, SkyMap, plane_count
from hpxtool.reprojection.computing import WORKERS
from hpxtool.reprojection.methods import ColumnMethod
from hpxtool.reprojection.output_grids import constant_area
from hpxtool.reprojection.regridding import Regridding
from hpxtool.reprojection.wcs_grid import WcsGrid
from hpxtool.types import Array
from hpxtool.writing.plans import InterleaveGroup, Plan, plan_auxiliary_table, raw


class _Bands(ColumnGroup):
    """The writer takes a band of every column before the next band, so the positions are computed once."""

    def __init__(self, regridding: Regridding, batch: range, sky: SkyMap) -> None:
        self._sizes = {at: sky.columns[at].source.dtype.itemsize for at in batch}
        super().__init__(sum(self._sizes.values()))
        self._regridding, self._batch, self._windows = regridding, batch, regridding.bands(batch)

    def read_all(self, box: Box) -> list[Array]:
        return self._regridding.read(Window(box.rows, box.cols), self._batch)

    def plan(self, at: int) -> Plan:
        size = sum(prod(window.shape) for window in self._windows) * self._sizes[at]
        jobs = (partial(self._take, at - self._batch.start, window) for window in self._windows)
        return Plan(size, jobs, WORKERS, InterleaveGroup(self, None))

    def _take(self, member: int, window: Window) -> list[Chunk]:
        box = Box(0, window.ys, window.xs)
        values = self.share(member, box, prod(box.shape), partial(self.read_all, box))
        return [raw(self.read_all(box)[member] if values is None else values)]


def in_whole_cubes(sky: SkyMap) -> SkyMap:
    """The planes of each variable in order. Those that make no cube of one type become images of their own."""
    columns = []
    for planes in sky.variables():
        types = {(column.source.dtype, column.source.null, column.scaling, column.rule) for column in planes}
        if planes[0].plane and len(types) == 1 and len(planes) == plane_count(planes):
            columns += sorted(planes, key=lambda column: column.plane.index if column.plane else ())
        else:
            columns += [replace(column, plane=None) for column in planes]
    return replace(sky, columns=columns)


def plan_sky_images(sky: SkyMap, regridding: Regridding, grid: WcsGrid) -> Plan:
    """`sky` describes the result, `in_whole_cubes`."""
    bands = [each for batch in regridding.batches() for each in [_Bands(regridding, batch, sky)] * len(batch)]
    area = constant_area(grid)
    places = {id(column): at for at, column in enumerate(sky.columns)}
    headers = ImageHeaderBuilder(sky)
    plans = []
    for columns in sky.variables():
        first = columns[0]
        axes = first.plane.axes if first.plane else ()
        own = [
            *grid.cards,
            *axes_cards(axes),
            *([] if area is None else [make_card("PIXAR_SR", area, "[sr] the true area of each pixel")]),
            make_card(METHOD_KEYWORD, regridding.recipes[places[id(first)]].method, "how hpxtool made the values"),
            *_origin_cards(columns, regridding.recipes[places[id(first)]]),
        ]
        lengths = (*grid.shape[::-1], *(axis.length for axis in reversed(axes)))
        if not headers.next_is_primary:
            own += _convention_cards(sky, first)
        name = first.variable if axes else first.name
        cards = headers.image(name, columns, lengths, own, replaced={card.keyword for card in own})
        plans.append(Plan.of_hdu(cards, *(bands[at].plan(at) for at in (places[id(each)] for each in columns))))
    tables = [
        axis_table(axis, number)
        for number, axis in enumerate((each for each in sky.axes if each.values is not None), 1)
    ]
    return Plan.joined([*plans, *map(plan_auxiliary_table, [*tables, *map(beside_image, sky.companions)])])


def _origin_cards(columns: list[Column], recipe: ColumnMethod) -> list[Card]:
    """What a map that is made from the image should be again."""
    field = columns[0].field
    cards = [make_card(KIND_KEYWORD, recipe.kind, "what the values mean")] if recipe.kind else []
    if columns[0].plane and field.width == 1 and is_channel(field.name):
        cards.append(make_card(CHANNEL_KEYWORD, field.name, "the column of the first plane"))
    return cards


def _convention_cards(sky: SkyMap, column: Column) -> list[Card]:
    """A program that opens Q or U alone must still see the sign of U."""
    convention = sky.keywords.text("POLCCONV") or "COSMO"
    return [make_card("POLCCONV", convention, "the sign convention of U")] if kind_of(column) in ("Q", "U") else []
