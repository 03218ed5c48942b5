"""Writing stamps as a FITS file with a cube for each column, or as one numpy array."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hpxtool.fits.cards import Card, cards_of, comment_cards, make_card, table_structure
from hpxtool.formats.npy.writer import npy_header
from hpxtool.formats.wcs_image.keywords import CUBE_COMMENT, METHOD_KEYWORD, POSITIONS_TABLE
from hpxtool.formats.wcs_image.writer import ComputedColumns
from hpxtool.geometry.placement import Window
from hpxtool.geometry.ranges import coarser, finer
from hpxtool.headers.axis_cards import AxisWcs
from hpxtool.headers.frames import axis_names, system_cards
from hpxtool.headers.image_cards import ImageHeaderBuilder
from hpxtool.model.converted import as_physical
from hpxtool.model.reduction import FLOAT64, INT64
from hpxtool.model.skymap import Column, Field, Scaling, SkyMap
from hpxtool.model.source import TypeOnly
from hpxtool.reprojection.stamps import Stamper
from hpxtool.types import Array, DType
from hpxtool.writing.plans import Plan, raw_bytes


def _cubes(stamper: Stamper, positions: Array) -> ComputedColumns:
    """Return the cubes of all columns, which are computed together. A window has one stamp in each row."""
    size = stamper.grid.shape[1]

    def read(window: Window) -> list[Array]:
        return stamper.read(positions[window.ys.start : window.ys.stop], coarser(window.xs, size))

    windows = [
        Window(stamps, finer(rows, size)) for stamps in stamper.batches(len(positions)) for rows in stamper.bands
    ]
    return ComputedColumns(stamper.plan.results, windows, read, stamper.workers)


def plan_fits_cubes(sky: SkyMap, stamper: Stamper, positions: Array) -> Plan:
    """Plan a FITS file of stamps. `sky` describes the output, and each row of `positions` is (lon, lat)."""
    cubes, headers, plans = _cubes(stamper, positions), ImageHeaderBuilder(sky), []
    row_axis = AxisWcs("ROW", crval=1).cards(3) + comment_cards(CUBE_COMMENT)
    for at, column in enumerate(sky.columns):
        cards = _header(headers, stamper, at, column, (len(positions), *stamper.grid.shape), row_axis)
        plans.append(Plan.of_hdu(cards, cubes.plan(at, column.source.dtype)))
    return Plan.joined([*plans, _positions_table(sky, positions)])


def plan_npy_cubes(sky: SkyMap, stamper: Stamper, positions: Array) -> Plan:
    """Plan a .npy array of stamps, which holds physical values as floats, with NaN for blanks."""
    cubes, dtype = _cubes(stamper, positions), np.result_type(*(column.float_dtype for column in sky.columns))
    plans = [cubes.plan(at, dtype, column.decode_floats) for at, column in enumerate(sky.columns)]
    header = npy_header(dtype, _with_column_axis(sky, (len(positions), *stamper.grid.shape)))
    return Plan.joined([Plan.of_bytes(header), *plans])


def plan_fits_stacks(sky: SkyMap, stamper: Stamper, stacks: Sequence[tuple[Array, Array]], positions: Array) -> Plan:
    """Plan a FITS file of stacks. Each column has its means, and the numbers of stamps with data."""
    headers, plans = ImageHeaderBuilder(sky), []
    for at, (column, stack) in enumerate(zip(sky.columns, stacks, strict=True)):
        field = Field(f"{column.name}_COUNT", "K", comment="number of stamps with data")
        outputs = as_physical(column, FLOAT64), Column(field, TypeOnly(INT64, None), Scaling())
        for output, values in zip(outputs, stack, strict=True):
            cards = _header(headers, stamper, at, output, values.shape, [])
            plans.append(Plan.of_hdu(cards, _plan_array(values, output.source.dtype)))
    return Plan.joined([*plans, _positions_table(sky, positions)])


def plan_npy_stacks(sky: SkyMap, stacks: Sequence[tuple[Array, Array]]) -> Plan:
    dtype = np.dtype(np.float64)
    header = npy_header(dtype, _with_column_axis(sky, (2, *stacks[0][0].shape)))
    return Plan.joined([Plan.of_bytes(header), *(_plan_array(values, dtype) for stack in stacks for values in stack)])


def _plan_array(values: Array, dtype: DType) -> Plan:
    return Plan(values.size * dtype.itemsize, [lambda: [raw_bytes(values.astype(dtype, copy=False))]])


def _with_column_axis(sky: SkyMap, shape: tuple[int, ...]) -> tuple[int, ...]:
    return (len(sky.columns), *shape) if len(sky.columns) > 1 else shape


def _header(
    headers: ImageHeaderBuilder, stamper: Stamper, at: int, column: Column, shape: tuple[int, ...], more: list[Card]
) -> list[Card]:
    own = [
        *stamper.grid.cards,
        *more,
        make_card(METHOD_KEYWORD, stamper.plan.methods[at].method, "how hpxtool made the values"),
    ]
    if column.plane:
        own += comment_cards(column.plane.label, "COMMENT")
    replaced = {card.keyword for card in own} - {"COMMENT"}
    return headers.image(column.name, [replace(column, plane=None)], shape[::-1], own, replaced=replaced)


def _positions_table(sky: SkyMap, positions: Array) -> Plan:
    keywords = table_structure(16, len(positions), 2)
    for number, name in enumerate(axis_names(sky.frame.name), 1):
        keywords |= {f"TTYPE{number}": name.rstrip("-"), f"TFORM{number}": "D", f"TUNIT{number}": "deg"}
    cards = cards_of(keywords | {"EXTNAME": POSITIONS_TABLE}) + system_cards(sky.frame)
    return Plan.of_hdu(cards, Plan.of_bytes(positions.astype(FLOAT64).tobytes()))
