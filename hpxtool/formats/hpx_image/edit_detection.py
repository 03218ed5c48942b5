"""Detecting an image whose pixels were moved without an update of its header, which would give a scrambled map.

There are two kinds of evidence. The header records the values of a few check pixels. Users may edit values freely, so a
check pixel that has changed proves nothing, but one that is found at another position does. And an image that was
flipped or cut usually has data in places where its WCS has no sky.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np

from hpxtool.errors import InputError, warn
from hpxtool.formats.hpx_image.check_pixels import BLANK_BITS, value_bits
from hpxtool.formats.hpx_image.image_grid import ImageGrid, pieces_to_read
from hpxtool.geometry.facets import quarter_length
from hpxtool.geometry.placement import Placement, Window
from hpxtool.geometry.ranges import contains, intersection, range_to_array, within
from hpxtool.headers.check_record import CheckPixel, CheckRecord
from hpxtool.headers.hpx_wcs import PlacedPanel
from hpxtool.io.long_arrays import LongArray
from hpxtool.model.skymap import Field
from hpxtool.types import Array

UNMOVED = Placement((0, 0), (0, 1), (1, 0))

_MIN_COMMON_PIXELS = 8  # this many check pixels with common values would not all match by chance

# For each plane as it was written, its index in the file now.
PlaneMap = Mapping[int, int]
# For each check pixel that lies inside the image, whether it has its recorded value.
_Matches = dict[CheckPixel, bool]


class CheckPixelComparison:
    """Compares the recorded check pixels with an image, for any assumed placement and order of its planes."""

    def __init__(self, written: CheckRecord, planes: list[LongArray], size: tuple[int, ...], stored: Field) -> None:
        """`size` is the width and the height of the `planes`."""
        self._planes = planes
        self._size = size
        self._stored = stored
        self._cached_matches: dict[tuple[int, int, Placement], _Matches] = {}
        self._by_plane: dict[int, list[tuple[CheckPixel, int, int]]] = {}  # each pixel with its y and x as written
        for pixel in written.check_pixels:
            plane, place = divmod(pixel.flat_index, written.naxes[0] * written.naxes[1])
            self._by_plane.setdefault(plane, []).append((pixel, *divmod(place, written.naxes[0])))

    def confirms(self, placement: Placement, planes: PlaneMap) -> bool:
        """Return whether the check pixels show that the image has this placement and these planes."""
        matches = self._match_all(placement, planes)
        # The first row and column stay where they are in a strided image.
        inner = [pixel for own in self._by_plane.values() for pixel, y, x in own if x and y]
        found = [pixel for pixel in inner if pixel in matches]
        is_varied = len(found) >= _MIN_COMMON_PIXELS and len({pixel.bits for pixel in found}) > 1
        return all(matches.values()) and (is_varied or any(pixel.is_distinctive for pixel in found))

    def confirms_exactly(self, placement: Placement, planes: PlaneMap) -> bool:
        """Like `confirms`, but also rule out a shift of one pixel. That is not possible in large uniform patches."""
        x, y = placement.origin
        shifted = (replace(placement, origin=(x - dx, y - dy)) for dx, dy in ((1, 0), (0, 1), (1, 1)))
        return self.confirms(placement, planes) and not any(self.confirms(each, planes) for each in shifted)

    def origin_of(self, plane: int, placement: Placement) -> int | None:
        """Return the original index of a plane of the file, or None if its values do not identify it."""
        return _only([each for each in self._by_plane if self._is_at(each, plane, placement)])

    def describe_move(self, placement: Placement, planes: PlaneMap) -> str:
        """Describe how the pixels were moved without an update of the header.

        Return "" unless the evidence is conclusive.
        """
        planes = {written: now for written, now in planes.items() if written in self._by_plane}
        missing = {pixel for pixel, is_there in self._match_all(placement, planes).items() if not is_there}
        if not missing:
            return ""
        for start, (verb, orientation) in product(dict.fromkeys((UNMOVED, placement)), self._orientations()):
            moved = start.then(orientation)
            for order in self._plane_orders(moved, planes):
                matches = self._match_all(moved, order)
                if not all(matches.values()):
                    continue
                # If only some planes changed places, the others are not evidence.
                asked = {each for each in order if moved != placement or order[each] != planes[each]}
                evidence = [pixel for plane in asked for pixel, _, _ in self._by_plane[plane] if pixel in matches]
                if _is_conclusive(evidence, missing):
                    is_reordered = any(written != now for written, now in order.items())
                    what = f"was {verb}" if verb else "had its planes reordered" if is_reordered else ""
                    return f"{what}, and its WCS does not say so" if what else "has a new WCS, but its old pixels"
        return ""

    def _orientations(self) -> Iterator[tuple[str, Placement]]:
        """Yield the eight ways to flip and rotate the image, each with a verb for messages."""
        width, height = self._size
        for swaps, sense_x, sense_y in product((False, True), (1, -1), (1, -1)):
            steps = ((0, sense_y), (sense_x, 0))
            origin = ((width - 1) * (sense_x < 0), (height - 1) * (sense_y < 0))
            verbs = ("transposed", "rotated") if swaps else ("rotated" if sense_x < 0 else "", "flipped")
            yield verbs[sense_x != sense_y], Placement(origin, steps[swaps], steps[not swaps])

    def _plane_orders(self, placement: Placement, planes: PlaneMap) -> Iterator[PlaneMap]:
        """Yield the plane orders to try: unchanged, reversed, and with planes moved by one place."""
        last = len(self._planes) - 1
        yield planes
        if last:
            yield {written: last - now for written, now in planes.items()}
            near = {(now + shift) % (last + 1) for now in planes.values() for shift in (-1, 0, 1)}
            found: dict[int, int] = {}
            for written in planes:
                now = _only([each for each in near if self._is_at(written, each, placement)])
                if now is None or now in found.values():
                    return
                found[written] = now
            yield found

    def _is_at(self, written: int, now: int, placement: Placement) -> bool:
        matches = self._match(written, now, placement)
        return bool(matches) and all(matches.values())

    def _match_all(self, placement: Placement, planes: PlaneMap) -> _Matches:
        asked = (written for written in self._by_plane if written in planes)
        return dict(item for written in asked for item in self._match(written, planes[written], placement).items())

    def _match(self, written: int, now: int, placement: Placement) -> _Matches:
        if (key := (written, now, placement)) not in self._cached_matches:
            width, height = self._size
            moved = ((pixel, *placement.to_image(y, x)) for pixel, y, x in self._by_plane[written])
            places = {pixel: y * width + x for pixel, x, y in moved if 0 <= x < width and 0 <= y < height}
            bits = []
            if places:
                stored = self._planes[now].read_runs(np.array(list(places.values()), np.int64), 1)[:, 0]
                bits = value_bits(stored, self._stored.scaling, self._stored.null).tolist()
            self._cached_matches[key] = {pixel: pixel.bits == each for pixel, each in zip(places, bits, strict=True)}
        return self._cached_matches[key]


def _is_conclusive(evidence: list[CheckPixel], missing: set[CheckPixel]) -> bool:
    """Return whether too many check pixels are missing to be explained by a local edit of a symmetrical map."""
    distinctive = [pixel for pixel in evidence if pixel.is_distinctive]
    if len(missing.intersection(distinctive)) >= max(len(distinctive) // 2, 1):
        return True
    return len(missing.intersection(evidence)) >= max(len(evidence) // 3, _MIN_COMMON_PIXELS)


def _only(candidates: list[int]) -> int | None:
    return candidates[0] if len(candidates) == 1 else None


_SCANNED_PLANES = 3
_MIN_FILL_PIXELS = 4


class RowContents(NamedTuple):
    """What a scan of some image rows found."""

    off_sky_count: int = 0
    """The number of pixels off the sky that have data."""
    has_holes: bool = False
    """Whether some pixels on the sky are blank, as they are when data has been moved off the sky."""
    fill: float | None = None
    """The value that stands in for blanks, if the image has no real blanks."""
    border_width: float = math.inf
    """The mean width of the data beyond the sky's edge if it borders both sides alike, as it does after smoothing."""


def scan_rows(grid: ImageGrid, planes: list[LongArray], stored: Field, *, max_pixels: int) -> RowContents:
    """Look for data off the sky in at most `max_pixels` pixels, from evenly spaced rows of a few planes."""
    view = PlacedPanel(grid.panels[0], grid.views[0].to_file)
    placed = view.file_window
    chosen = sorted({round(each) for each in np.linspace(0, len(planes) - 1, _SCANNED_PLANES)})
    xs = placed.xs[: max_pixels // 4]
    step = -(-len(placed.ys) * len(xs) * len(chosen) // max_pixels)
    ys = placed.ys[min(step, len(placed.ys)) // 2 :: step]
    is_off = _off_sky(view, ys, xs, is_known=grid.facet4 is not None)
    if not is_off.any():
        return RowContents()
    starts = np.array(ys, np.int64) * len(placed.xs)
    samples = [planes[plane].read_runs(starts, len(xs)) for plane in chosen]
    off_sky = (values[is_off] for values in samples)
    if all((np.isnan(values) if values.dtype.kind == "f" else values == stored.null).all() for values in off_sky):
        return RowContents()
    return max((_plane_contents(values, is_off, stored) for values in samples), key=lambda each: each.off_sky_count)


def _plane_contents(values: Array, is_off: Array, stored: Field) -> RowContents:
    bits, blank, fill = value_bits(values, stored.scaling, stored.null), BLANK_BITS, None
    if not (bits == blank).any():
        distinct, counts = np.unique(bits[is_off], return_counts=True)
        if counts.max() >= max(counts.sum() / 8, _MIN_FILL_PIXELS) or not distinct[counts.argmax()]:
            blank = distinct[counts.argmax()]
            fill = float(stored.scaling.apply(values[is_off & (bits == blank)][:1])[0])
    is_blank = bits == blank
    is_off_sky_data, is_data = is_off & ~is_blank, ~is_off & ~is_blank
    off_sky_count = int(np.count_nonzero(is_off_sky_data))
    fewer, more = sorted(
        map(np.count_nonzero, (is_off_sky_data[:, 1:] & is_data[:, :-1], is_off_sky_data[:, :-1] & is_data[:, 1:]))
    )
    border_width = off_sky_count / (fewer + more) if 3 * fewer > more else math.inf
    return RowContents(off_sky_count, bool((is_blank & ~is_off).any()), fill, float(border_width))


@lru_cache(maxsize=2)
def _off_sky(view: PlacedPanel, ys: range, xs: range, *, is_known: bool) -> Array:
    """Return a mask of the pixels off the sky, in these rows and columns of the file.

    `is_known` says that the writer is known to fill only one of the two copies of a pixel on the edge of a gore.
    """
    chart, is_off = view.panel.chart, np.ones((len(ys), len(xs)), bool)
    n, y = chart.nside, np.array(ys, np.int64)[:, None]
    if chart.doubled:
        for sector in chart.sectors():
            back = chart.to_pixels(sector.placement).then(view.to_file).inverse()
            # The steps and the rings each vary along only one axis of the file.
            (steps_x, rings_x), (steps_y, rings_y) = (
                back.to_image(y[:1] * 0, range_to_array(xs)),
                back.to_image(y, y * 0),
            )
            steps, rings = (steps_x, rings_y) if back.across[0] else (steps_y, rings_x)
            is_within = (steps >= sector.steps.start) & (steps < sector.steps.stop)
            is_off &= np.where(is_within, np.abs(steps % (2 * n) - n), 2 * n) > quarter_length(n, rings)
        return is_off
    for piece in pieces_to_read(chart, is_known=is_known):
        piece = replace(piece, placement=piece.placement.then(view.to_file))
        square = piece.placement.window_of(range(n), range(n)) & Window(range(ys[0], ys[-1] + 1), xs)
        rows = slice(*np.searchsorted(y[:, 0], (square.ys.start, square.ys.stop)))
        if not square:
            continue
        part = is_off[rows, within(intersection(square.xs, xs), xs)]
        if contains(piece.eastings, range(1 - n, n)):
            part[...] = False
        else:
            part &= ~piece.holds(*piece.placement.inverse().to_image(y[rows], range_to_array(square.xs))[::-1])
    return is_off


FIX_WCS = "Fix its WCS, or pass --trust-wcs if the WCS is right."

_FITSCOPY_ADVICE = (
    "CFITSIO's [-*,*] negates CDELTn, where it should negate PC1_n and PC2_n. Flip the image back in the same way, "
    "or pass --trust-wcs if the WCS is right."
)
_QUICK_SCAN_PIXELS = 1 << 17
_THOROUGH_SCAN_PIXELS = 1 << 24


def check_edits(
    grid: ImageGrid,
    planes: list[LongArray],
    stored: Field,
    comparison: CheckPixelComparison,
    moved: PlaneMap,
    *,
    thorough: bool,
) -> list[str]:
    """Raise InputError if the image was moved or cut without an update of its header, and otherwise return any notes.

    `moved` is where the header says that the original planes are now. `thorough` allows a long scan.
    """
    is_confirmed = comparison.confirms(grid.from_written, moved)
    notes = []
    if not grid.is_trusted:
        if _is_flipped_by_cdelt(grid) and not comparison.confirms_exactly(grid.from_written, moved):
            raise InputError(f"{grid.title} seems to have been flipped, with a wrong WCS. {_FITSCOPY_ADVICE}")
        if move := comparison.describe_move(grid.from_written, moved):
            raise InputError(f"{grid.title} {move}. {FIX_WCS}")
        if (change := _change_of_size(grid)) and not comparison.confirms_exactly(grid.from_written, moved):
            raise InputError(f"{grid.title} {change}. {FIX_WCS}")
        notes += _check_version_1_size(grid)
    if not grid.faces:
        max_pixels = _THOROUGH_SCAN_PIXELS if thorough and not is_confirmed else _QUICK_SCAN_PIXELS
        notes += _check_off_sky(grid, planes, stored, max_pixels, is_confirmed=is_confirmed)
    return notes


def _is_flipped_by_cdelt(grid: ImageGrid) -> bool:
    """Return whether the header has the PC matrix of hpxtool and HPXcvt, but CDELT1 and CDELT2 of equal sign."""
    keywords, rotation = grid.keywords, grid.views[0].panel.chart.rotation
    if grid.faces or not rotation[0][1] or keywords.real("CDELT1", 1) * keywords.real("CDELT2", 1) < 0:
        return False
    matrix = [[keywords.real(f"PC{i}_{j}", 0) for j in (1, 2)] for i in (1, 2)]
    is_in_pixels = abs(abs(keywords.real("CDELT1", 1)) / grid.views[0].panel.chart.scale - 1) < 1e-3
    return is_in_pixels and np.allclose(matrix, rotation, atol=1e-3)


def _change_of_size(grid: ImageGrid) -> str:
    """Describe a change of size that the WCS does not reflect, or return "" if there is none."""
    written, now = grid.written, " x ".join(map(str, grid.axes))
    if written is None:
        return ""
    is_resized = grid.axes[:2] != written.naxes[:2] and grid.from_written == UNMOVED
    is_short = bool(grid.faces) and grid.faces == list(range(len(grid.faces))) and len(grid.faces) != grid.face_count
    if grid.faces and (is_resized or is_short):
        return f"has the WCS of a stack, but is not {grid.face_count} whole faces ({now})"
    before = " x ".join(map(str, written.naxes))
    return f"was {before} pixels and is now {now}, but has the same CRPIX" if is_resized else ""


def _check_version_1_size(grid: ImageGrid) -> list[str]:
    """Check an image of format version 1, which has no recorded shape.

    A real cut-out seldom has a whole image's CRPIX.
    """
    view, panel = grid.views[0], grid.panels[0]
    is_suspect = view == PlacedPanel.as_written(view.panel) and panel.window.xs.start == panel.window.ys.start == 0
    if grid.written or not grid.record.is_by_hpxtool or panel.is_whole or not is_suspect:
        return []
    found = f"{grid.title} has the CRPIX of a whole image, but only {grid.axes[0]} x {grid.axes[1]} pixels."
    if min(panel.window.shape) < grid.nside and panel.chart.facet4 != "join":
        raise InputError(f"{found} {FIX_WCS}")
    return [f"{found} If it was sliced without moving CRPIX, the map is wrong."]


def _check_off_sky(
    grid: ImageGrid, planes: list[LongArray], stored: Field, max_pixels: int, *, is_confirmed: bool
) -> list[str]:
    found = scan_rows(grid, planes, stored, max_pixels=max_pixels)
    if not found.off_sky_count:
        if found.fill is None:
            return []
        return [
            f"The pixels off the sky hold {found.fill:.9g} instead of blanks. If gaps on the sky have this value too, "
            "pass it with --blank."
        ]
    has_its_size = grid.axes[:2] == grid.written.naxes[:2] if grid.written else grid.panels[0].is_whole
    # Smoothing spreads data over the edge of the sky, but only a move leaves holes behind. A masked map has holes of
    # its own, so a thin border is also accepted if there were check pixels that would have shown a move.
    is_smoothed = not found.has_holes or (grid.written is not None and found.border_width <= grid.nside / 2)
    if not grid.is_trusted and not (is_smoothed and (has_its_size or is_confirmed)):
        raise InputError(
            f"{grid.title} has data off the sky, so it seems to have been flipped, rotated or sliced without its "
            f"header. {FIX_WCS}"
        )
    warn(f"{grid.title} has data off the sky, which is left out.")
    return []
