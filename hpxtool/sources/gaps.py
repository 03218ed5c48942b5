"""`--blank`: a value that marks gaps, though the input does not say so."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hpxtool.fits.cards import make_card
from hpxtool.numerics.types import Array
from hpxtool.sources.blanks import UNSEEN, marking, stored_integer
from hpxtool.sources.cells import CellSource
from hpxtool.sources.converted import TranslatedSource
from hpxtool.sources.skymap import Column, SkyMap


def with_gaps(sky: SkyMap, value: float) -> SkyMap:
    """The value returns as itself, declared as BAD_DATA, unless the map has another already."""
    if value != value or value in (UNSEEN, sky.bad_data):
        return sky
    returns = sky.bad_data is None and abs(value) < float(np.finfo(np.float32).max)
    returns &= not any(column.scaling for column in sky.columns if column.source.dtype.kind == "f")
    columns = [_with_gaps(column, value, returns) for column in sky.columns]
    if all(new is old for new, old in zip(columns, sky.columns, strict=True)):
        return sky.noting(f"--blank {value} marks nothing: no column has a type that can hold it.")
    if returns:
        cards = [card for card in sky.table_cards if card.keyword != "BAD_DATA"]
        sky = replace(sky, bad_data=value, table_cards=[*cards, make_card("BAD_DATA", value, "no data")])
    return replace(sky, columns=columns).with_history(f"the value {value} was taken to mark gaps.")


def _with_gaps(column: Column, value: float, returns: bool) -> Column:
    source, scaling = column.source, column.scaling
    if source.dtype.kind == "f":
        mark = marking(source.dtype, (value - scaling.zero) / scaling.scale, returns=returns)
        return _translated(column, mark, None)
    stored = stored_integer(value, source.dtype, scaling)
    if stored is None or (column.field.code == "L" and stored not in (0, 1)):
        return column
    null = stored if source.null is None else source.null
    field = (
        replace(column.field, null=stored) if column.field.null is None and column.field.code != "L" else column.field
    )
    return _translated(replace(column, field=field), lambda values: np.putmask(values, values == stored, null), null)


def _translated(column: Column, translate: Callable[[Array], None], null: int | None) -> Column:
    source = column.source
    if not isinstance(source, CellSource):
        return replace(column, source=TranslatedSource(source, translate, null))
    levels = [replace(cells, values=cells.values.astype(source.dtype)) for cells in source.levels]
    for cells in levels:
        translate(cells.values)
    return replace(column, source=CellSource(source.nside, source.dtype, null, levels))
