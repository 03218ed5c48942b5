"""Refusing an image whose header no longer fits its pixels."""

import numpy as np

from hpxtool.errors import InputError, warn
from hpxtool.formats.fits_images.grids import Grid
from hpxtool.formats.fits_images.off_sky import survey
from hpxtool.formats.fits_images.testimony import UNMOVED, PlaneMap, Testimony
from hpxtool.headers.recognition import View
from hpxtool.sources.skymap import Field
from hpxtool.streams.long_arrays import LongArray

MEND = "Mend its WCS, or pass --trust-wcs if that is right."

_FITSCOPY = (
    "CFITSIO's [-*,*] negates CDELTn, where it should negate PC1_n and PC2_n. Flip the image back in the same way, "
    "or pass --trust-wcs if the WCS is right."
)
_GLANCE = 1 << 17  # pixels
_CLOSE_LOOK = 1 << 24


def check_edits(
    grid: Grid, planes: list[LongArray], stored: Field, testimony: Testimony, moved: PlaneMap, *, closely: bool
) -> list[str]:
    """Returns notes. `moved` is where the header puts the planes as written. `closely` allows a long look."""
    is_confirmed = testimony.confirms(grid.from_written, moved)
    notes = []
    if not grid.is_trusted:
        if _is_flipped_by_cdelt(grid) and not testimony.pins(grid.from_written, moved):
            raise InputError(f"{grid.subject} seems to have been flipped, with a wrong WCS. {_FITSCOPY}")
        if move := testimony.move(grid.from_written, moved):
            raise InputError(f"{grid.subject} {move}. {MEND}")
        if (change := _change_of_size(grid)) and not testimony.pins(grid.from_written, moved):
            raise InputError(f"{grid.subject} {change}. {MEND}")
        notes += _size_doubts(grid)
    if not grid.faces:
        most_pixels = _CLOSE_LOOK if closely and not is_confirmed else _GLANCE
        notes += _check_off_sky(grid, planes, stored, most_pixels, is_confirmed=is_confirmed)
    return notes


def _is_flipped_by_cdelt(grid: Grid) -> bool:
    """Whether it has the turned PC matrix of hpxtool and HPXcvt, but not their opposite signs of CDELT."""
    keywords, rotation = grid.keywords, grid.views[0].panel.chart.rotation
    if grid.faces or not rotation[0][1] or keywords.real("CDELT1", 1) * keywords.real("CDELT2", 1) < 0:
        return False
    matrix = [[keywords.real(f"PC{i}_{j}", 0) for j in (1, 2)] for i in (1, 2)]
    is_in_pixels = abs(abs(keywords.real("CDELT1", 1)) / grid.views[0].panel.chart.scale - 1) < 1e-3
    return is_in_pixels and np.allclose(matrix, rotation, atol=1e-3)


def _change_of_size(grid: Grid) -> str:
    """One that the header shows no sign of."""
    written, now = grid.written, " x ".join(map(str, grid.axes))
    if written is None:
        return ""
    is_resized = grid.axes[:2] != written.shape[:2] and grid.from_written == UNMOVED
    is_short = bool(grid.faces) and grid.faces == list(range(len(grid.faces))) and len(grid.faces) != grid.face_count
    if grid.faces and (is_resized or is_short):
        return f"has the WCS of a stack, but is not {grid.face_count} whole faces ({now})"
    before = " x ".join(map(str, written.shape))
    return f"was {before} pixels and is now {now}, but has the same CRPIX" if is_resized else ""


def _size_doubts(grid: Grid) -> list[str]:
    """Format 1 has no record of the shape, but its cut-outs seldom have the CRPIX of a whole image."""
    view, panel = grid.views[0], grid.panels[0]
    is_suspect = view == View.of(view.panel) and panel.window.xs.start == panel.window.ys.start == 0
    if grid.written or not grid.record.is_ours or panel.is_whole or not is_suspect:
        return []
    found = f"{grid.subject} has the CRPIX of a whole image, but only {grid.axes[0]} x {grid.axes[1]} pixels."
    if min(panel.window.shape) < grid.nside and panel.chart.facet4 != "join":
        raise InputError(f"{found} {MEND}")
    return [f"{found} If it was sliced without moving CRPIX, the map is wrong."]


def _check_off_sky(
    grid: Grid, planes: list[LongArray], stored: Field, most_pixels: int, *, is_confirmed: bool
) -> list[str]:
    found = survey(grid, planes, stored, most_pixels=most_pixels)
    if not found.strays:
        if found.fill is None:
            return []
        return [f"The places off the sky hold {found.fill:.9g}, not blanks. If gaps on the sky do too, pass --blank."]
    has_its_size = grid.axes[:2] == grid.written.shape[:2] if grid.written else grid.panels[0].is_whole
    # Smoothing spreads data over the edge, but only a move leaves holes behind. A masked map has holes of its own,
    # so a thin rim all round passes too, where there were witnesses to show a move.
    is_smoothed = not found.has_holes or (grid.written is not None and found.rim <= grid.nside / 2)
    if not grid.is_trusted and not (is_smoothed and (has_its_size or is_confirmed)):
        raise InputError(
            f"{grid.subject} has data off the sky, so it seems to have been flipped, turned or sliced without its "
            f"header. {MEND}"
        )
    warn(f"{grid.subject} has data off the sky, which is left out.")
    return []
