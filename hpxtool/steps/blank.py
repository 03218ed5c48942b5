"""Making the pixels of one value blank (`--blank`)."""

from dataclasses import replace
from math import isnan

import numpy as np

from hpxtool.fits.cards import make_card
from hpxtool.model.blanks import UNSEEN, Translation, blanking, stored_integer
from hpxtool.model.cells import CellSource
from hpxtool.model.converted import RewrittenSource
from hpxtool.model.skymap import Column, SkyMap
from hpxtool.model.source import Source
from hpxtool.steps import step
from hpxtool.types import Array


@step
def with_blank_value(sky: SkyMap, value: float) -> SkyMap:
    """Make the pixels blank that have this physical value.

    If possible the value becomes the map's BAD_DATA, so that a table written from the map has the same value again.
    """
    if isnan(value) or value in (UNSEEN, sky.bad_data):
        return sky
    is_bad_data = (
        sky.bad_data is None
        and abs(value) < float(np.finfo(np.float32).max)
        and not any(column.scaling for column in sky.columns if column.source.dtype.kind == "f")
    )
    columns = [_blank_column(column, value, is_bad_data=is_bad_data) for column in sky.columns]
    if all(new is old for new, old in zip(columns, sky.columns, strict=True)):
        return sky.with_notes(f"--blank {value} has no effect, because no column has a type that can hold this value.")
    if is_bad_data:
        cards = [card for card in sky.table_cards if card.keyword != "BAD_DATA"]
        sky = replace(sky, bad_data=value, table_cards=[*cards, make_card("BAD_DATA", value, "no data")])
    return replace(sky, columns=columns).with_history(f"the value {value} was taken to mark gaps.")


def _blank_column(column: Column, value: float, *, is_bad_data: bool) -> Column:
    """Return the column with `value` made blank, or the same column if its type cannot hold the value."""
    source, scaling, field = column.source, column.scaling, column.field
    if source.dtype.kind == "f":
        make_blank = blanking(source.dtype, (value - scaling.zero) / scaling.scale, reversible=is_bad_data)
        return replace(column, source=_blank_source(source, make_blank, None))
    stored = stored_integer(value, source.dtype, scaling)
    if stored is None or (field.code == "L" and stored not in (0, 1)):
        return column
    if field.null is None and field.code != "L":
        field = replace(field, null=stored)
    null = stored if source.null is None else source.null
    source = _blank_source(source, lambda values: np.putmask(values, values == stored, null), null)
    return replace(column, field=field, source=source)


def _blank_source(source: Source, make_blank: Translation, null: int | None) -> Source:
    """Return a source in which `make_blank` has blanked some values. NaNs keep their payloads."""

    def rewrite(values: Array) -> Array:
        make_blank(values := np.ascontiguousarray(values))
        return values

    if not isinstance(source, CellSource):
        return RewrittenSource(source, null, rewrite, fills_gaps=False)
    levels = [replace(cells, values=rewrite(cells.values.astype(source.dtype))) for cells in source.levels]
    return CellSource(source.nside, source.dtype, null, levels)
