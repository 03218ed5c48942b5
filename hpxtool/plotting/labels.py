"""Drawing the graticule, its labels and the names of the axes."""

import numpy as np
from matplotlib import patheffects
from matplotlib.axes import Axes

from hpxtool.geometry.charts import Chart
from hpxtool.geometry.projection import TRANSITION_LATITUDE
from hpxtool.model.skymap import SkyFrame
from hpxtool.plotting.colour_bar import Palette
from hpxtool.plotting.graticule import Line, Notation, cut_out_lines, seams, whole_sky_lines
from hpxtool.plotting.projected import ProjectedPanel
from hpxtool.plotting.scenes import PlotPanel, Scene
from hpxtool.sky.frames import frame_title
from hpxtool.types import Array

INK = "#1c1c1c"

Side = tuple[int, int]

_LEFT, _RIGHT, _BELOW, _ABOVE, _ON = (-1, 0), (1, 0), (0, -1), (0, 1), (0, 0)
_LABEL_SIZE = 12
_LUMINANCE = (0.3, 0.59, 0.11)  # the weights of red, green and blue
_LIGHT = 150  # of 255
_ON_EDGE = 0.004  # of the picture's size
_AXES = {
    "galactic": ("Galactic longitude", "Galactic latitude"),
    "equatorial": ("Right ascension", "Declination"),
    "ecliptic": ("Ecliptic longitude", "Ecliptic latitude"),
    "earth": ("Longitude", "Latitude"),
    None: ("Longitude", "Latitude"),
}


def axis_names(frame: SkyFrame) -> tuple[str, str, str]:
    """Return the names of the longitude and the latitude, and a remark on the frame to put after either."""
    return *_AXES[frame.name], {"equatorial": f" ({frame_title(frame)})", None: " (frame unknown)"}.get(frame.name, "")


class Graticule:
    def __init__(self, axes: Axes, scene: Scene, palette: Palette, scale: float) -> None:
        """`scale` multiplies the size of the labels."""
        self._axes, self._scene, self._palette, self._scale = axes, scene, palette, scale
        self._placed: list[tuple[Array, float]] = []
        self.sides: dict[Side, list[Line]] = {side: [] for side in (_LEFT, _RIGHT, _BELOW, _ABOVE, _ON)}
        """The lines that are labelled beside each edge."""

    def draw(self) -> None:
        scene, axes = self._scene, self._axes
        for panel in scene.panels:
            is_projected = isinstance(panel, ProjectedPanel)
            in_hours = is_projected and scene.frame.name == "equatorial"
            notation: Notation = "hours" if in_hours else "compass" if scene.frame.name == "earth" else "degrees"
            notation = "offsets" if scene.has_offsets else notation
            lines = (cut_out_lines if scene.is_cut_out else whole_sky_lines)(panel, notation)
            for line in lines:
                page = panel.pixels_to_page(line.pixels)
                # A light line on a dark one shows against every colour.
                axes.plot(*page, color="black", alpha=0.16, linewidth=1.0)
                axes.plot(*page, color="white", alpha=0.4, linewidth=0.45)
            for edge in [] if is_projected else seams(panel):
                axes.plot(*panel.pixels_to_page(edge), color=INK, linewidth=0.7, clip_on=False)
            if scene.is_cut_out:
                self._label_frame(panel, lines)
                continue
            for line in lines:
                (self._label_sky if is_projected else self._label_chart)(panel, line)
        self._name_axes()

    @property
    def has_labels_above(self) -> bool:
        return bool(self.sides[_ABOVE])

    def _name_axes(self) -> None:
        frame = self._scene.frame
        lon, lat, remark = axis_names(frame)
        if self._scene.has_offsets:
            lon, lat, remark = "Offset to the east", "Offset to the north", ""
        below, left = self.sides[_BELOW], self.sides[_LEFT]
        is_upright = all(each.is_meridian for each in below) and not any(each.is_meridian for each in left)
        if self._scene.is_cut_out and is_upright and below and left:
            widest = max(len(each.label) for each in left)
            self._write(lat, (0, 0.5), (-16 - 7.5 * widest, 0), ha="right", va="center", rotation=90)
        elif self._scene.has_offsets:
            lon += " and north"
        else:
            lon += " and declination" if frame.name == "equatorial" else " and latitude"
        self._write(lon + remark, (0.5, 0), (0, -28 if self._scene.is_cut_out else -10), ha="center", va="top")

    def _write(self, text: str, place: tuple[float, float], offset: tuple[float, float], **style: object) -> None:
        offset = (offset[0] * self._scale, offset[1] * self._scale)
        self._axes.annotate(text, place, offset, xycoords="axes fraction", textcoords="offset points", **style)  # type: ignore[arg-type]

    def _label_chart(self, panel: PlotPanel, line: Line) -> None:
        """Label a line away from the equator and the central meridian, where a Galactic map has the most structure."""
        chart = panel.chart_panel.chart if panel.chart_panel else Chart(1, doubled=True)
        is_face, side = len(self._scene.panels) > 1, _ON
        if line.is_meridian:
            if chart.doubled and not is_face and chart.aspect == "equator" and (line.angle - chart.center) % 360 == 180:
                return  # it is the edge of the picture
            spot = (line.angle + 1e-9, {"equator": -15.0, "north": 50.0, "south": -50.0}[chart.aspect])
        elif chart.doubled and not is_face:
            left = 180 + 1e-9 if self._scene.frame.name == "earth" else 180 - 1e-9
            spot, side = (chart.center + left, line.angle), _LEFT
        else:
            spot = (75 if is_face else chart.center + 140, line.angle)
        if not (is_face and line.is_meridian and chart.aspect != "equator"):
            self._label_at(panel, line, spot, side)

    def _label_sky(self, panel: PlotPanel, line: Line) -> None:
        """Label a line of a whole-sky projection.

        A parallel is labelled at the left edge of the sky if it reaches that edge.
        """
        centre, height = panel.transform.reference_longitude, panel.transform.reference_latitude
        if line.is_meridian:
            if abs((line.angle - centre) % 360 - 180) > 1 or abs(height) > 45:
                self._label_at(panel, line, (line.angle + 1e-9, 15 if height > 45 else -15), _ON)
            return
        x, y = line.pixels[:, np.isfinite(line.pixels[0])]
        if x.size:
            at = x.argmin()
            beyond = np.array([[x[at] - 0.01 * panel.shape[1]], [y[at]]])
            if panel.is_on_sky(beyond)[0]:
                self._label_at(panel, line, (centre + 15, line.angle), _ON)
            else:
                # Outwards from an ellipse that fills the panel.
                spot, half = np.array([x[at], y[at]]), np.array(panel.shape[::-1]) / 2
                outwards = (spot - half) / half**2
                self._label(line, panel.pixels_to_page(spot[:, None])[:, 0], _LEFT, outwards / np.hypot(*outwards))

    def _label_at(self, panel: PlotPanel, line: Line, position: tuple[float, float], side: Side) -> None:
        pixels = panel.sky_to_pixels(*np.array(position)[:, None])
        # Towards the poles, the edge of a HEALPix layout is slanted.
        is_slanted = side == _LEFT and abs(line.angle) > TRANSITION_LATITUDE
        outwards = np.array([-0.8, np.copysign(0.6, line.angle)]) if is_slanted else None
        if panel.holds(pixels)[0]:
            self._label(line, panel.pixels_to_page(pixels)[:, 0], side, outwards)

    def _label_frame(self, panel: PlotPanel, lines: list[Line]) -> None:
        """Label the lines where they cross the frame. Each side has either meridians or parallels, and never both."""
        waiting = [line for line in lines if np.isfinite(line.pixels[0]).any()]

        def crossings(side: Side, *, of_meridians: bool) -> list[tuple[Line, Array]]:
            found = ((line, self._crossing(panel, line, side)) for line in waiting if line.is_meridian == of_meridians)
            return [(line, spot) for line, spot in found if spot is not None]

        # Meridians are labelled below and parallels on the left, unless the picture is turned on its side.
        across, up = np.abs(_northwards(panel, np.array([0.5]), np.array([0.45])))[:, 0]  # a pole may be at 0.5
        is_turned = bool(across > 1.1 * up)
        for side in (_BELOW, _LEFT, _ABOVE, _RIGHT):
            of_meridians = (side in (_BELOW, _ABOVE)) != is_turned
            chosen = crossings(side, of_meridians=of_meridians)
            if not (chosen or of_meridians):  # around a pole, meridians cross every side
                chosen = crossings(side, of_meridians=True)
            for line, spot in chosen:
                if self._label(line, spot, side):
                    waiting = [each for each in waiting if each is not line]
            if side == _LEFT and self.sides[_BELOW] and self.sides[_LEFT] and self._is_north_up(panel):
                return
        # The parallels around a pole cross none of their sides.
        for line in waiting:
            x, y = panel.pixels_to_page(line.pixels[:, np.isfinite(line.pixels[0])])
            spot = np.array([x[len(x) // 8], y[len(x) // 8]])
            if not line.is_meridian and min(map(np.min, self._margins(*spot).values())) > 0.04:
                self._label(line, spot, _ON)

    def _crossing(self, panel: PlotPanel, line: Line, side: Side) -> Array | None:
        """Return the place on the page where a line crosses one side of the frame, or None."""
        pixels = line.pixels[:, np.isfinite(line.pixels[0])]
        page = panel.pixels_to_page(pixels)
        margins = self._margins(*page)[side]
        at = margins.argmin()
        distances = np.hypot(*(pixels - pixels[:, [at]])) / max(panel.shape)
        is_near = distances < 8 * _ON_EDGE
        is_grazing = np.ptp(margins[is_near]) <= distances[is_near].max() / 4
        if margins[at] > _ON_EDGE or is_grazing:
            return None
        if line.is_meridian:  # at a pole, a label could belong to any of the meridians
            lon, lat = panel.pixels_to_sky(*pixels[:, [at]])
            beside = panel.sky_to_pixels(lon + np.array([-20, 20]), np.repeat(lat, 2)) - pixels[:, [at]]
            if np.hypot(*beside).max() < _ON_EDGE * max(panel.shape):
                return None
        return np.asarray(page[:, at])

    def _margins(self, x: Array, y: Array) -> dict[Side, Array]:
        """Return the distance of points on the page from each side of the frame, as a fraction of its size."""
        (left, right), (low, high) = self._axes.get_xlim(), self._axes.get_ylim()
        margins = {_BELOW: y - low, _LEFT: x - left, _ABOVE: high - y, _RIGHT: right - x}
        return {side: margin / max(right - left, high - low) for side, margin in margins.items()}

    def _is_north_up(self, panel: PlotPanel) -> bool:
        """Return whether north is roughly up at every corner, so that labels at the bottom and left suffice."""
        across, up = _northwards(panel, np.array([0.01, 0.99] * 2), np.repeat([0.01, 0.99], 2))
        return isinstance(panel, ProjectedPanel) and bool((up > 1.5 * np.abs(across)).all())

    def _label(self, line: Line, spot: Array, side: Side, direction: Array | None = None) -> bool:
        """Draw a label unless it would overlap another, and return whether it was drawn."""
        axes, half_width = self._axes, 0.29 * _LABEL_SIZE * len(line.label)
        shift = np.multiply(side if direction is None else direction, (half_width + 7, _LABEL_SIZE + 1))
        # These lengths are in points, divided by the scale.
        dots = axes.transData.transform(spot) * 72 / axes.figure.dpi / self._scale + shift
        if any((np.abs(dots - other) < (half_width + room, _LABEL_SIZE + 2)).all() for other, room in self._placed):
            return False
        self._placed.append((dots, half_width + 4))
        self.sides[side].append(line)
        # Labels beside an edge are aligned on that edge.
        lined_up = side[0] if direction is None else 0
        text = axes.annotate(
            line.label,
            (spot[0], spot[1]),
            ((shift[0] - lined_up * half_width) * self._scale, shift[1] * self._scale),
            textcoords="offset points",
            ha=("right", "center", "left")[lined_up + 1],
            va="center_baseline",
            fontsize=(_LABEL_SIZE - (side == _ON)) * self._scale,
            annotation_clip=False,
            zorder=4,
        )
        if side == _ON:
            colour, surround = (INK, "white") if self._is_light(spot) else ("white", INK)
            outline = patheffects.withStroke(linewidth=1.9 * self._scale, foreground=surround, alpha=0.85)
            text.set(color=colour, path_effects=[outline])
        return True

    def _is_light(self, spot: Array) -> bool:
        """Return whether the picture is light around a place on the page. Blanks are light grey."""
        for panel in self._scene.panels:
            pixel = np.linalg.solve(panel.to_page, [*spot, 1])[:2]
            if panel.holds(pixel[:, None])[0]:
                (x, y), reach = ((pixel + 0.5) // panel.step).astype(int), max(panel.values.shape) // 100
                values = panel.values[max(y - reach, 0) : y + reach + 1, max(x - reach, 0) : x + reach + 1]
                if (unlisted := self._scene.quantity.unlisted_value) is not None:
                    values = np.where(np.isnan(values), unlisted, values)
                brightness = self._palette.pixels(values)[..., :3] @ _LUMINANCE
                return bool(np.where(np.isnan(values), 255, brightness).sum() > _LIGHT * values.size)
        return True


def _northwards(panel: PlotPanel, x: Array, y: Array) -> Array:
    """Return a small step to the north in pixels, at places that are given as fractions of the panel's sides."""
    height, width = panel.shape
    lon, lat = panel.pixels_to_sky(x * (width - 1), y * (height - 1))
    steps = (0, panel.transform.pixel_size / 2)  # some projections have too few digits for a much smaller step
    return np.asarray(np.diff([panel.sky_to_pixels(lon, lat + step) for step in steps], axis=0)[0])
