"""Which face each plane of a stack is, and how it lies in the file, as the WCS of all three axes says."""

from dataclasses import replace
from functools import lru_cache

from hpxtool.errors import InputError
from hpxtool.fits.keywords import Keywords
from hpxtool.geometry.layouts import Panel, faces
from hpxtool.geometry.placement import Placement, Window
from hpxtool.headers.axis_cards import AxisWcs
from hpxtool.headers.recognition import View, recognise
from hpxtool.vocabulary import MAX_NSIDE

FACE_AXES = {"CUBEFACE": 6, "FACET": 12}

faces_of = lru_cache(maxsize=2)(faces)  # every HDU of a file has the same


def read_stack(keywords: Keywords, axes: tuple[int, ...], nside: int | None) -> tuple[list[View], list[int], Placement]:
    """The view and the number of each face, and where the `[y, x]` of a whole face stand in the file."""
    ctype = keywords.word("CTYPE3")
    count = FACE_AXES[ctype]
    numbers = AxisWcs(ctype).places_of(AxisWcs.read(keywords, 3), min((*axes, 1)[2], count + 1))
    placed = _on_six(keywords, axes, nside) if count == 6 else _on_twelve(keywords, axes, nside)
    if numbers is not None and placed is not None and 0 <= numbers.min() <= numbers.max() < count:
        nside, to_file = placed
        panels, shown = faces_of(count, nside), to_file.inverse().window_of(range(axes[1]), range(axes[0]))
        if shown & Window(*map(range, panels[0].window.shape)) == shown:
            return [_view(panels[number], shown, to_file) for number in numbers], numbers.tolist(), to_file
    size = " x ".join(map(str, axes))
    raise InputError(
        f"{keywords.owner} has a {ctype} axis, but is not {count} whole faces ({size}), nor by its WCS a part of them."
    )


def _view(face: Panel, shown: Window, to_file: Placement) -> View:
    into_face = View.of(face).to_file
    return View(replace(face, window=into_face.inverse().window_of(shown.ys, shown.xs)), into_face.then(to_file))


def _on_six(keywords: Keywords, axes: tuple[int, ...], nside: int | None) -> tuple[int, Placement] | None:
    """The celestial WCS is that of face 1."""
    view = recognise(keywords, axes[0], axes[1], nside_hint=nside or max(axes[0] // 2, 1))
    face = faces_of(6, view.panel.chart.nside)[1]
    if view.panel.chart != face.chart:
        return None
    return face.chart.nside, View.of(face).to_file.inverse().then(view.to_file)


def _on_twelve(keywords: Keywords, axes: tuple[int, ...], nside: int | None) -> tuple[int, Placement] | None:
    first, second = (AxisWcs.read(keywords, number) for number in (1, 2))
    starts = [each.value + each.step * (1 - each.pixel) for each in (first, second)]
    nside = nside or max(axes[:2])
    is_on_pixels = {abs(first.step), abs(second.step)} == {1} and all(each == round(each) for each in starts)
    if {first.ctype, second.ctype} != {"COLUMN", "ROW"} or not is_on_pixels or not 0 < nside <= MAX_NSIDE:
        return None
    to_face = Placement((round(starts[0]), round(starts[1])), (0, round(second.step)), (round(first.step), 0))
    if first.ctype == "ROW":
        to_face = to_face.then(Placement((0, 0), (1, 0), (0, 1)))
    return nside, to_face.inverse()
