"""What the recorded pixels say of an image: that it is as its header has it, that its pixels have moved, or nothing.

Values may be edited freely, so a witness that is gone proves nothing. Only one that is found elsewhere does.

Looking for data where an image's header puts no sky.

Refusing an image whose header no longer fits its pixels.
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
from hpxtool.geometry.ranges import contains, overlap, range_to_array, within
from hpxtool.headers.check_record import CheckPixel, CheckRecord
from hpxtool.headers.hpx_wcs import RecognisedPanel
from hpxtool.io.long_arrays import LongArray
from hpxtool.model.skymap import Field
from hpxtool.types import Array

UNMOVED = Placement((0, 0), (0, 1), (1, 0))

_MANY = 8  # witnesses with everyday values, which chance would not move together

# Which plane of the file each plane as written has become.
PlaneMap = Mapping[int, int]
# Whether each witness that lies within the file has its value there.
_Hearing = dict[CheckPixel, bool]


class _RecordedPixel(NamedTuple):
    witness: CheckPixel
    y: int
    x: int


class CheckPixelComparison:
    def __init__(self, written: CheckRecord, planes: list[LongArray], size: tuple[int, ...], stored: Field) -> None:
        """`size` is the width and the height of the `planes`."""
        self._planes = planes
        self._size = size
        self._stored = stored
        self._heard: dict[tuple[int, int, Placement], _Hearing] = {}
        self._by_plane: dict[int, list[_RecordedPixel]] = {}
        for witness in written.witnesses:
            plane, place = divmod(witness.place, written.shape[0] * written.shape[1])
            self._by_plane.setdefault(plane, []).append(_RecordedPixel(witness, *divmod(place, written.shape[0])))

    def confirms(self, placement: Placement, planes: PlaneMap) -> bool:
        heard = self._hear_all(placement, planes)
        # The first row and column stay where they are in a strided image.
        inner = [each.witness for own in self._by_plane.values() for each in own if each.x and each.y]
        found = [witness for witness in inner if witness in heard]
        is_varied = len(found) >= _MANY and len({witness.bits for witness in found}) > 1
        return all(heard.values()) and (is_varied or any(witness.is_telling for witness in found))

    def pins(self, placement: Placement, planes: PlaneMap) -> bool:
        """Whether it confirms that to the pixel, which a map of large even patches cannot."""
        x, y = placement.origin
        shifted = (replace(placement, origin=(x - dx, y - dy)) for dx, dy in ((1, 0), (0, 1), (1, 1)))
        return self.confirms(placement, planes) and not any(self.confirms(each, planes) for each in shifted)

    def origin_of(self, plane: int, placement: Placement) -> int | None:
        """Which plane as written this one of the file is, if its values tell."""
        return _only([each for each in self._by_plane if self._is_at(each, plane, placement)])

    def move(self, placement: Placement, planes: PlaneMap) -> str:
        """What has happened to the pixels that the header does not say, if that is beyond doubt."""
        planes = {written: now for written, now in planes.items() if written in self._by_plane}
        lost = {witness for witness, is_there in self._hear_all(placement, planes).items() if not is_there}
        if not lost:
            return ""
        for start, (verb, turn) in product(dict.fromkeys((UNMOVED, placement)), self._turns()):
            moved = start.then(turn)
            for order in self._orders(moved, planes):
                heard = self._hear_all(moved, order)
                if not all(heard.values()):
                    continue
                # Of planes that changed places, those that stayed say nothing.
                asked = {each for each in order if moved != placement or order[each] != planes[each]}
                jury = [each.witness for plane in asked for each in self._by_plane[plane] if each.witness in heard]
                if _is_beyond_doubt(jury, lost):
                    is_reordered = any(written != now for written, now in order.items())
                    what = f"was {verb}" if verb else "had its planes reordered" if is_reordered else ""
                    return f"{what}, and its WCS does not say so" if what else "has a new WCS, but its old pixels"
        return ""

    def _turns(self) -> Iterator[tuple[str, Placement]]:
        width, height = self._size
        for swaps, sense_x, sense_y in product((False, True), (1, -1), (1, -1)):
            steps = ((0, sense_y), (sense_x, 0))
            origin = ((width - 1) * (sense_x < 0), (height - 1) * (sense_y < 0))
            verbs = ("transposed", "turned") if swaps else ("turned" if sense_x < 0 else "", "flipped")
            yield verbs[sense_x != sense_y], Placement(origin, steps[swaps], steps[not swaps])

    def _orders(self, placement: Placement, planes: PlaneMap) -> Iterator[PlaneMap]:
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
        heard = self._hear(written, now, placement)
        return bool(heard) and all(heard.values())

    def _hear_all(self, placement: Placement, planes: PlaneMap) -> _Hearing:
        asked = (written for written in self._by_plane if written in planes)
        return dict(item for written in asked for item in self._hear(written, planes[written], placement).items())

    def _hear(self, written: int, now: int, placement: Placement) -> _Hearing:
        if (key := (written, now, placement)) not in self._heard:
            width, height = self._size
            moved = ((each.witness, *placement.to_image(each.y, each.x)) for each in self._by_plane[written])
            places = {witness: y * width + x for witness, x, y in moved if 0 <= x < width and 0 <= y < height}
            bits = []
            if places:
                stored = self._planes[now].read_runs(np.array(list(places.values()), np.int64), 1)[:, 0]
                bits = value_bits(stored, self._stored.scaling, self._stored.null).tolist()
            self._heard[key] = {witness: witness.bits == each for witness, each in zip(places, bits, strict=True)}
        return self._heard[key]


def _is_beyond_doubt(jury: list[CheckPixel], lost: set[CheckPixel]) -> bool:
    """Whether too many are lost for a local edit of a map that happens to be symmetrical."""
    telling = [witness for witness in jury if witness.is_telling]
    if len(lost.intersection(telling)) >= max(len(telling) // 2, 1):
        return True
    return len(lost.intersection(jury)) >= max(len(jury) // 3, _MANY)


def _only(candidates: list[int]) -> int | None:
    return candidates[0] if len(candidates) == 1 else None


_PLANES = 3
_LEAST_FILL = 4


class RowContents(NamedTuple):
    """What some rows of an image hold."""

    strays: int = 0
    """Pixels off the sky that have data."""
    has_holes: bool = False
    """Whether pixels on the sky have none, as when data has moved off it."""
    fill: float | None = None
    """The value that stands for a blank, in an image that has none."""
    rim: float = math.inf
    """The strays for each row's end that they adjoin, if they do so on both sides alike, as after smoothing."""


def scan_rows(grid: ImageGrid, planes: list[LongArray], stored: Field, *, most_pixels: int) -> RowContents:
    """Of a larger image it takes evenly spaced rows, and of a cube a few planes."""
    view = RecognisedPanel(grid.panels[0], grid.views[0].to_file)
    placed = view.to_file.window_of(view.panel.window.ys, view.panel.window.xs)
    chosen = sorted({round(each) for each in np.linspace(0, len(planes) - 1, _PLANES)})
    xs = placed.xs[: most_pixels // 4]
    step = -(-len(placed.ys) * len(xs) * len(chosen) // most_pixels)
    ys = placed.ys[min(step, len(placed.ys)) // 2 :: step]
    is_off = _off_sky(view, ys, xs, is_known=grid.facet4 is not None)
    if not is_off.any():
        return RowContents()
    starts = np.array(ys, np.int64) * len(placed.xs)
    samples = [planes[plane].read_runs(starts, len(xs)) for plane in chosen]
    if all(_is_blank(values[is_off], stored.null) for values in samples):
        return RowContents()
    return max((_of_plane(values, is_off, stored) for values in samples), key=lambda each: each.strays)


def _is_blank(values: Array, null: int | None) -> bool:
    return bool((np.isnan(values) if values.dtype.kind == "f" else values == null).all())


def _of_plane(values: Array, is_off: Array, stored: Field) -> RowContents:
    bits, blank, fill = value_bits(values, stored.scaling, stored.null), BLANK_BITS, None
    if not (bits == blank).any():
        kinds, counts = np.unique(bits[is_off], return_counts=True)
        if counts.max() >= max(counts.sum() / 8, _LEAST_FILL) or not kinds[counts.argmax()]:
            blank = kinds[counts.argmax()]
            fill = float(stored.scaling.apply(values[is_off & (bits == blank)][:1])[0])
    is_blank = bits == blank
    is_stray, is_data = is_off & ~is_blank, ~is_off & ~is_blank
    strays = int(np.count_nonzero(is_stray))
    fewer, more = sorted(map(np.count_nonzero, (is_stray[:, 1:] & is_data[:, :-1], is_stray[:, :-1] & is_data[:, 1:])))
    rim = strays / (fewer + more) if 3 * fewer > more else math.inf
    return RowContents(strays, bool((is_blank & ~is_off).any()), fill, float(rim))


@lru_cache(maxsize=2)
def _off_sky(view: RecognisedPanel, ys: range, xs: range, *, is_known: bool) -> Array:
    """For those rows and columns of the file. A known writer fills only one half of a pixel that a gore cuts."""
    chart, is_off = view.panel.chart, np.ones((len(ys), len(xs)), bool)
    n, y = chart.nside, np.array(ys, np.int64)[:, None]
    if chart.doubled:
        for sheet in chart.sheets():
            back = chart.to_pixels(sheet.placement).then(view.to_file).inverse()
            # Each of the two follows one axis of the file alone.
            (steps_x, rings_x), (steps_y, rings_y) = (
                back.to_image(y[:1] * 0, range_to_array(xs)),
                back.to_image(y, y * 0),
            )
            steps, rings = (steps_x, rings_y) if back.across[0] else (steps_y, rings_x)
            is_within = (steps >= sheet.steps.start) & (steps < sheet.steps.stop)
            is_off &= np.where(is_within, np.abs(steps % (2 * n) - n), 2 * n) > quarter_length(n, rings)
        return is_off
    for piece in pieces_to_read(chart, is_known=is_known):
        piece = replace(piece, placement=piece.placement.then(view.to_file))
        square = piece.placement.window_of(range(n), range(n)) & Window(range(ys[0], ys[-1] + 1), xs)
        rows = slice(*np.searchsorted(y[:, 0], (square.ys.start, square.ys.stop)))
        if not square:
            continue
        part = is_off[rows, within(overlap(square.xs, xs), xs)]
        if contains(piece.eastings, range(1 - n, n)):
            part[...] = False
        else:
            part &= ~piece.holds(*piece.placement.inverse().to_image(y[rows], range_to_array(square.xs))[::-1])
    return is_off


MEND = "Mend its WCS, or pass --trust-wcs if that is right."

_FITSCOPY = (
    "CFITSIO's [-*,*] negates CDELTn, where it should negate PC1_n and PC2_n. Flip the image back in the same way, "
    "or pass --trust-wcs if the WCS is right."
)
_GLANCE = 1 << 17  # pixels
_CLOSE_LOOK = 1 << 24


def check_edits(
    grid: ImageGrid,
    planes: list[LongArray],
    stored: Field,
    testimony: CheckPixelComparison,
    moved: PlaneMap,
    *,
    closely: bool,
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


def _is_flipped_by_cdelt(grid: ImageGrid) -> bool:
    """Whether it has the turned PC matrix of hpxtool and HPXcvt, but not their opposite signs of CDELT."""
    keywords, rotation = grid.keywords, grid.views[0].panel.chart.rotation
    if grid.faces or not rotation[0][1] or keywords.real("CDELT1", 1) * keywords.real("CDELT2", 1) < 0:
        return False
    matrix = [[keywords.real(f"PC{i}_{j}", 0) for j in (1, 2)] for i in (1, 2)]
    is_in_pixels = abs(abs(keywords.real("CDELT1", 1)) / grid.views[0].panel.chart.scale - 1) < 1e-3
    return is_in_pixels and np.allclose(matrix, rotation, atol=1e-3)


def _change_of_size(grid: ImageGrid) -> str:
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


def _size_doubts(grid: ImageGrid) -> list[str]:
    """Format 1 has no record of the shape, but its cut-outs seldom have the CRPIX of a whole image."""
    view, panel = grid.views[0], grid.panels[0]
    is_suspect = view == RecognisedPanel.of(view.panel) and panel.window.xs.start == panel.window.ys.start == 0
    if grid.written or not grid.record.is_ours or panel.is_whole or not is_suspect:
        return []
    found = f"{grid.subject} has the CRPIX of a whole image, but only {grid.axes[0]} x {grid.axes[1]} pixels."
    if min(panel.window.shape) < grid.nside and panel.chart.facet4 != "join":
        raise InputError(f"{found} {MEND}")
    return [f"{found} If it was sliced without moving CRPIX, the map is wrong."]


def _check_off_sky(
    grid: ImageGrid, planes: list[LongArray], stored: Field, most_pixels: int, *, is_confirmed: bool
) -> list[str]:
    found = scan_rows(grid, planes, stored, most_pixels=most_pixels)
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
