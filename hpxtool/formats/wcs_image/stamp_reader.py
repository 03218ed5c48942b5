"""Reading the FITS files of `stamps`, whose WCS is at longitude 0 and latitude 0 and whose positions are in a table."""

from dataclasses import replace
from typing import Literal

import numpy as np

from hpxtool.errors import InputError, short_list, warn
from hpxtool.fits.cards import comment_cards
from hpxtool.fits.hdus import Hdu
from hpxtool.fits.tables import read_fields
from hpxtool.formats.read_options import ReadOptions
from hpxtool.formats.wcs_image.keywords import CUBE_COMMENT, METHOD_KEYWORD, POSITIONS_TABLE
from hpxtool.geometry.facets import Box
from hpxtool.geometry.placement import Window
from hpxtool.model.converted import as_floats
from hpxtool.model.polarisation import named_letter, polarisation_convention, stokes_pairs
from hpxtool.model.skymap import Column, Scaling, SkyMap
from hpxtool.model.source import Source
from hpxtool.reprojection.stamps import OffsetGrid, stamp_axes
from hpxtool.reprojection.wcs_grid import WcsGrid
from hpxtool.reprojection.wcs_transforms import WcslibTransform
from hpxtool.sky.frames import qu_factors_towards, rotate_qu
from hpxtool.sky.pixel_grid import pixel_centres
from hpxtool.steps.columns import with_meanings
from hpxtool.steps.selection import select_planes, with_consistent_axes
from hpxtool.types import Array


def stamp_centres(hdu: Hdu, hdus: list[Hdu]) -> Array | None:
    """Return the longitude and latitude of each stamp, if the image is a cube or a stack that `stamps` wrote."""
    keywords = hdu.keywords
    table = next((each for each in hdus if each.is_binary_table and each.name == POSITIONS_TABLE), None)
    if not (table and METHOD_KEYWORD in keywords and keywords.word("CTYPE1").endswith("-TAN")):
        return None
    if keywords.number("CRVAL1") or keywords.number("CRVAL2"):
        return None  # the user has put a position in the header
    table.check_readable()
    fields = read_fields(table)[:2]
    has_positions = [(field.code, field.repeat) for field in fields] == [("D", 1)] * 2 and fields[0].rows > 0
    is_numbered_from_1 = all(keywords.real(f"{name}3", 1) == 1 for name in ("CRPIX", "CRVAL", "CDELT"))
    if not (has_positions and is_numbered_from_1 and hdu.axes[2:] in ((), (fields[0].rows,))):
        raise InputError(f"{hdu.owner} holds stamps, but its planes do not match the rows of its table POSITIONS.")
    return np.stack([field.flattened().read(range(field.rows)) for field in fields], axis=1).astype(np.float64)


def as_stamps(
    sky: SkyMap, all_columns: list[Column], grid: WcsGrid, centres: Array, options: ReadOptions
) -> tuple[SkyMap, WcsGrid]:
    """Return an ordinary image at its position if the options leave one stamp, and otherwise a grid of offsets.

    `all_columns` includes those that the user did not choose.
    """
    chosen = with_consistent_axes(sky)
    chosen = select_planes(chosen, options.selection) if options.selection else chosen
    rows = list(dict.fromkeys(_row_of(column) for column in chosen.columns if column.plane))
    if len(rows or centres) > 1 and (options.collapse or not rows):
        refusal = f"A stack of the stamps in {sky.name} has offsets, but no position on the sky. Draw it with plot."
        return sky, OffsetGrid(grid, None, refusal)
    row, placed = rows[0] if rows else 0, None
    if np.isfinite(centres[row]).all():
        wcs = grid.transform.wcs.deepcopy()
        wcs.wcs.crval = centres[row]
        wcs.wcs.set()
        placed = WcsGrid(WcslibTransform(wcs, grid.shape), grid.shape, frame=grid.frame)
    if len(rows) > 1:
        refusal = f"{sky.name} holds stamps at {len(rows):,} positions. Choose one with --select row=INDEX."
        return sky, OffsetGrid(grid, placed, refusal)
    if placed is None:
        return sky, OffsetGrid(grid, None, f"The chosen stamp of {sky.name} is blank, since its row has no position.")
    planes = [column for column in all_columns if column.plane is None or _row_of(column) == row]
    sky = _with_local_north(sky, planes, placed, centres[row])
    # An output must not say that its position is in the table.
    tables = [table for table in sky.auxiliary_tables if table.name != POSITIONS_TABLE]
    remarks = [card.value for card in comment_cards(CUBE_COMMENT)]
    primary_cards = [card for card in sky.primary_cards if card.value not in remarks]
    table_cards = [card for card in sky.table_cards if card.value not in remarks]
    return replace(sky, auxiliary_tables=tables, primary_cards=primary_cards, table_cards=table_cards), placed


def _row_of(column: Column) -> int:
    """Return the index of a plane's row in the table. The axis has the numbers of the rows, even after a selection."""
    assert column.plane is not None
    axis, index = column.plane.axes[0], column.plane.index[0]
    return index if axis.values is None else int(axis.values[index]) - 1


def _with_local_north(sky: SkyMap, planes: list[Column], grid: WcsGrid, centre: Array) -> SkyMap:
    """Rotate the Q and U among the planes of one stamp from its y axis to the local north, as in any other image."""
    stamp, rotated = with_meanings(replace(sky, columns=planes)), {}
    for pair in stokes_pairs(stamp.columns)[0]:
        q, u = (as_floats(planes[at]).source for at in pair)
        for part, at in enumerate(pair):
            rotated[planes[at].source] = _RotatedSource(q, u, part, grid, centre, polarisation_convention(stamp))
    unpaired = [each.source for each in planes if named_letter(each) and each.source not in rotated]
    if names := [column.variable for column in sky.columns if column.source in unpaired]:
        warn(f"{sky.name} lacks the matching Q or U of {short_list(names)}, which still refers to the stamp's y axis.")
    columns = [
        replace(column, source=rotated[column.source], scaling=Scaling()) if column.source in rotated else column
        for column in sky.columns
    ]
    return replace(sky, columns=columns)


class _RotatedSource(Source):
    """The Q (`part` 0) or the U (`part` 1) of a stamp, relative to the local north."""

    def __init__(
        self, q: Source, u: Source, part: int, grid: WcsGrid, centre: Array, convention: Literal["COSMO", "IAU"]
    ) -> None:
        super().__init__(q.grid, (q, u)[part].dtype, None)
        self._q, self._u, self._part, self._wcs_grid, self._convention = q, u, part, grid, convention
        self._y_axis = stamp_axes(*centre[:, None])[1, :, 0]

    def read_into(self, box: Box, out: Array) -> None:
        directions = self._wcs_grid.directions(*pixel_centres(Window(box.rows, box.cols)))
        cosine, sine = qu_factors_towards(self._y_axis, directions, self._convention)
        out[...] = rotate_qu(self._q.read(box), self._u.read(box), (cosine, -sine))[self._part]
