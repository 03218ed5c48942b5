"""Drawing a scene into axes that the user goes on working with."""

from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import matplotlib
import numpy as np
from matplotlib import colors
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.image import AxesImage
from matplotlib.text import Annotation
from matplotlib.transforms import Bbox, Transform, TransformedBbox

from hpxtool.errors import OptionError, printable
from hpxtool.plotting.colour_bar import Palette
from hpxtool.plotting.colours import BLANK_COLOUR
from hpxtool.plotting.figure import (
    FONT_SIZE,
    PLAIN_TEXT,
    draw_graticule,
    draw_image,
    draw_lines,
    draw_with_legend,
    legend_gap,
    legend_height,
    map_inches,
    shown_values,
)
from hpxtool.plotting.graticule import page_limits
from hpxtool.plotting.labels import axis_names
from hpxtool.plotting.scenes import Scene
from hpxtool.plotting.wcs_axes import WcsView

_NEW_FIGURE_SCALE = 0.75  # of the size in a file, which is too large for a notebook or a laptop
_SMALLEST_TEXT_SCALE = 0.58
_MOST_ROOM = 0.6  # the fraction of small axes that labels and the colour bar may take
# These lengths are in points, for text of the full size.
_BAR_HEIGHT = 14
_BAR_TEXT = 46
_BAR_WIDTHS = (300, 430)
_LABEL_WIDTH = 40

_BEFORE_AND_AFTER: "WeakKeyDictionary[Axes, tuple[Bbox, Bbox]]" = WeakKeyDictionary()
"""The position of axes before and after they gave up room, so that drawing into them again takes no more."""


def wcs_view(axes: Axes) -> WcsView | None:
    """Return what a WCSAxes shows, or None for ordinary axes. Raise OptionError for any other kind of axes."""
    if hasattr(axes, "reset_wcs"):  # importing WCSAxes would take longer than a small plot
        return WcsView.of(axes)
    if axes.name != "rectilinear" or not axes.transData.is_affine:
        found = "a nonlinear scale" if axes.name == "rectilinear" else f"the projection {axes.name!r}"
        raise OptionError(
            f"ax has {found}, but must be ordinary axes or a WCSAxes. Make the axes with plt.subplots(), and give "
            'the projection to hpxtool.plot, as in projection="MOL".'
        )
    return None


@contextmanager
def axes_for(scene: Scene, given: Axes | None) -> Iterator[Axes]:
    """Yield the given axes, or else those of a new pyplot figure, which is closed again if drawing fails."""
    if given is not None:
        yield given
        return
    from matplotlib import pyplot

    width, height = map_inches(scene) * _NEW_FIGURE_SCALE
    figure = pyplot.figure(figsize=(max(width + 1, 5.5), height + 1.7), layout="constrained")
    try:
        yield figure.add_subplot()
    except BaseException:
        pyplot.close(figure)
        raise


def draw_into(
    axes: Axes, scene: Scene, palette: Palette, title: str, *, facets: bool, coasts: Path | None, view: WcsView | None
) -> AxesImage:
    """Draw a scene with its colour bar, and return its first image. `view` is given for a WCSAxes."""
    before, after = _BEFORE_AND_AFTER.get(axes, (None, None))
    if before and after and axes.get_position(original=True).bounds == after.bounds:
        _move(axes, before)  # give back the room that an earlier picture took
    # Text shrinks with the picture, but less, so that it stays legible.
    room = np.divide(_cell(axes).size, axes.figure.dpi)
    scale = float(np.clip(np.sqrt((room / (map_inches(scene) + 2)).min()), _SMALLEST_TEXT_SCALE, 1))
    # Below the picture come its labels, the legend and the colour bar. A WCSAxes has labels of the user's size.
    font_size = matplotlib.rcParams["font.size"] if view else FONT_SIZE * scale
    to_legend = font_size * (4.4 if view else legend_gap(scene))
    to_bar = to_legend + (2 + legend_height(scene)) * scale
    _take_room(axes, left=0 if view else _LABEL_WIDTH * scale, below=to_bar + (_BAR_HEIGHT + _BAR_TEXT) * scale)

    earlier = set(axes.get_children())
    with matplotlib.rc_context(PLAIN_TEXT | {"font.size": font_size}), np.errstate(all="ignore"):
        xlim, ylim = view.limits if view else page_limits(scene).T
        axes.set(xlim=xlim, ylim=ylim)
        images = _draw_images(axes, scene, palette)
        axes.set_aspect("equal", adjustable="box")
        axes.apply_aspect()  # the labels are thinned out for the final size
        draw_lines(axes, scene, facets=facets, coasts=coasts, scale=scale)
        draw_with_legend(axes, scene, palette, to_legend=to_legend, scale=scale)
        if view:
            _label_wcs_axes(axes, scene)
            title_style: dict[str, Any] = {}
        else:
            axes.set(xticks=[], yticks=[], frame_on=scene.is_cut_out)
            title_style = draw_graticule(axes, scene, palette, scale)
        if title:
            axes.set_title(printable(title), parse_math=False, usetex=False, **title_style)
    _make_background(axes, {*axes.lines, *axes.collections, *axes.patches, *axes.texts} - earlier)
    axes.add_artist(_AnnotationGuard()).set(zorder=-np.inf, clip_on=False)

    bar = _ColourBar(axes, images, palette, to_bar, scale)
    # matplotlib would keep only a weak reference to a method.
    images[0].callbacks.connect("changed", lambda _: bar.draw())
    bar.draw()
    return images[0]


def _draw_images(axes: Axes, scene: Scene, palette: Palette) -> list[AxesImage]:
    """Draw the values themselves, and not their colours, so that the user can change the colours."""
    norm, colormap = palette.norm(), palette.colormap.with_extremes(bad=(1, 1, 1, 0))
    images: list[AxesImage] = []
    for panel in scene.panels:
        values, on_sky = shown_values(axes, panel, scene.quantity)
        if (on_sky & np.isnan(values)).any():
            grey = np.empty((*values.shape, 4), np.uint8)
            grey[..., :3], grey[..., 3] = np.multiply(colors.to_rgb(BLANK_COLOUR), 255), on_sky * np.uint8(255)
            draw_image(axes, panel, grey, len(images))
        if np.isinf(values).any():  # matplotlib would take them for blanks
            finite = np.r_[values[np.isfinite(values)], norm.vmin, norm.vmax]
            values = np.clip(values, finite.min(), finite.max())
        images.append(
            draw_image(axes, panel, values, len(images), norm=norm, cmap=colormap, interpolation_stage="rgba")
        )
    return images


def _label_wcs_axes(axes: Any, scene: Scene) -> None:
    """Turn on the graticule of a WCSAxes, and choose the names and the places of labels that the user has left open."""
    axes.coords.grid(color="0.6", alpha=0.6, linewidth=0.5)
    lon, lat, remark = axis_names(scene.frame)
    coordinates = axes.coords[axes.wcs.wcs.lng], axes.coords[axes.wcs.wcs.lat]
    across, up = np.abs(scene.panels[0].transform.steps[int(axes.wcs.wcs.lat > axes.wcs.wcs.lng)])
    for coordinate, name, side in zip(coordinates, (lon + remark, lat), "bl" if up >= across else "lb", strict=True):
        coordinate.set_ticklabel(exclude_overlapping=True)
        if side not in axes.coords.frame:  # the frame is an ellipse
            continue
        if coordinate.get_auto_axislabel() and coordinate.get_axislabel() in ("", coordinate.default_label):
            coordinate.set_axislabel(name)
        # Since version 7, astropy marks an automatic side with "#", and may choose the top, where the title is.
        if "#" in getattr(coordinate, "get_ticklabel_position", str)():
            coordinate.set_ticklabel_position(side)
            coordinate.set_axislabel_position(side)


def _make_background(axes: Axes, artists: set[Artist]) -> None:
    """Put lines and labels below all that the user will draw, and keep them near the axes when the user zooms in."""
    margin = TransformedBbox(Bbox.from_extents(-0.01, -0.01, 1.01, 1.01), axes.transAxes)
    for artist in artists:
        artist.set_zorder(artist.get_zorder() / 5)  # markers have the zorder 1
        if isinstance(artist, Annotation):
            artist.set_annotation_clip(artist.xycoords == "data")
        elif not artist.get_clip_on():
            artist.set(clip_on=True, clip_path=None, clip_box=margin)


class _AnnotationGuard(Artist):
    """Hides annotations of points that the picture does not show. matplotlib fails on an arrow to such a point."""

    def draw(self, renderer: object) -> None:
        for text in self.axes.texts if self.axes else []:
            if not (isinstance(text, Annotation) and isinstance(text.xycoords, Transform)):
                continue
            if np.isnan(text.xycoords.transform(text.xy)).any():
                text.set_annotation_clip(True)

    def get_tightbbox(self, renderer: object = None) -> None:
        self.draw(renderer)  # a layout engine measures the annotations before anything is drawn


def _cell(axes: Axes) -> Bbox:
    """Return the room of the axes in dots, of which a picture with square pixels may fill only a part."""
    return axes.get_position(original=True).transformed(axes.figure.transSubfigure)


def _take_room(axes: Axes, *, left: float, below: float) -> None:
    """Shrink the axes by some points. A layout engine, if the figure has one, replaces this with its own measure."""
    position = axes.get_position(original=True)
    dots = np.array([left, below]) * axes.figure.dpi / 72
    margins = np.minimum(dots / axes.figure.bbox.size, np.multiply(position.size, _MOST_ROOM))
    _move(axes, Bbox([position.min + margins, position.max]))
    _BEFORE_AND_AFTER[axes] = position, axes.get_position(original=True)


def _move(axes: Axes, position: Bbox) -> None:
    is_in_layout = axes.get_in_layout()
    axes.set_position(position)  # this also takes the axes out of the layout
    axes.set_in_layout(is_in_layout)


class _ColourBar:
    """A colour bar that stays just below the picture, and follows changes to the colours of the first image.

    `Figure.colorbar` would leave a gap that depends on the size of the axes, but the labels need a fixed one.
    """

    _LABEL = "<hpxtool colour bar>"

    def __init__(self, parent: Axes, images: list[AxesImage], palette: Palette, gap: float, scale: float) -> None:
        self._parent, self._images, self._palette, self._gap, self._scale = parent, images, palette, gap, scale
        self._norm = images[0].norm

    def draw(self) -> None:
        first, parent = self._images[0], self._parent
        for image in self._images[1:]:
            image.set(cmap=first.cmap, norm=first.norm)
        for earlier in [each for each in parent.child_axes if each.get_label() == self._LABEL]:
            earlier.remove()
        size = FONT_SIZE * self._scale
        values = [np.asarray(image.get_array()) for image in self._images]
        palette = self._palette.adjusted(first.cmap, *first.get_clim(), values)
        axes = parent.inset_axes((0, 0, 1, 1), label=self._LABEL)
        axes.set_axes_locator(self._position)
        axes.tick_params(labelsize=size)
        if palette and first.norm is self._norm:
            with matplotlib.rc_context(PLAIN_TEXT), np.errstate(all="ignore"):
                palette.draw(axes, self._position().width * parent.figure.bbox.width * 72 / parent.figure.dpi / size)
        else:  # only matplotlib knows how to label the user's own norm
            mappable = ScalarMappable(deepcopy(first.norm), first.cmap)
            Colorbar(axes, mappable, orientation="horizontal", label=self._palette.label())
        axes.xaxis.label.set(fontsize=size, parse_math=False, usetex=False)

    def _position(self, *_: object) -> Bbox:
        parent = self._parent
        box, dots = parent.bbox, parent.figure.dpi / 72
        shortest, usual = np.multiply(_BAR_WIDTHS, self._scale * dots)
        width = min(max(0.6 * box.width, np.clip(box.width, shortest, usual)), 0.95 * _cell(parent).width)
        height = _BAR_HEIGHT * self._scale * dots
        bar = Bbox.from_bounds((box.x0 + box.x1 - width) / 2, box.y0 - self._gap * dots - height, width, height)
        return bar.transformed(parent.figure.transSubfigure.inverted())
