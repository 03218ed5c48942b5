"""A `Scene` is what a plot shows: small arrays, their coordinates, their places on the page, and their quantity."""

import re
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from math import ceil

import numpy as np

from hpxtool.choices import Fill
from hpxtool.errors import InputError
from hpxtool.fits.cards import Card, format_header
from hpxtool.geometry.layouts import Panel, faces
from hpxtool.geometry.pixelisations.base import OFF_MAP
from hpxtool.geometry.pixelisations.overlaps import ImageCells
from hpxtool.geometry.placement import Window
from hpxtool.geometry.ranges import split
from hpxtool.headers.hpx_wcs import panel_cards
from hpxtool.limits import MAX_NSIDE
from hpxtool.model.axes import Axis
from hpxtool.model.converted import as_floats
from hpxtool.model.guessing import is_probability
from hpxtool.model.resampled_image import ResampledImage
from hpxtool.model.resolution import block_means, column_at_nside
from hpxtool.model.skymap import Column, SkyFrame, SkyMap
from hpxtool.plotting.contours import Contour
from hpxtool.reprojection.wcs_transforms import WcslibTransform, WcsTransform
from hpxtool.sky.frames import Rotation
from hpxtool.types import Array
from hpxtool.writing.painting import Painter

_MAX_CATEGORIES = 6
_MAX_INTEGER_CATEGORIES = 16  # small integers have short labels
_PREFIXES = ("", "k", "M", "G", "T", "P")
_PREFIXED = re.compile(r"([kMGTP]?)(eV|Hz)")


@dataclass(frozen=True)
class Quantity:
    """What the colours of a plot represent."""

    name: str
    unit: str = ""
    plane: str = ""
    """The label of the plane, if the variable has extra axes."""
    is_probability: bool = False
    few_values: list[float] = field(default_factory=list)
    """All its distinct values, if there are only a few, as in a mask."""
    unlisted_value: float | None = None
    """Its value at the pixels that the map does not list, if that is known."""
    label: str | None = None
    """The user's text for the colour bar, in place of the name, the unit and the plane."""

    @classmethod
    def of(cls, column: Column, shown: Iterable[Array], *, is_rotated: bool = False) -> "Quantity":
        """Describe a column.

        `shown` are the plotted values. They may be means, so the column itself is checked for few values too,
        unless they were rotated from a Q and a U.
        """
        meaning, few = column.meaning, []
        if not meaning.is_probability and meaning.kind != "counts":
            stored = () if is_rotated else as_floats(column).source.valid_values()
            few = few_values(shown) or few_values(values for values, _ in stored)
        if meaning.absent is not None:
            few = [0.0, 1.0]
        name = column.variable if column.plane else column.name
        unit = column.field.unit or ("counts" if column.field.record.get("kind") == "counts" else "")
        return cls(name, unit, plane_label(column), meaning.is_probability, few, meaning.absent)


def few_values(parts: Iterable[Array]) -> list[float]:
    """Return the distinct values, or an empty list if there are many."""
    found: list[float] = []
    for part in parts:
        first = part.reshape(-1)[:: max(part.size // 1000, 1)]
        if len(np.unique(first[np.isfinite(first)])) > _MAX_INTEGER_CATEGORIES:
            return []  # a sample spares most maps the passes below
        rest = part[np.isfinite(part)]
        for value in found:
            rest = rest[rest != value]
        while rest.size:
            found.append(float(rest[0]))
            are_small = all(each.is_integer() and abs(each) < 1000 for each in found)
            if len(found) > (_MAX_INTEGER_CATEGORIES if are_small else _MAX_CATEGORIES):
                return []
            rest = rest[rest != rest[0]]
    return sorted(found)


def plane_label(column: Column) -> str:
    """Return a label such as `energy 2 (316 to 562 MeV)`."""
    if column.plane is None:
        return ""
    return ", ".join(map(_axis_label, column.plane.axes, column.plane.index))


def _axis_label(axis: Axis, index: int) -> str:
    prefixed = _PREFIXED.fullmatch(axis.unit)
    if prefixed is None or axis.values is None or not 0 < axis.values[index] < np.inf:
        return axis.label(index)
    own = _PREFIXES.index(prefixed[1])
    best = int(np.clip(own + np.log10(axis.values[index]) // 3, 0, len(_PREFIXES) - 1))
    values = np.atleast_1d(axis.values[index] if axis.bounds is None else axis.bounds[index]) * 1000.0 ** (own - best)
    # Bands are wide, and channels may be very close.
    digits = 4 if prefixed[2] == "eV" else 7
    numbers = " to ".join(f"{value:.{digits}g}" for value in values)
    return f"{axis.plane_name(index)} ({numbers} {_PREFIXES[best]}{prefixed[2]})"


MAX_SIDE = 2100  # pixels across the whole scene
_ROUNDING = 1e-6
_BAND_PIXELS = 1 << 21

# The column and the row of each face, from the bottom left. East is to the left, as in each face.
_FACE_PLACES = {
    6: [(3, 2), (3, 1), (2, 1), (1, 1), (0, 1), (3, 0)],
    12: [(3 - facet % 4, 2 - facet // 4) for facet in range(12)],
}
_FACET_GAP = 0.04


@dataclass(frozen=True)
class PlotPanel:
    """One image on the page."""

    values: Array
    """Each value covers `step` x `step` pixels of the image that `transform` describes."""
    step: float
    shape: tuple[int, int]
    transform: WcsTransform
    to_page: Array
    """A 3 x 3 affine matrix from that image's pixels to the page."""
    chart_panel: Panel | None
    """The HEALPix layout, unless the panel is in another projection."""

    def sky_to_pixels(self, lon: Array, lat: Array) -> Array:
        ys, xs = self.transform.to_pixels(lon, lat)
        return np.array([xs - 0.5, ys - 0.5])

    def pixels_to_sky(self, x: Array, y: Array) -> Array:
        return np.array(self.transform.to_sky(y + 0.5, x + 0.5))

    def pixels_to_page(self, pixels: Array) -> Array:
        return np.asarray(self.to_page[:2, :2] @ pixels + self.to_page[:2, 2:])

    def is_on_sky(self, pixels: Array) -> Array:
        """Return a mask of the pixels on the sky.

        wcslib gives positions for some other pixels too, but those positions do not project back.
        """
        if not pixels.size:
            return np.zeros(0, bool)
        lon, lat = self.pixels_to_sky(*pixels)
        back = self.sky_to_pixels(np.nan_to_num(lon), np.nan_to_num(lat))
        on_sky: Array = np.isfinite(lat) & (np.hypot(*(back - pixels)) < 0.01)
        return on_sky

    def holds(self, pixels: Array, slack: float = 0) -> Array:
        """Return a mask of the pixels that are inside the panel, or at most `slack` outside it."""
        height, width = self.shape
        inside: Array = (np.abs(pixels[0] - (width - 1) / 2) <= width / 2 + slack) & (
            np.abs(pixels[1] - (height - 1) / 2) <= height / 2 + slack
        )
        return inside

    def within(self, contour: Contour) -> Array:
        """Return a mask of the values, which must be probabilities, that lie inside a contour."""
        inside: Array = self.values >= contour.level * (1 - _ROUNDING)
        if contour.spots.size:
            pixels = self.sky_to_pixels(*contour.spots)
            x, y = ((pixels[:, self.holds(pixels)] + 0.5) // self.step).astype(int)
            inside[np.minimum(y, len(inside) - 1), np.minimum(x, inside.shape[1] - 1)] = True
        return inside


@dataclass(frozen=True)
class Overlay:
    """The markers of a catalogue, or the outline of a mask."""

    name: str
    positions: Array
    """The rows longitude and latitude. In an outline, NaN separates the lines."""
    rotation: Rotation
    """It leads from the frame of the positions to that of the scene."""
    is_outline: bool


@dataclass(frozen=True)
class Scene:
    panels: list[PlotPanel]
    frame: SkyFrame
    quantity: Quantity
    is_cut_out: bool
    """Whether the sky fills a rectangle, which then gets a frame."""
    contours: list[Contour] = field(default_factory=list)
    probabilities: list[PlotPanel] = field(default_factory=list)
    """The probability from which the contours are drawn, with one panel for each of `panels`."""
    has_offsets: bool = False
    """Whether its coordinates are offsets from the centre of a stack."""
    overlays: list[Overlay] = field(default_factory=list)

    @property
    def has_named_overlays(self) -> bool:
        """Whether the legend names the overlays. One set of markers and one outline need no names."""
        return len(self.overlays) > len({overlay.is_outline for overlay in self.overlays})


def map_scene(sky: SkyMap, panels: list[Panel], fill: Fill | None) -> Scene:
    """Return a scene of the first column in a HEALPix layout.

    With a `fill`, the doubled lattice is shown point by point.
    """
    across = max(panels[0].window.shape) * (4 if len(panels) > 1 else 1)
    nside = own = panels[0].chart.nside
    while across * nside > MAX_SIDE * own and nside % 2 == 0:
        nside //= 2
    # A higher nside shows large pixels in their true shape, with clean edges.
    while 2 * across * nside <= MAX_SIDE * own and nside < MAX_NSIDE and fill is None:
        nside *= 2
    column = as_floats(column_at_nside(sky.columns[0], nside, "mean"))
    scaled = [_scaled(panels[0], nside)] if len(panels) == 1 else faces(len(panels), nside)
    step = ceil(across * nside / own / MAX_SIDE / 1.05)
    plot_panels = []
    for number, panel in enumerate(scaled):
        to_page = np.eye(3)
        if len(scaled) > 1:
            side = len(panel.window.xs)
            pitch = side - 1 if len(scaled) == 6 else side * (1 + _FACET_GAP)
            to_page[:2, 2] = np.multiply(_FACE_PLACES[len(scaled)][number], pitch)
        values = block_average(Painter(column.source, panel, fill or "copy").paint, panel.window, step)
        transform = _transform(panel_cards(panel, SkyFrame()), panel.window.shape)
        plot_panels.append(PlotPanel(values, step, panel.window.shape, transform, to_page, panel))
    quantity = Quantity.of(sky.columns[0], (plot_panel.values for plot_panel in plot_panels))
    return _scene(plot_panels, sky.frame, quantity, is_cut_out=len(panels) == 1 and not panels[0].is_whole)


def resampled_scene(image: ResampledImage) -> Scene:
    step = ceil(max(image.shape) / MAX_SIDE)
    cards = [card for card in image.keywords.cards if re.match(r"(C(TYPE|RPIX|RVAL|DELT)|P[CV])\d", card.keyword)]
    transform = _transform(cards, image.shape)
    # On the page, the cells are the regular triangles and hexagons of the paper.
    to_page = np.eye(3)
    to_page[:2, :2] = np.diag([-1, 3**0.5 if image.scheme == "triangular" else 3**-0.5]) @ transform.steps
    values = block_average(lambda band: image.rows(band.ys), Window(*map(range, image.shape)), step)
    plot_panel = PlotPanel(values, step, image.shape, transform, to_page, None)
    if (zoom := MAX_SIDE // max(image.shape)) > 2 and image.cells.lattice.shape == image.shape:
        plot_panel = _in_true_cells(plot_panel, image.cells, zoom)
    is_probable = is_probability(image.field.name, image.field.unit)
    quantity = Quantity(image.field.name, image.field.unit, "", is_probable, few_values([plot_panel.values]))
    return _scene([plot_panel], image.frame, quantity, is_cut_out=False)


def _scene(plot_panels: list[PlotPanel], frame: SkyFrame, quantity: Quantity, *, is_cut_out: bool) -> Scene:
    # The layouts show the sphere from inside, and the Earth is seen from outside.
    mirror = np.diag([-1 if frame.name == "earth" else 1, 1, 1])
    mirrored = [replace(plot_panel, to_page=mirror @ plot_panel.to_page) for plot_panel in plot_panels]
    return Scene(mirrored, frame, quantity, is_cut_out)


def _in_true_cells(plot_panel: PlotPanel, cells: ImageCells, zoom: int) -> PlotPanel:
    """Return a finer panel that shows large cells as triangles or hexagons, and not as the image's square pixels."""
    indices = cells.lattice_cells(0, plot_panel.shape[0])
    by_cell = np.empty(cells.cell_count)
    by_cell[indices[indices != OFF_MAP]] = plot_panel.values[indices != OFF_MAP]
    # The outermost cells reach beyond their pixels.
    wcs, shape = plot_panel.transform.wcs.deepcopy(), (plot_panel.shape[0] + 2, plot_panel.shape[1] + 2)
    wcs.wcs.crpix += 1
    wcs.wcs.set()
    wide = replace(plot_panel, step=1 / zoom, shape=shape, transform=WcslibTransform(wcs, shape))
    pixels = (np.indices(np.multiply(shape, zoom).tolist())[::-1].reshape(2, -1) + 0.5) / zoom - 0.5
    on_sky, values = wide.is_on_sky(pixels), np.full(pixels.shape[1], np.nan)
    values[on_sky] = by_cell[cells.sky_to_index(*wide.pixels_to_sky(*pixels[:, on_sky]))]
    return replace(wide, values=values.reshape(shape[0] * zoom, -1))


def _scaled(panel: Panel, nside: int) -> Panel:
    """Return a panel of the same part of the sky at another nside."""
    chart, old = replace(panel.chart, nside=nside), panel.chart.nside
    # A point of the doubled lattice has no width of its own, but a pixel centre reaches one step all round.
    reach = int(chart.doubled and nside > old)
    ys, xs = (
        range(
            (span.start - reach) * nside // old,
            -(-(span.stop - chart.doubled + reach) * nside // old) + chart.doubled,
        )
        for span in (panel.window.ys, panel.window.xs)
    )
    return Panel(chart, Window(ys, xs) & chart.window)


def block_average(read: Callable[[Window], Array], window: Window, step: int) -> Array:
    """Return the mean of the finite values in each square of `step` pixels of a window."""
    width, bands = len(window.xs), []
    for rows in split(window.ys, step * max(_BAND_PIXELS // (width * step), 1), window.ys.start):
        with np.errstate(invalid="ignore"):
            values = read(Window(rows, window.xs)).astype(np.float64)
        if step > 1:
            values = np.pad(values, ((0, -len(rows) % step), (0, -width % step)), constant_values=np.nan)
            values = block_means(np.where(np.isfinite(values), values, np.nan), step)
        bands.append(values)
    return np.concatenate(bands)


def _transform(cards: list[Card], shape: tuple[int, int]) -> WcsTransform:
    from astropy.io import fits
    from astropy.wcs import WCS

    try:
        with warnings.catch_warnings(action="ignore"):
            wcs = WCS(fits.Header.fromstring(format_header(cards)))
            wcs.wcs.set()
            return WcslibTransform(wcs, shape)
    except ValueError as error:
        raise InputError(f"The image's coordinates cannot be read: {' '.join(str(error).split())}") from error
