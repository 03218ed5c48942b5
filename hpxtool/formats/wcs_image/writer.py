"""Writing reprojected images as FITS, with an HDU for each variable and its planes as a cube."""

from dataclasses import replace
from functools import partial
from math import prod

from hpxtool.fits.cards import Card, make_card
from hpxtool.fits.tables import code_of
from hpxtool.formats.wcs_image.keywords import CHANNEL_KEYWORD, METHOD_KEYWORD, beside_image
from hpxtool.geometry.facets import Box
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
from hpxtool.types import Array
from hpxtool.writing.plans import InterleaveGroup, Plan, plan_auxiliary_table, raw_bytes


class _RegriddedColumns(ColumnGroup):
    """Output columns that are written together, band by band, so that each band's positions are computed once."""

    def __init__(self, regridder: Regridder, batch: range, sky: SkyMap) -> None:
        self._sizes = {at: sky.columns[at].source.dtype.itemsize for at in batch}
        super().__init__(sum(self._sizes.values()))
        self._regridder, self._batch, self._windows = regridder, batch, regridder.bands(batch)

    def read_all(self, box: Box) -> list[Array]:
        return self._regridder.read(Window(box.rows, box.cols), self._batch)

    def plan(self, at: int) -> Plan:
        size = sum(prod(window.shape) for window in self._windows) * self._sizes[at]
        jobs = (partial(self._take, at - self._batch.start, window) for window in self._windows)
        return Plan(size, jobs, WORKERS, InterleaveGroup(self, None))

    def _take(self, member: int, window: Window) -> list[Chunk]:
        box = Box(0, window.ys, window.xs)
        values = self.read_shared(member, box, prod(box.shape), partial(self.read_all, box))
        return [raw_bytes(self.read_all(box)[member] if values is None else values)]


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
    bands = [each for batch in regridder.batches() for each in [_RegriddedColumns(regridder, batch, sky)] * len(batch)]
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
        if not headers.next_is_primary:
            own += _convention_cards(sky, first)
        name = first.variable if axes else first.name
        cards = headers.image(name, columns, lengths, own, replaced={card.keyword for card in own})
        plans.append(Plan.of_hdu(cards, *(bands[at].plan(at) for at in (positions[id(each)] for each in columns))))
    tables = [
        axis_table(axis, number)
        for number, axis in enumerate((each for each in sky.axes if each.values is not None), 1)
    ]
    return Plan.joined(
        [*plans, *map(plan_auxiliary_table, [*grid.extensions, *tables, *map(beside_image, sky.auxiliary_tables)])]
    )


def _origin_cards(sky: SkyMap, column: Column) -> list[Card]:
    """Return the cards from which a map that is later made from the image regains its meaning and its column names."""
    field = replace(column.field, code=code_of(column.source.dtype), scaling=column.scaling)
    cards = meaning_cards(replace(column, field=field), sky, IMAGE_KEYWORDS)
    if column.plane and field.width == 1 and is_channel(field.name):
        cards.append(make_card(CHANNEL_KEYWORD, field.name, "the column of the first plane"))
    return cards


def _convention_cards(sky: SkyMap, column: Column) -> list[Card]:
    """Return POLCCONV for an extension of Q or U, for programs that open only this HDU."""
    convention = convention_of_column(sky, column) or "COSMO"
    return [make_card("POLCCONV", convention, "the sign convention of U")] if qu_letter(column) else []
